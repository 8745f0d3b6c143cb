"""The flags that say how to read a log or a trace. One that is not given is None."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from darecache.flags.groups import parsed
from darecache.help import READING
from darecache.output import note
from darecache.progress import progress
from flashemu.parsing.errors import InputError
from loadgen.traces.formats.templates import compile_template
from loadgen.traces.options import (
    DateOrder,
    TimeUnit,
    TraceFormat,
    TraceOptions,
    parse_columns,
    parse_format,
    parse_statuses,
)

if TYPE_CHECKING:
    from loadgen.traces.pipeline.assemble import TraceFile


def _reader_option(metavar: str | None, help_text: str, *name: str) -> Any:
    return typer.Option(*name, metavar=metavar, help=help_text, rich_help_panel=READING)


@dataclass(frozen=True)
class ReaderFlags:
    format: Annotated[
        str | None,
        _reader_option(
            "FORMAT",
            f"The format, if it is not detected: {', '.join(TraceFormat)}, or an nginx "
            "log_format or Apache LogFormat string.",
            "--format",
            "--log-format",
        ),
    ] = None
    columns: Annotated[
        str | None,
        _reader_option(
            "LIST", "Which columns to read, by title or position, such as time=ts,key=url,size=3."
        ),
    ] = None
    encoding: Annotated[
        str | None,
        _reader_option(
            "NAME", "The text encoding. Without this, Unicode is tried first and then Windows-1252."
        ),
    ] = None
    time_unit: Annotated[
        TimeUnit | None,
        _reader_option(
            "UNIT", f"The unit of numeric times, if it is not detected: {', '.join(TimeUnit)}."
        ),
    ] = None
    date_order: Annotated[
        DateOrder | None,
        _reader_option(
            "ORDER",
            "The order of day, month and year in a date such as 01/02/2024: "
            f"{', '.join(DateOrder)}.",
        ),
    ] = None
    keep_status: Annotated[
        str | None,
        _reader_option(
            "LIST", "Also count responses with status 304 or 206, where the object's size is known."
        ),
    ] = None
    drop_query: Annotated[
        bool,
        _reader_option(
            None, "Treat URLs that differ only in their query as one object.", "--drop-query"
        ),
    ] = False

    def read(self, paths: Sequence[Path], most_requests: int | None = None) -> "TraceFile":
        """How the files were read is also told on standard error."""
        from loadgen.traces.reader import read_trace

        template = self.format if self.format and {"$", "%"} & set(self.format) else None
        parsed("--format", compile_template, template)
        options = TraceOptions(
            format=None if template else parsed("--format", parse_format, self.format),
            template=template,
            columns=parsed("--columns", parse_columns, self.columns) or {},
            encoding=self.encoding,
            time_unit=self.time_unit,
            date_order=self.date_order,
            keep_statuses=parsed("--keep-status", parse_statuses, self.keep_status) or frozenset(),
            drop_query=self.drop_query,
            most_requests=most_requests,
        )
        with progress("Reading") as on_progress:
            trace = read_trace(paths, options, on_progress)
        note("\n".join(trace.report.notes()))
        return trace


def refuse_to_overwrite(flag: str, output: Path | None, traces: Sequence[Path]) -> None:
    """In a folder or under a glob, an HTML file may be overwritten: it is an earlier report."""
    from loadgen.traces.files import find_files

    if output and os.path.exists(output):
        for path, named in find_files(traces):
            is_report = not named and path.suffix == ".html"
            if os.path.exists(path) and output.samefile(path) and not is_report:
                raise InputError(f"{flag} {output} would overwrite the trace")
