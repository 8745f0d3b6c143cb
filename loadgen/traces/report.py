"""An account of how a trace was read: every line is either kept or counted under a reason."""

from dataclasses import dataclass, field
from enum import Enum

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration

MAX_LINE_CHARACTERS = 65_536
_EXAMPLE_CHARACTERS = 60


class Skip(Enum):
    EMPTY = "empty"
    HEADING = "title, header or comment"

    METHOD = "method is not GET"
    STATUS = "status is not 200"
    NO_SIZE = "size is 0 or missing"
    UNKNOWN_SIZE = "206 or 304 for an object of unknown size"
    JUNK_REQUEST = "junk request line"
    CUT = "cut short"

    MALFORMED = "does not fit the format"
    TOO_LONG = f"longer than {MAX_LINE_CHARACTERS:,} characters"
    FEW_FIELDS = "too few fields"
    MANY_FIELDS = "more fields than there are columns"
    NO_KEY = "no key"
    BAD_STATUS = "unreadable status"
    BAD_SIZE = "unreadable size"
    BAD_TIME = "unreadable time"


_NOT_DATA = {Skip.EMPTY, Skip.HEADING}
_UNREADABLE = {
    Skip.MALFORMED,
    Skip.TOO_LONG,
    Skip.FEW_FIELDS,
    Skip.MANY_FIELDS,
    Skip.NO_KEY,
    Skip.BAD_STATUS,
    Skip.BAD_SIZE,
    Skip.BAD_TIME,
}


@dataclass
class Skipped:
    count: int
    first_line: int
    example: str


def quoted(text: str) -> str:
    """The start of a file's text, fit for a message."""
    return repr(text[:_EXAMPLE_CHARACTERS] + "…" * (len(text) > _EXAMPLE_CHARACTERS))


@dataclass
class ReadReport:
    source: str
    format: str = ""
    unit: str = "line"
    lines: int = 0
    requests: int = 0
    objects: int = 0
    span_s: float = 0.0
    has_sizes: bool = True
    skipped: dict[Skip, Skipped] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    """What the reader assumed, or found odd."""

    def skip(self, reason: Skip, line: int, example: str = "", count: int = 1) -> None:
        skipped = self.skipped.get(reason)
        if skipped is None:
            skipped = self.skipped[reason] = Skipped(0, line, example)
        elif line < skipped.first_line:
            skipped.first_line, skipped.example = line, example
        skipped.count += count

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def require_readable(self) -> None:
        counts = {reason: skipped.count for reason, skipped in self.skipped.items()}
        data_lines = self.lines - sum(counts.get(reason, 0) for reason in _NOT_DATA)
        unreadable = sum(counts.get(reason, 0) for reason in _UNREADABLE)
        if 2 * unreadable > data_lines:
            raise self.refusal(
                f"{unreadable:,} of {data_lines:,} {self.unit}s cannot be read as {self.format}; "
                "if it is something else, give --format or --columns"
            )

    def refusal(self, cause: str) -> InputError:
        return InputError("\n".join([cause, *self._details()]))

    def notes(self) -> list[str]:
        summary = (
            f"{self.source}: read {self.lines:,} {self.unit}s as {self.format}; kept "
            f"{self.requests:,} requests for {self.objects:,} objects over "
            f"{format_duration(self.span_s)}"
        )
        return [summary, *self._details()]

    def summary(self) -> dict[str, object]:
        skipped = {
            reason.name.lower(): {"count": each.count, "first_line": each.first_line}
            for reason, each in self.skipped.items()
        }
        return {
            "format": self.format,
            "lines": self.lines,
            "skipped": skipped,
            "remarks": self.remarks,
        }

    def _details(self) -> list[str]:
        skips = [
            f"skipped {skipped.count:,}: {reason.value} (first at {self.unit} {skipped.first_line}"
            + (f": {quoted(skipped.example)})" if skipped.example else ")")
            for reason, skipped in sorted(self.skipped.items(), key=lambda item: -item[1].count)
        ]
        return [f"  {detail}" for detail in self.remarks + skips]
