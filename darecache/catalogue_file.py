"""Reads the objects to plan for from a CSV of name, rate and, optionally, size and delay."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from flashemu.parsing.cells import DELIMITERS, Row, read_rows
from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import AmbiguousNumberError, is_number, read_cell
from flashemu.parsing.textfile import read_text
from flashemu.parsing.units import parse_duration, parse_size
from policies.plan import Catalogue
from policies.plan.catalogue import LARGEST_VALUE, SMALLEST_VALUE

_TITLES = {
    "name": ("name", "key", "id", "url", "path", "object"),
    "rate": ("rate", "rate_per_s"),
    "size": ("size", "size_bytes", "bytes"),
    "delay": ("delay", "delay_s"),
}
_PARSERS: dict[str, Callable[[str], float]] = {
    "rate": float,
    "size": parse_size,
    "delay": parse_duration,
}
_ROWS_ABOVE_HEADER = 20


def read_catalogue(path: Path, default_bytes: int | None) -> tuple[Catalogue, list[str]]:
    """Objects have size `default_bytes` if that is given; else their own, or else 4 KiB."""
    try:
        return _catalogue(read_text(path), default_bytes)
    except InputError as error:
        raise InputError(f"--catalogue {path}: {error}") from None


def _catalogue(text: str, default_bytes: int | None) -> tuple[Catalogue, list[str]]:
    delimiter, header, rows = _table(text)
    columns = _columns(header)
    _refuse_other_units(header, columns)
    lines: dict[str, int] = {}
    values: dict[str, list[float]] = {role: [] for role in columns if role != "name"}
    for line, cells in rows:
        if cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) <= max(columns.values()):
            raise InputError(f"line {line} has {len(cells)} values, and the header {len(header)}")
        name = cells[columns["name"]]
        if not name:
            raise InputError(f"line {line} has no name")
        if lines.setdefault(name, line) != line:
            raise InputError(f"lines {lines[name]} and {line} both name {name!r}")
        for role, column in values.items():
            column.append(_value(cells[columns[role]], role, delimiter, line))
    if not lines:
        raise InputError("it has a header, but no objects")
    *rates, last_rate = values["rate"]
    if "total" in name.lower().split() and math.isclose(sum(rates), last_rate, rel_tol=0.01):
        raise InputError(f"line {lines[name]} is a total and not an object: delete it")
    sizes = default_bytes or values.get("size", 4096)
    return Catalogue.of(values["rate"], sizes, values.get("delay", 1)), list(lines)


def _table(text: str) -> tuple[str, list[str], Iterator[Row]]:
    for delimiter in DELIMITERS:
        rows = read_rows(text, delimiter)
        for _, (_, cells) in zip(range(_ROWS_ABOVE_HEADER), rows, strict=False):
            if {"name", "rate"} <= _columns(cells).keys():
                return delimiter, cells, rows
    raise InputError("it needs a header with the columns name and rate; size and delay may follow")


def _titles(header: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", title.lower()) for title in header]


def _columns(header: list[str]) -> dict[str, int]:
    titles = _titles(header)
    found = {
        role: [titles.index(t) for t in known if t in titles] for role, known in _TITLES.items()
    }
    return {role: places[0] for role, places in found.items() if places}


def _refuse_other_units(header: list[str], columns: dict[str, int]) -> None:
    """A column such as `size_kb` must not be passed over as though it were a comment."""
    for role in _PARSERS.keys() - columns.keys():
        for title in _titles(header):
            if role in title:
                raise InputError(
                    f"the unit of column {title!r} is unclear: call it {role}, "
                    "with sizes like 4096 or 4KiB and delays like 0.02 or 20ms"
                )


def _value(cell: str, role: str, delimiter: str, line: int) -> float:
    try:
        if is_number(cell):
            number = read_cell(cell, delimiter, whole=role == "size")
            value = round(number) if role == "size" else number
        else:
            # Before a unit, a mark is a decimal mark, unless commas are what separates the cells.
            value = _PARSERS[role](cell if delimiter == "," else cell.replace(",", "."))
    except AmbiguousNumberError as error:
        raise InputError(f"line {line}: {error}") from None
    except ValueError:
        raise InputError(f"line {line}: {cell!r} is not a {role}") from None
    if not (0 if role == "rate" else SMALLEST_VALUE) <= value <= LARGEST_VALUE:
        raise InputError(f"line {line}: a {role} of {cell} is out of range")
    return value
