"""Finds a table's delimiter, header and columns, and refuses where they are in doubt."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from flashemu.parsing.cells import BLANKS, DELIMITERS, split
from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import is_number, read_number
from loadgen.traces.formats.ids import IdList, could_be_id
from loadgen.traces.formats.tables import Table, sample_columns
from loadgen.traces.options import Role, TraceFormat
from loadgen.traces.report import ReadReport, quoted
from loadgen.traces.text.columns import Columns, header_score, holds_data, is_timestamp, mostly
from loadgen.traces.text.dates import is_date, is_time_of_day
from loadgen.traces.text.fields import Layout, Parser
from loadgen.traces.text.lines import Lines
from loadgen.traces.text.sizes import SizeReader

_MOST_TITLE_LINES = 40
_TIME_ID_SIZE = {Role.TIME: 0, Role.KEY: 1, Role.SIZE: 2}
_DESCRIPTIONS = {"\t": "TSV", BLANKS: "a table"}
_MAP_COLUMNS = "name them by title or position, as in --columns time=1,key=2,size=3"


def time_id_size(sample: Lines, report: ReadReport) -> Table:
    tables = [_three_columns(sample, each, report) for each in _delimiters(sample)]
    return next(filter(None, tables), _as_time_id_size(BLANKS, 3, report))


def _data(sample: Lines) -> list[str]:
    return [text for text in sample.texts if not text.startswith("#") and text.strip(",;\t ")]


def _widths(sample: Lines, delimiter: str) -> list[int]:
    return [len(split(text, delimiter)) for text in _data(sample)]


def _delimiters(sample: Lines, least_share: float = 0.5) -> list[str]:
    """Those that split more than a share of the lines."""
    widths = {delimiter: _widths(sample, delimiter) for delimiter in DELIMITERS}
    return [d for d, each in widths.items() if sum(w > 1 for w in each) > least_share * len(each)]


def table_or_ids(sample: Lines, mapping: Mapping[Role, str], report: ReadReport) -> Parser:
    delimiters = _delimiters(sample)
    headers = [
        (header_score(_titles(text, delimiter), mapping), -order, -place)
        for order, delimiter in enumerate(delimiters)
        for place, text in enumerate(sample.texts[:_MOST_TITLE_LINES])
        if len(_titles(text, delimiter)) > 1
    ]
    # Spaces also split titles such as `Size in bytes`, so any other delimiter comes first.
    delimited = [each for each in headers if each[0] and delimiters[-each[1]] != BLANKS]
    score, order, place = max(delimited or headers, default=(0, 0, 0))
    if score and _is_header(sample, -place, delimiters[-order], score):
        return _titled_table(sample, -place, delimiters[-order], mapping, report)
    if mapping:
        return _table_by_position(sample, delimiters, mapping, report)
    for delimiter in delimiters:
        if table := _three_columns(sample, delimiter, report):
            _require_time_first(sample, table)
            return table
    data = _data(sample)
    if not data:
        raise InputError("it holds nothing but comments and empty rows")
    example = data[min(1, len(data) - 1)]
    where = f"line {sample.numbers[sample.texts.index(example)]}, {quoted(example)},"
    if _delimiters(sample, least_share=0.8):
        raise InputError(
            f"{where} is in no known format. If it is an access log, give its nginx log_format "
            f"or Apache LogFormat string to --format. If the file has columns, {_MAP_COLUMNS}; "
            "if each line is one id, give --format ids"
        )
    if not mostly(could_be_id, data):
        raise InputError(f"{where} is in no known format; --format takes {', '.join(TraceFormat)}")
    return IdList(sample, report, any_text=False)


def _titles(line: str, delimiter: str) -> list[str]:
    return split(line.removeprefix("#"), delimiter)


def _is_header(sample: Lines, place: int, delimiter: str, score: int) -> bool:
    """A title such as `Request log` holds a known word too, but does not fit the rows below it."""
    titles = _titles(sample.texts[place], delimiter)
    if delimiter != BLANKS or 2 * score > len(titles):
        return True
    return len(titles) > 3 and len(titles) in _widths(sample.part(place + 1), delimiter)[:5]


def _titled_table(
    sample: Lines, place: int, delimiter: str, mapping: Mapping[Role, str], report: ReadReport
) -> Table:
    titles = _titles(sample.texts[place], delimiter)
    # A column with no title, such as a row index, still counts towards the width.
    width = max(len(titles), sample.texts[place].count(delimiter) * (delimiter != BLANKS) + 1)
    samples = sample_columns(sample.texts[place + 1 :], delimiter, len(titles))
    try:
        columns = Columns(titles, samples, mapping)
    except InputError as error:
        raise InputError(f"line {sample.numbers[place]}: {error}") from None
    layout = columns.layout(report, delimiter == ",")
    description, line = _DESCRIPTIONS.get(delimiter, "CSV"), sample.numbers[place]
    return Table(description, delimiter, width, columns.places, layout, report, titles, line)


def _table_by_position(
    sample: Lines, delimiters: Sequence[str], mapping: Mapping[Role, str], report: ReadReport
) -> Table:
    needed = max((int(p) for p in mapping.values() if p.isascii() and p.isdigit()), default=1)
    usual = {d: Counter(_widths(sample, d)).most_common(1)[0] for d in delimiters}
    delimiter = max(usual, key=lambda d: (usual[d][0] >= needed, usual[d][1]), default="\t")
    if (place := _unknown_header(sample, delimiter)) is not None:
        return _titled_table(sample, place, delimiter, mapping, report)
    # Spaces in a free-text column make rows ragged; a delimiter in one would shift the columns.
    widths = _widths(sample, delimiter) or [1]
    width = max(widths) if delimiter == BLANKS else Counter(widths).most_common(1)[0][0]
    titles = [str(position) for position in range(1, width + 1)]
    columns = Columns(titles, sample_columns(sample.texts, delimiter, width), mapping)
    layout = columns.layout(report, delimiter == ",")
    return Table(
        _DESCRIPTIONS.get(delimiter, "CSV"), delimiter, width, columns.places, layout, report
    )


def _unknown_header(sample: Lines, delimiter: str) -> int | None:
    """The place of a line of words that stands just above the data, and is as wide."""
    rows = [split(text, delimiter) for text in sample.texts[:_MOST_TITLE_LINES]]
    start = next((p for p, row in enumerate(rows) if len(row) > 1 and holds_data(row)), 0)
    if start and len(rows[start - 1]) == len(rows[start]) and sample.texts[start - 1][0] != "#":
        return start - 1
    return None


def _as_time_id_size(delimiter: str, width: int, report: ReadReport) -> Table:
    layout = Layout(comma_separated=delimiter == ",")
    return Table("time id size", delimiter, width, _TIME_ID_SIZE, layout, report)


def _three_columns(sample: Lines, delimiter: str, report: ReadReport) -> Table | None:
    """`time id size`, perhaps with further columns, if most lines fit that."""
    usual_width = Counter(_widths(sample, delimiter)).most_common(1)[0][0]
    for width in (3, usual_width) if usual_width > 3 else (3,):
        table = _as_time_id_size(delimiter, width, report)
        rows = {n: table.row(text, split(text, delimiter)) for n, text in sample.pairs()}
        fitting = [n for n, row in rows.items() if isinstance(row, list) and _is_request(row)]
        if 2 * len(fitting) >= len(_data(sample)) and fitting:
            titles = itertools.takewhile(
                lambda pair: not holds_data(split(pair[1], delimiter)), sample.pairs()
            )
            return replace(table, header_line=max(dict(titles), default=0))
    return None


def _is_request(row: Sequence[str]) -> bool:
    time, key, size = row[:3]
    is_time = is_number(time) or is_date(time) or is_time_of_day(time)
    return (
        is_time
        and not is_time_of_day(key)
        and (size.isdigit() or SizeReader().read([size])[0] >= 0)
    )


def _require_time_first(sample: Lines, table: Table) -> None:
    """Nothing but their order says what bare columns are, so look for signs of another order."""
    texts = [text for number, text in sample.pairs() if number > table.header_line]
    columns = sample_columns(texts, table.delimiter, table.width)
    place = _unknown_header(sample, table.delimiter)
    if place is not None and table.delimiter != BLANKS:
        raise InputError(
            f"line {sample.numbers[place]}: no column in {quoted(sample.texts[place])} "
            f"has a known title; {_MAP_COLUMNS}"
        )
    in_order = [_is_in_order(column) for column in columns]
    first_is_time = in_order[0] or len(set(columns[0])) == 1 or mostly(is_timestamp, columns[0])
    rival = len(texts) >= 10 and any(in_order[1:])
    if not first_is_time and (rival or table.width > 3):
        raise InputError(
            f"it has no header, and column 1 does not rise as times do; {_MAP_COLUMNS}"
        )
    if table.width > 3:
        if table.delimiter != BLANKS or not all(mostly(is_number, each) for each in columns[1:]):
            raise InputError(f"it has {table.width} columns and no header; {_MAP_COLUMNS}")
        table.report.remark("the columns after the third are ignored (see --columns)")


def _is_in_order(column: Sequence[str]) -> bool:
    numbers = [read_number(text.replace(",", ".")) for text in column]
    rises = sum(a < b for a, b in itertools.pairwise(numbers))
    falls = sum(a > b for a, b in itertools.pairwise(numbers))
    return rises > 4 * falls or falls > 4 * rises
