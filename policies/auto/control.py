"""Reads the miss price off the curve that the shadow caches measure.

    objective       the price is the lowest at which the curve shows
    --miss-target   the target
    none            two thirds of the lead that the best price has over LRU
    a budget        the most hits, or as many as the budget will pay for

With no objective every write is charged as if it had the longest retention. The price then saves
bytes, which is what a real disk pays for, and never shortens a retention.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from policies.auto.budget import RESERVE, Budget
from policies.auto.classes import Floats
from policies.auto.curve import Curve, Window, totals_at
from policies.auto.journal import Batch
from policies.auto.learner import ageing, chance_to_study
from policies.auto.rule import Ladder
from policies.auto.shadow.caches import ShadowCaches
from policies.auto.shadow.priced import MISSED, PRICES, WRITTEN, prices_for
from policies.base import Bypass, CurvePoint, PolicyError
from policies.settings import PolicySettings

_COLD_REQUESTS = 10_000
"""A new cache gets better by itself. The allowances for that fade by e over so many requests."""
_COLD_FORGONE_HITS = 0.2
"""A cold cache gets this last share of its hits only at a price that a warm one will regret."""
_WARY_REQUESTS = 3_000
"""A lasting write cannot be taken back, so only √(n ÷ (n + 3,000)) of the hits are sought."""
_CATCH_UP = 4.0
_FULL_SHORTFALL = 0.03
"""Where writes last and content fades, the price has to keep rising, and the curve lags behind.
So the price is multiplied by up to 4, which it is at a shortfall of 0.03 in the hit ratio."""
_CATCH_UP_ONSET = 3
"""A cold cache's shortfall mends itself, so it counts only by this power of the cache's warmth."""
_FORGONE_HITS = 0.003
"""The last hits cost by far the most wear, so a target stops this far short of the best."""
_BUDGET_FORGONE_HITS = 0.001
"""The same under a budget, which is there to be spent."""
_LEAD_SPENT = 1 / 3
"""Of the hits by which the best price leads LRU, the default gives up this share to save writes."""
_RISE_SPAN = 1 / 5
"""The curve's rise is taken over this last share of the requests, to forget the cold start."""
_RISES_TO_COME = 20
"""A warm-up lasts longer the more objects there are, so this many more rises are awaited."""
_HORIZON = 1 / 16
"""A budget's balance is spent over this share of the time so far, so as to span quiet hours."""
_WEEK_S = 7 * 86_400.0
_SHADOWED_PER_S = 2_000
"""Beyond this rate, the shadows skip batches of a stream that is nearly all hits."""


@dataclass
class ControlState:
    price: float = 0.0
    window: Window = field(default_factory=Window)
    totals: Floats = field(default_factory=lambda: np.zeros((2, 3, PRICES)))
    """The shadows' sums over the window: of those that price damage, and those that price bytes."""
    shadowed: Floats = field(default_factory=lambda: np.zeros(2))
    """The requests behind each of the two, counted as in `Window.requested`."""
    best_hit_ratio: float = 0.0
    rise: float = 0.0
    """The curve's best hit ratio under a target, and how much it has lately risen."""
    rents: Floats = field(default_factory=lambda: np.zeros((2, PRICES)))
    wear_balance: float = 0.0
    """These two live elsewhere, and are filled in only for a snapshot."""


