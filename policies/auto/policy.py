"""Joins the parts. Requests are only noted as they come; learning is done a batch at a time."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from policies.auto import saved as saved_form
from policies.auto.change import ChangeDetector
from policies.auto.columns import view
from policies.auto.control import Controller
from policies.auto.history import SURGE_REQUESTS, History
from policies.auto.journal import Batch, Journal
from policies.auto.learner import Learner, Traffic, chance_to_study
from policies.auto.probes import BYTES_PER_PROBE
from policies.auto.rule import Rule, Terms
from policies.auto.shadow.caches import BYTES_PER_FOLLOWED_OBJECT, ShadowCaches
from policies.auto.space import Space, look_ahead_s
from policies.base import Bypass, Decision, Objective, Policy, PolicyError, PolicyStatus
from policies.settings import WARM_UP_RETENTION_S, MissCost, PolicySettings

_LEAST_DELAY_S = 1e-6

_SURGE_FACTOR = 16
"""A request counts towards a surge if it comes so many times sooner than its count implies."""

_MOST_PROBES = 24_576
_MOST_FOLLOWED = 6_144
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 8_192
_BATCH_GROWTH = 10
_PROMPT_REQUESTS = 2_000
_PACKED_AT_ONCE = 256
_FORGOTTEN_PER_SLICE = 256
_MOST_FORGETTING_SLICES = 256


class DareAuto(Policy):
    def __init__(self, settings: PolicySettings) -> None:
        self._settings = settings
        self._by_requests = settings.miss_cost is MissCost.REQUESTS
        self._by_bytes = settings.miss_cost is MissCost.BYTES
        self._wear_at = functools.lru_cache(256)(settings.curve.at)

        # Up to a quarter of the budget is for the probes and the batch, and up to an eighth for
        # the shadows. The rest is for the objects.
        budget_bytes = settings.history_bytes
        probes = min(max(budget_bytes // 4 // BYTES_PER_PROBE, 256), _MOST_PROBES)
        followed = min(max(budget_bytes // 8 // BYTES_PER_FOLLOWED_OBJECT, 512), _MOST_FOLLOWED)
        shadow_bytes = min(followed * BYTES_PER_FOLLOWED_OBJECT, budget_bytes // 8)
        budget_bytes -= probes * BYTES_PER_PROBE + shadow_bytes
        self._rng, probe_rng, victim_rng = np.random.default_rng(settings.seed).spawn(3)
        self._largest_batch = min(_LARGEST_BATCH, probes // 2)
        self._history = History(budget_bytes)
        self._learner = Learner(probes, probe_rng)
        self._space = Space(settings.capacity_bytes, self._history, victim_rng)
        self._shadows = ShadowCaches(settings, followed)
        self._control = Controller(settings, self._shadows)
        self._change = ChangeDetector()

        self._request = self._counted_from = 0
        self._unfilled_bytes = settings.capacity_bytes
        """Until so much more is written, the default writes everything, as LRU would."""
        self._refill_bytes = 0.0
        """The same after a change of popularity, for a miss target too."""
        self._changed = False
        self._pending: Iterator[None] = iter(())
        self._hits = self._learner.forecast(self._learner.probes.expected())
        self._open_batch()
        self._make_rule()

    def on_hit(self, key: int, now_s: float) -> None:
        history = self._history
        slot = history.find(key)
        if slot:
            self._request = request = self._request + 1
            history.gaps[slot] = gap = request - history.lasts[slot]
            history.lasts[slot] = request
            history.scores[slot] += self._weight
            self._entries += (slot, gap, now_s)
            if request >= self._keep_up_at:
                self._keep_up(now_s)

    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
    ) -> Decision:
        slot = self._count(key, size_bytes, now_s, delay_s)
        self._journal.missed.append(self._request)
        return self._decide(slot, size_bytes, now_s, useful_s)

    def on_memory_request(
        self, key: int, size_bytes: int, now_s: float, delay_s: float, hit: bool
    ) -> None:
        self._count(key, size_bytes, now_s, delay_s)
        (self._journal.in_memory if hit else self._journal.missed).append(self._request)

    def on_offer(
        self, key: int, size_bytes: int, now_s: float, name: str, delay_s: float, useful_s: float
    ) -> Decision:
        slot = self._history.find(key)
        if not slot:
            return Bypass.TOO_FEW_USES
        if self._history.places[slot]:
            self._space.remove(slot)
        return self._decide(slot, size_bytes, now_s, useful_s)

    def on_removed(self, key: int, now_s: float) -> None:
        history = self._history
        slot = history.find(key)
        if history.places[slot] and now_s < self._space.remove(slot):
            history.purged[slot] = True

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        history = self._history
        slot = history.find(key) or history.add(key, max(self._request, 1))
        if history.places[slot]:
            self._space.remove(slot)
        usual_cost = self._learner.traffic.miss_cost
        history.sizes_bytes[slot] = charged_bytes = size_bytes or 1
        history.costs[slot] = charged_bytes if self._by_bytes else usual_cost
        history.useful_s[slot] = history.useful_s[slot] or math.inf
        self._space.add(slot, size_bytes, (now_s + deadline_s) / 2)
        self._shadows.adopt(slot, charged_bytes, deadline_s)

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._space.capacity_bytes = capacity_bytes
        victims = self._make_room(0, math.inf) or ()
        self._unfilled_bytes = min(self._unfilled_bytes, capacity_bytes - self._space.used_bytes)
        return victims

    def work(self, now_s: float) -> None:
        self.work_due = next(self._pending, False) is None

    def set_write_allowance(self, remaining_bytes: float, now_s: float) -> None:
        if self._control.write_budget:
            self._control.write_budget.correct(remaining_bytes, now_s)

    def set_write_budget(self, bytes_per_s: float) -> None:
        if self._control.write_budget:
            self._control.write_budget.set_rate(bytes_per_s)

    def set_objective(self, objective: Objective, now_s: float) -> None:
        if objective == self._settings.objective:
            return
        settings = self._settings.with_objective(objective)
        while self.work_due:
            self.work(now_s)
        self._control.set_objective(settings)
        self._settings = settings
        self._journal.by_the_rule = False
        self._make_rule()

    def status(self) -> PolicyStatus:
        control = self._control
        return PolicyStatus(
            miss_target=self._settings.miss_target,
            miss_price=control.state.price,
            space_price=control.state.price * self._space.rent,
            damage_budget_per_s=control.damage_budget_per_s,
            target_unreachable=control.target_unreachable,
            warming_up=self._warming_up,
            curve=control.points(),
            present=control.state.window.present(control.state.price),
        )

    def save(self) -> bytes:
        return b"".join(self.save_in_slices())

    def save_in_slices(self) -> Iterator[bytes]:
        return saved_form.dump(self._history, self._learned)

    def restore(self, saved: bytes, now_s: float) -> None:
        if len(self._history):
            raise PolicyError("a saved state can be restored only before any object is known")
        columns, learned = saved_form.load(saved)
        own = self._learned()
        self._history.load(columns)
        self._learner.resume(learned.traffic, learned.observed, learned.expected)
        self._request = learned.requests
        # What is known of the traffic holds in any units, but prices and their results do not.
        if learned.units == own.units:
            self._space.rent = learned.rent
            same = learned.objective == own.objective
            self._control.resume(learned.control, learned.traffic.span_s, same_objective=same)
        self._hits = self._learner.forecast(self._learner.probes.expected())
        self._open_batch()
        self._make_rule()

    @property
    def _warming_up(self) -> bool:
        return self._request < self._settings.warm_up_requests

    def _learned(self) -> saved_form.Learned:
        settings, learner = self._settings, self._learner
        return saved_form.Learned(
            requests=self._request,
            traffic=learner.traffic,
            observed=learner.probes.observed,
            expected=learner.probes.expected(),
            units=f"{settings.curve.spec} {settings.miss_cost}",
            objective=f"{settings.miss_target} {settings.miss_price} {settings.lifetime_s}",
            control=self._control.snapshot(),
            rent=self._space.rent,
        )

    def _count(self, key: int, size_bytes: int, now_s: float, delay_s: float) -> int:
        """Note a request for an object that is not on flash, and return its slot."""
        if self._request >= self._keep_up_at:
            self._keep_up(now_s)
        history = self._history
        self._request = request = self._request + 1
        slot = history.find(key) or history.add(key, request)
        if history.places[slot]:
            self.on_removed(key, now_s)
        if history.purged[slot]:
            self._journal.purged.append(request)
            history.purged[slot] = False
        history.gaps[slot] = gap = request - history.lasts[slot]
        history.lasts[slot] = request
        history.scores[slot] = score = history.scores[slot] + self._weight
        history.sizes_bytes[slot] = size_bytes = size_bytes or 1
        if self._by_requests:
            history.costs[slot] = 1.0
        else:
            history.costs[slot] = size_bytes if self._by_bytes else max(delay_s, _LEAST_DELAY_S)
        if 0 < gap * score < self._surge_below:
            history.surges[slot] = min(history.surges[slot] + 1, SURGE_REQUESTS)
        else:
            history.surges[slot] = 0
        self._entries += (slot, gap, now_s)
        return slot

    def _decide(self, slot: int, size_bytes: int, now_s: float, useful_s: float) -> Decision:
        history, space = self._history, self._space
        history.useful_s[slot] = useful_s
        if size_bytes > space.capacity_bytes or size_bytes > self._settings.max_object_bytes:
            return Bypass.TOO_LARGE
        cost, gap = history.costs[slot], int(history.gaps[slot])
        count = max(history.scores[slot] / self._weight - 1, 0.0)
        retention_s, refusal, hits_per_s = self._rule.choose(
            count, gap, cost / (size_bytes or 1), useful_s
        )
        if history.surges[slot] == SURGE_REQUESTS:
            # No count can yet show how popular it is, so its last gap is believed.
            recent_per_s = self._learner.traffic.rate_per_s / gap
            if recent_per_s * useful_s > SURGE_REQUESTS:
                retention_s = self._settings.curve.longest_retention_s
                hits_per_s = max(hits_per_s, recent_per_s)
        if not retention_s:
            return refusal
        retention_s = min(retention_s, useful_s, self._longest_s)
        damage = size_bytes * self._wear_at(retention_s)
        if self._budgeted:
            overdraft = self._control.overdraft(size_bytes, damage * (not self._warm_batch), now_s)
            if overdraft:
                self._journal.by_the_rule = False
                return overdraft

        victims: Sequence[int] | None = ()
        if space.used_bytes + size_bytes > space.capacity_bytes:
            victims = self._make_room(size_bytes, cost * hits_per_s)
        if victims is None:
            return Bypass.NOT_WORTH_SPACE
        # A device may round the retention down, so expiry can come somewhat early.
        space.add(slot, size_bytes, now_s + retention_s / 2)
        self._journal.written_bytes += size_bytes
        self._journal.damage += damage
        if self._budgeted or self._filling:
            self._charge(size_bytes, damage)
        return retention_s, victims

    def _charge(self, size_bytes: int, damage: float) -> None:
        self._control.spend(size_bytes, damage * (not self._warm_batch))
        if self._filling:
            self._journal.by_the_rule = False
            self._unfilled_bytes -= size_bytes
            self._refill_bytes -= size_bytes
            if not self._must_fill():
                self._make_rule()

    def _must_fill(self) -> bool:
        control = self._control
        unfilled = self._refill_bytes > 0 or (control.by_default and self._unfilled_bytes > 0)
        return unfilled and not control.held_back

    def _make_room(self, size_bytes: int, saving_per_s: float) -> list[int] | None:
        if self._warm_batch:
            saving_per_s = math.inf
        traffic = self._learner.traffic
        return self._space.make_room(size_bytes, saving_per_s, self._hits, traffic, self._request)

    def _open_batch(self) -> None:
        self._journal = Journal(self._request + 1)
        self._entries = self._journal.entries
        self._weight = self._learner.traffic.weight
        # Batches grow with the history, so that what is learned changes by small steps.
        known = min(self._control.state.window.requests, self._request - self._counted_from)
        size = max(int(known) // _BATCH_GROWTH, _SMALLEST_BATCH)
        self._batch_ends = self._request + min(size, self._largest_batch)
        self._warm_batch = self._warming_up
        if self._warm_batch:
            self._batch_ends = min(self._batch_ends, self._settings.warm_up_requests)
            self._journal.by_the_rule = False
        self._keep_up_at = min(self._request + _PACKED_AT_ONCE, self._batch_ends)

    def _keep_up(self, now_s: float) -> None:
        if len(self._entries) >= 3 * _PACKED_AT_ONCE:
            part = self._journal.pack(self._history)
            counts = view(self._history.scores)[part.slots] / self._weight
            self._changed |= self._change.has_changed(part, self._request, counts, self._space)
        if self._request < self._batch_ends and not self._changed:
            self._keep_up_at = min(self._request + _PACKED_AT_ONCE, self._batch_ends)
            return
        if self.work_due:
            # Drivers do not look for work after a hit, so a run of hits must get it done.
            self.work(now_s)
            return
        batch = self._journal.close(self._history)
        before = dataclasses.replace(self._learner.traffic)
        elapsed_s = self._learner.advance(batch)
        warm_up_ends = self._warm_batch and not self._warming_up
        if self._changed:
            self._start_afresh()
            return
        self._open_batch()
        if warm_up_ends:
            self._make_rule()
        self._pending = self._learn(batch, before, elapsed_s)
        self.work_due = True
        # The first batches are quick to learn from, and a delay of a few requests would matter.
        while self.work_due and self._request - self._counted_from <= _PROMPT_REQUESTS:
            self.work(now_s)

    def _start_afresh(self) -> None:
        """Popularity has changed. Forget the counts, and replace what is stored as LRU would."""
        self._changed, self._counted_from = False, self._request
        self._change.restart()
        view(self._history.scores)[: self._history.end] *= self._learner.restart()
        self._hits = self._learner.forecast(self._learner.probes.expected())
        self._space.restart()
        if self._control.by_default or self._settings.miss_target:
            # Twice what was stored, since much of what is written blindly is never hit.
            self._refill_bytes = min(2 * self._space.used_bytes, self._space.capacity_bytes)
        self._open_batch()
        self._make_rule()

    def _learn(self, batch: Batch, before: Traffic, elapsed_s: float) -> Iterator[None]:
        """Each `yield` ends a slice of work."""
        learner, history = self._learner, self._history
        capacity_bytes = self._space.capacity_bytes
        shadowed = self._rng.random() < self._control.chance_to_shadow(batch, before.rate_per_s)
        if shadowed:
            yield from self._shadows.serve(batch, self._hits, before, capacity_bytes)
            yield
        chance = chance_to_study(len(batch), float(batch.missed.mean()))
        if self._rng.random() < chance:
            order = np.argsort(batch.keys, kind="stable")
            yield
            requests, chosen, luck = learner.sample(batch, order, before)
            yield
            yield from learner.probes.observe(
                requests, chosen, luck, batch.first_request, 1 / chance
            )
            yield
            learner.probes.thin(batch.first_request)
            yield
            expected = learner.probes.expected()
            yield
            self._hits = learner.forecast(expected)
            yield
        if shadowed:
            self._control.update(batch, elapsed_s, learner.traffic.span_s)
        self._space.reprice()
        self._make_rule()
        for _ in range(_MOST_FORGETTING_SLICES):
            absent = len(history) - len(self._space)
            if absent <= history.most_absent:
                break
            yield
            count = min(absent - history.most_absent + 16, _FORGOTTEN_PER_SLICE)
            history.forget(count, absent, self._request, self._journal.first)

    def _make_rule(self) -> None:
        control, traffic, space = self._control, self._learner.traffic, self._space
        self._budgeted = bool(control.write_budget or control.wear_budget)
        self._filling = self._must_fill()
        space.by_recency = self._filling and self._refill_bytes > 0
        self._surge_below = control.by_default * traffic.remembered * self._weight / _SURGE_FACTOR
        least_s = WARM_UP_RETENTION_S if self._warm_batch else 0.0
        if self._filling:
            # About as long as LRU keeps an object that is not requested again.
            least_s = max(least_s, 2 * (len(space) + 1) / traffic.rate_per_s)
        self._longest_s = control.longest_worthwhile_s(space.capacity_bytes)
        ahead_s = look_ahead_s(len(space), traffic)
        terms = Terms(control.state.price, traffic.span_s, least_s, space.rent, ahead_s)
        self._rule = Rule(control.ladder, self._hits, terms)
