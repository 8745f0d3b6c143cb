"""One id a line."""

import re
from collections.abc import Iterable, Iterator

from loadgen.traces.options import Role
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.bulk_numbers import read_number_columns
from loadgen.traces.text.columns import names_key
from loadgen.traces.text.fields import PATH_OR_URL, Fields, Layout
from loadgen.traces.text.lines import Lines

_NOT_BARE = re.compile(r'[^\S\n]|["#,;]')
_MOST_HEADING_LINES = 5


def could_be_id(text: str) -> bool:
    return len(text.split()) == 1 or PATH_OR_URL.match(text) is not None


def _unwrapped(line: str) -> str:
    """Without the quotes and empty cells that a spreadsheet adds."""
    text = line.strip()
    text = text if PATH_OR_URL.match(text) else text.strip(",;")
    is_quoted = len(text) > 1 and text[0] == text[-1] == '"'
    return text[1:-1].replace('""', '"') if is_quoted else text


class IdList:
    description = "one id a line"

    def __init__(self, sample: Lines, report: ReadReport, *, any_text: bool) -> None:
        """With `any_text`, an id may hold spaces; without it, such a line is not understood."""
        self._report = report
        self._any_text = any_text
        self._header_line = _last_heading_line(sample)

    def shape(self, line: str) -> int:
        return 1

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        for lines in batches:
            has_heading = lines.numbers[0] <= self._header_line
            if not has_heading and (ids := read_number_columns(lines.texts, ",", 1, {Role.KEY: 0})):
                yield Fields(lines.numbers, ids, Layout())
                continue
            if has_heading or _NOT_BARE.search("\n".join(lines.texts)):
                lines = self._ids(lines)
            yield Fields(lines.numbers, {Role.KEY: lines.texts}, Layout())

    def _ids(self, lines: Lines) -> Lines:
        ids = {}
        for number, line in lines.pairs():
            text = _unwrapped(line)
            if not text:
                self._report.skip(Skip.EMPTY, number)
            elif number <= self._header_line or text.startswith("#"):
                self._report.skip(Skip.HEADING, number, line)
            elif self._any_text or could_be_id(text):
                ids[number] = text
            else:
                self._report.skip(Skip.MALFORMED, number, line)
        return Lines(list(ids), list(ids.values()))


def _last_heading_line(sample: Lines) -> int:
    """A key column's usual title is a header, as are words above nothing but numbers or paths."""
    texts = [_unwrapped(line) for line in sample.texts]
    for alike in (str.isdigit, PATH_OR_URL.match):
        start = next((place for place, text in enumerate(texts) if alike(text)), len(texts))
        rest = [text for text in texts[start:] if text and could_be_id(text) and text[0] != "#"]
        if 0 < start <= min(_MOST_HEADING_LINES, len(rest) - 1) and all(map(alike, rest)):
            return sample.numbers[start - 1]
    first = next((p for p, t in enumerate(texts) if could_be_id(t) or names_key(t)), 0)
    is_title = names_key(texts[first]) and texts.count(texts[first]) == 1
    return sample.numbers[first] if is_title and "/" not in texts[first] else 0
