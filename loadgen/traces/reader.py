"""Reads a trace in any supported format.

bytes (source) → lines → fields (a parser) → kept requests (filter) → time order (assemble)
"""

import itertools
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from flashemu.parsing.errors import InputError
from loadgen.traces.formats.oracle_general import is_oracle_general, read_oracle_general
from loadgen.traces.formats.registry import SAMPLE_LINES, choose_parser
from loadgen.traces.options import TraceFormat, TraceOptions
from loadgen.traces.pipeline.assemble import TraceFile, assemble
from loadgen.traces.pipeline.filter import RequestFilter, Requests
from loadgen.traces.report import ReadReport
from loadgen.traces.text.lines import Lines, joined, read_lines, without_truncated_line
from loadgen.traces.text.source import STANDARD_INPUT, Source, read_file


def read_trace(path: Path | str, options: TraceOptions | None = None) -> TraceFile:
    """Read the file once, to its end; `-` is standard input. Raises `InputError` if it is unfit."""
    path, options = Path(path), options or TraceOptions()
    report = ReadReport("standard input" if path == STANDARD_INPUT else str(path))
    try:
        with closing(read_file(path)) as chunks:
            return assemble(
                _requests(Source(chunks), options, report), options.most_requests, report
            )
    except InputError as error:
        raise InputError(f"{report.source}: {error}") from None


def _requests(source: Source, options: TraceOptions, report: ReadReport) -> Iterator[Requests]:
    if not source.head:
        raise InputError("its compressed data is cut short" if source.truncated else "it is empty")
    is_binary = options.format is None and is_oracle_general(source.head)
    if is_binary or options.format is TraceFormat.ORACLE_GENERAL:
        yield from _binary_requests(source, options, report)
    else:
        yield from _text_requests(source, options, report)
    if source.truncated:
        report.remark(f"the compressed data is cut short at {report.unit} {report.lines}")


def _binary_requests(
    source: Source, options: TraceOptions, report: ReadReport
) -> Iterator[Requests]:
    for flag, given in (
        ("--columns", options.columns),
        ("--encoding", options.encoding),
        ("--time-unit", options.time_unit),
        ("--date-order", options.date_order),
        ("--keep-status", options.keep_statuses),
        ("--drop-query", options.drop_query),
    ):
        if given:
            raise InputError(f"{flag} does not apply to the oracleGeneral format")
    count = 0
    for requests in read_oracle_general(source, report):
        yield requests
        count += len(requests.lines)
        # These files are in time order by construction, and run to billions of records.
        if options.most_requests and count >= options.most_requests:
            return


def _text_requests(source: Source, options: TraceOptions, report: ReadReport) -> Iterator[Requests]:
    batches = read_lines(source, options.encoding, report)
    head: list[Lines] = []
    while sum(len(lines.texts) for lines in head) < SAMPLE_LINES and (lines := next(batches, None)):
        head.append(lines)
    sample = joined(head).part(0, SAMPLE_LINES)
    if not sample.texts:
        raise report.refusal("it has no line that can be read")
    parser = choose_parser(sample, options, report)
    report.format = parser.description

    # The first batch settles how times and numbers are spelled, so it is made a large one.
    first = joined([lines for lines in head if lines.ended])
    batches = itertools.chain([first], (lines for lines in head if not lines.ended), batches)
    request_filter, count = RequestFilter(options, report), 0
    for fields in parser.fields(without_truncated_line(batches, parser.shape, report)):
        if requests := request_filter.keep(fields):
            yield requests
            count += len(requests.lines)
        in_file_order = not request_filter.has_times and not options.keep_statuses
        if in_file_order and options.most_requests and count >= options.most_requests:
            break
    if count:
        request_filter.require_options_used()
