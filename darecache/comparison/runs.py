"""The jobs of a comparison, and the processes that share them."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from darecache.processes import process_pool, usable_cores
from flashemu.damage import DamageCurve
from flashemu.disk.budget import WriteBudget
from flashemu.ideal import IdealDevice
from loadgen.simulation.baseline import Frontier, TunedBaseline
from loadgen.simulation.preparation import prepare
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from policies.offline.bound import DamageBound
from policies.settings import PolicySettings

T = TypeVar("T")

_MOST_WORKERS = 8
_BOUND_TOLERANCE = 0.03


@dataclass(frozen=True)
class Outcome:
    settings: PolicySettings
    miss_ratio: float
    byte_miss_ratio: float
    bytes_written: int
    disk_bytes_written: int
    damage: float
    space_bytes: float
    """The most that it held at once, or its capacity where that is finite."""

    def ratio(self, by_bytes: bool) -> float:
        return self.byte_miss_ratio if by_bytes else self.miss_ratio


def run_policy(trace: Trace, settings: PolicySettings) -> Outcome:
    requests, retentions_s = array("q"), array("d")

    def record(request: int, key: int, size_bytes: int, retention_s: float) -> None:
        requests.append(request)
        retentions_s.append(retention_s)

    bytes_per_s = settings.write_budget_bytes_per_s
    budget = WriteBudget(bytes_per_s, 1) if bytes_per_s else None
    device = IdealDevice(settings.curve, settings.capacity_bytes, budget)
    space_bytes = settings.capacity_bytes
    unlimited = np.isinf(space_bytes)
    result = simulate(*prepare(trace, settings), device, record if unlimited else None)
    if unlimited:
        space_bytes = _peak_bytes(trace, requests, retentions_s)
    return Outcome(
        settings,
        result.miss_ratio,
        result.byte_miss_ratio,
        result.device.bytes_written,
        result.device.disk_bytes_written,
        result.damage,
        space_bytes,
    )


def _peak_bytes(trace: Trace, requests: Sequence[int], retentions_s: Sequence[float]) -> float:
    """With nothing evicted, a write takes its space until its deadline."""
    writes = np.asarray(requests, dtype=np.int64)
    starts_s = trace.times_s[writes]
    sizes = np.asarray(trace.sizes, dtype=np.float64)[trace.keys[writes]]
    order = np.argsort(np.r_[starts_s + retentions_s, starts_s], kind="stable")
    return float(np.cumsum(np.r_[-sizes, sizes][order]).max(initial=0))


def tune_baseline(trace: Trace, curve: DamageCurve) -> tuple[Frontier, Frontier]:
    """By miss ratio, and by byte miss ratio."""
    grid = TunedBaseline(trace)
    return grid.frontier(curve), grid.frontier(curve, by_bytes=True)


def bound_damage(trace: Trace, curve: DamageCurve, ratios: Sequence[float]) -> dict[float, float]:
    bound = DamageBound(trace.times_s, trace.keys, trace.sizes, curve, _BOUND_TOLERANCE)
    return {ratio: bound.at(ratio) for ratio in ratios}


class Workers:
    """Processes that each hold a copy of the trace, and give it to every job as first argument."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def start(self, job: Callable[..., T], *arguments: object) -> Future[T]:
        return self._pool.submit(_run_on_trace, job, *arguments)


@contextmanager
def workers_for(trace: Trace) -> Iterator[Workers]:
    with process_pool(min(usable_cores(), _MOST_WORKERS), partial(_set_up, trace)) as pool:
        yield Workers(pool)


_trace: Trace | None = None


def _set_up(trace: Trace) -> None:
    global _trace
    _trace = trace


def _run_on_trace(job: Callable[..., Any], *arguments: object) -> Any:
    return job(_trace, *arguments)
