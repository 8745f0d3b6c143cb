"""`darecache compare`."""

import dataclasses
import math
import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from darecache.flags.cache import (
    SIMULATED_MISS_COST_HELP,
    CacheFlags,
    CapacityFlag,
    DamageFlag,
    LifetimeFlag,
    MemoryFlag,
    MissCostFlag,
    MissPriceFlag,
    MissTargetFlag,
    WriteBudgetFlag,
)
from darecache.flags.reporting import OriginFlag, ReportFlag, require_writable_report
from darecache.flags.workload import WorkloadFlags
from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json, print_table, printable, progress_bar
from flashemu.ideal import IdealDevice
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration
from loadgen.workloads.base import Trace
from policies.registry import ONLINE_POLICIES, POLICIES, Feature, names_with, supports
from policies.settings import MissCost, PolicySettings

_MANY_REQUESTS = 1_000_000

HELP = HelpPage(
    example="--trace access.log --damage nand",
    first=("--trace", "--capacity", "--damage", "--miss-target", "--policies", "--report"),
    texts={
        "--miss-target": "The miss ratio at which to compare the policies. Without this, "
        "--miss-price or --lifetime, it is the ratio that keeps 90% of LRU's "
        "hits.",
        "--miss-price": "Compare at the miss ratio that the first policy gets when it accepts "
        "this much damage to avoid one miss.",
        "--lifetime": "Compare at the miss ratio that the first policy gets when the device "
        "must last this long, such as 5y.",
        "--miss-cost": SIMULATED_MISS_COST_HELP,
    },
)


def compare(
    traffic: WorkloadFlags,
    policies: Annotated[
        str | None,
        typer.Option(
            "--policies",
            "--policy",
            metavar="LIST",
            help="The policies, separated by commas. The report is about the first. "
            f"Without this, they are {', '.join(ONLINE_POLICIES)}.",
        ),
    ] = None,
    capacity: CapacityFlag = None,
    memory: MemoryFlag = None,
    write_budget: WriteBudgetFlag = None,
    damage: DamageFlag = None,
    miss_target: MissTargetFlag = None,
    miss_price: MissPriceFlag = None,
    lifetime: LifetimeFlag = None,
    miss_cost: MissCostFlag = None,
    report: ReportFlag = Path("darecache-report.html"),
    origin: OriginFlag = "http://127.0.0.1:8000",
    json: JsonFlag = False,
) -> None:
    """Compare the wear of several policies at the same miss ratio.

    This is a study that gives up hits to save wear. To choose a size and settings for a real site,
    use `darecache advise`.
    """
    names = list(ONLINE_POLICIES) if policies is None else _policy_names(policies)
    cache = CacheFlags(
        write_budget=write_budget,
        capacity=capacity,
        memory=memory,
        damage=damage,
        miss_target=miss_target,
        miss_price=miss_price,
        lifetime=lifetime,
        miss_cost=miss_cost,
    )
    asked = cache.settings(PolicySettings(seed=traffic.seed))
    if budget := cache.budget():
        if math.isinf(asked.capacity_bytes) or traffic.unit_size:
            raise InputError("--write-budget needs a --capacity in bytes")
        drive = IdealDevice(asked.curve, asked.capacity_bytes, budget)
        asked = dataclasses.replace(asked, device_bytes=drive.endurance_bytes)
    if (miss_price or lifetime) and not supports(names[0], Feature.OBJECTIVE):
        flag = "--miss-price" if miss_price else "--lifetime"
        able = " or ".join(names_with(Feature.OBJECTIVE))
        raise InputError(f"{flag} needs {able} first among --policies")
    if asked.memory_bytes and (offline := [n for n in names if n not in ONLINE_POLICIES]):
        raise InputError(f"--memory does not apply to {offline[0]}, which is worked out offline")
    if miss_cost is MissCost.DELAY:
        raise InputError("--miss-cost delay does not apply: a workload has no fetch times")
    traffic.protect_trace("--report", report)
    require_writable_report(report)

    workload, reading = traffic.workload_and_report()

    from darecache.comparison.page import save_report
    from darecache.comparison.study import compare_policies
    from darecache.comparison.summary import FOR_OPERATORS, HEADERS, TERMINAL_COLUMNS, Summary

    trace = Trace.of(workload)
    if len(trace.keys) > _MANY_REQUESTS:
        note("This takes about 50 simulations; --requests or --policies makes it quicker.")
    with progress_bar() as bar:
        task = bar.add_task("Comparing", total=1.0)
        found = compare_policies(trace, asked, names, lambda done: bar.update(task, completed=done))

    summary = Summary(found, origin, write_budget)
    span = format_duration(found.span_s)
    generated = f"{found.requests:,} requests for {found.objects:,} objects over {span}"
    source = Path(reading.source).name if reading else "generated traffic"
    save_report(summary, source, reading.notes() if reading else [generated], report)
    if json:
        trace_summary = {"trace": reading.summary()} if reading else {}
        print_json(summary.as_json() | {"report": str(report)} | trace_summary)
        return
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    print(textwrap.fill(summary.headline(), width))
    print_table([row[:TERMINAL_COLUMNS] for row in summary.rows()], HEADERS[:TERMINAL_COLUMNS])
    for explanation in summary.explanations():
        print(textwrap.fill(explanation, width, break_on_hyphens=False))
    print(printable(f"\n{summary.recommendation()}\n\n  {summary.command}\n\nReport: {report}"))
    print(textwrap.fill(FOR_OPERATORS, width))


def _policy_names(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    for name in names:
        if name not in POLICIES:
            raise InputError(f"--policies: {name!r} is unknown; use {', '.join(POLICIES)}")
    return names
