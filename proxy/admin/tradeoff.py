"""The policy's curve in an operator's terms: bytes programmed and device life, by miss ratio."""

import itertools
import math
from typing import NamedTuple

from flashemu.nand import NandDevice
from policies.base import CurvePoint, PolicyStatus

_LONGEST_LIFE_S = 1e18
"""Stands for no wear at all, which JSON cannot write."""


class Point(NamedTuple):
    miss_ratio: float
    bytes_per_s: float
    life_s: float


class Tradeoff(NamedTuple):
    points: list[Point]
    """With the miss ratio falling."""
    present: Point | None

    @classmethod
    def of(cls, status: PolicyStatus, device: NandDevice) -> "Tradeoff":
        """Cleaning is taken to add the same share at every point as it has so far."""
        stats = device.stats()
        with_cleaning = stats.damage / stats.host_damage if stats.host_damage else 1.0

        def on_device(point: CurvePoint) -> Point:
            life_s = device.curve.life_s(point.damage_per_s * with_cleaning, device.endurance_bytes)
            bytes_per_s = point.bytes_per_s * stats.write_amplification
            return Point(point.miss_ratio, bytes_per_s, min(life_s, _LONGEST_LIFE_S))

        return cls([*map(on_device, status.curve)], status.present and on_device(status.present))

    def at(self, miss_ratio: float) -> Point | None:
        """Interpolated on a logarithmic scale; None beyond the ends of the curve."""
        for low, high in itertools.pairwise(self.points):
            if high.miss_ratio <= miss_ratio < low.miss_ratio and low.bytes_per_s:
                share = (low.miss_ratio - miss_ratio) / (low.miss_ratio - high.miss_ratio)
                costs = zip(low[1:], high[1:], strict=True)
                between = (math.pow(a, 1 - share) * math.pow(b, share) for a, b in costs)
                return Point(miss_ratio, *between)
        return None
