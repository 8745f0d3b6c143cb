"""`darecache load`."""

import math
import time
from typing import TYPE_CHECKING, Annotated

import typer

from darecache.flags.groups import parsed
from darecache.flags.workload import WorkloadFlags
from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json, print_table, progress_bar
from darecache.signals import stop_requests
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration, format_size, parse_duration

if TYPE_CHECKING:
    from loadgen.replay import Tally

_LONG_RUN_S = 600

HELP = HelpPage(
    example="http://127.0.0.1:8080 --rate 500 --duration 30s",
    first=("--trace", "--rate", "--speed", "--duration", "--requests", "--host"),
)


def load(
    url: Annotated[
        str,
        typer.Argument(metavar="URL", help="The cache's address, such as http://127.0.0.1:8080."),
    ],
    traffic: WorkloadFlags,
    speed: Annotated[float, typer.Option(metavar="N", help="Replay N times as fast.")] = 1.0,
    steady: Annotated[
        bool, typer.Option("--steady", help="Space the requests evenly, at their mean rate.")
    ] = False,
    duration: Annotated[
        str | None, typer.Option("--duration", metavar="DURATION", help="Stop after this long.")
    ] = None,
    loop: Annotated[
        bool, typer.Option("--loop", help="Start again when the traffic ends.")
    ] = False,
    connections: Annotated[
        int, typer.Option(metavar="N", help="The most connections to have open at once.")
    ] = 256,
    workers: Annotated[
        int, typer.Option(metavar="N", min=1, max=256, help="How many processes send requests.")
    ] = 1,
    timeout: Annotated[
        str,
        typer.Option(
            metavar="DURATION", help="Give up on a request after this long without an answer."
        ),
    ] = "30s",
    host: Annotated[
        str | None, typer.Option(metavar="NAME", help="Send this Host header with every request.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Send generated or logged traffic to any HTTP cache, and measure it.

    Each request is sent when it is due, whether or not earlier ones have been answered, so a slow
    cache shows up as latency.
    """
    from loadgen.replay import ReplayOptions
    from loadgen.replay.schedule import Schedule
    from loadgen.replay.workers import replay_with_workers

    duration_s = parsed("--duration", parse_duration, duration)
    options = ReplayOptions(
        url,
        speed=speed,
        steady=steady,
        duration_s=math.inf if duration_s is None else duration_s,
        loop=loop,
        connections=connections,
        timeout_s=parsed("--timeout", parse_duration, timeout),
        host=host,
    )
    if workers > connections:
        raise InputError(f"--workers {workers} needs at least as many --connections")
    schedule = Schedule(traffic.workload(), options)
    length_s = schedule.length_s
    if _LONG_RUN_S < length_s < options.duration_s:
        note(
            f"At {schedule.rate_per_s:.3g} requests a second this takes "
            f"{format_duration(length_s)}; --speed or --rate shortens it, and Ctrl-C ends it."
        )
    with stop_requests() as stop_requested, progress_bar() as bar:
        task = bar.add_task("Replaying", total=length_s if 0 < length_s < math.inf else None)
        start_s = time.monotonic()

        def watch(ended: int) -> bool:
            bar.update(task, completed=time.monotonic() - start_s, description=f"{ended:,} done")
            return stop_requested()

        tally = replay_with_workers(schedule, options, workers, watch)
    if json:
        print_json(tally.summary())
    else:
        _print_tables(tally)
    _warn(tally)
    if tally.wrong_bodies or (tally.errors and not tally.cache_results):
        raise typer.Exit(1)


def _print_tables(tally: "Tally") -> None:
    summary = tally.summary()
    counts = ("requests", "hits", "misses", "collapsed", "verified_bodies", "errors")
    rows = [(name.replace("_", " "), f"{summary[name]:,}") for name in counts]
    rows += [(f"  {cause}", f"{count:,}") for cause, count in tally.errors.most_common()]
    if tally.cache_results:
        rows += [
            ("miss ratio", f"{tally.miss_ratio:.4f}"),
            ("byte miss ratio", f"{tally.byte_miss_ratio:.4f}"),
            ("received", format_size(tally.bytes_received)),
            ("requests a second", f"{tally.requests_per_s:,.0f}"),
        ]
    print_table(rows)
    if tally.requests:
        timings = {
            "latency (from when due)": summary["latency_ms"],
            "service time (from when sent)": summary["service_ms"],
            "generator's lag": summary["lag_ms"],
        }
        print_table(
            ([label, *(f"{ms:.2f}" for ms in row.values())] for label, row in timings.items()),
            headers=["milliseconds", *summary["latency_ms"]],
        )


def _warn(tally: "Tally") -> None:
    summary = tally.summary()
    if tally.fell_behind:
        cause = (
            f"{tally.connection_waits:,} requests waited for a connection, so either the server "
            "is saturated or the generator needs more --connections or --workers"
            if tally.connection_waits
            else "it was short of processor time; lower the rate or add --workers"
        )
        note(f"The generator fell behind, by {summary['lag_ms']['p99']:.0f} ms at p99: {cause}.")
    if summary["unlabelled"]:
        note(
            f"{summary['unlabelled']:,} responses had no Cache-Status or X-Cache and count as "
            "misses. In nginx: add_header X-Cache $upstream_cache_status;"
        )
    if tally.other_sizes:
        note(
            f"{tally.other_sizes:,} bodies were not of the workload's size: "
            "the cache may hold copies from another workload."
        )
    if tally.wrong_bodies:
        note(f"{tally.wrong_bodies:,} bodies were not what the test origin serves at that path.")
