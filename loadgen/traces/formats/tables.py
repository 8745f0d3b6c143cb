"""Tables: CSV and its kin, `time id size`, and W3C logs, whose header may change as they go."""

import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from flashemu.parsing.cells import BLANKS, split, split_quoted
from flashemu.parsing.errors import InputError
from loadgen.traces.options import Role
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.bulk_numbers import read_number_columns
from loadgen.traces.text.columns import Columns
from loadgen.traces.text.dates import is_time_of_day
from loadgen.traces.text.fields import PATH_OR_URL, Fields, Layout
from loadgen.traces.text.lines import Lines, joined

_MOST_LINES_A_ROW = 50
_SAMPLE_ROWS = 2000
_OPTIONAL = (Role.HOST, Role.QUERY)
W3C_HEADER = re.compile(r"#\s*Fields:", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    description: str
    delimiter: str
    width: int
    places: Mapping[Role, int]
    layout: Layout
    report: ReadReport
    header: Sequence[str] = ()
    header_line: int = 0
    """Every line up to this one is a title or the header."""

    def shape(self, line: str) -> int:
        cells = split_quoted(line, self.delimiter)
        return 0 if cells is None else len(cells) - (not cells[-1])

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        unfinished = Lines([], [])
        for lines in batches:
            if not unfinished.texts and (fields := self._regular(lines)):
                yield fields
                continue
            lines = joined([unfinished, lines])
            rows, used = self._rows(lines, more_follow=True)
            unfinished = lines.part(used)
            yield self._columns(rows)
        rows, _ = self._rows(unfinished, more_follow=False)
        yield self._columns(rows)

    def _regular(self, lines: Lines) -> Fields | None:
        """The quick way, for a batch with no quotes, headers, comments or ragged rows."""
        if lines.numbers[0] <= self.header_line:
            return None
        if numbers := read_number_columns(lines.texts, self.delimiter, self.width, self.places):
            return Fields(lines.numbers, numbers, self.layout)
        text = "\n" + "\n".join(lines.texts)
        if '"' in text or "\n#" in text or " [" in text:
            return None
        counts = set(map(str.count, lines.texts, itertools.repeat(self.delimiter)))
        width = max(counts) + 1
        if len(counts) > 1 or not max(self.places.values()) < width <= self.width:
            return None
        cells = self.delimiter.join(lines.texts).split(self.delimiter)
        if self.delimiter == BLANKS and ("\t" in text or "" in cells):
            return None
        columns = {role: cells[place::width] for role, place in self.places.items()}
        if not text.isascii() or any(blank in text for blank in {" ", "\t"} - {self.delimiter}):
            columns = {role: list(map(str.strip, texts)) for role, texts in columns.items()}
        keys = columns[Role.KEY]
        repeats_header = self.header and self.header[self.places[Role.KEY]] in keys
        return None if "" in keys or repeats_header else Fields(lines.numbers, columns, self.layout)

    def _columns(self, rows: Mapping[int, Sequence[str]]) -> Fields:
        columns = {
            role: list(map(str.strip, map(operator.itemgetter(place), rows.values())))
            for role, place in self.places.items()
        }
        return Fields(list(rows), columns, self.layout)

    def _rows(self, lines: Lines, *, more_follow: bool) -> tuple[dict[int, list[str]], int]:
        """The usable rows by line number, and how many lines are dealt with."""
        rows = {}
        place = 0
        while place < len(lines.texts):
            number, line = lines.numbers[place], lines.texts[place]
            cells, used = split_quoted(line, self.delimiter), 1
            if cells is None and number > self.header_line:
                if more_follow and place + _MOST_LINES_A_ROW > len(lines.texts):
                    break
                cells, used = self._spread_row(lines.texts[place : place + _MOST_LINES_A_ROW])
            place += used
            outcome = Skip.HEADING if number <= self.header_line else self.row(line, cells)
            if isinstance(outcome, Skip):
                self.report.skip(outcome, number, line)
            else:
                rows[number] = outcome
        return rows, place

    def _spread_row(self, texts: Sequence[str]) -> tuple[list[str] | None, int]:
        """A row whose quoted cell holds line ends, or else a line with a stray quote."""
        for used, text in enumerate(texts[1:], start=2):
            if text.count(self.delimiter) >= self.width - 1:
                break
            cells = split_quoted("\n".join(texts[:used]), self.delimiter)
            if cells is not None and len(cells) == self.width:
                return cells, used
        cells = texts[0].split(self.delimiter)
        quoted_use = any(cells[p].startswith('"') for p in self.places.values() if p < len(cells))
        return cells if len(cells) == self.width and not quoted_use else None, 1

    def row(self, line: str, cells: list[str] | None) -> list[str] | Skip:
        if cells is None:
            return Skip.MALFORMED
        if not "".join(cells).strip():
            return Skip.EMPTY
        if line.startswith("#") and (self.places[Role.KEY] > 0 or len(cells) != self.width):
            return Skip.HEADING
        if len(cells) > self.width and self.delimiter == BLANKS:
            cells = self._rejoined(cells)
        if "".join(cells[self.width :]).strip():
            return Skip.MANY_FIELDS
        if any(p >= len(cells) and role not in _OPTIONAL for role, p in self.places.items()):
            return Skip.FEW_FIELDS
        cells += [""] * (self.width - len(cells))
        key = self.places[Role.KEY]
        repeats_header = self.header and cells[key].strip() == self.header[key]
        if repeats_header and split(line, self.delimiter) == list(self.header):
            return Skip.HEADING
        return cells

    def _rejoined(self, cells: list[str]) -> list[str]:
        """Undo the split at spaces inside a date and time, or inside a path."""
        time, key = self.places.get(Role.TIME), self.places[Role.KEY]
        if time is not None and is_time_of_day(cells[time + 1]):
            cells[time : time + 2] = [" ".join(cells[time : time + 2])]
        if PATH_OR_URL.match(cells[key]):
            parts = slice(key, key + 1 + len(cells) - self.width)
            cells[parts] = [" ".join(cells[parts])]
        return cells


def sample_columns(texts: Sequence[str], delimiter: str, width: int) -> list[list[str]]:
    rows = [split(text, delimiter) for text in texts[:_SAMPLE_ROWS] if not text.startswith("#")]
    return [[row[place] if place < len(row) else "" for row in rows] for place in range(width)]


class W3cLog:
    """The extended log format of IIS and CloudFront: `#Fields:` names the columns that follow."""

    description = "a W3C or CloudFront log"

    def __init__(self, mapping: Mapping[Role, str], report: ReadReport) -> None:
        self._mapping = mapping
        self._report = report
        self._titles: list[str] = []
        self._table: Table | None = None

    def shape(self, line: str) -> int:
        return 0 if line.startswith("#") else len(line.split("\t" if "\t" in line else None))

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        for lines in batches:
            start = 0
            for is_comment, run in itertools.groupby(text.startswith("#") for text in lines.texts):
                part = lines.part(start, start + len(list(run)))
                start += len(part.texts)
                if is_comment or not self._titles:
                    self._read_heading(part)
                else:
                    self._table = self._table or self._table_for(part)
                    yield from self._table.fields([part])

    def _read_heading(self, lines: Lines) -> None:
        for number, line in lines.pairs():
            self._report.skip(
                Skip.HEADING if line.startswith("#") else Skip.MALFORMED, number, line
            )
            if header := W3C_HEADER.match(line):
                titles = line[header.end() :].split()
                if titles != self._titles:
                    self._titles, self._table = titles, None

    def _table_for(self, lines: Lines) -> Table:
        delimiter = "\t" if any("\t" in text for text in lines.texts[:10]) else BLANKS
        width = len(self._titles)
        try:
            samples = sample_columns(lines.texts, delimiter, width)
            columns = Columns(self._titles, samples, self._mapping)
        except InputError as error:
            raise InputError(f"the #Fields above line {lines.numbers[0]}: {error}") from None
        layout = columns.layout(self._report)
        return Table(self.description, delimiter, width, columns.places, layout, self._report)
