"""Reads a trace in any supported format, from any number of files.

files → bytes → lines → out of their wrappers → fields → kept requests → time order
"""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from flashemu.parsing.errors import InputError
from loadgen.traces.files import TracePath, archive_members, find_files, log_name
from loadgen.traces.formats.oracle_general import is_oracle_general, read_oracle_general
from loadgen.traces.formats.registry import SAMPLE_LINES, choose_parser, find_wrappers
from loadgen.traces.options import TraceFormat, TraceOptions
from loadgen.traces.pipeline.assemble import Assembler, TraceFile
from loadgen.traces.pipeline.filter import RequestFilter, Requests
from loadgen.traces.report import ReadReport, quoted
from loadgen.traces.text.dates import Dates
from loadgen.traces.text.lines import Lines, joined, read_lines, without_truncated_line
from loadgen.traces.text.source import STANDARD_INPUT, Source, read_file

_MOST_NESTED_ARCHIVES = 3


def read_trace(
    path: Path | str | Iterable[Path | str],
    options: TraceOptions | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> TraceFile:
    """Read files, globs, folders and archives as one trace; `-` is standard input.

    `on_progress` is told the share that has been read. Raises `InputError` if the input is unfit.
    """
    given = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not given:
        raise InputError("no trace was named")
    files = find_files(given)
    source = _name(given[0]) if len(given) == 1 else f"{_name(files[-1].path)} and others"
    # Almost any text reads as a list of ids, so in a folder such a file counts only if it has no
    # log for a neighbour.
    reader = _Reader(source, options or TraceOptions(), on_progress, only_logs=True)
    reader.read(files)
    if reader.met_lesser_trace and not reader.assembler.count:
        reader = _Reader(source, options or TraceOptions(), on_progress, only_logs=False)
        reader.read(files)
    return reader.finish()


def _name(path: Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)


class _FileError(InputError):
    """Its message already names the file."""


class _Reader:
    def __init__(
        self,
        source: str,
        options: TraceOptions,
        on_progress: Callable[[float], None] | None,
        *,
        only_logs: bool,
    ) -> None:
        self._options = options
        self._on_progress = on_progress or (lambda _: None)
        self._only_logs = only_logs
        self._report = ReadReport(source)
        self._parts: list[ReadReport] = []
        self._passed_over: list[str] = []
        self._heads: dict[int, str] = {}
        self._dates = Dates(options.date_order)
        self._unused_options: list[str | None] = []
        self._several = False
        self._first_with_requests: ReadReport | None = None
        self._bytes_done = self._bytes_in_all = 0
        self.assembler = Assembler()
        self.met_lesser_trace = False

    def read(self, files: Sequence[TracePath]) -> None:
        self._several = len(files) > 1
        self._bytes_in_all = sum(path.stat().st_size for path, _ in files if os.path.isfile(path))
        for path, named in files:
            with closing(read_file(path)) as chunks:
                self._read_any(_name(path), self._counted(chunks), path, named=named)

    def finish(self) -> TraceFile:
        report = self._report
        if self._passed_over and not self.assembler.count:
            raise InputError("\n".join(self._passed_over[:5]))
        report.gather(self._parts, self._passed_over)
        try:
            if not self._parts:
                raise InputError("it holds no file that is not empty")
            if self._unused_options and all(self._unused_options):
                raise InputError(self._unused_options[0])
            trace = self.assembler.finish(self._options.most_requests, report)
        except InputError as error:
            raise InputError(f"{report.source}: {error}") from None
        names = sorted({log_name(part.source) for part in self._parts if part.requests})
        services = sorted({each for part in self._parts if part.requests for each in part.services})
        if not report.hosts and trace.names[0].startswith("/"):
            advice = "if they are the logs of different sites, give one site's at a time"
            if len(names) > 1:
                report.warn(f"the files record no host, so they are read as one site; {advice}")
            elif len(services) > 1:
                report.warn(
                    f"both {quoted(services[0])} and {quoted(services[1])} log requests, and those "
                    f"kept record no host, so they are read as one site; {advice}"
                )
        return trace

    def _counted(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._bytes_done += len(chunk)
            if self._bytes_in_all:
                self._on_progress(min(1.0, self._bytes_done / self._bytes_in_all))
            yield chunk

    def _read_any(
        self, name: str, chunks: Iterator[bytes], path: Path | None, *, named: bool, depth: int = 0
    ) -> None:
        count_before = self.assembler.count
        try:
            source = Source(chunks)
            members = archive_members(source, path)
            if members is None:
                self._read_file(source, ReadReport(name), named=named)
                return
            if depth == _MOST_NESTED_ARCHIVES:
                raise InputError("its archives are nested too deeply")
            for member, data in members:
                self._read_any(f"{name}/{member}", data, None, named=False, depth=depth + 1)
        except _FileError:
            raise
        except InputError as error:
            if named or self.assembler.count > count_before:
                raise _FileError(f"{name}: {error}") from None
            self._passed_over.append(f"{name}: {error}")

    def _read_file(self, source: Source, report: ReadReport, *, named: bool) -> None:
        if not source.head:
            if source.truncated:
                raise InputError("its compressed data is cut short")
            if named and not self._several:
                raise InputError("it is empty")
            return  # as a log is just after its rotation
        detects = self._options.format is None and self._options.template is None
        is_binary = detects and is_oracle_general(source.head)
        if is_binary or self._options.format is TraceFormat.ORACLE_GENERAL:
            batches = _binary_requests(source, self._options, report)
        else:
            batches = self._text_requests(source, report)
        if first := next((batch for batch in batches if len(batch.lines)), None):
            self._require_like_the_others(report, named=named)
            self.assembler.add(itertools.chain([first], batches), report)
        report.require_readable()
        if source.truncated:
            report.remark(f"the compressed data is cut short at {report.unit} {report.lines}")
        twin = self._heads.setdefault(hash(source.head), report.source)
        if twin != report.source and report.requests:
            report.warn(f"it begins as {twin} does; if it is a copy, its requests count twice")
        self._parts.append(report)
        self.assembler.lines_before += report.lines

    def _require_like_the_others(self, report: ReadReport, *, named: bool) -> None:
        if self._only_logs and not named and not (report.has_times and report.has_sizes):
            self.met_lesser_trace = True
            raise InputError(f"read as {report.format}, it has no times or no sizes")
        first = self._first_with_requests = self._first_with_requests or report
        for what, here, there in (
            ("times", report.has_times, first.has_times),
            ("sizes", report.has_sizes, first.has_sizes),
        ):
            if here != there:
                raise InputError(
                    f"it has {'' if here else 'no '}{what}, unlike {first.source}, "
                    "so the two cannot be one trace"
                )

    def _text_requests(self, source: Source, report: ReadReport) -> Iterator[Requests]:
        options = self._options
        sample, batches = _sampled(read_lines(source, options.encoding, report), report)
        for wrapper in find_wrappers(sample, options):
            report.wrappers.append(wrapper.description)
            sample, batches = _sampled(wrapper.unwrapped(batches, report), report)
        parser = choose_parser(sample, options, report)
        report.format = " inside ".join([parser.description, *reversed(report.wrappers)])

        request_filter = RequestFilter(options, report, self._dates, self.assembler.count)
        count = 0
        for fields in parser.fields(without_truncated_line(batches, parser.shape, report)):
            try:
                requests = request_filter.keep(fields)
            except InputError as error:
                # It is a log, and needs a flag: passing it over would lose its requests.
                raise _FileError(f"{report.source}: {error}") from None
            if requests:
                yield requests
                count += len(requests.lines)
            in_file_order = not report.has_times and not options.keep_statuses
            if in_file_order and options.most_requests and count >= options.most_requests:
                break
        if count:
            self._unused_options.append(request_filter.unused_option())


def _sampled(batches: Iterator[Lines], report: ReadReport) -> tuple[Lines, Iterator[Lines]]:
    """The first lines, and all the batches again."""
    head: list[Lines] = []
    while sum(len(lines.texts) for lines in head) < SAMPLE_LINES and (lines := next(batches, None)):
        head.append(lines)
    sample = joined(head).part(0, SAMPLE_LINES)
    if not sample.texts:
        raise report.refusal("it has no line that can be read")
    # The first batch settles how times and numbers are spelled, so it is made a large one.
    first = joined([lines for lines in head if lines.ended])
    return sample, itertools.chain([first], (lines for lines in head if not lines.ended), batches)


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
