"""Reads a trace's time column. Its first rows show what kind of time it holds."""

import math
import re
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import ROUNDED_BY_SPREADSHEET, decimal_marks, read_number
from flashemu.parsing.units import DAY_S
from loadgen.traces.options import Role, TimeUnit, TraceOptions
from loadgen.traces.report import ReadReport, quoted
from loadgen.traces.text.bulk_numbers import NumberColumn
from loadgen.traces.text.columns import mostly, time_unit_of
from loadgen.traces.text.dates import (
    AmbiguousDateError,
    Dates,
    is_date,
    is_time_of_day,
    read_time_of_day,
)
from loadgen.traces.text.fields import Fields

_PER_SECOND = {
    TimeUnit.DAYS: 1 / DAY_S,
    TimeUnit.SECONDS: 1.0,
    TimeUnit.MILLISECONDS: 1e3,
    TimeUnit.MICROSECONDS: 1e6,
    TimeUnit.NANOSECONDS: 1e9,
}
_EPOCH_UNITS = list(TimeUnit)[1:]
_EPOCH_RANGE_S = (6e8, 4.2e9)  # 1989 to 2103
_SPREADSHEET_DAYS = (36_526, 55_000)  # 2000 to 2050, counted from 1900
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0\d|1[012])[0-3]\d(?:[0-2]\d[0-5]\d[0-6]\d(?:\.?\d+)?)?")
_LOG_TIME = re.compile(r"\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d:(\d\d(?:\.\d{1,9})?)(?: [+-]\d{4})?")
_LARGEST_NUMBER = 1e20  # more than any 64-bit clock shows
_SAMPLE_ROWS = 2000


class _Kind(Enum):
    CALENDAR = "dates, or numbers that count from 1970 in the unit that their size shows"
    COMPACT = "20240131235959"
    TIME_OF_DAY = "times with no date"
    ELAPSED = "numbers in one unit, from any start"


