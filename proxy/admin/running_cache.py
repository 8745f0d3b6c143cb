"""The running cache, as the admin listener sees it."""

from dataclasses import dataclass
from functools import cache

from flashemu.device import DeviceStats
from flashemu.nand import NandDevice
from policies.base import Policy
from proxy.server import CacheServer
from proxy.telemetry.access_log import AccessLog


@dataclass(frozen=True)
class RunningCache:
    server: CacheServer
    device: NandDevice
    policy: Policy
    policy_name: str
    access_log: AccessLog | None
    started_s: float
    at_start: DeviceStats
    """The device's totals cover its whole life; counters take away what came before this run."""


@cache
def release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("darecache")
    except PackageNotFoundError:
        return "unknown"
