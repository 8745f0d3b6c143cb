"""Wear as people read it. proxy/admin/page/format.js writes the same for the status page."""

import math

from flashemu.device import DeviceStats
from flashemu.parsing.units import DAY_S, YEAR_S, format_size

_LONGEST_LIFE_YEARS = 1000
"""Beyond this, wear is no longer what ends a device's life, and more digits would say nothing."""


def format_life(life_s: float) -> str:
    """`4.2 years`, `12 days`, or `over 1,000 years`."""
    if life_s > _LONGEST_LIFE_YEARS * YEAR_S:
        return f"over {_LONGEST_LIFE_YEARS:,} years"
    for length_s, unit in ((YEAR_S, "year"), (DAY_S, "day"), (3600, "hour")):
        if life_s >= length_s:
            count = _rounded(life_s / length_s)
            return f"{count} {unit}{'s' * (count != '1')}"
    return "under an hour"


def format_wear(life_s: float) -> str:
    """The share of its endurance that a device uses in a year, if a new one would last so long."""
    if life_s > _LONGEST_LIFE_YEARS * YEAR_S:
        return f"under {100 / _LONGEST_LIFE_YEARS:g}% a year"
    return f"{_rounded(100 * YEAR_S / max(life_s, 1))}% a year"


def whole_life_s(stats: DeviceStats) -> float:
    """How long a new device would last at this one's recent rate of wear. 0 once it is worn out."""
    unused = 1 - stats.mean_wear_cycles / stats.endurance_cycles
    return stats.remaining_life_s / unused if unused > 0 else 0.0


def format_daily_bytes(bytes_per_day: float) -> str:
    return f"{format_size(bytes_per_day)}/day"


def per_day(amount: float, span_s: float) -> float:
    """NaN if no time has passed."""
    return amount * DAY_S / span_s if span_s > 0 else math.nan


def _rounded(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{float(f'{count:.2g}'):g}"
