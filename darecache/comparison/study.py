"""Runs a comparison: tunes each policy to one miss ratio, and traces its curve around that."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darecache.comparison.results import Comparison
from darecache.comparison.runs import (
    Outcome,
    Workers,
    bound_damage,
    run_policy,
    tune_baseline,
    workers_for,
)
from darecache.comparison.sweep import Sweep
from flashemu.damage import Measured
from flashemu.parsing.errors import InputError
from loadgen.simulation.baseline import BaselinePoint
from loadgen.workloads.base import Trace
from policies.classic import HISTORY_ENTRY_BYTES
from policies.registry import Feature, supports
from policies.settings import MissCost, PolicySettings

DEFAULT_HIT_SHARE = 0.9
"""With no objective, aim for this share of the hits that LRU gets at the longest retention."""
_PRICED_RUNS, _CLASSIC_RUNS = 13, 16
_BOUND_SHARES = (0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

Progress = Callable[[float], None]
"""Told the share of the work that is done."""


@dataclass(frozen=True)
class _Search:
    settings: PolicySettings
    knob: str
    sweep: Sweep


def compare_policies(
    trace: Trace, asked: PolicySettings, names: Sequence[str], on_progress: Progress
) -> Comparison:
    """`asked` gives the cache and any objective, which the first of `names` is set to pursue."""
    by_bytes = asked.miss_cost is MissCost.BYTES
    least = _least_possible(trace, asked.miss_target, by_bytes)
    plain = replace(asked, miss_target=None, miss_price=None, lifetime_s=None)
    with workers_for(trace) as workers:
        frontiers = workers.start(tune_baseline, asked.curve)
        practice = run_policy(trace, _classic(plain, "lru"))
        floor = practice.ratio(by_bytes)
        if floor == 1:
            raise InputError("LRU gets no hit at all: --capacity is too small for this workload")
        given = None
        if asked.miss_price or asked.lifetime_s:
            given = run_policy(trace, replace(asked, name=names[0]))
            target = given.ratio(by_bytes)
        else:
            target = (
                asked.miss_target or math.ceil(1000 * (1 - DEFAULT_HIT_SHARE * (1 - floor))) / 1000
            )
        ratios = [target, *(least + share * (1 - least) for share in _BOUND_SHARES)]
        bound = None
        # The bound is one for flash alone.
        if not (by_bytes or asked.memory_bytes):
            bound = workers.start(bound_damage, asked.curve, sorted(ratios))
        untuned = None
        if supports(names[0], Feature.OBJECTIVE) and given is None:
            untuned = workers.start(run_policy, replace(plain, name=names[0], miss_target=target))
        curves = _curves(workers, trace, plain, names, target, floor, on_progress)
        comparison = Comparison(
            asked=asked,
            requests=len(trace.keys),
            objects=len(np.unique(trace.keys)),
            span_s=trace.span_s,
            counts_objects=max(trace.sizes) == 1,
            target=target,
            curves=curves,
            practice=practice,
            frontiers=frontiers.result(),
            bound=bound.result() if bound else {},
            given=given,
            untuned=untuned.result() if untuned else None,
        )
    point = comparison.frontier.at(min(target, comparison.lead.ratio(by_bytes)))
    point = point or comparison.frontier.at(target)
    return replace(comparison, baseline=_as_lru(trace, plain, point) if point else None)


def _least_possible(trace: Trace, target: float | None, by_bytes: bool) -> float:
    """The ratio of first requests. Refuses a workload or target that leaves nothing to find."""
    if not trace.span_s:
        raise InputError("the workload spans no time, so there is no retention to choose")
    keys, counts = np.unique(trace.keys, return_counts=True)
    costs = np.asarray(trace.sizes, dtype=np.float64)[keys] if by_bytes else np.ones(len(keys))
    least = float(costs.sum() / (costs * counts).sum())
    if least == 1:
        raise InputError("no object is requested twice, so no cache could help")
    if target is not None and target < least:
        raise InputError(
            f"--miss-target {target} is out of reach: each object's first request misses, so no "
            f"cache gets below {math.ceil(least * 1e4) / 1e4} on this workload"
        )
    return least


def _classic(plain: PolicySettings, name: str) -> PolicySettings:
    return replace(plain, name=name, miss_cost=MissCost.REQUESTS)


def _as_lru(trace: Trace, plain: PolicySettings, point: BaselinePoint) -> Outcome:
    """The baseline is LRU with room to spare; running it shows how much room that takes."""
    counted_bytes = HISTORY_ENTRY_BYTES * len(trace.sizes) * (point.min_uses > 1)
    settings = replace(
        _classic(plain, "lru"),
        capacity_bytes=math.inf,
        write_budget_bytes_per_s=None,
        memory_bytes=None,
        retention_s=point.retention_s,
        min_uses=point.min_uses,
        max_object_bytes=point.max_object_bytes,
        history_bytes=max(plain.history_bytes, counted_bytes),
    )
    return run_policy(trace, settings)


def _curves(
    workers: Workers,
    trace: Trace,
    plain: PolicySettings,
    names: Sequence[str],
    target: float,
    floor: float,
    on_progress: Progress,
) -> dict[str, list[Outcome]]:
    classics = [name for name in names if supports(name, Feature.FIXED_RETENTION)]
    # With nothing to evict, the classic policies are one and the same.
    twins = classics[1:] if math.isinf(plain.capacity_bytes) else []
    curves: dict[str, list[Outcome]] = {name: [] for name in names}
    running: dict[Future[Outcome], _Search | None] = {}

    def advance(search: _Search) -> None:
        if (value := search.sweep.next_value()) is not None:
            change: dict[str, Any] = {search.knob: value}
            running[workers.start(run_policy, replace(search.settings, **change))] = search

    for name in (name for name in names if name not in twins):
        if not supports(name, Feature.OBJECTIVE):
            running[workers.start(run_policy, _classic(plain, name))] = None
        if name in classics and isinstance(plain.curve, Measured):
            # Nothing shorter wears less, so this is often the best, far from the target or not.
            level = replace(_classic(plain, name), retention_s=plain.curve.retentions_s[0])
            running[workers.start(run_policy, level)] = None
        if name in classics or supports(name, Feature.OBJECTIVE):
            advance(_search(trace, plain, name, target, floor))
    while running:
        done = sum(map(len, curves.values()))
        left = sum(s.sweep.most_runs - len(s.sweep.ratios) if s else 1 for s in running.values())
        on_progress(done / (done + left))
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            outcome, search = future.result(), running.pop(future)
            curves[outcome.settings.name].append(outcome)
            if search:
                ratio = outcome.ratio(plain.miss_cost is MissCost.BYTES)
                search.sweep.ratios[getattr(outcome.settings, search.knob)] = ratio
                advance(search)
    for name in twins:
        curves[name] = [
            replace(each, settings=replace(each.settings, name=name))
            for each in curves[classics[0]]
        ]
    return {
        name: sorted(outcomes, key=lambda each: (each.miss_ratio, each.damage))
        for name, outcomes in curves.items()
    }


def _search(trace: Trace, plain: PolicySettings, name: str, target: float, floor: float) -> _Search:
    curve = plain.curve
    longest_s = min(2 * trace.span_s, curve.longest_retention_s)
    usual_s = min(_usual_gap_s(trace), longest_s / 4)
    if not supports(name, Feature.OBJECTIVE):
        sweep = Sweep(usual_s, 4, usual_s / 2**20, longest_s, target, floor, _CLASSIC_RUNS)
        return _Search(_classic(plain, name), "retention_s", sweep)
    # A miss is worth about what it takes to keep a usual object until its next request.
    sizes = np.asarray(trace.sizes, dtype=np.float64)
    size = 1.0 if plain.miss_cost is MissCost.BYTES else float(np.median(sizes[trace.keys]))
    start = 2 * size * curve.at(usual_s)
    stride = min(max(curve.at(3 * usual_s) / curve.at(usual_s), 3.0), 30.0)
    highest = 1000 * float(sizes.max()) * curve.at(longest_s)
    sweep = Sweep(start, stride, start * 1e-15, highest, target, floor, _PRICED_RUNS)
    return _Search(replace(plain, name=name), "miss_price", sweep)


def _usual_gap_s(trace: Trace) -> float:
    """Three in four of the waits between two requests for one object are shorter than this."""
    order = np.argsort(trace.keys, kind="stable")
    gaps_s = np.diff(trace.times_s[order])[np.diff(trace.keys[order]) == 0]
    return float(np.quantile(gaps_s[gaps_s > 0], 0.75)) if gaps_s.any() else trace.span_s
