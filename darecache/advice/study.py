"""Chooses a capacity, and what to run at it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from darecache.advice.runs import Estimate, Setup, corrected, estimate, exact_lru
from flashemu.damage import DamageCurve
from flashemu.disk.budget import WriteBudget
from flashemu.parsing.units import YEAR_S
from loadgen.simulation.sampling import Sample, Sampler
from proxy.service.service import default_memory_bytes

ORDINARY_DRIVE = WriteBudget(600e12, 5 * YEAR_S)
"""What a consumer SSD of 1 TB is usually rated for."""
HITS_GIVEN_UP, BYTE_HITS_GIVEN_UP = 0.01, 0.03
"""A size is large enough once the largest does no more than this much better."""
SMALLEST_ADVISED_BYTES = 64 * 2**20
_SIZES_PLOTTED = 7
_EXTRA_ORIGIN_SHARE = 0.1
"""Policies count a miss as one whatever its size, and may fetch this much more than LRU."""
_MOST_OBJECTS_FOR_EXACT_LRU = 600_000
_EMULATED_LIFE_S = 10 * YEAR_S


@dataclass(frozen=True)
class Effort:
    """The most work for one simulation, in the measure of `Sampler.work`."""

    for_each_size: int = 250_000
    for_the_advice: int = 2_000_000


@dataclass(frozen=True)
class Point:
    """The caches at one capacity, on the same sample."""

    lru: Estimate
    chosen: Estimate
    default: Estimate
    """What `serve` runs unless it is told otherwise."""
    sampled_share: float | None
    """Of the objects. None if the whole log was simulated."""

    @property
    def capacity_bytes(self) -> int:
        return self.lru.setup.capacity_bytes

    @property
    def misses_more(self) -> bool:
        return self.chosen.miss_ratio > self.lru.miss_ratio


@dataclass(frozen=True)
class Advice:
    points: Sequence[Point]
    """From the smallest capacity to the largest."""
    advised: Point
    enough_bytes: int
    """The size that the log calls for, which is the advised one unless the user fixed another."""


@dataclass
class Study:
    whole: Sampler
    span_s: float
    curve: DamageCurve
    budget: WriteBudget | None
    effort: Effort = Effort()

    def advise(self, capacity_bytes: int | None, on_progress: Callable[[float], None]) -> Advice:
        largest = max(SMALLEST_ADVISED_BYTES, 1 << (self.whole.footprint_bytes - 1).bit_length())
        sizes = [largest >> step for step in range(_SIZES_PLOTTED)]
        effort, points = self.effort, {}
        final_work = min(self.whole.work(), effort.for_the_advice) / effort.for_each_size
        final_work *= self.whole.work() > effort.for_each_size
        for done, size_bytes in enumerate(sizes):
            on_progress(done / (len(sizes) + final_work))
            points[size_bytes] = self.at(size_bytes, effort.for_each_size)
            # Where most objects are asked for once, far less than their total is enough.
            is_last = size_bytes == sizes[-1] > SMALLEST_ADVISED_BYTES
            if is_last and _is_enough(points[size_bytes], points[largest]):
                sizes.append(size_bytes // 2)
        enough_bytes = _enough_bytes(list(points.values()))
        size_bytes = capacity_bytes or enough_bytes
        if size_bytes not in points or points[size_bytes].sampled_share:
            before = len(sizes) / (len(sizes) + final_work)
            points[size_bytes] = self.closely_at(
                size_bytes, lambda done: on_progress(before + (1 - before) * done)
            )
        return Advice([points[each] for each in sorted(points)], points[size_bytes], enough_bytes)

    def closely_at(self, capacity_bytes: int, on_progress: Callable[[float], None]) -> Point:
        point = self.at(capacity_bytes, self.effort.for_the_advice, on_progress)
        if not point.sampled_share or len(self.whole.sizes) > _MOST_OBJECTS_FOR_EXACT_LRU:
            return point
        lru = exact_lru(point.lru.setup, self.whole)
        chosen, default = (
            corrected(each, point.lru, lru) for each in (point.chosen, point.default)
        )
        return Point(lru, chosen, default, point.sampled_share)

    def at(
        self,
        capacity_bytes: int,
        most_work: int,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> Point:
        """The first candidate that does as well as LRU, or else the one that comes nearest."""
        sample = self.whole.sample(capacity_bytes, most_work)
        run = self._runner(sample, on_progress)
        lru = run(Setup(capacity_bytes=capacity_bytes, curve=self.curve, conventional=True))
        tried: list[Estimate] = []
        for setup in self.candidates(lru):
            result = run(setup)
            if tried and self._only_looks_good(result, tried[0]):
                continue
            tried.append(result)
            if _is_as_good(result, lru):
                chosen = result
                break
        else:
            chosen = _nearest(tried, lru)
        return Point(lru, chosen, tried[0], None if sample.is_whole else sample.share)

    def _only_looks_good(self, result: Estimate, default: Estimate) -> bool:
        """A classic policy spends a budget on whatever comes first.

        If it writes more than the budget, its hits last only while a new image may still write
        its capacity.
        """
        if not self.budget or result.setup.policy == default.setup.policy:
            return False
        return result.disk_bytes_written > self.budget.bytes_per_s * self.span_s

    def candidates(self, lru: Estimate) -> Iterator[Setup]:
        plain = replace(
            lru.setup, conventional=False, budget=self.budget, endurance_cycles=self._cycles(lru)
        )
        tiered = replace(plain, memory_bytes=default_memory_bytes(plain.capacity_bytes))
        yield replace(tiered, policy="dare-auto")
        # A memory tier drops some objects unwritten, so it costs hits in a cache that is not yet
        # full. Without it dare-auto equals LRU until then, and goes on to do better.
        yield replace(plain, policy="dare-auto")
        yield tiered
        yield plain

    def _runner(
        self, sample: Sample, on_progress: Callable[[float], None]
    ) -> Callable[[Setup], Estimate]:
        done = 0

        def advance(requests: int) -> None:
            nonlocal done
            done += requests
            on_progress(min(1.0, done / (2 * len(sample.trace.keys))))

        return lambda setup: estimate(setup, sample, self.whole, advance)

    def _cycles(self, lru: Estimate) -> int | None:
        """An endurance for the emulated device, if it would wear out long before the drive.

        A write budget raises it by itself.
        """
        fills = lru.disk_bytes_written / lru.setup.capacity_bytes
        needed = fills * _EMULATED_LIFE_S / self.span_s
        if self.budget or needed <= self.curve.rated_cycles:
            return None
        return int(10 ** math.ceil(math.log10(needed)))


def _is_as_good(ours: Estimate, lru: Estimate) -> bool:
    return (
        ours.miss_ratio <= lru.miss_ratio
        and ours.byte_miss_ratio <= lru.byte_miss_ratio * (1 + _EXTRA_ORIGIN_SHARE)
        and ours.disk_bytes_written <= lru.disk_bytes_written
    )


def _nearest(tried: Sequence[Estimate], lru: Estimate) -> Estimate:
    if as_many_hits := [each for each in tried if each.miss_ratio <= lru.miss_ratio]:
        return min(as_many_hits, key=lambda each: each.disk_bytes_written)
    # The budget binds, and the default stays unless another leads clearly.
    least = min(each.miss_ratio for each in tried)
    return next(each for each in tried if each.miss_ratio <= least + HITS_GIVEN_UP)


def _is_enough(point: Point, largest: Point) -> bool:
    ours, best = point.chosen, largest.chosen
    return (
        ours.miss_ratio <= best.miss_ratio + HITS_GIVEN_UP
        and ours.byte_miss_ratio <= best.byte_miss_ratio + BYTE_HITS_GIVEN_UP
    )


def _enough_bytes(points: Sequence[Point]) -> int:
    largest = max(points, key=lambda point: point.capacity_bytes)
    least = min(point.capacity_bytes for point in points if _is_enough(point, largest))
    return max(least, SMALLEST_ADVISED_BYTES)
