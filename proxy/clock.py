"""The time that the device, the policy and freshness all go by."""

import math
from collections.abc import Callable


class SteadyClock:
    """Follows the wall clock, but carries on from where it was when that is set back.

    `lead_s` is the sum of such steps in earlier runs.
    """

    __slots__ = ("_latest_s", "_skew_s", "wall_s")

    def __init__(self, wall_s: Callable[[], float], lead_s: float = 0.0) -> None:
        self.wall_s = wall_s
        self._skew_s = lead_s
        self._latest_s = -math.inf

    def now_s(self) -> float:
        now_s = self.wall_s() + self._skew_s
        if now_s < self._latest_s:
            self._skew_s += self._latest_s - now_s
            return self._latest_s
        self._latest_s = now_s
        return now_s
