"""What each miss price would cost on recent traffic: the shadows' results, summed and calibrated.

The shadows differ from the real cache: they follow a sample, they evict late, and they have never
had another price. So the real cache's results are summed too, beside the shadows' results at the
price then in use, and the difference between the two corrects the whole curve.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from policies.auto.classes import Floats
from policies.auto.journal import Batch
from policies.auto.shadow.priced import DAMAGE, MISSED, PRICES, WRITTEN
from policies.base import CurvePoint

_SETTLING_REQUESTS = 200_000
_FIRST_POWER = 0.5
_HIGHEST_POWER = 4
"""The nth request weighs n^p. p starts low, and rises by 1 for every 200,000 requests: a long
history can afford a window that is a smaller part of it, and so lags less."""


@dataclass
class Window:
    """Sums over past batches, in which later ones weigh more.

    The cold start therefore fades at any scale of time. Requests count by what a miss would cost.
    """

    requests: float = 0.0
    """The number so far, which fades only with age."""
    power: float = 1.0
    elapsed_s: float = 0.0
    requested: float = 0.0
    first_requested: float = 0.0
    lru_missed: float = 0.0
    real: Floats = field(default_factory=lambda: np.zeros(3))
    """The real cache's totals, as `modelled` are the shadows' at its prices."""
    modelled: Floats = field(default_factory=lambda: np.zeros(3))
    surplus_hits: float = 0.0
    """The real cache's hits less the shadows', near the present price."""

    def add(
        self,
        batch: Batch,
        elapsed_s: float,
        modelled: Floats | None,
        lru_missed: float,
        latest_only: bool,
    ) -> float:
        """Returns the factor by which the past has faded.

        `modelled` is None if the real cache did not follow the rule, and so proves nothing.
        """
        share_before = self.requests / (self.requests + len(batch))
        self.requests += len(batch)
        first_power = _HIGHEST_POWER / 2 if latest_only else _FIRST_POWER
        self.power = min(first_power + self.requests / _SETTLING_REQUESTS, _HIGHEST_POWER)
        kept: float = share_before**self.power
        requested, first = float(batch.costs.sum()), float(batch.costs @ (batch.gaps == 0))
        real = np.array([batch.costs @ batch.missed, batch.written_bytes, batch.damage])
        modelled = real if modelled is None else modelled
        self.elapsed_s = self.elapsed_s * kept + elapsed_s
        self.requested = self.requested * kept + requested
        self.first_requested = self.first_requested * kept + first
        self.lru_missed = self.lru_missed * kept + lru_missed
        self.real = self.real * kept + real
        self.modelled = self.modelled * kept + modelled
        self.surplus_hits = self.surplus_hits * kept + float(modelled[MISSED] - real[MISSED])
        return kept

    @property
    def age_s(self) -> float:
        """About the time that `requests` took."""
        return self.elapsed_s * (1 + self.power)

    def present(self, price: float) -> CurvePoint | None:
        if not self.elapsed_s:
            return None
        missed, *spent = self.real.tolist()
        return CurvePoint(price, missed / self.requested, *(x / self.elapsed_s for x in spent))

    @property
    def hit_ratio(self) -> float:
        return 1 - float(self.real[MISSED]) / self.requested

    @property
    def first_share(self) -> float:
        return self.first_requested / self.requested


class Curve(NamedTuple):
    """An entry for each price."""

    prices: Floats
    hit_ratios: Floats
    bytes_per_s: Floats
    damage_per_s: Floats

    @classmethod
    def of(cls, prices: Floats, totals: Floats, window: Window) -> "Curve":
        """`totals` are the shadows' sums over the window."""
        requested, real, modelled = window.requested, window.real, window.modelled
        hits = requested - totals[MISSED]
        # The correction holds near the present price. It fades towards a price that gets no hit,
        # and towards one that misses only first requests.
        first = window.first_requested
        nearness = np.minimum(
            _share(hits, requested - modelled[MISSED]),
            _share(totals[MISSED] - first, modelled[MISSED] - first),
        )
        hit_ratios = np.clip((hits + window.surplus_hits * nearness) / requested, 0.0, 1.0)
        spent = (
            totals[row] + (real[row] - modelled[row]) * _share(totals[row], modelled[row])
            for row in (WRITTEN, DAMAGE)
        )
        return cls(prices, hit_ratios, *(each / (window.elapsed_s or 1.0) for each in spent))

    @property
    def best_hit_ratio(self) -> float:
        return float(self.hit_ratios.max())

    def price_at(self, values: Floats, wanted: float) -> float:
        """The lowest price at which `values` reach `wanted`, or else the highest price."""
        rising = np.maximum.accumulate(values)
        above = int(np.searchsorted(rising, wanted))
        if not 0 < above < PRICES:
            return float(self.prices[min(above, PRICES - 1)])
        share = (wanted - rising[above - 1]) / (rising[above] - rising[above - 1])
        low, high = self.prices[above - 1 : above + 1]
        return float(low * (high / low) ** share)

    def points(self) -> tuple[CurvePoint, ...]:
        """The prices that get more hits than any lower one, after the last that gets none."""
        best_below = np.maximum.accumulate(np.append(0.0, self.hit_ratios))[:-1]
        rows = np.transpose([self.prices, 1 - self.hit_ratios, *self[2:]])
        gains = self.hit_ratios > best_below
        gains[max(int(gains.argmax()) - 1, 0)] = gains.any()
        return tuple(CurvePoint(*row) for row in rows[gains].tolist())


def totals_at(price: float, prices: Floats, totals: Floats) -> Floats:
    """The shadows' totals, interpolated."""
    return np.array([np.interp(np.log(price), np.log(prices), row) for row in totals])


def _share(parts: Floats, whole: float) -> Floats:
    """Between 0 and 1."""
    return np.clip(parts, 0.0, whole) / whole if whole > 0 else (parts >= whole).astype(np.float64)
