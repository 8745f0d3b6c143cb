"""Splits a table into cells, whichever delimiter it was saved with."""

import csv
import io
import re
from collections.abc import Iterator

from flashemu.parsing.errors import InputError

BLANKS = " "
"""As a delimiter, any run of spaces and tabs."""
DELIMITERS = ("\t", ";", ",", "|", BLANKS)
"""Where two fit a table equally, the earlier is less likely to be part of its text."""

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_WORD = re.compile(r'"((?:[^"\\]++|\\.|"")*+)"(?!\S)|\[([^\][]*+)\](?!\S)|(\S+)')


def split_quoted(line: str, delimiter: str) -> list[str] | None:
    """The cells, or None if the line's quotes do not pair up."""
    if delimiter == BLANKS:
        if '"' in line or "[" in line:
            return ["".join(groups) for groups in _WORD.findall(line)]
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    for escape in (None, "\\"):
        rows = csv.reader(
            [line.rstrip(" ")],
            delimiter=delimiter,
            escapechar=escape,
            skipinitialspace=True,
            strict=True,
        )
        try:
            return next(rows)
        except csv.Error:
            continue
    return None


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells, without the empty ones that a spreadsheet adds at the end."""
    cells = [cell.strip() for cell in split_quoted(line, delimiter) or line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows of a table that is in memory, trimmed, without those that are empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