class Controller:
    def __init__(self, settings: PolicySettings, shadows: ShadowCaches) -> None:
        self.state = ControlState()
        self.target_unreachable = False
        self.held_back = False
        """A budget does not allow the highest price."""
        self._shadows = shadows
        self._span_s = 0.0
        by_damage = Ladder(settings.curve)
        by_bytes = by_damage if by_damage.is_flat else Ladder(settings.curve, by_bytes=True)
        self._ladders = (by_damage, by_bytes)
        self.write_budget: Budget | None = None
        if per_s := settings.write_budget_bytes_per_s:
            is_finite = math.isfinite(settings.capacity_bytes)
            self.write_budget = Budget(per_s, settings.capacity_bytes if is_finite else 0.0)
        self.set_objective(settings)

    def set_objective(self, settings: PolicySettings) -> None:
        self.wear_budget = _wear_budget(settings)
        self._settings = settings
        self.by_default = not any(settings.objective)
        self.ladder = self._ladders[self.by_default]
        self._prices = prices_for(self.ladder)
        writes_everything = self.by_default and math.isinf(settings.capacity_bytes)
        self._steers = bool(self.write_budget) or not (settings.miss_price or writes_everything)
        wanted = [self.ladder] * self._steers + [self._ladders[0]] * settings.measure_curve
        self._shadows.run_for(wanted, lru=self.by_default and self._steers)
        self._choose_afresh()

    @property
    def damage_budget_per_s(self) -> float | None:
        return self.wear_budget.per_s * (1 - RESERVE) if self.wear_budget else None

    def longest_worthwhile_s(self, capacity_bytes: float) -> float:
        """The longest retention that the default needs on a full device.

        Rewriting the whole cache once in that time would add 1% to the bytes written. On a busy
        device anything longer would wear out the emulated flash, and spare the real disk nothing.
        """
        window = self.state.window
        # A quick first fill says nothing of the pace to come, and ten capacities cost little wear.
        if self.ladder is self._ladders[0] or window.real[WRITTEN] <= 10 * capacity_bytes:
            return math.inf
        turnover_s = capacity_bytes * window.elapsed_s / float(window.real[WRITTEN])
        return max(100 * turnover_s, _WEEK_S)

    def overdraft(self, size_bytes: int, damage: float, now_s: float) -> Bypass | None:
        """The price follows a budget only on average. This stops a burst from outrunning it."""
        if self.write_budget and size_bytes > self.write_budget.accrue(now_s):
            return Bypass.OVER_BUDGET
        if self.wear_budget and damage > self.wear_budget.accrue(now_s):
            return Bypass.NOT_WORTH_WEAR
        return None

    def spend(self, size_bytes: int, damage: float) -> None:
        if self.write_budget:
            self.write_budget.spend(size_bytes)
        if self.wear_budget:
            self.wear_budget.spend(damage)

    def snapshot(self) -> ControlState:
        rents = np.zeros((2, PRICES))
        for ladder, shadows in self._shadows.priced.items():
            rents[self._ladders.index(ladder)] = shadows.rents
        balance = self.wear_budget.balance if self.wear_budget else 0.0
        return replace(self.state, rents=rents, wear_balance=balance)

    def resume(self, state: ControlState, span_s: float, *, same_objective: bool) -> None:
        """Go on from a snapshot that was taken under the same curve and miss cost."""
        self.state, self._span_s = state, span_s
        for ladder, shadows in self._shadows.priced.items():
            shadows.rents = state.rents[self._ladders.index(ladder)]
        if not (same_objective and state.price):
            self._choose_afresh()
        elif self.wear_budget:
            self.wear_budget.balance = state.wear_balance

    def chance_to_shadow(self, batch: Batch, requests_per_s: float) -> float:
        window = self.state.window
        if not window.requested:
            return 1.0
        chance = chance_to_study(len(batch), window.real[MISSED] / window.requested)
        return max(chance, _SHADOWED_PER_S / requests_per_s)

    def update(self, batch: Batch, elapsed_s: float, span_s: float) -> None:
        """Add a batch that the shadows have just served, and choose the next price."""
        state, window, priced = self.state, self.state.window, self._shadows.priced
        self._span_s = span_s
        modelled = None
        if batch.by_the_rule and self.ladder in priced:
            modelled = totals_at(state.price, self._prices, priced[self.ladder].totals)
        window.requests *= math.exp(-ageing(len(batch), elapsed_s))
        # A shadow whose writes last keeps filling, so only its latest hits show what it holds.
        latest_only = bool(self._settings.miss_target) and self._writes_last
        kept = window.add(batch, elapsed_s, modelled, self._shadows.lru_missed, latest_only)
        state.totals *= kept
        state.shadowed *= kept
        for ladder, shadows in priced.items():
            state.totals[self._ladders.index(ladder)] += shadows.totals
            state.shadowed[self._ladders.index(ladder)] += batch.costs.sum()
        for budget in filter(None, (self.write_budget, self.wear_budget)):
            budget.accrue(float(batch.times_s[-1]))
            budget.fade(kept)
        self._steer()
        if target := self._settings.miss_target:
            self._judge_reach(target, batch)

    def points(self) -> tuple[CurvePoint, ...]:
        """What another miss target or price would cost."""
        curve = self._curve(self._ladders[0])
        return curve.points() if curve and self.state.window.elapsed_s else ()

    def _choose_afresh(self) -> None:
        unmeasured = self._prices[-1] if self.by_default else self._prices[0]
        self.state.price = self._settings.miss_price or float(unmeasured)
        self.target_unreachable = False
        self._steer()

    def _curve(self, ladder: Ladder) -> Curve | None:
        state, place = self.state, self._ladders.index(ladder)
        if ladder not in self._shadows.priced or not state.shadowed[place]:
            return None
        totals = state.totals[place] * (state.window.requested / state.shadowed[place])
        return Curve.of(self._shadows.priced[ladder].prices, totals, state.window)

    def _steer(self) -> None:
        state, settings, curve = self.state, self._settings, self._curve(self.ladder)
        if curve is None or not self._steers:
            return
        if settings.miss_target:
            price = self._price_for_target(curve, settings.miss_target)
        else:
            price = settings.miss_price or self._price_for_most_hits(curve)
        limit = min(
            self._affordable_price(curve, curve.bytes_per_s, self.write_budget),
            self._affordable_price(curve, curve.damage_per_s, self.wear_budget),
        )
        self.held_back = limit < curve.prices[-1]
        if self.held_back:
            price = min(price, limit)
        # After a move the real cache lags behind the shadows, which is no error of theirs.
        state.window.surplus_hits *= min(price, state.price) / max(price, state.price)
        state.price = price

    def _price_for_most_hits(self, curve: Curve) -> float:
        window, best = self.state.window, curve.best_hit_ratio
        wanted = best - _BUDGET_FORGONE_HITS
        if not (self.write_budget or self.wear_budget):
            lead = best - (1 - window.lru_missed / window.requested)
            wanted = best - _LEAD_SPENT * max(lead, 0.0)
        return curve.price_at(curve.hit_ratios, wanted)

    @property
    def _writes_last(self) -> bool:
        """Whether a write that outlasts all the traffic so far costs no more than a short one."""
        return self.ladder.is_level_up_to(self._span_s)

    @property
    def _coldness(self) -> float:
        return math.exp(-self.state.window.requests / _COLD_REQUESTS)

    def _hit_ratio_due(self, target: float) -> float:
        """First requests miss at any price. While they are the cold start's, they do not count."""
        return (1 - target) * (1 - self._coldness * self.state.window.first_share)

    def _price_for_target(self, curve: Curve, target: float) -> float:
        window, coldness = self.state.window, self._coldness
        wanted = self._hit_ratio_due(target)
        most = curve.best_hit_ratio * (1 - coldness * _COLD_FORGONE_HITS) - _FORGONE_HITS
        if not self._writes_last:
            return curve.price_at(curve.hit_ratios, min(wanted, most))
        wanted = min(wanted * math.sqrt(window.requests / (window.requests + _WARY_REQUESTS)), most)
        shortfall = min(max(wanted - window.hit_ratio, 0.0) / _FULL_SHORTFALL, 1.0)
        catch_up = math.pow(_CATCH_UP, shortfall * (1 - coldness) ** _CATCH_UP_ONSET)
        return curve.price_at(curve.hit_ratios, wanted) * catch_up

    def _affordable_price(self, curve: Curve, rates: Floats, budget: Budget | None) -> float:
        age_s = self.state.window.age_s
        if budget is None or not age_s:
            return math.inf
        return curve.price_at(rates, budget.affordable_per_s(_HORIZON * age_s, age_s))

    def _judge_reach(self, target: float, latest: Batch) -> None:
        """The curve lags behind a cache that is warming up, so the latest batch must agree."""
        state, curve = self.state, self._curve(self.ladder)
        if curve is None:
            return
        best, requests = curve.best_hit_ratio, state.window.requests
        state.rise *= math.exp(-len(latest) / (_RISE_SPAN * requests))
        state.rise += best - (state.best_hit_ratio or best)
        state.best_hit_ratio = best
        due = self._hit_ratio_due(target)
        if best >= due:
            self.target_unreachable = False
        elif requests > _COLD_REQUESTS and best + _RISES_TO_COME * state.rise < due:
            least_missed = self._shadows.priced[self.ladder].totals[MISSED].min()
            self.target_unreachable |= bool(least_missed > (1 - due) * latest.costs.sum())


def _wear_budget(settings: PolicySettings) -> Budget | None:
    if not settings.lifetime_s:
        return None
    device_bytes = settings.device_bytes or settings.capacity_bytes
    if math.isinf(device_bytes):
        raise PolicyError("--lifetime needs a device of known size: give --capacity")
    # A lifetime is an average and no hard limit, so its reserve comes on top.
    return Budget(settings.curve.endurance(device_bytes) / settings.lifetime_s / (1 - RESERVE))
