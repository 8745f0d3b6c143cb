"""The table of text formats, and the choice among them from a trace's first lines."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flashemu.parsing.errors import InputError
from loadgen.traces.formats import access_logs
from loadgen.traces.formats.access_logs import pattern_log, with_hosts_from_urls
from loadgen.traces.formats.combined import combined_log, combined_row
from loadgen.traces.formats.ids import IdList
from loadgen.traces.formats.jsonl import JsonLines, describes_requests, read_object
from loadgen.traces.formats.table_detection import table_or_ids, time_id_size
from loadgen.traces.formats.tables import W3C_HEADER, W3cLog
from loadgen.traces.formats.templates import LinePattern, compile_template
from loadgen.traces.formats.wrappers import WRAPPERS, Wrapper
from loadgen.traces.options import Role, TraceFormat, TraceOptions
from loadgen.traces.report import ReadReport
from loadgen.traces.text.fields import Parser
from loadgen.traces.text.lines import Lines

SAMPLE_LINES = 2000
# Hardly any other text looks like a line of a log format, so a few such lines settle it.
_LEAST_MATCHING_SHARE = 0.05
_MOST_WRAPPERS = 3


@dataclass(frozen=True)
class TextFormat:
    parser: Callable[[Lines, TraceOptions, ReadReport], Parser]
    matches: Callable[[str], object] | None = None
    """True of a line in this format. None if one line cannot show it."""
    columns: frozenset[Role] = frozenset()
    """The roles that `--columns` can give."""


def _by_pattern(
    description: str, patterns: Sequence[LinePattern], *, has_urls: bool = False
) -> TextFormat:
    def parser(sample: Lines, _: TraceOptions, report: ReadReport) -> Parser:
        log = pattern_log(description, patterns, sample, report)
        return with_hosts_from_urls(log, sample) if has_urls else log

    return TextFormat(parser, lambda line: any(each.regex.match(line) for each in patterns))


def _w3c(sample: Lines, options: TraceOptions, report: ReadReport) -> Parser:
    if not any(map(W3C_HEADER.match, sample.texts)):
        raise InputError("it has no #Fields: line, which a W3C log needs")
    return W3cLog(options.columns, report)


FORMATS = {
    TraceFormat.JSONL: TextFormat(
        lambda sample, options, report: JsonLines(sample, options.columns, report),
        lambda line: read_object(line) is not None,
        frozenset(Role),
    ),
    TraceFormat.S3: _by_pattern("an S3 access log", access_logs.S3),
    TraceFormat.ENVOY: _by_pattern("an Envoy log", access_logs.ENVOY),
    TraceFormat.AWS_LOAD_BALANCER: _by_pattern(
        "an AWS load balancer's log", access_logs.AWS_LOAD_BALANCER, has_urls=True
    ),
    TraceFormat.HAPROXY: _by_pattern("an HAProxy log", access_logs.HAPROXY, has_urls=True),
    TraceFormat.NGINX_PROXY_MANAGER: _by_pattern(
        "an Nginx Proxy Manager log", access_logs.NGINX_PROXY_MANAGER
    ),
    TraceFormat.COMBINED: TextFormat(
        lambda sample, options, report: combined_log(sample, options.columns, report),
        combined_row,
        frozenset({Role.HOST}),
    ),
    TraceFormat.SQUID: _by_pattern("a Squid log", access_logs.SQUID),
    TraceFormat.W3C: TextFormat(_w3c, columns=frozenset(Role)),
    TraceFormat.CSV: TextFormat(
        lambda sample, options, report: table_or_ids(sample, options.columns, report),
        columns=frozenset(Role),
    ),
    TraceFormat.TIME_ID_SIZE: TextFormat(lambda sample, _, report: time_id_size(sample, report)),
    TraceFormat.IDS: TextFormat(lambda sample, _, report: IdList(sample, report, any_text=True)),
}
"""A line that two formats match counts for the earlier."""


def choose_parser(sample: Lines, options: TraceOptions, report: ReadReport) -> Parser:
    if given := _given_format(options):
        if not options.columns.keys() <= given.columns:
            name = f"--format {options.format}" if options.format else "a format string"
            raise InputError(f"--columns does not apply to {name}")
        return given.parser(sample, options, report)
    return FORMATS[_detect(sample, options, report)].parser(sample, options, report)


def find_wrappers(sample: Lines, options: TraceOptions) -> list[Wrapper]:
    """From the outermost inwards."""
    return _peel(sample.texts, options, _MOST_WRAPPERS)[1]


def _given_format(options: TraceOptions) -> TextFormat | None:
    if options.template:
        return _by_pattern("the format given", [compile_template(options.template)])
    return FORMATS[options.format] if options.format else None


def _votes(texts: Sequence[str], options: TraceOptions) -> Counter[TraceFormat]:
    if any(map(W3C_HEADER.match, texts)):
        return Counter({TraceFormat.W3C: len(texts)})
    votes: Counter[TraceFormat] = Counter()
    for name, each in FORMATS.items():
        if each.matches and options.columns.keys() <= each.columns:
            others = [text for text in texts if not each.matches(text)]
            votes[name], texts = len(texts) - len(others), others
    return +votes


def _detect(sample: Lines, options: TraceOptions, report: ReadReport) -> TraceFormat:
    # A container's log also has whatever else it printed, and the server may start late in it.
    least = 1 if report.wrappers else _LEAST_MATCHING_SHARE * len(sample.texts)
    found = [name for name, count in _votes(sample.texts, options).most_common() if count >= least]
    if len(found) > 1 and found[0] is TraceFormat.JSONL and not describes_requests(sample.texts):
        return found[1]
    if found:
        return found[0]
    first = sample.texts[0].strip()
    if first in ("[", "{") or first.startswith(("[{", '{"')):
        raise InputError("it is JSON, but not one object a line; `jq -c '.[]'` converts an array")
    return TraceFormat.CSV


def _peel(texts: Sequence[str], options: TraceOptions, most: int) -> tuple[int, list[Wrapper]]:
    """The wrappers to take off, and how many lines are then in a known format."""
    given = _given_format(options)
    if given and given.matches:
        known = sum(map(bool, map(given.matches, texts)))
    else:
        known = _votes(texts, options).total()
    for wrapper in WRAPPERS if most else ():
        pieces = [piece.text for piece in map(wrapper.piece, texts) if piece]
        if 2 * len(pieces) < len(texts) and len(pieces) + 3 < len(texts):
            continue
        if not pieces or (wrapper.is_json and describes_requests(texts)):
            continue
        inside, inner_wrappers = _peel(pieces, options, most - 1)
        certain = 2 * sum(map(bool, map(wrapper.is_certain, texts))) > len(pieces)
        # The positions in --columns count from the start of the line as the user sees it.
        certain &= wrapper.is_json or not options.columns
        if (certain or inside) and (inside >= known or wrapper.is_json):
            return inside, [wrapper, *inner_wrappers]
    return known, []
