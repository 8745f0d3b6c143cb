"""DARE-Δ: retentions from the retention program; when full, evict the least p·c.

The request competes with the stored objects, and is refused if it is the least. With mixed sizes
p·c is taken per byte. Rates come from a saved plan; an object that no plan names has its rate
estimated, and under a plan it is held to that plan's prices.
"""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from policies.base import Bypass, Decision, Objective, Policy, PolicyStatus
from policies.delta.estimator import Estimator
from policies.delta.planned import PlannedObjects, contradiction
from policies.delta.ranking import Entry, Ranking
from policies.delta.state import Totals, pack_state, unpack_state
from policies.plan.rules import exponential_scale_s
from policies.plan.solver import objective_of
from policies.settings import WARM_UP_RETENTION_S, PolicySettings, RetentionLaw

_MISSES_BEFORE_PLAN_UNUSED = 100
_REVALUATIONS_PER_MISS = 32
_REVALUATIONS_PER_SLICE = 256


class DareDelta(Policy):
    def __init__(self, settings: PolicySettings) -> None:
        self._plan = None
        if settings.plan_text is None:
            self._objective = objective_of(settings)
            self._estimator = Estimator(settings, self._objective)
        else:
            self._plan = plan = PlannedObjects(settings.plan_text, settings)
            self._objective = plan.objective
            settings = replace(
                settings, plan_text=None, retention_law=plan.law, miss_cost=plan.miss_cost
            )
            self._estimator = Estimator(settings, Objective(miss_price=plan.miss_price))
            self._estimator.space_price = plan.space_price
        self._settings = settings
        self._capacity_bytes = settings.capacity_bytes
        self._allowance_bytes = math.inf
        self._longest_s = settings.curve.longest_retention_s
        self._random = random.Random(settings.seed)
        self._stored = Ranking()
        self._requests = self._reranked_at = 0
        self._planned_misses = self._unplanned_misses = 0
        self._now_s = -math.inf
        self._deferred_work: Iterator[None] = iter(())
        # Under --lifetime, wear may run one rated cycle ahead of its schedule and no further,
        # whatever the estimates and the evictions do.
        self._unspent_cycles = 1.0
        self._credited_s = math.inf

    def on_hit(self, key: int, now_s: float) -> None:
        self._requests += 1
        self._now_s = now_s
        size_bytes = self._stored.unplanned_size(key)
        if size_bytes is not None:
            self._estimator.record(key, size_bytes)

    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
    ) -> Decision:
        self._requests += 1
        return self._decide(key, size_bytes, now_s, name, delay_s, useful_s)

    def on_memory_request(
        self, key: int, size_bytes: int, now_s: float, delay_s: float, hit: bool
    ) -> None:
        self._requests += 1
        self._now_s = now_s
        self._estimator.start(now_s)
        self._estimator.record(key, size_bytes, None if hit else delay_s)

    def on_offer(
        self, key: int, size_bytes: int, now_s: float, name: str, delay_s: float, useful_s: float
    ) -> Decision:
        return self._decide(key, size_bytes, now_s, name, None, useful_s)

    def _decide(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str,
        delay_s: float | None,
        useful_s: float,
    ) -> Decision:
        """Without a delay there was no fetch, and no request is counted."""
        self._now_s = now_s
        self._stored.discard(key)
        estimator = self._estimator
        estimator.start(now_s)
        planned = self._plan and self._plan.find(name)
        if planned:
            self._planned_misses += 1
            mean_s, value = planned[0], planned[1] / (size_bytes or 1)
        else:
            self._unplanned_misses += 1
            if delay_s is not None:
                estimator.record(key, size_bytes, delay_s)
            mean_s, value = estimator.advise(key, now_s)
        if not self.work_due and estimator.due:
            self._deferred_work, self.work_due = self._refit_and_rerank(now_s), True
        if size_bytes > self._capacity_bytes or size_bytes > self._settings.max_object_bytes:
            return Bypass.TOO_LARGE
        if size_bytes > self._allowance_bytes:
            return Bypass.OVER_BUDGET

        retention_s = mean_s and self._draw(mean_s)
        warming_up = self._requests <= self._settings.warm_up_requests
        if warming_up:
            retention_s = max(retention_s, WARM_UP_RETENTION_S)
            estimator.warm_copies_until_s = now_s + WARM_UP_RETENTION_S
        retention_s = min(retention_s, useful_s, self._longest_s)
        if retention_s <= 0:
            return Bypass.NOT_WORTH_WEAR if planned or value else Bypass.TOO_FEW_USES
        cycles = 0.0
        if estimator.budget_per_s:
            cycles = self._cycles(size_bytes * self._settings.curve.at(retention_s))
            if cycles > self._credit(estimator.budget_per_s, now_s):
                return Bypass.NOT_WORTH_WEAR
        victims: Sequence[int] | None = ()
        if self._stored.used_bytes + size_bytes > self._capacity_bytes:
            room_bytes = self._capacity_bytes - size_bytes
            victims = self._evict(room_bytes, math.inf if warming_up else value, now_s)
        if victims is None:
            return Bypass.NOT_WORTH_SPACE
        self._unspent_cycles -= cycles
        self._stored.add(key, value, size_bytes, bool(planned))
        return retention_s, victims

    def set_write_allowance(self, remaining_bytes: float, now_s: float) -> None:
        self._allowance_bytes = remaining_bytes

    def on_removed(self, key: int, now_s: float) -> None:
        self._stored.discard(key)

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        # The device knows no names, so even a planned object is ranked by estimate until rewritten.
        self._estimator.start(now_s)
        self._stored.discard(key)
        self._stored.add(key, self._estimator.advise(key, now_s).value, size_bytes, planned=False)

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._capacity_bytes = self._estimator.capacity_bytes = capacity_bytes
        return self._evict(capacity_bytes, math.inf, now_s) or ()

    def work(self, now_s: float) -> None:
        self._now_s = now_s
        self.work_due = next(self._deferred_work, False) is None

    def set_objective(self, objective: Objective, now_s: float) -> None:
        if self._plan:
            if objective not in (Objective(), self._objective):
                raise contradiction(str(self._objective), str(objective))
            return
        wanted = objective_of(self._settings.with_objective(objective))
        if wanted != self._objective:
            self._estimator.set_objective(wanted)
            self._objective, self._credited_s = wanted, math.inf

    def status(self) -> PolicyStatus:
        estimator, plan = self._estimator, self._plan
        budget_per_s, unreachable = estimator.budget_per_s, estimator.target_unreachable
        if plan:
            budget_per_s = self._objective.lifetime_s and plan.damage_per_s
            overfull = plan.occupancy_bytes > self._capacity_bytes * (1 + 1e-6)
            unreachable = overfull and self._objective.miss_target is not None
        warming_up = self._requests < self._settings.warm_up_requests
        none_named = (
            not self._planned_misses and self._unplanned_misses >= _MISSES_BEFORE_PLAN_UNUSED
        )
        return PolicyStatus(
            miss_target=self._objective.miss_target,
            miss_price=estimator.miss_price,
            space_price=estimator.space_price,
            damage_budget_per_s=budget_per_s,
            target_unreachable=unreachable and not warming_up,
            warming_up=warming_up,
            plan_unused=plan is not None and none_named,
        )

    def save(self) -> bytes:
        return b"".join(self.save_in_slices())

    def save_in_slices(self) -> Iterator[bytes]:
        totals = Totals(self._requests, self._unspent_cycles, *self._estimator.window(self._now_s))
        return pack_state(totals, self._estimator.records())

    def restore(self, saved: bytes, now_s: float) -> None:
        totals, records = unpack_state(saved)
        self._requests, self._unspent_cycles = totals.requests_seen, totals.unspent_cycles
        self._now_s = now_s
        self._estimator.resume(totals.observed_s, totals.requests_counted, records, now_s)

    def _draw(self, mean_s: float) -> float:
        if self._settings.retention_law == RetentionLaw.FIXED:
            return mean_s
        return exponential_scale_s(mean_s, self._longest_s) * (self._random.expovariate(1) or 1)

    def _cycles(self, damage: float) -> float:
        settings = self._settings
        return settings.curve.cycles(damage, settings.device_bytes or settings.capacity_bytes)

    def _credit(self, budget_per_s: float, now_s: float) -> float:
        self._unspent_cycles += self._cycles(budget_per_s * max(0.0, now_s - self._credited_s))
        self._credited_s = now_s
        return self._unspent_cycles

    def _evict(self, room_bytes: float, rival_value: float, now_s: float) -> list[int] | None:
        """Evict down to `room_bytes`; or nothing, if that takes an object as good as the rival."""
        stored = self._stored
        taken: list[Entry] = []
        revaluations = 0
        while stored.used_bytes > room_bytes:
            least = stored.least()
            if least.value >= rival_value:
                for entry in taken:
                    stored.add(*entry)
                return None
            # Hits do not touch the ranking, so an object may have gained since it was ranked.
            if not least.planned and revaluations < _REVALUATIONS_PER_MISS:
                value = self._estimator.advise(least.key, now_s).value
                if value > least.value:
                    stored.revalue(least.key, value)
                    revaluations += 1
                    continue
            stored.discard(least.key)
            taken.append(least)
        return [entry.key for entry in taken]

    def _refit_and_rerank(self, now_s: float) -> Iterator[None]:
        """Solve again, then rank again, so that objects gone cold come up for eviction."""
        yield from self._estimator.refit(now_s)
        crowded = self._stored.used_bytes > self._capacity_bytes / 2
        if not crowded or self._requests - self._reranked_at < len(self._stored):
            return
        self._reranked_at = self._requests
        for done, key in enumerate(self._stored.snapshot()):
            if done % _REVALUATIONS_PER_SLICE == 0:
                yield
            if self._stored.unplanned_size(key) is not None:
                self._stored.revalue(key, self._estimator.advise(key, self._now_s).value)
