"""Which keys a reload can change. A test fails for a key that is in neither list."""

from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel

from proxy.settings import Limits, Timeouts

Settings = TypeVar("Settings", bound=BaseModel)

OBJECTIVE = frozenset({"miss_target", "miss_price", "lifetime"})
RELOADED = OBJECTIVE | frozenset(
    [
        "routes",
        "origin",
        "preserve_host",
        "rules",
        "tls",
        "write_budget",
        "admin_token",
        "admin_hosts",
        "default_lifetime",
        "stale_if_error",
        "store_set_cookie",
        "ignore_client_refresh",
        "guess_lifetime_with_cookie",
        "ignore_origin_clock",
        "trusted_forwarders",
        "trusted_fields",
        "buffer_uploads",
        "limits.request_header_size",
        "limits.response_header_size",
        "limits.object_size",
        "limits.fetch_memory",
        "limits.variants",
        "limits.connections",
        "limits.buffer_memory",
        "limits.buffer_size",
        "limits.upstream_connections",
        "limits.upstream_queue",
        "timeouts.connect",
        "timeouts.upstream",
        "timeouts.upstream_queue",
        "timeouts.upstream_max_age",
        "timeouts.dns_refresh",
        "timeouts.request_header",
        "timeouts.idle",
        "timeouts.tunnel",
        "timeouts.drain",
    ]
)
NEED_A_RESTART = frozenset(
    [
        "listen",
        "admin",
        "name",
        "flash",
        "access_log",
        "memory",
        "slice_size",
        "policy",
        "miss_cost",
        "warm_up",
        "history",
        "retention",
        "min_uses",
        "max_object_size",
        "plan",
        "retention_law",
        "capacity",
        "damage",
        "page_size",
        "pages_per_block",
        "over_provisioning",
        "metadata_space",
        "cleaning",
        "retention_levels",
        "endurance",
        "latencies",
    ]
)
_ONLY_THEIR_VALUE = frozenset({"tls", "write_budget"})
"""To turn one of these on or off needs a restart."""
_GIVE_THE_OBJECTIVE_ITS_MEANING = frozenset({"policy", "plan", "damage", "miss_cost"})


def values(settings: BaseModel, table: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings:
        if isinstance(value, Limits | Timeouts):
            yield from values(value, f"{name}.")
        else:
            yield table + name, value


def compare(running: BaseModel, wanted: BaseModel) -> tuple[list[str], list[str]]:
    """The keys that differ: those that can change now, and those that need a restart."""
    old, new = dict(values(running)), dict(values(wanted))
    differing = [key for key in old if old[key] != new[key]]
    can_change = RELOADED - {k for k in _ONLY_THEIR_VALUE if None in (old.get(k), new.get(k))}
    if not _GIVE_THE_OBJECTIVE_ITS_MEANING.isdisjoint(differing):
        can_change -= OBJECTIVE
    return [k for k in differing if k in can_change], [k for k in differing if k not in can_change]


def with_keys(running: Settings, wanted: Settings, keys: list[str]) -> Settings:
    """`running`, with those keys taken from `wanted`."""
    taken: dict[str, Any] = {}
    for key in keys:
        name, _, inner = key.partition(".")
        taken[name] = (
            with_keys(taken.get(name, getattr(running, name)), getattr(wanted, name), [inner])
            if inner
            else getattr(wanted, name)
        )
    return running.model_copy(update=taken)
