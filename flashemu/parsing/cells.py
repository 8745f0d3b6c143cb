"""Splits a line of a table into cells."""

import csv
import re

BLANKS = " "
"""As a delimiter, any run of spaces and tabs."""
DELIMITERS = {"\t": "TSV", ";": "CSV", ",": "CSV", "|": "CSV", BLANKS: "a table"}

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
