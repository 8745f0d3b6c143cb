"""The demo's first part: what `serve` with its defaults spares the real disk, beside LRU.

The proxy runs in this process, on a clock that follows the requests. Sent in a few seconds of wall
time, they would overwrite each other in the page cache, and the disk would see little of either.
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configure
from flashemu.wear import per_day, whole_life_s
from loadgen.replay import ReplayOptions, Tally, replay
from loadgen.replay.sender import Watcher
from loadgen.workloads.base import Trace
from proxy.service.service import Service

_SPEED = 1000
_CONNECTIONS = 4


@dataclass(frozen=True)
class DiskOutcome:
    label: str
    curve: str
    tally: Tally
    memory_bytes: int
    disk_bytes_written: int
    disk_bytes_per_day: float
    life_s: float


async def measure_disk(
    label: str, flags: CacheFlags, trace: Trace, origin_url: str, watcher: Watcher
) -> DiskOutcome:
    started_s, span_s = time.time(), float(trace.times_s[-1])
    counters = None

    def clock() -> float:
        served = counters.policy_hits + counters.policy_misses if counters else 0
        return started_s + span_s * served / len(trace.keys)

    with tempfile.TemporaryDirectory(prefix="darecache-demo-") as folder:
        serving = ServingFlags([origin_url], listen="0", admin="0", flash=Path(folder, "flash"))
        setup = configure(serving, flags, DeviceFlags(), environment={})
        async with Service(setup.service, setup.policy, setup.device, clock) as service:
            counters, device = service.server.counters, service.device
            options = ReplayOptions(service.listen_url, speed=_SPEED, connections=_CONNECTIONS)
            tally = await replay(trace, options, watcher)
            return DiskOutcome(
                label,
                device.curve.spec,
                tally,
                counters.memory_capacity_bytes,
                device.disk_bytes_since_opening,
                per_day(device.disk_bytes_since_opening, span_s),
                whole_life_s(device.stats()),
            )
