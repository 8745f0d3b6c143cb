"""Chooses the values at which to try a knob: the higher it is turned, the fewer the misses.

It first homes in on the target miss ratio, then spreads what runs are left along the curve.
"""

import itertools
import math
from dataclasses import dataclass, field

_CLOSE_ENOUGH = 0.002
_WIDEST_GAP_SHARE = 0.1
_LEAST_STEP = 1.005


@dataclass
class Sweep:
    start: float
    stride: float
    """The factor by which to step beyond the values tried so far."""
    lowest: float
    highest: float
    target: float
    floor: float
    """The least ratio that can be expected."""
    most_runs: int
    ratios: dict[float, float] = field(default_factory=dict)
    """The miss ratio at each value tried, which the caller fills in."""

    def next_value(self) -> float | None:
        """None when done. A value has four digits, so that a command line repeats it exactly."""
        if len(self.ratios) >= self.most_runs:
            return None
        points = sorted(self.ratios.items())
        wishes = (
            [self._towards_target(points), *self._gap_fillers(points)] if points else [self.start]
        )
        for wish in filter(None, wishes):
            value = float(f"{min(max(wish, self.lowest), self.highest):.4g}")
            if value not in self.ratios:
                return value
        return None

    def _towards_target(self, points: list[tuple[float, float]]) -> float | None:
        reached = next((p for p, (_, ratio) in enumerate(points) if ratio <= self.target), None)
        # Lengthening strides cross a plateau, or a poor start, in a few runs.
        stride = self.stride ** max(1, len(points) - 1)
        if reached is None:
            return points[-1][0] * stride
        high, under = points[reached]
        if under >= self.target - _CLOSE_ENOUGH or len(points) > 2 * self.most_runs / 3:
            return None
        if reached == 0:
            return high / stride
        low, over = points[reached - 1]
        share = (over - self.target + _CLOSE_ENOUGH / 2) / (over - under)
        return (
            low * math.pow(high / low, min(max(share, 0.1), 0.9))
            if high > _LEAST_STEP * low
            else None
        )

    def _gap_fillers(self, points: list[tuple[float, float]]) -> list[float]:
        """One value for each stretch of the curve that has no point yet, the longest first."""
        reach = 1 - self.floor
        (first, worst), (last, best) = points[0], points[-1]
        gaps = [
            (over - under, math.sqrt(low * high))
            for (low, over), (high, under) in itertools.pairwise(points)
            if high > math.sqrt(math.sqrt(self.stride)) * low
        ]
        gaps.append((1 - _WIDEST_GAP_SHARE * reach - worst, first / self.stride))
        # The few misses near the floor matter most to operators, and cost the most wear.
        if len(points) < 2 or points[-2][1] - best > _CLOSE_ENOUGH:
            gaps.append((4 * (best - self.floor), last * self.stride))
        return [
            value for gap, value in sorted(gaps, reverse=True) if gap > _WIDEST_GAP_SHARE * reach
        ]
