"""Access logs with a fixed layout: Common and Combined, and Squid's native log."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

from loadgen.traces.options import Role
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.fields import Fields, Layout
from loadgen.traces.text.lines import Lines


class AccessLog(ABC):
    description: ClassVar[str]
    _roles: ClassVar[tuple[Role, ...]]
    _layout = Layout()

    def __init__(self, report: ReadReport) -> None:
        self._report = report

    @classmethod
    @abstractmethod
    def row(cls, line: str) -> Sequence[str] | None:
        """The line's fields in the order of `_roles`, if it fits the format."""

    @abstractmethod
    def shape(self, line: str) -> int: ...

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        for lines in batches:
            rows = {}
            for number, line in lines.pairs():
                if line.startswith("#"):
                    self._report.skip(Skip.HEADING, number, line)
                elif row := self.row(line):
                    rows[number] = row
                else:
                    self._report.skip(Skip.MALFORMED, number, line)
            if rows:
                columns = dict(zip(self._roles, zip(*rows.values(), strict=True), strict=True))
                yield Fields(list(rows), columns, self._layout)


class CombinedLog(AccessLog):
    """`client ident user [time] "request" status size`, with extra fields around them."""

    description = "a Common or Combined log"
    _roles = (Role.HOST, Role.TIME, Role.KEY, Role.STATUS, Role.SIZE)
    _layout = Layout(request_lines=True)

    _START = re.compile(
        # Apache's vhost_combined, and nginx's $host, put the site before the client's address.
        # A proxy that hides its client puts `unknown` there.
        r"(?:(?!unknown )([\w.-]++:\d++|\[[\da-f:]++\]:\d++|(?=[\d.]*+[A-Za-z_-])[\w.-]++)"
        r" (?:[\w-]++(?:\.[\w-]++)++|localhost|[\da-f]*+:[\da-f:.]++) \S++ \S++ (?=\[))?"
        r".*?\[(\d{1,4}[/-][^\][]{8,40})\]"
    )
    _ANSWER = r'"\s++"?(\d{3}|-)"?\s++"?(\d++|-)"?(?:\s|$)'
    _REST = re.compile(r'(?:[^"]*+"[^"]*+"){0,4}?[^"]*+"((?:[^"\\]++|\\.)*+)' + _ANSWER)
    # Old servers did not escape quotes. A second `] "` is a line that broke into this one.
    _UNESCAPED_REST = re.compile(r' "([A-Z]++ (?:(?!" \d{3} |\] ").)*?)' + _ANSWER)

    # Nearly every line has no site, no extra field before the size and no escape: a quicker match.
    _USUAL = re.compile(
        r'()[^ \[]++ - [^ \[]++ \[(\d\d/[^\][]{8,40}+)\] "([^"\\]*+)" (\d{3}) (\d++|-)(?: |$)'
    )

    @classmethod
    def row(cls, line: str) -> Sequence[str] | None:
        if usual := cls._USUAL.match(line):
            return usual.groups()
        start = cls._START.match(line)
        if start is None:
            return None
        rest = cls._REST.match(line, start.end())
        if rest is None or rest.start(1) != start.end() + len(' "'):
            rest = cls._UNESCAPED_REST.match(line, start.end()) or rest
        return start.groups("") + rest.groups() if rest else None

    def shape(self, line: str) -> int:
        after_time = re.sub(r"\\.", "", line.partition("]")[2])
        has_size = self.row(line) is not None
        return after_time.count('"') + has_size


class SquidLog(AccessLog):
    """`time elapsed client result/status size method URL user hierarchy/peer type`."""

    description = "a Squid log"
    _roles = (Role.TIME, Role.STATUS, Role.SIZE, Role.METHOD, Role.KEY)

    _LINE = re.compile(
        r"\s*+(\d++(?:\.\d++)?)\s++-?\d++\s++\S++\s++\w++/(\d{1,3})\s++(\d++|-)\s++(\S++)\s++"
        r"(\S++(?: ++\S++)*?)\s++\S++\s++(?:[A-Z_]++|-)/\S*+(?:\s|$)"
    )

    @classmethod
    def row(cls, line: str) -> Sequence[str] | None:
        match = cls._LINE.match(line)
        return match.groups() if match else None

    def shape(self, line: str) -> int:
        return len(line.split())
