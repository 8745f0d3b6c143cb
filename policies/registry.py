"""Every policy by name, with what it supports. Other code asks here, and never tests a name."""

import importlib
from dataclasses import dataclass
from enum import Flag, auto

from policies.base import Policy, PolicyError
from policies.settings import PolicySettings


class Feature(Flag):
    ONLINE = auto()
    """It needs no knowledge of the future, so it can serve."""
    OBJECTIVE = auto()
    """It chooses each retention to meet a miss target, a miss price or a lifetime."""
    PLAN = auto()
    """It can follow a saved plan, and draw retentions by a law."""
    FIXED_RETENTION = auto()
    """It gives every write the same retention, and can wait for an object's Nth request."""
    MEMORY_BY_DEFAULT = auto()
    """When it serves, it has a memory tier unless told otherwise."""


@dataclass(frozen=True)
class PolicyInfo:
    features: Feature
    location: str = ""
    """`module:Class` of an online policy. It is imported on use, which keeps start-up quick."""


_CLASSIC = Feature.ONLINE | Feature.FIXED_RETENTION
_PRICED = Feature.ONLINE | Feature.OBJECTIVE
_OFFLINE = PolicyInfo(Feature(0))

POLICIES = {
    "dare-auto": PolicyInfo(_PRICED | Feature.MEMORY_BY_DEFAULT, "policies.auto:DareAuto"),
    "dare-delta": PolicyInfo(_PRICED | Feature.PLAN, "policies.delta:DareDelta"),
    "lru": PolicyInfo(_CLASSIC, "policies.classic.lru:Lru"),
    "fifo": PolicyInfo(_CLASSIC, "policies.classic.fifo:Fifo"),
    "random": PolicyInfo(_CLASSIC, "policies.classic.random:RandomEviction"),
    "s3fifo": PolicyInfo(_CLASSIC, "policies.classic.s3fifo:S3Fifo"),
    "fif": _OFFLINE,
    "dare": _OFFLINE,
    "dare-exact": _OFFLINE,
}


def supports(name: str, feature: Feature) -> bool:
    """Raises `PolicyError` if there is no such policy."""
    if name not in POLICIES:
        raise PolicyError(
            f"--policy {name!r} is unknown; online: {', '.join(names_with(Feature.ONLINE))}; "
            f"offline: {', '.join(offline_names())}"
        )
    return feature in POLICIES[name].features


def names_with(feature: Feature) -> list[str]:
    return [name for name in POLICIES if supports(name, feature)]


def offline_names() -> list[str]:
    return [name for name in POLICIES if not supports(name, Feature.ONLINE)]


ONLINE_POLICIES = tuple(names_with(Feature.ONLINE))


def build_policy(settings: PolicySettings) -> Policy:
    if not supports(settings.name, Feature.ONLINE):
        raise PolicyError(f"{settings.name} must know the future, so it runs only in simulation")
    module, class_name = POLICIES[settings.name].location.split(":")
    policy: Policy = getattr(importlib.import_module(module), class_name)(settings)
    return policy
