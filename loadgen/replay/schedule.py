"""Turns a workload into requests, each with the time at which it is due."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flashemu.parsing.errors import InputError
from loadgen.replay.options import ReplayOptions
from loadgen.workloads.base import Workload

_SLICE_REQUESTS = 1024

Due = tuple[float, int, str, int]
"""Seconds from the start, and the object's key, name and size."""


class _Extent(NamedTuple):
    requests: int
    first_s: float
    last_s: float


class Schedule:
    def __init__(self, workload: Workload, options: ReplayOptions) -> None:
        self._workload = workload
        self._options = options
        self._extent = extent = _measure(workload)
        span_s = extent.last_s - extent.first_s
        self._gap_s = span_s / (extent.requests - 1) if span_s else 0.0
        if options.loop and not span_s:
            raise InputError("--loop needs a workload whose requests are not all at one time")
        endless_s = math.inf if options.loop else span_s / options.speed
        self.length_s = min(options.duration_s, endless_s)

    @property
    def rate_per_s(self) -> float:
        return self._options.speed / self._gap_s if self._gap_s else math.inf

    def slices(self) -> Iterator[list[Due]]:
        workload, options = self._workload, self._options
        sent = 0
        for lap in itertools.count() if options.loop else range(1):
            shift_s = lap * self._extent.requests * self._gap_s - self._extent.first_s
            for batch in workload.batches():
                count = len(batch.keys)
                even_s = np.arange(sent, sent + count) * self._gap_s
                due_s = (even_s if options.steady else batch.times_s + shift_s) / options.speed
                sent += count
                in_time = int(np.searchsorted(due_s, options.duration_s))
                names, sizes = workload.names, workload.sizes
                for start in range(0, in_time, _SLICE_REQUESTS):
                    part = slice(start, min(start + _SLICE_REQUESTS, in_time))
                    pairs = zip(due_s[part].tolist(), batch.keys[part].tolist(), strict=True)
                    yield [(at_s, key, names[key], sizes[key]) for at_s, key in pairs]
                if in_time < count:
                    return


def _measure(workload: Workload) -> _Extent:
    requests, first_s, last_s = 0, math.inf, -math.inf
    for times_s, _ in workload.batches():
        if len(times_s):
            requests += len(times_s)
            first_s, last_s = min(first_s, float(times_s[0])), float(times_s[-1])
    if not requests:
        raise InputError("the workload has no requests")
    return _Extent(requests, first_s, last_s)
