"""Sizes and durations as people write and read them."""

import math
import re

from flashemu.parsing.errors import InputError

DAY_S = 86_400.0
YEAR_S = 365 * DAY_S

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)\s*", re.ASCII)
_BYTES_PER = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
SECONDS_PER = {
    name: seconds
    for names, seconds in (
        (("us",), 1e-6),
        (("ms",), 0.001),
        (("", "s", "sec", "secs", "second", "seconds"), 1.0),
        (("m", "min", "mins", "minute", "minutes"), 60.0),
        (("h", "hr", "hrs", "hour", "hours"), 3600.0),
        (("d", "day", "days"), DAY_S),
        (("w", "week", "weeks"), 7 * DAY_S),
        (("mo", "month", "months"), YEAR_S / 12),
        (("y", "yr", "yrs", "year", "years"), YEAR_S),
    )
    for name in names
}


def parse_size(text: str) -> int:
    """Bytes in `4096`, `4KiB` or `1.5GB`. A bare `k`, `m` or `g` is binary, as in nginx."""
    match = _QUANTITY.fullmatch(text.lower())
    if match and match[2] in _BYTES_PER:
        size = float(match[1]) * _BYTES_PER[match[2]]
        if size < 2**63:
            return round(size)
    raise InputError(f"{text!r} is not a size; write it like 4096, 64KiB, 512MiB or 2GB")


def parse_duration(text: str) -> float:
    """Seconds in `90`, `15m` or `5y`. A year is 365 days."""
    match = _QUANTITY.fullmatch(text.lower())
    if match and match[2] in SECONDS_PER:
        seconds = float(match[1]) * SECONDS_PER[match[2]]
        if math.isfinite(seconds):
            return seconds
    raise InputError(f"{text!r} is not a duration; write it like 90, 250ms, 15m, 12h, 3d or 5y")


def format_size(size_bytes: float) -> str:
    if math.isinf(size_bytes):
        return "unlimited"
    for power, unit in ((4, "TiB"), (3, "GiB"), (2, "MiB"), (1, "KiB")):
        if size_bytes >= 1024**power:
            return f"{size_bytes / 1024**power:.1f} {unit}"
    return f"{size_bytes:.0f} B"


def format_duration(seconds: float) -> str:
    if math.isinf(seconds):
        return "unlimited"
    for length_s, unit in ((YEAR_S, "y"), (DAY_S, "d"), (3600, "h"), (60, "min"), (1, "s")):
        if seconds >= length_s:
            count = seconds / length_s
            return f"{count:,.0f} {unit}" if 999 < count < 1e6 else f"{count:.3g} {unit}"
    return f"{seconds * 1000:.3g} ms"
