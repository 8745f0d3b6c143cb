"""Replays one workload through a fresh proxy for each policy, and reads the wear from /metrics."""

import math
import tempfile
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from darecache.demo.children import child
from flashemu.damage import DamageCurve
from flashemu.ideal import IdealDevice
from flashemu.settings import NandSettings
from loadgen.event_loop import run
from loadgen.replay import ReplayOptions, Tally, replay
from loadgen.replay.sender import Watcher
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from policies.registry import build_policy
from policies.settings import PolicySettings

_SHORTEST_RETENTION_S = 1e-3
_BISECTIONS = 16


@dataclass(frozen=True)
class Outcome:
    label: str
    tally: Tally
    bytes_written: float
    damage: float
    span_s: float
    life_s: float


@dataclass(frozen=True)
class SideBySide:
    trace: Trace
    origin_url: str
    capacity_bytes: int
    curve: DamageCurve

    @contextmanager
    def proxy(self, flags: Sequence[str]) -> Iterator[dict[str, str]]:
        with (
            tempfile.TemporaryDirectory(prefix="darecache-demo-") as folder,
            child(
                "serve",
                *("--origin", self.origin_url, "--admin", "127.0.0.1:0"),
                *("--flash", str(Path(folder, "demo.flash")), "--damage", self.curve.spec),
                *("--capacity", str(self.capacity_bytes)),
                # Only some policies would have a memory tier, which would be no fair comparison.
                *("--memory", "0", *flags),
            ) as addresses,
        ):
            yield addresses

    def measure(self, label: str, flags: Sequence[str], watcher: Watcher) -> Outcome:
        with self.proxy(flags) as addresses:
            tally = run(replay(self.trace, ReplayOptions(addresses["listen"]), watcher))
            totals = metric_totals(addresses["admin"])
        written, damage = totals["darecache_written_bytes_total"], totals["darecache_damage_total"]
        span_s = float(self.trace.times_s[-1])
        life_s = self.curve.life_s(damage / span_s, self._device_bytes)
        return Outcome(label, tally, written, damage, span_s, life_s)

    @property
    def _device_bytes(self) -> int:
        return NandSettings(capacity_bytes=self.capacity_bytes).resolved().device_bytes

    def best_lru_retention_s(self, miss_ratio: float) -> float:
        """With hindsight, the one retention at which LRU wears least and misses no more.

        Where no retention gets there, the one that comes closest.
        """
        span_s = float(self.trace.times_s[-1])
        short_s, long_s = _SHORTEST_RETENTION_S, span_s
        tried = [self._try_lru(span_s)]
        for _ in range(_BISECTIONS):
            middle_s = math.sqrt(short_s * long_s)
            tried.append(self._try_lru(middle_s))
            if tried[-1][0] <= miss_ratio:
                long_s = middle_s
            else:
                short_s = middle_s
        return min((max(ratio, miss_ratio), damage, each_s) for ratio, damage, each_s in tried)[2]

    def _try_lru(self, retention_s: float) -> tuple[float, float, float]:
        settings = PolicySettings(
            name="lru",
            capacity_bytes=self.capacity_bytes,
            curve=self.curve,
            retention_s=retention_s,
        )
        device = IdealDevice(self.curve, self.capacity_bytes)
        result = simulate(self.trace, build_policy(settings), device)
        return result.miss_ratio, result.damage, retention_s


def metric_totals(admin_url: str) -> dict[str, float]:
    """Each metric, summed over its labels."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{admin_url}/metrics", timeout=10) as response:
        text = response.read().decode()
    totals: dict[str, float] = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            totals[sample.name] = totals.get(sample.name, 0.0) + sample.value
    return totals
