"""Numbers as programs and spreadsheets spell them, in any locale.

Most spellings have one reading: `1,5`, `1.500,25`, `1 500`. Only one mark before exactly three
digits has two, since `1.500` is a German's fifteen hundred and an American's one and a half.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence

from flashemu.parsing.errors import InputError

DECIMAL_MARKS = ".,"
ROUNDED_BY_SPREADSHEET = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)")
_BLANK_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_GROUPED = {
    point: re.compile(rf"-?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{point}]\d*)?")
    for point, group in (".,", ",.")
}
_SCALED = re.compile(r"([\d.,]{1,15})(e[-+]?\d+)")
_MISSING = {"", "-", "null", "none", "nan", "n/a", "na", "\\n"}


class AmbiguousNumberError(InputError):
    def __init__(self, text: str) -> None:
        super().__init__(
            f"{text!r} could hold a decimal mark or a thousands separator; "
            f"write {re.sub('[.,]', '', text)} or {text}0"
        )


def read_number(text: str, point: str = ".") -> float:
    """The number, with `point` as its decimal mark and any grouping of digits; NaN if none."""
    text = _BLANK_GROUPING.sub("", unicodedata.normalize("NFKC", text).strip())
    group = "," if point == "." else "."
    if group in text:
        if not _GROUPED[point].fullmatch(text):
            return math.nan
        text = text.replace(group, "")
    try:
        number = float(text.replace(point, "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def readings(text: str, points: str = DECIMAL_MARKS) -> list[float]:
    """The distinct numbers that the text can stand for, in the order of the decimal marks."""
    numbers = dict.fromkeys(read_number(text, point) for point in points)
    return [number for number in numbers if not math.isnan(number)]


def read_cell(text: str, delimiter: str, *, whole: bool = False) -> float:
    """The number in one cell of a table. `whole` says that it counts bytes, cycles or the like."""
    numbers = readings(text)
    if not numbers and (scaled := _SCALED.fullmatch(text)):
        numbers = [float(f"{number!r}{scaled[2]}") for number in readings(scaled[1])]
    if not numbers:
        raise InputError(f"{text!r} is not a number")
    if whole:
        return max(numbers, key=abs)
    # Spreadsheets separate with commas where the decimal mark is a point, and with semicolons
    # where it is a comma. People type semicolons anywhere, though, so those settle nothing.
    if len(numbers) == 1 or delimiter == "," or (delimiter != ";" and "." in text):
        return numbers[0]
    raise AmbiguousNumberError(text)


def is_number(text: str) -> bool:
    return bool(readings(text))


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def decimal_marks(rising: Sequence[str]) -> list[str]:
    """Those of `.` and `,` that best fit a column whose numbers mostly rise."""

    def misfits(point: str) -> tuple[int, int]:
        numbers = [read_number(text, point) for text in rising]
        return sum(map(math.isnan, numbers)), sum(a > b for a, b in itertools.pairwise(numbers))

    scores = {point: misfits(point) for point in DECIMAL_MARKS}
    return [point for point, score in scores.items() if score == min(scores.values())]
