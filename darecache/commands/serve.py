"""`darecache serve`."""

import logging
import os
import signal
import time
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from darecache.flags.cache import DAMAGE_HELP, ONLINE_POLICIES_HELP, WARM_UP_HELP, CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, Setup, configure, configure_again
from darecache.help import HelpPage
from darecache.output import print_json, printable
from darecache.signals import stop_signals
from darecache.systemd import notify
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import DAY_S, format_duration, format_size
from flashemu.wear import format_daily_bytes
from policies.base import PolicyStatus
from policies.settings import PolicySettings

if TYPE_CHECKING:
    import asyncio

    from proxy.service.service import Service

log = logging.getLogger("darecache.service")

HELP = HelpPage(
    example="--origin https://example.com --capacity 10GiB",
    first=(
        "--origin",
        "--listen",
        "--capacity",
        "--flash",
        "--write-budget",
        "--config",
        "--check",
    ),
    texts={
        "--policy": f"{ONLINE_POLICIES_HELP} [default: {PolicySettings.name}]",
        "--capacity": "How many bytes of objects the cache holds. The image takes about twice "
        "this on disk, and an existing image keeps its own capacity. [default: "
        "512MiB]",
        "--memory": "The size of the memory tier in front of flash, or 0 for none. Without "
        "this, dare-auto gets an eighth of the capacity, up to 64MiB, and other "
        "policies get none.",
        "--damage": f"{DAMAGE_HELP} Without this, an existing image keeps its curve. A new one "
        "gets quadratic with --miss-price or dare-delta, otherwise flat with "
        "--write-budget, and otherwise the default. [default: nand]",
        "--warm-up": f"{WARM_UP_HELP} [default: 1000]",
    },
)


def serve(
    serving: ServingFlags,
    cache: CacheFlags,
    device: DeviceFlags,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Check the configuration and exit, without starting the cache."
        ),
    ] = False,
    json: Annotated[
        bool, typer.Option("--json", help="Once listening, print the addresses as one JSON object.")
    ] = False,
) -> None:
    """Run the cache in front of a site.

    Only --origin is needed. With no objective (--miss-target, --miss-price or --lifetime) and no
    --write-budget, it aims to miss no more often than LRU while writing far less.
    """
    # Log rotation sends this. The access log follows a rotation without being told.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    # A reload this early has nothing to add, since the configuration is still to be read.
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    from loadgen.event_loop import run
    from proxy.service.service import Service

    setup = configure(serving, cache, device, os.environ)
    with setup.configuration.naming_places():
        read_again = partial(configure_again, serving, cache, device, os.environ)
        service = Service(setup.service, setup.policy, setup.device, read_again=read_again)
        if not check:
            _log_to_standard_error()
            _allow_many_connections()
            run(_serve_until_stopped(service, setup, json))
            return
        service.check()
    if json:
        print_json({"valid": True})
    else:
        print("The configuration is valid.")


async def _serve_until_stopped(service: "Service", setup: Setup, json: bool) -> None:
    import asyncio

    from proxy.service.gc_pauses import short_collections

    stop, reload = _stop_on_signals(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR2, reload.set)
    async with service:
        with short_collections():
            _announce(service, setup, json)
            notify("READY=1")
            reloading = asyncio.create_task(_reload_whenever(reload, service))
            await stop.wait()
            reloading.cancel()
        notify("STOPPING=1")
        drain_s = service.reloader.settings.timeouts.drain
        log.info("draining for at most %s", format_duration(drain_s))
    log.info("stopped")


async def _reload_whenever(asked: "asyncio.Event", service: "Service") -> None:
    while await asked.wait():
        asked.clear()
        try:
            await service.reloader.reload()
        except InputError:
            # The reloader has logged the cause.
            continue
        except Exception:
            log.exception("Failed to reload")


def _stop_on_signals() -> "asyncio.Event":
    import asyncio

    loop = asyncio.get_running_loop()
    stop = asyncio.Event()

    def begin_to_stop() -> None:
        stop.set()
        # Ctrl-C during the drain ends the process at once, which the image survives.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    for number in stop_signals():
        loop.add_signal_handler(number, begin_to_stop)
    return stop


def _announce(service: "Service", setup: Setup, json: bool) -> None:
    stats, image = service.device.stats(), service.image
    if json:
        print_json(
            {
                "listen": service.listen_url,
                "admin": service.admin_url,
                "flash": str(image.path),
                "policy": setup.policy.name,
                "capacity_bytes": int(stats.capacity_bytes),
                "memory_bytes": service.server.counters.memory_capacity_bytes,
                "curve": service.device.curve.spec,
            }
        )
        return
    fate = f"; deleted at exit, as {image.temporary_because}" if image.temporary_because else ""
    lines = [f"darecache listening on {service.listen_url}, admin on {service.admin_url}"]
    for route in setup.service.for_proxy().routes:
        upstreams = ", ".join(upstream.url for upstream in route.upstreams)
        names = route.host + route.prefix
        lines.append(f"  route   {'everything' if names == '*/' else names} -> {upstreams}")
    lines += [
        f"  policy  {setup.policy.name}{_objective(setup.policy, service.policy.status())}",
        f"  device  {format_size(stats.capacity_bytes)}, "
        f"{service.device.curve.spec.partition(':')[0]} damage, {stats.objects:,} objects stored",
        *_budget(service),
        f"  image   {image.path} ({format_size(image.path.stat().st_size)} on disk{fate})",
    ]
    print(printable("\n".join(lines)), flush=True)


def _budget(service: "Service") -> list[str]:
    budget = service.device.write_budget
    if budget is None:
        return []
    unspent_bytes = max(0, service.device.budget_remaining_bytes(service.server.now_s()))
    rate = format_daily_bytes(budget.bytes_per_s * DAY_S)
    return [f"  budget  {rate} to the disk, {format_size(unspent_bytes)} unspent"]


def _objective(policy: PolicySettings, status: PolicyStatus) -> str:
    # The policy knows a target that comes from a plan or is its default.
    if status.miss_target is not None:
        return f", miss target {status.miss_target:g}"
    if policy.miss_price is not None:
        return f", miss price {policy.miss_price:g}"
    if policy.lifetime_s is not None:
        return f", lifetime {format_duration(policy.lifetime_s)}"
    return ""


def _log_to_standard_error() -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler])
    logging.getLogger("darecache").setLevel(logging.INFO)


def _allow_many_connections() -> None:
    """The usual soft limit of 1,024 open files is far below the limit on connections."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS calls the hard limit unlimited, yet refuses more than some figure of its own.
    for wanted in (hard, 65_536, 10_240):
        if wanted > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return
