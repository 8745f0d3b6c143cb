"""The value of `--write-budget`."""

import math
from dataclasses import dataclass

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import DAY_S, YEAR_S, parse_duration, parse_size

_USUAL_WARRANTY_S = 5 * YEAR_S


@dataclass(frozen=True)
class WriteBudget:
    """So many bytes in so many seconds, accruing evenly."""

    size_bytes: float
    period_s: float = DAY_S

    def __post_init__(self) -> None:
        if not (0 < self.size_bytes < math.inf and 0 < self.period_s < math.inf):
            raise InputError("a write budget needs a size and a period that are both above 0")
        if not math.isfinite(self.drive_bytes):
            raise InputError("the period of the write budget is too short")

    @property
    def bytes_per_s(self) -> float:
        return self.size_bytes / self.period_s

    @property
    def drive_bytes(self) -> float:
        """What the drive is taken to endure. A period of a year or more is its rated life."""
        return self.size_bytes if self.period_s >= YEAR_S else self.bytes_per_s * _USUAL_WARRANTY_S


def parse_write_budget(text: str) -> WriteBudget:
    size, slash, period = (part.strip() for part in text.partition("/"))
    if not slash or not period:
        raise InputError(f"{text!r} is not a size per period; write it like 50GB/day or 600TB/5y")
    # Data sheets say TBW, for terabytes written.
    size_bytes = parse_size(size[:-1] if size.lower().endswith("bw") else size)
    return WriteBudget(size_bytes, parse_duration(f"1{period}" if period.isalpha() else period))
