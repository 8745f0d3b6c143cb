"""The table of text formats, and the choice among them from a trace's first lines."""

from collections.abc import Callable
from dataclasses import dataclass

from flashemu.parsing.errors import InputError
from loadgen.traces.formats.access_logs import CombinedLog, SquidLog
from loadgen.traces.formats.ids import IdList
from loadgen.traces.formats.jsonl import JsonLines, read_object
from loadgen.traces.formats.table_detection import table_or_ids, time_id_size
from loadgen.traces.formats.tables import W3C_HEADER, W3cLog
from loadgen.traces.options import TraceFormat, TraceOptions
from loadgen.traces.report import ReadReport
from loadgen.traces.text.fields import Parser
from loadgen.traces.text.lines import Lines

SAMPLE_LINES = 2000
# Hardly any other text looks like a line of a log format, so a few such lines settle it.
_LEAST_MATCHING_SHARE = 0.05


@dataclass(frozen=True)
class TextFormat:
    parser: Callable[[Lines, TraceOptions, ReadReport], Parser]
    matches: Callable[[str], object] | None = None
    """True of a line in this format. None if one line cannot show it."""
    has_columns: bool = False
    """Whether `--columns` applies."""


def _w3c(sample: Lines, options: TraceOptions, report: ReadReport) -> Parser:
    if not any(map(W3C_HEADER.match, sample.texts)):
        raise InputError("it has no #Fields: line, which a W3C log needs")
    return W3cLog(options.columns, report)


FORMATS = {
    TraceFormat.JSONL: TextFormat(
        lambda sample, options, report: JsonLines(sample, options.columns, report),
        matches=lambda line: read_object(line) is not None,
        has_columns=True,
    ),
    TraceFormat.COMBINED: TextFormat(lambda _, __, report: CombinedLog(report), CombinedLog.row),
    TraceFormat.SQUID: TextFormat(lambda _, __, report: SquidLog(report), SquidLog.row),
    TraceFormat.W3C: TextFormat(_w3c, has_columns=True),
    TraceFormat.CSV: TextFormat(
        lambda sample, options, report: table_or_ids(sample, options.columns, report),
        has_columns=True,
    ),
    TraceFormat.TIME_ID_SIZE: TextFormat(lambda sample, _, report: time_id_size(sample, report)),
    TraceFormat.IDS: TextFormat(lambda sample, _, report: IdList(sample, report, any_text=True)),
}
"""Of two formats that match as many lines, the earlier is chosen."""


def choose_parser(sample: Lines, options: TraceOptions, report: ReadReport) -> Parser:
    name = options.format or _detect(sample, bool(options.columns))
    if options.columns and not FORMATS[name].has_columns:
        raise InputError(f"--columns does not apply to --format {name}")
    return FORMATS[name].parser(sample, options, report)


def _detect(sample: Lines, needs_columns: bool) -> TraceFormat:
    if any(map(W3C_HEADER.match, sample.texts)):
        return TraceFormat.W3C
    counts = {
        name: sum(map(bool, map(each.matches, sample.texts)))
        for name, each in FORMATS.items()
        if each.matches and (each.has_columns or not needs_columns)
    }
    best = max(counts, key=counts.__getitem__)
    if counts[best] >= _LEAST_MATCHING_SHARE * len(sample.texts):
        return best
    first = sample.texts[0].strip()
    if first in ("[", "{") or first.startswith(("[{", '{"')):
        raise InputError("it is JSON, but not one object a line; `jq -c '.[]'` converts an array")
    return TraceFormat.CSV
