"""`darecache advise`."""

import math
import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from darecache.flags.cache import DAMAGE_HELP, POLICY_SECTION, CacheFlags, WriteBudgetFlag
from darecache.flags.groups import parsed
from darecache.flags.reader import ReaderFlags, refuse_to_overwrite
from darecache.flags.reporting import OriginFlag, ReportFlag, require_writable_report
from darecache.help import HelpPage
from darecache.output import JsonFlag, print_json, print_table, printable
from darecache.progress import progress
from flashemu.damage import NAMED_CURVES
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_size
from policies.settings import PolicySettings

if TYPE_CHECKING:
    from darecache.advice.summary import Summary

_USUAL_OBJECT_BYTES = 4096

HELP = HelpPage(
    example="/var/log/nginx/access.log*",
    first=("--capacity", "--write-budget", "--origin", "--report"),
)


def _option(metavar: str, help_text: str) -> object:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=POLICY_SECTION)


def advise(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            help="Access logs: files, globs, folders, archives, or - for standard input.",
        ),
    ],
    reader: ReaderFlags,
    capacity: Annotated[
        str | None,
        _option(
            "SIZE", "The cache's size, if it is already decided. Without this, a size is advised."
        ),
    ] = None,
    write_budget: WriteBudgetFlag = None,
    damage: Annotated[str | None, _option("CURVE", f"{DAMAGE_HELP} [default: flat]")] = None,
    object_size: Annotated[
        str | None,
        _option(
            "SIZE",
            "The size to assume for each object if the log has no sizes. Without this, it is 4KiB.",
        ),
    ] = None,
    origin: OriginFlag = "http://127.0.0.1:8000",
    report: ReportFlag = Path("darecache-advice.html"),
    json: JsonFlag = False,
) -> None:
    """Read a site's access logs, and advise on a cache's size and settings.

    It says whether wear would be a problem and what stops responses from being cached, and ends
    with a `serve` command to run.
    """
    from darecache.advice.findings import IGNORE_EVERY_QUERY, find_obstacles
    from darecache.advice.study import Study
    from darecache.advice.summary import Summary
    from flashemu.settings import NandSettings
    from flashemu.slicing import DEFAULT_SLICE_BYTES
    from loadgen.simulation.sampling import Sampler
    from loadgen.workloads.base import RescaledWorkload

    cache = CacheFlags(capacity=capacity, write_budget=write_budget, damage=damage)
    asked = cache.settings(PolicySettings(curve=NAMED_CURVES["flat"]))
    if capacity:
        NandSettings(capacity_bytes=asked.capacity_bytes).resolved()
    object_bytes = parsed("--object-size", parse_size, object_size)
    if object_bytes == 0:
        raise InputError("--object-size must be at least 1 byte")
    _require_origin(origin)
    require_writable_report(report)
    refuse_to_overwrite("--report", report, logs)

    trace = reader.read(logs)
    reading = trace.report
    if reading.has_sizes and object_bytes:
        raise InputError(f"--object-size does not apply to {reading.source}, which has sizes")
    if not reading.span_s:
        raise InputError(f"{reading.source} spans no time, so it cannot show a day's writes")
    sizes = (
        trace.sizes
        if reading.has_sizes
        else [object_bytes or _USUAL_OBJECT_BYTES] * reading.objects
    )
    with progress("Simulating") as on_progress:
        whole = Sampler(RescaledWorkload(trace, sizes), DEFAULT_SLICE_BYTES)
        study = Study(whole, reading.span_s, asked.curve, cache.budget())
        fixed_bytes = int(asked.capacity_bytes) if math.isfinite(asked.capacity_bytes) else None
        advice = study.advise(fixed_bytes, on_progress)

    # Only a file can hold the rule that makes the cache see URLs as they were read.
    config = report.with_suffix(".rules.toml") if reader.drop_query else None
    summary = Summary(
        advice=advice,
        findings=find_obstacles(trace.names, whole, reading),
        report=reading,
        requested_bytes=whole.requested_bytes,
        origin=origin,
        write_budget=write_budget,
        keeps_partial=bool(reader.keep_status),
        config=config,
    )
    from darecache.advice.page import save_report

    save_report(summary, report)
    if config:
        config.write_text(IGNORE_EVERY_QUERY + "\n")
    if json:
        print_json(summary.as_json() | {"report": str(report), "trace": reading.summary()})
    else:
        _print(summary, report)


def _require_origin(origin: str) -> None:
    from pydantic import ValidationError

    from proxy.service.settings import ServiceSettings

    try:
        ServiceSettings.model_validate({"origin": [origin]})
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"--origin: {cause}") from None


def _print(summary: "Summary", report: Path) -> None:
    from darecache.advice.summary import HEADERS, TABLE_NOTE

    width = min(shutil.get_terminal_size((100, 24)).columns, 100)

    def say(text: str, mark: str = "") -> None:
        lines = textwrap.wrap(
            printable(text),
            width,
            initial_indent=mark,
            subsequent_indent=" " * len(mark),
            break_long_words=False,
            break_on_hyphens=False,
        )
        print("\n".join(lines))

    for paragraph in summary.opening():
        say(paragraph)
    print("\nHow large")
    say(summary.size())
    print_table(summary.rows(), HEADERS)
    say(TABLE_NOTE)
    if summary.findings:
        print("\nWhat defeats caching")
    for finding in summary.findings:
        say(finding.text, "- ")
        if finding.rule:
            print(f"\n{textwrap.indent(finding.rule, '    ')}\n")
    if note := summary.rules_note():
        say(note)
    print("\nWhat the log cannot tell")
    for limit in summary.limits():
        say(limit, "- ")
    print(printable(f"\nThe plots are in {report}. To run it, with your own site after --origin:"))
    print(printable(f"\n  {summary.command}"))
