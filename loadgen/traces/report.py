"""An account of how a trace was read: every line is either kept or counted under a reason."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration

MAX_LINE_CHARACTERS = 65_536
_EXAMPLE_CHARACTERS = 60
_MOST_REMARKS = 12


class Skip(Enum):
    EMPTY = "empty"
    HEADING = "title, header or comment"
    CONTINUED = "the start of a line that goes on in the next record"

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


_NOT_DATA = {Skip.EMPTY, Skip.HEADING, Skip.CONTINUED}
_OTHER_OUTPUT = {Skip.MALFORMED, Skip.NO_KEY}
"""In a wrapper, these are what else the server and its neighbours printed."""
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
    has_times: bool = True
    has_sizes: bool = True
    wrappers: list[str] = field(default_factory=list)
    services: set[str] = field(default_factory=set)
    """The containers or programs that a wrapper names as having written requests."""
    hosts: list[str] = field(default_factory=list)
    statuses: Counter[int] = field(default_factory=Counter)
    """Of all GETs, kept or not."""
    resized: int = 0
    """Kept requests whose size was not that of their object's first."""
    skipped: dict[Skip, Skipped] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    """What the reader assumed, or found odd."""
    warnings: list[str] = field(default_factory=list)
    """Those of the remarks that put the result in doubt."""
    files: list[tuple[int, str]] = field(default_factory=list)
    """Each file's name, after the count of the lines before it."""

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

    def warn(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)
            self.warnings.append(text)

    def gather(self, parts: Sequence["ReadReport"], passed_over: Sequence[str]) -> None:
        """Take in the reports of the trace's files, and the causes for those that were not read."""
        for part in parts:
            self.files.append((self.lines, part.source))
            for reason, each in part.skipped.items():
                self.skip(reason, self.lines + each.first_line, each.example, each.count)
            self.lines += part.lines
            self.statuses += part.statuses
        for part in [part for part in parts if part.requests][:1] or parts[:1]:
            self.unit, self.has_times, self.has_sizes = part.unit, part.has_times, part.has_sizes
        self.format = " and ".join(dict.fromkeys(part.format for part in parts))
        shared = Counter(text for part in parts for text in part.remarks)
        remarks: list[str] = []
        warnings = [f"not read: {cause.splitlines()[0]}" for cause in passed_over]
        for part in parts:
            for text in part.remarks:
                placed = f"{part.source}: {text}" if shared[text] == 1 < len(parts) else text
                (warnings if text in part.warnings else remarks).append(placed)
        _tell_some(self.remark, remarks, "remarks")
        _tell_some(self.warn, warnings, "warnings")

    def place(self, line: int) -> str:
        name, number = self._file_and_line(line)
        return f"{self.unit} {number}" + (f" of {name}" if len(self.files) > 1 else "")

    def require_readable(self) -> None:
        counts = {reason: skipped.count for reason, skipped in self.skipped.items()}
        data_lines = self.lines - sum(counts.get(reason, 0) for reason in _NOT_DATA)
        faults = _UNREADABLE - _OTHER_OUTPUT if self.wrappers and self.requests else _UNREADABLE
        unreadable = sum(counts.get(reason, 0) for reason in faults)
        if 2 * unreadable > data_lines:
            raise self.refusal(
                f"{unreadable:,} of {data_lines:,} {self.unit}s cannot be read as {self.format}; "
                "if it is something else, give its name or log_format string to --format, "
                "or give --columns"
            )

    def refusal(self, cause: str) -> InputError:
        return InputError("\n".join([cause, *self._details()]))

    def notes(self) -> list[str]:
        files = f" in {len(self.files):,} files" if len(self.files) > 1 else ""
        summary = (
            f"{self.source}: read {self.lines:,} {self.unit}s{files} as {self.format}; kept "
            f"{self.requests:,} requests for {self.objects:,} objects over "
            f"{format_duration(self.span_s)}"
        )
        return [summary, *self._details()]

    def summary(self) -> dict[str, object]:
        skipped: dict[str, dict[str, object]] = {}
        for reason, each in self.skipped.items():
            name, line = self._file_and_line(each.first_line)
            skipped[reason.name.lower()] = {"count": each.count, "first_line": line}
            if len(self.files) > 1:
                skipped[reason.name.lower()]["file"] = name
        return {
            "format": self.format,
            "lines": self.lines,
            "skipped": skipped,
            "remarks": self.remarks,
            "warnings": self.warnings,
            "files": [name for _, name in self.files],
        }

    def _file_and_line(self, line: int) -> tuple[str, int]:
        files = self.files or [(0, self.source)]
        before, name = files[max(0, bisect_left(files, line, key=lambda each: each[0]) - 1)]
        return name, line - before

    def _details(self) -> list[str]:
        skips = [
            f"skipped {skipped.count:,}: {reason.value} (first at {self.place(skipped.first_line)}"
            + (f": {quoted(skipped.example)})" if skipped.example else ")")
            for reason, skipped in sorted(self.skipped.items(), key=lambda item: -item[1].count)
        ]
        remarks = [text for text in self.remarks if text not in self.warnings]
        warnings = [f"warning: {text}" for text in self.warnings]
        return [f"  {detail}" for detail in remarks + skips + warnings]


def _tell_some(tell: Callable[[str], None], texts: Sequence[str], what: str) -> None:
    """A bucket of logs can hold thousands of files."""
    distinct = list(dict.fromkeys(texts))
    for text in distinct[:_MOST_REMARKS]:
        tell(text)
    if len(distinct) > _MOST_REMARKS:
        tell(f"and {len(distinct) - _MOST_REMARKS:,} more {what} on other files")
