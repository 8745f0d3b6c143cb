"""What every text format boils down to: columns of text, each with a role."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from loadgen.traces.options import Role
from loadgen.traces.text.lines import Lines

PATH_OR_URL = re.compile(r"/|[A-Za-z][A-Za-z0-9+.-]*://")
_REQUEST_LINE = re.compile(r"([A-Z][A-Z_-]*+) ++(\S.*)")
_VERSION = re.compile(r" HTTP/[\d.]+$")


def split_request_line(line: str) -> tuple[str, str] | None:
    """The method and the target, which may hold spaces. Old clients sent no version."""
    request, versions = _VERSION.subn("", line.rstrip())
    match = _REQUEST_LINE.fullmatch(request.rstrip())
    return (match[1], match[2]) if match and (versions or PATH_OR_URL.match(match[2])) else None


@dataclass(frozen=True)
class Layout:
    """What a format, or its header, says about how to read its columns."""

    titles: Mapping[Role, str] = field(default_factory=dict)
    request_lines: bool = False
    """The key column holds `GET /path HTTP/1.1`."""
    comma_separated: bool = False


@dataclass(frozen=True)
class Fields:
    numbers: Sequence[int]
    """The line that each row came from."""
    columns: Mapping[Role, Sequence[str]]
    layout: Layout

    def where(self, kept: Sequence[bool]) -> "Fields":
        return Fields(
            list(itertools.compress(self.numbers, kept)),
            {role: list(itertools.compress(texts, kept)) for role, texts in self.columns.items()},
            self.layout,
        )

    def with_column(self, role: Role, texts: Sequence[str]) -> "Fields":
        return replace(self, columns={**self.columns, role: texts})


class Parser(Protocol):
    """A text format. It reports each line that it does not pass on."""

    @property
    def description(self) -> str: ...

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]: ...

    def shape(self, line: str) -> int:
        """A number that falls when a line loses its end, such as its count of fields."""
