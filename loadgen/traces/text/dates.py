"""Dates and times of day, as logs and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime

from flashemu.parsing.units import DAY_S
from loadgen.traces.options import DateOrder

_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?(?:\s*([ap])\.?m\b\.?)?"
_ZONE = r"\s*([a-z]{1,4})?\s*(?:([+-])(\d\d?):?(\d\d)?)?(?: [a-z]{3,4}| \(.*\))?"
_TIME = re.compile(rf"(?<!\d){_CLOCK}{_ZONE}(?: (\d{{4}}))?$", re.IGNORECASE | re.ASCII)
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.IGNORECASE | re.ASCII)
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?![\d/.-])", re.ASCII)
_LONGEST_CHARACTERS = 80

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FILLERS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "t", "at", "st", "nd", "rd", "th")
# Some of these name other zones too. Only differences between times matter, so that is harmless.
_ZONE_HOURS = {
    zone: hours
    for hours, zones in {
        -8: "pst",
        -7: "pdt mst",
        -6: "mdt cst",
        -5: "cdt est",
        -4: "edt",
        0: "z ut utc gmt wet",
        1: "west bst cet mez ist",
        2: "cest mesz eet",
        3: "eest msk",
        8: "hkt sgt",
        9: "jst kst",
        10: "aest",
        11: "aedt",
    }.items()
    for zone in zones.split()
}
_EPOCH_DAY = date(1970, 1, 1).toordinal()


class AmbiguousDateError(Exception):
    def __init__(self, spelling: str, orders: Iterable[DateOrder]) -> None:
        super().__init__(
            f"the date {spelling} is ambiguous; give --date-order {' or '.join(orders)}"
        )
        self.spelling = spelling


def is_time_of_day(text: str) -> bool:
    return _TIME_OF_DAY.fullmatch(text.strip()) is not None


def is_date(text: str) -> bool:
    """With or without a time of day."""
    dates = Dates(None)
    dates.learn([text])
    return not text.strip().isdigit() and not math.isnan(dates.read(text))


class Dates:
    """Reads one column. A time with no zone is taken as UTC.

    01/02/2024 is one of two days, but which one does not matter while every reading puts the
    same distance between the column's dates. So a reading is chosen only once it matters.
    """

    def __init__(self, order: DateOrder | None) -> None:
        self._given = order
        self._orders = [order] if order else list(DateOrder)
        self._first: dict[DateOrder, int] = {}
        self._days: dict[str, float] = {}
        self.needed_order = False

    def learn(self, texts: Iterable[str]) -> None:
        """Narrow the order of day, month and year. Call this before reading the same texts."""
        matches = (_NUMERIC_DATE.match(text.lstrip("[ ")) for text in texts)
        spellings = {match[0]: match for match in matches if match}
        readings = {text: self._readings(match) for text, match in spellings.items()}
        self.needed_order |= bool(readings)
        for days in readings.values():
            self._orders = [order for order in self._orders if order in days] or self._orders
        for text, days in readings.items():
            if self._orders[0] not in days:
                continue
            self._first = self._first or days
            distances = {days[order] - self._first[order] for order in self._orders}
            if len(distances) > 1:
                raise AmbiguousDateError(text, self._orders)
            self._days[text] = next(iter(self._first.values())) + distances.pop()

    def _readings(self, match: re.Match[str]) -> dict[DateOrder, int]:
        first, mark, second, third = match.groups()
        parts = {DateOrder.DMY: (third, second, first)}
        if mark != "." or self._given:
            parts[DateOrder.MDY] = (third, first, second)
            if len(first) == len(third) == 2:
                parts[DateOrder.YMD] = (first, second, third)
        days = {order: _day(*map(int, numbers)) for order, numbers in parts.items()}
        return {order: int(day) for order, day in days.items() if not math.isnan(day)}

    def read(self, text: str) -> float:
        """Seconds since 1970, or NaN."""
        text = text.strip("[] \t")
        if len(text) > _LONGEST_CHARACTERS:
            return math.nan
        try:
            moment = datetime.fromisoformat(text)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            pass
        time = _TIME.search(text)
        if time is None:
            return self._day_named(text) * DAY_S
        day = text[: time.start()].rstrip(" ,:@T_-") + (f" {time[10]}" if time[10] else "")
        return self._day_named(day) * DAY_S + _seconds(time)

    def _day_named(self, text: str) -> float:
        day = self._days.get(text)
        if day is None:
            day = _spelled_day(text)
            if not math.isnan(day):
                self._days[text] = day
        return day


def read_time_of_day(text: str) -> float:
    match = _TIME_OF_DAY.fullmatch(text.strip())
    return _seconds(match) if match else math.nan


def _seconds(time: re.Match[str]) -> float:
    """From midnight UTC."""
    hour, minute, second, fraction, half, zone, sign, zone_hours, zone_minutes = time.groups("")[:9]
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    if hours > 24 or int(minute) > 59 or int(second or 0) > 60:
        return math.nan
    east_s: float
    if sign:
        east_s = int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    else:
        east_s = 3600 * _ZONE_HOURS.get(zone.lower(), math.nan) if zone else 0
    return 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction}") - east_s


def _spelled_day(text: str) -> float:
    """A date that starts with its year, or names its month."""
    words = [word[:3] for word in re.findall(r"[^\W\d_]+", text.lower())]
    words = [word for word in words if word not in _FILLERS]
    digits = re.findall(r"[0-9]+", text)
    numbers = [int(each) for each in digits]
    if not words and len(digits) == 1 and len(digits[0]) == len("20240131"):
        return _day(numbers[0] // 10_000, numbers[0] // 100 % 100, numbers[0] % 100)
    if not words and len(digits) == 3 and len(digits[0]) == 4:
        return _day(*numbers)
    if len(words) == 1 and words[0] in _MONTHS and len(digits) == 2:
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        return _day(year, _MONTHS.index(words[0]) + 1, day)
    return math.nan


def _day(year: int, month: int, day: int) -> float:
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return date(year, month, day).toordinal() - _EPOCH_DAY
    except (ValueError, OverflowError):
        return math.nan
