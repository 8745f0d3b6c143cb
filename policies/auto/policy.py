"""Joins the parts. Requests are only noted as they come; learning is done a batch at a time."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from policies.auto import saved as saved_form
from policies.auto.control import Controller, ControlState
from policies.auto.history import History
from policies.auto.journal import Batch, Journal
from policies.auto.learner import Learner, Traffic, chance_to_study
from policies.auto.opening import opening_price
from policies.auto.probes import BYTES_PER_PROBE, Requests
from policies.auto.rule import Ladder, Rule, Terms
from policies.auto.space import Space
from policies.base import Bypass, Decision, Objective, Policy, PolicyError, PolicyStatus
from policies.settings import WARM_UP_RETENTION_S, MissCost, PolicySettings

_DEFAULT_RETENTION_S = 600.0
_DEFAULT_TOLL = 0.2
"""With no objective, the hits that a write of average size must earn on a full device."""
_LEAST_DELAY_S = 1e-6

_MOST_PROBES = 24_576
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 8_192
_BATCH_GROWTH = 10
_RATIONED_BATCH_GROWTH = 20
_PROMPT_REQUESTS = 2_000
_PACKED_AT_ONCE = 1_024
_FORGOTTEN_PER_SLICE = 256
_MOST_FORGETTING_SLICES = 256


class DareAuto(Policy):
    def __init__(self, settings: PolicySettings) -> None:
        self._settings = settings
        self._by_requests = settings.miss_cost is MissCost.REQUESTS
        self._by_bytes = settings.miss_cost is MissCost.BYTES
        self._ladder = Ladder(settings.curve)
        self._control = Controller(settings)

        # Up to a quarter of the budget is for the probes and the batch, the rest for the objects.
        probes = min(max(settings.history_bytes // 4 // BYTES_PER_PROBE, 256), _MOST_PROBES)
        self._rng, probe_rng, victim_rng = np.random.default_rng(settings.seed).spawn(3)
        self._largest_batch = min(_LARGEST_BATCH, probes // 2)
        self._history = History(settings.history_bytes - probes * BYTES_PER_PROBE)
        self._learner = Learner(probes, probe_rng)
        self._space = Space(settings.capacity_bytes, self._history, victim_rng)

        self._request = 0
        self._pending: Iterator[None] = iter(())
        self._hits = self._learner.forecast(self._learner.probes.expected())
        self._open_batch()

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
        if self._request >= self._keep_up_at:
            self._keep_up(now_s)
        history, journal, space = self._history, self._journal, self._space
        self._request = request = self._request + 1
        charged_bytes = size_bytes or 1
        if self._by_requests:
            cost = 1.0
        else:
            cost = charged_bytes if self._by_bytes else max(delay_s, _LEAST_DELAY_S)

        slot = history.find(key) or history.add(key, request)
        if history.places[slot]:
            self.on_removed(key, now_s)
        if history.skimped[slot]:
            journal.avoidable.append(request)
            history.skimped[slot] = False
        history.gaps[slot] = gap = request - history.lasts[slot]
        history.lasts[slot] = request
        score = history.scores[slot]
        history.scores[slot] = score + self._weight
        history.costs[slot] = cost
        journal.missed.append(request)
        journal.missed_bytes += charged_bytes
        self._entries += (slot, gap, now_s)

        if size_bytes > space.capacity_bytes or size_bytes > self._settings.max_object_bytes:
            return Bypass.TOO_LARGE
        retention_s, refusal, skimped, bought, wear, hits_per_s = self._rule.choose(
            score / self._weight, gap, cost / charged_bytes, useful_s
        )
        if not retention_s:
            history.skimped[slot] = skimped
            return refusal
        if retention_s > useful_s:
            retention_s, wear = useful_s, self._settings.curve.at(useful_s)

        if self._rationed and not self._can_afford(size_bytes * wear, now_s):
            history.skimped[slot] = True
            journal.bought += 1
            journal.denied_damage += size_bytes * wear
            return Bypass.NOT_WORTH_WEAR

        victims: Sequence[int] | None = ()
        if space.used_bytes + size_bytes > space.capacity_bytes:
            victims = self._make_room(size_bytes, cost * hits_per_s)
        if victims is None:
            return Bypass.NOT_WORTH_SPACE
        # A device may round the retention down, so expiry can come somewhat early.
        space.add(slot, size_bytes, now_s + retention_s / 2)
        history.skimped[slot] = skimped
        journal.damage += size_bytes * wear
        journal.bought += bought
        return retention_s, victims

    def on_removed(self, key: int, now_s: float) -> None:
        history = self._history
        slot = history.find(key)
        if history.places[slot] and now_s < self._space.remove(slot):
            history.skimped[slot] = False

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        history = self._history
        slot = history.find(key) or history.add(key, max(self._request, 1))
        if history.places[slot]:
            self._space.remove(slot)
        usual_cost = self._learner.traffic.miss_cost
        history.costs[slot] = max(size_bytes, 1) if self._by_bytes else usual_cost
        self._space.add(slot, size_bytes, (now_s + deadline_s) / 2)

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._space.capacity_bytes = capacity_bytes
        return self._make_room(0, math.inf) or ()

    def work(self, now_s: float) -> None:
        self.work_due = next(self._pending, False) is None

    def set_objective(self, objective: Objective, now_s: float) -> None:
        if objective != self._settings.objective:
            settings = self._settings.with_objective(objective)
            self._control, self._settings = Controller(settings), settings

    def status(self) -> PolicyStatus:
        control = self._control
        return PolicyStatus(
            miss_target=self._settings.miss_target,
            miss_price=control.price,
            space_price=control.price * self._space.rent,
            damage_budget_per_s=control.budget_per_s if control.budgeted else None,
            target_unreachable=control.state.unreachable,
            warming_up=self._warming_up,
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
        if (learned.units, learned.objective) == (own.units, own.objective):
            self._control.state = learned.control
            self._space.rent = learned.rent
        else:
            # What is known of the traffic holds under any objective, but the price does not.
            self._control.state = ControlState()
        self._hits = self._learner.forecast(self._learner.probes.expected())
        self._open_batch()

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
            control=self._control.state,
            rent=self._space.rent,
        )

    def _can_afford(self, damage: float, now_s: float) -> bool:
        """The price follows the budget only on average. This stops a burst from outrunning it."""
        control = self._control
        earned = control.budget_per_s * (now_s - self._journal.first_s)
        return self._journal.damage + damage <= control.headroom + earned

    def _make_room(self, size_bytes: int, saving_per_s: float) -> list[int] | None:
        if self._request <= self._settings.warm_up_requests:
            saving_per_s = math.inf
        traffic = self._learner.traffic
        return self._space.make_room(size_bytes, saving_per_s, self._hits, traffic, self._request)

    def _open_batch(self) -> None:
        self._journal = Journal(self._request + 1)
        self._entries = self._journal.entries
        self._weight = self._learner.traffic.weight
        # Batches grow with the controller's history, so that it always has steps to take.
        growth = _RATIONED_BATCH_GROWTH if self._settings.lifetime_s else _BATCH_GROWTH
        size = max(int(self._control.state.requests) // growth, _SMALLEST_BATCH)
        self._batch_ends = self._request + min(size, self._largest_batch)
        self._rationed = self._control.budgeted and not self._warming_up
        if self._warming_up:
            self._batch_ends = min(self._batch_ends, self._settings.warm_up_requests)
        self._keep_up_at = min(self._request + _PACKED_AT_ONCE, self._batch_ends)
        self._make_rule()

    def _keep_up(self, now_s: float) -> None:
        if self._request < self._batch_ends:
            self._journal.pack(self._history)
            self._keep_up_at = min(self._request + _PACKED_AT_ONCE, self._batch_ends)
            return
        if self.work_due:
            # Drivers do not look for work after a hit, so a run of hits must get it done.
            self.work(now_s)
            return
        batch = self._journal.close(self._history)
        before = dataclasses.replace(self._learner.traffic)
        elapsed_s = self._learner.advance(batch)
        self._control.observe(batch, elapsed_s)
        self._open_batch()
        self._pending = self._learn(batch, before, elapsed_s)
        self.work_due = True
        # The first batches are quick to learn from, and a delay of a few requests would matter.
        while self.work_due and self._request <= _PROMPT_REQUESTS:
            self.work(now_s)

    def _learn(self, batch: Batch, before: Traffic, elapsed_s: float) -> Iterator[None]:
        """Each `yield` ends a slice of work."""
        learner, history = self._learner, self._history
        steepness = self._ladder.steepness(learner.traffic.span_s / 10)
        warming_up = batch.first_request <= self._settings.warm_up_requests
        opening = warming_up or self._control.is_opening(steepness)
        chance = 1.0 if opening else chance_to_study(batch)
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
            if opening and not self._settings.miss_price:
                self._control.start_at(self._opening_price(requests), steepness)
        if not (opening or self._settings.miss_price):
            self._control.steer(batch, elapsed_s, steepness)
        self._space.reprice()
        self._make_rule()
        for _ in range(_MOST_FORGETTING_SLICES):
            absent = len(history) - len(self._space)
            if absent <= history.most_absent:
                break
            yield
            count = min(absent - history.most_absent + 16, _FORGOTTEN_PER_SLICE)
            history.forget(count, absent, self._request, self._journal.first)

    def _opening_price(self, requests: Requests) -> float:
        settings, traffic = self._settings, self._learner.traffic
        budget_per_s = self._control.budget_per_s if settings.lifetime_s else math.inf
        target = settings.miss_target or 0.0
        return opening_price(self._ladder, self._hits, requests, traffic, target, budget_per_s)

    def _make_rule(self) -> None:
        control, traffic, rent = self._control, self._learner.traffic, self._space.rent
        least_s = WARM_UP_RETENTION_S if self._warming_up else 0.0
        toll = 0.0
        if control.by_default and rent:
            toll = _DEFAULT_TOLL * traffic.miss_cost / traffic.miss_bytes
        elif control.by_default and not control.rationing:
            least_s = _DEFAULT_RETENTION_S
        look_ahead_s = self._space.look_ahead_s(traffic)
        terms = Terms(control.price, traffic.span_s, least_s, rent, toll, look_ahead_s)
        self._rule = Rule(self._ladder, self._hits, terms)
