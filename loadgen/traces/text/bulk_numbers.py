"""Lines of nothing but plain numbers, as research traces have, parsed without a string a cell."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.options import Role

_POINT, _ZERO, _NINE = b".09"


class NumberColumn(Sequence[str]):
    """A column that has `values` for those who want numbers, and is text to everyone else."""

    def __init__(self, values: NDArray[Any], lines: list[str], delimiter: str, place: int) -> None:
        self.values = values
        self._lines, self._delimiter, self._place = lines, delimiter, place

    @functools.cached_property
    def _texts(self) -> list[str]:
        return [line.split(self._delimiter)[self._place] for line in self._lines]

    def __len__(self) -> int:
        return len(self._lines)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __contains__(self, text: object) -> bool:
        return text != "" and text in self._texts

    @overload
    def __getitem__(self, rows: int) -> str: ...

    @overload
    def __getitem__(self, rows: slice) -> list[str]: ...

    def __getitem__(self, rows: int | slice) -> str | list[str]:
        return self._texts[rows]


def read_number_columns(
    lines: list[str], delimiter: str, width: int, places: Mapping[Role, int]
) -> dict[Role, NumberColumn] | None:
    """The columns, if each line has `width` plain numbers, and those of ids and sizes are whole."""
    body = "\n".join(lines)
    text = f"\n{body}\n".encode(errors="replace")
    if text.translate(None, b"0123456789.\n" + delimiter.encode()) or _has_padded_number(text):
        return None
    whole = [place for role, place in places.items() if role is not Role.TIME]
    kinds = ["f8" if b"." in text and place not in whole else "u8" for place in range(width)]
    row = np.dtype([(str(place), kind) for place, kind in enumerate(kinds)])
    try:
        # Older numpy only warns as it rounds a fraction to fit a whole column.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            rows = np.loadtxt(lines, row, comments=None, delimiter=delimiter, ndmin=1)
    except (ValueError, DeprecationWarning):
        return None
    return {role: NumberColumn(rows[str(p)], lines, delimiter, p) for role, p in places.items()}


def _has_padded_number(text: bytes) -> bool:
    """The ids 007 and 7 are two objects."""
    codes = np.frombuffer(text, np.uint8)
    is_digit = (codes >= _ZERO) & (codes <= _NINE)
    starts_cell = ~is_digit[:-2] & (codes[:-2] != _POINT)
    return bool((starts_cell & (codes[1:-1] == _ZERO) & is_digit[2:]).any())
