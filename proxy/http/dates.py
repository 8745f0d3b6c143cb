"""HTTP dates (RFC 9110 §5.6.7)."""

import re
from datetime import UTC, datetime
from email.utils import formatdate
from functools import lru_cache

_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_FORMATS = [
    re.compile(pattern % _TIME)
    for pattern in (
        rb"[a-z]{3}, (?P<day>\d\d) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt",
        rb"[a-z]{6,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d) %b gmt",
        rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})",
    )
]
_CLOCK_GROUPS = ("hour", "minute", "second")
_LONGEST_DATE = len("Wednesday, 01-Jan-20 00:00:00 GMT")


def parse_date(value: bytes | None) -> float | None:
    """Seconds since 1970, or None for anything but the three formats."""
    return _parse(value) if value and len(value) <= _LONGEST_DATE else None


@lru_cache(maxsize=1024)
def _parse(value: bytes) -> float | None:
    match = next(filter(None, (form.fullmatch(value.lower()) for form in _FORMATS)), None)
    if match is None:
        return None
    year, day, hour, minute, second = map(int, match.group("year", "day", *_CLOCK_GROUPS))
    if len(match["year"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        month = _MONTHS.index(match["month"]) + 1
        return datetime(year, month, day, hour, minute, min(second, 59), tzinfo=UTC).timestamp()
    except ValueError:
        return None


@lru_cache(maxsize=2)
def format_date(seconds: int) -> bytes:
    return formatdate(seconds, usegmt=True).encode()