class TimeReader:
    def __init__(self, options: TraceOptions, report: ReadReport, dates: Dates) -> None:
        self._options = options
        self._report = report
        self._dates = dates
        self._kind: _Kind | None = None
        self._unit = TimeUnit.SECONDS
        self._point: str | None = None
        self._last_time_of_day_s = math.nan

    def read(self, fields: Fields) -> NDArray[np.float64]:
        """Seconds for each row, NaN where it is unreadable."""
        texts = fields.columns[Role.TIME]
        if self._kind is _Kind.CALENDAR and (logged := self._read_log_times(texts)) is not None:
            return logged
        numbers = self._numbers(texts, fields.layout.comma_separated)
        if self._kind is None:
            self._kind = self._choose_kind(fields, numbers[:_SAMPLE_ROWS])
        match self._kind:
            case _Kind.ELAPSED:
                sane = np.where(np.abs(numbers) < _LARGEST_NUMBER, numbers, np.nan)
                return sane / _PER_SECOND[self._unit]
            case _Kind.COMPACT:
                return _each(self._read_compact, texts)
            case _Kind.TIME_OF_DAY:
                return self._within_one_day(_each(read_time_of_day, texts), fields)
            case _Kind.CALENDAR:
                times_s = _since_epoch(numbers)
                spelled = np.flatnonzero(np.isnan(numbers)).tolist()
                times_s[spelled] = self._read_dates([texts[row] for row in spelled], fields)
                return times_s

    def unused_option(self) -> str | None:
        if self._options.time_unit and self._kind is not _Kind.ELAPSED:
            return "--time-unit does not apply: its times are not plain numbers"
        if self._options.date_order and not self._dates.needed_order:
            return "--date-order does not apply: it has no dates like 01/02/2024"
        return None

    def _numbers(self, texts: Sequence[str], comma_separated: bool) -> NDArray[np.float64]:
        if isinstance(texts, NumberColumn) and (
            self._point == "." or texts.values.dtype.kind == "u"
        ):
            return np.where(np.isfinite(texts.values), texts.values, np.nan)
        if ":" in texts[0] and all(":" in text for text in texts):
            return np.full(len(texts), np.nan)
        if self._point is None and re.search("[.,]", "".join(texts)):
            self._point = self._choose_point(texts, comma_separated)
        if self._point != ",":
            try:
                numbers = np.array(list(map(float, texts)))
                return np.where(np.isfinite(numbers), numbers, np.nan)
            except ValueError:
                pass
        return _each(lambda text: read_number(text, self._point or "."), texts)

    def _choose_point(self, texts: Sequence[str], comma_separated: bool) -> str | None:
        marked = next(row for row, text in enumerate(texts) if "." in text or "," in text)
        points = decimal_marks(texts[max(0, marked - 1) : marked + _SAMPLE_ROWS])
        if len(points) == 1:
            return points[0]
        point = "," if "," in texts[marked] and not comma_separated else "."
        number = read_number(texts[marked], point)
        if math.isnan(number):
            return None
        self._report.remark(f"the time {quoted(texts[marked])} is read as {number:.10g}")
        return point

    def _choose_kind(self, fields: Fields, numbers: NDArray[np.float64]) -> _Kind:
        sample = fields.columns[Role.TIME][:_SAMPLE_ROWS]
        where = f"line {fields.numbers[0]}: the time {quoted(sample[0])}"
        if 2 * np.isnan(numbers).sum() > len(numbers):
            if mostly(is_time_of_day, sample):
                return _Kind.TIME_OF_DAY
            if mostly(
                lambda text: is_date(text) and not re.search(r"\d:\d\d:\d|T\d{6}", text), sample
            ):
                self._report.remark("times have no seconds, so short retentions mean little")
            return _Kind.CALENDAR
        if mostly(ROUNDED_BY_SPREADSHEET.fullmatch, sample):
            raise InputError(f"{where} was rounded by a spreadsheet; export it with every digit")
        numbers = numbers[~np.isnan(numbers)]
        if self._options.time_unit:
            self._unit = self._options.time_unit
            return _Kind.ELAPSED
        title = fields.layout.titles.get(Role.TIME, "")
        if mostly(_COMPACT.fullmatch, sample) and (numbers.max() > 1e13 or "date" in title.lower()):
            return _Kind.COMPACT
        unit, epoch_unit = time_unit_of(title), _epoch_unit(numbers)
        if unit and epoch_unit and unit is not epoch_unit:
            raise InputError(
                f"{where} looks like {epoch_unit.name.lower()} since 1970, but its title says "
                f"{unit.name.lower()}; give --time-unit"
            )
        if epoch_unit:
            return _Kind.CALENDAR
        if unit is None and _could_be_spreadsheet_days(numbers):
            raise InputError(
                f"{where} may be a spreadsheet's date, or seconds; give --time-unit d or s"
            )
        self._unit = unit or TimeUnit.SECONDS
        if unit is not TimeUnit.SECONDS:
            self._report.remark(f"times are read as {self._unit.name.lower()} (see --time-unit)")
        return _Kind.ELAPSED

    def _read_log_times(self, texts: Sequence[str]) -> NDArray[np.float64] | None:
        """The quick way for `31/Jan/2024:23:59:59 +0100`, which reads each minute once."""
        first = _LOG_TIME.fullmatch(texts[0])
        if not first or set(map(len, texts)) != {len(texts[0])}:
            return None
        text = "".join(texts).encode("ascii", "replace")
        codes = np.frombuffer(text, np.uint8).reshape(len(texts), -1)
        places = [place for place in range(*first.span(1)) if texts[0][place] != "."]
        digits = codes[:, places] - ord("0")
        if digits.max() > 9 or digits[:, 0].max() > 5:
            return None
        rest = np.delete(codes, places, axis=1)
        starts_minute = np.r_[True, (rest[1:] != rest[:-1]).any(axis=1)]
        minutes = [texts[row] for row in np.flatnonzero(starts_minute).tolist()]
        if not all(map(_LOG_TIME.fullmatch, minutes)):
            return None
        start, stop = first.span(1)
        minutes_s = _each(self._dates.read, [f"{each[:start]}00{each[stop:]}" for each in minutes])
        seconds = (digits @ 10 ** np.arange(len(places))[::-1]) / 10 ** (len(places) - 2)
        return np.asarray(minutes_s[np.cumsum(starts_minute) - 1] + seconds)

    def _read_dates(self, texts: Sequence[str], fields: Fields) -> NDArray[np.float64]:
        try:
            self._dates.learn(dict.fromkeys(texts))
        except AmbiguousDateError as error:
            rows = zip(fields.numbers, fields.columns[Role.TIME], strict=True)
            line = next(line for line, text in rows if text.lstrip("[ ").startswith(error.spelling))
            raise InputError(f"line {line}: {error}") from None
        return _each(self._dates.read, texts)

    def _read_compact(self, text: str) -> float:
        if not _COMPACT.fullmatch(text):
            return math.nan
        fraction = text[14:].lstrip(".") or "0"
        return self._dates.read(f"{text[:8]}T{text[8:14] or '000000'}.{fraction}")

    def _within_one_day(self, times_s: NDArray[np.float64], fields: Fields) -> NDArray[np.float64]:
        rows = np.flatnonzero(~np.isnan(times_s))
        back = np.diff(times_s[rows], prepend=self._last_time_of_day_s) < -DAY_S / 2
        if back.any():
            raise InputError(
                f"line {fields.numbers[rows[back.argmax()]]}: the time of day starts again, and "
                "there is no date; name its column with --columns date=TITLE"
            )
        if len(rows):
            self._last_time_of_day_s = times_s[rows[-1]]
        return times_s


def _each(read: Callable[[str], float], texts: Sequence[str]) -> NDArray[np.float64]:
    known = {text: read(text) for text in dict.fromkeys(texts)}
    return np.array([known[text] for text in texts], dtype=np.float64)


def _since_epoch(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    times_s = np.full(len(numbers), np.nan)
    for unit in _EPOCH_UNITS:
        scaled = numbers / _PER_SECOND[unit]
        times_s = np.where(
            (scaled > _EPOCH_RANGE_S[0]) & (scaled < _EPOCH_RANGE_S[1]), scaled, times_s
        )
    return times_s


def _epoch_unit(numbers: NDArray[np.float64]) -> TimeUnit | None:
    """Times from 1970 are large and close together. A counter that passes their size is not."""
    low, high = np.quantile(numbers, (0.25, 0.75), method="nearest")
    for unit in _EPOCH_UNITS:
        if _EPOCH_RANGE_S[0] < high / _PER_SECOND[unit] < _EPOCH_RANGE_S[1]:
            return unit if low > 0.9 * high else None
    return None


def _could_be_spreadsheet_days(numbers: NDArray[np.float64]) -> bool:
    in_range = _SPREADSHEET_DAYS[0] <= numbers.min() and numbers.max() < _SPREADSHEET_DAYS[1]
    return bool(in_range and (np.round(numbers, 3) != numbers).any())
