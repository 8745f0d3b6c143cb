"""Reads a table of retention and endurance, as people and spreadsheets save it."""

import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from flashemu.damage import Measured
from flashemu.parsing.cells import DELIMITERS, Row, read_rows
from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import read_cell
from flashemu.parsing.textfile import read_text
from flashemu.parsing.units import SECONDS_PER

_MOST_POINTS = 256
_MOST_FILE_BYTES = 2**20
_RETENTION_WORDS = {"retention", "duration", "time"}
_ENDURANCE_WORDS = {"endurance", "cycles", "pe"}
_CYCLES_PER = {"": 1.0, "cycles": 1.0, "k": 1e3, "thousand": 1e3, "thousands": 1e3}
_QUANTITY = re.compile(r"([+-]?[\d.,' ]*\d\.?(?:e[+-]?\d+)?) *([a-z]*)", re.ASCII)
# A `#` needs a space after it, or a spreadsheet's #DIV/0! would drop its row in silence.
_REMARK = re.compile(r"\s*(#(\s|$)|```)")
_EXAMPLE = "write rows like `3d,150000` under the header `retention,endurance`"


class Point(NamedTuple):
    retention_s: float
    endurance: float
    place: str


class _Columns(NamedTuple):
    retention: int = 0
    endurance: int = 1
    width: int = 2
    retention_unit: str = ""
    endurance_unit: str = ""


def read_damage_table(path: Path) -> Measured:
    if path.is_file() and path.stat().st_size > _MOST_FILE_BYTES:
        raise InputError(f"{path} is over 1 MiB, too large for a table of retention and endurance")
    # NFKC turns the no-break spaces that group digits into plain ones.
    text = unicodedata.normalize("NFKC", read_text(path)).lower().replace("’", "'")
    text = "\n".join("" if _REMARK.match(line) else line for line in text.split("\n"))
    try:
        tables = {delimiter: list(read_rows(text, delimiter)) for delimiter in DELIMITERS}
        delimiter = max(tables, key=lambda each: _fit(tables[each]))
        points = list(_points(tables[delimiter], delimiter))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return measured_curve(points, str(path))


def measured_curve(points: list[Point], source: str) -> Measured:
    for point in points:
        if not (0 < point.retention_s < math.inf and 1e-9 < point.endurance < math.inf):
            raise InputError(f"{source}: {point.place}: retention and endurance must be above 0")
    points = sorted({point[:2]: point for point in points}.values())
    if not 2 <= len(points) <= _MOST_POINTS:
        raise InputError(
            f"{source}: a curve needs 2 to {_MOST_POINTS} points, not {len(points)}; {_EXAMPLE}"
        )
    for short, long in pairwise(points):
        places = f"{source}: {short.place} and {long.place}"
        if short.retention_s == long.retention_s:
            raise InputError(f"{places} give two endurances for one retention")
        if short.endurance < long.endurance:
            raise InputError(
                f"{places}: endurance rises with retention, from {short.endurance:g} to "
                f"{long.endurance:g} cycles; it must fall or stay level"
            )
    retentions_s, endurances, _ = zip(*points, strict=True)
    return Measured(retentions_s, endurances)


def _fit(table: list[Row]) -> tuple[bool, int, bool]:
    """Best if a delimiter reveals a header and data; then by its rows of data; then a header."""
    rows = [cells for _, cells in table]
    numeric = sum(map(_is_data, rows))
    headed = any(map(_header, rows))
    return headed and numeric > 0, numeric, headed


def _header(cells: list[str]) -> _Columns | None:
    words = [re.findall("[a-z]+", cell.replace("p/e", "pe")) for cell in cells]
    endurance = _column(words, "endurance", _ENDURANCE_WORDS)
    retention = _column(words, "retention", _RETENTION_WORDS | {*SECONDS_PER})
    if retention is None or endurance is None or retention == endurance:
        return None
    return _Columns(
        retention,
        endurance,
        len(cells),
        next((word for word in words[retention] if word in SECONDS_PER), ""),
        next((word for word in words[endurance] if _CYCLES_PER.get(word, 1) > 1), ""),
    )


def _column(words: list[list[str]], name: str, others: set[str]) -> int | None:
    for wanted in ({name}, others):
        for column, found in enumerate(words):
            if wanted.intersection(found):
                return column
    return None


def _points(rows: list[Row], delimiter: str) -> Iterator[Point]:
    # Titles may come first and may name both columns too: the last row that does is the header.
    above = list(takewhile(lambda row: not _is_data(row[1]), rows))
    headers = [(cells, columns) for _, cells in above if (columns := _header(cells))]
    if above and not headers:
        raise InputError(f"line {above[0][0]} names no retention and endurance columns; {_EXAMPLE}")
    header, columns = headers[-1] if headers else ([], _Columns())
    named = re.search(r"[(\[] *([a-z]+) *[)\]]", header[columns.retention]) if header else None
    if named and not columns.retention_unit:
        raise InputError(f"{named[1]!r} is not a unit of retention; use s, min, h, d, w, mo or y")
    start = 1 + max(rank for rank, row in enumerate(above) if row[1] == header) if header else 0
    for line, cells in rows[start:]:
        try:
            if cells != header:
                yield Point(*_values(cells, columns, delimiter), f"line {line}")
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_QUANTITY.fullmatch(cell)) for cell in cells) >= 2


def _values(cells: list[str], columns: _Columns, delimiter: str) -> tuple[float, float]:
    if any(cells[columns.width :]):
        raise InputError(f"more than {columns.width} values; quote a number that holds a comma")
    if len(cells) <= max(columns.retention, columns.endurance):
        raise InputError(f"a value is missing; {_EXAMPLE}")
    retention, unit = _split(cells[columns.retention], SECONDS_PER, "a retention, like 90 or 3d")
    endurance, scale = _split(cells[columns.endurance], _CYCLES_PER, "a count of cycles")
    cycles = _CYCLES_PER[scale or columns.endurance_unit]
    return (
        read_cell(retention, delimiter) * SECONDS_PER[unit or columns.retention_unit],
        read_cell(endurance, delimiter, whole=cycles == 1) * cycles,
    )


def _split(cell: str, units: dict[str, float], expected: str) -> tuple[str, str]:
    match = _QUANTITY.fullmatch(cell)
    if match is None or match[2] not in units:
        raise InputError(f"{cell!r} is not {expected}")
    return re.sub("^[+]|[' ]", "", match[1]), match[2]
