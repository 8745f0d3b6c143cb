"""Reads a trace's column of sizes."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import DECIMAL_MARKS, is_missing, readings
from flashemu.parsing.units import parse_size
from loadgen.traces.text.bulk_numbers import NumberColumn

_PLAINLY_DECIMAL = re.compile(r"(?:^0|\d{4}|\d(?![.,]\d{3}$))([.,])\d+$")
_LEAST_DECIMAL_SHARE = 0.1
_LARGEST_BYTES = 2**50
_SURELY_SANE_DIGITS = 15


class SizeReader:
    """Reads one column of sizes. Its decimal mark, once shown, holds for the rest of the column."""

    def __init__(self) -> None:
        self._point: str | None = None

    def read(self, texts: Sequence[str], unit_bytes: int = 1) -> NDArray[np.int64]:
        """Bytes in each cell: 0 where it says that there are none, -1 where it is unreadable."""
        if unit_bytes == 1:
            try:
                if isinstance(texts, NumberColumn):
                    sizes = np.minimum(texts.values, _LARGEST_BYTES + 1).astype(np.int64)
                else:
                    sizes = np.array(list(map(int, texts)), dtype=np.int64)
                return np.where(sizes > _LARGEST_BYTES, -1, np.maximum(sizes, 0))
            except (ValueError, OverflowError):
                pass
        distinct = [text for text in dict.fromkeys(texts) if not is_missing(text)]
        shown = Counter(match[1] for match in map(_PLAINLY_DECIMAL.search, distinct) if match)
        if self._point is None and shown.total() > _LEAST_DECIMAL_SHARE * len(distinct):
            self._point = shown.most_common(1)[0][0]
        known = {text: self._size(text, unit_bytes) for text in distinct}
        return np.array([known.get(text, 0) for text in texts], dtype=np.int64)

    def _size(self, text: str, unit_bytes: int) -> int:
        if text.isdecimal() and len(text) <= _SURELY_SANE_DIGITS and unit_bytes == 1:
            return int(text)
        numbers = readings(text, self._point or DECIMAL_MARKS)
        numbers = [number for number in numbers if unit_bytes > 1 or number.is_integer()]
        if numbers:
            # Bytes are whole, so with no mark to go by, 1.000 and 1,000 are both a thousand.
            size = max(0.0, max(numbers) if unit_bytes == 1 else numbers[0] * unit_bytes)
        elif text.rstrip()[-1].isalpha():
            spelled = re.sub(r"(?i)bytes?\s*$", "", text)
            try:
                size = parse_size(re.sub(r",(?=\d\d?\D)", ".", spelled))
            except InputError:
                return -1
        else:
            return -1
        return round(size) if size <= _LARGEST_BYTES else -1
