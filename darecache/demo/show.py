"""The demo from start to end: its traffic, its three runs, and what it prints."""

import math
from collections.abc import Callable, Sequence

import typer

from darecache.demo.children import child
from darecache.demo.side_by_side import Outcome, SideBySide
from darecache.output import note, print_json, print_table, progress_bar
from darecache.signals import stop_requests
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration, format_size
from loadgen.event_loop import run
from loadgen.replay import ReplayOptions, replay
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from policies.settings import PolicySettings

_ALPHA = 0.9
_OBJECTS = 3_000
_RATE_PER_S = 2_000
_MEAN_SIZE_BYTES = 8 * 1024
_CAPACITY_BYTES = 12 * 2**20
_INTERRUPTED = 130


def run_demo(settings: PolicySettings, requests: int, *, keep_running: bool, json: bool) -> None:
    trace = _traffic(requests, settings.seed)
    note(
        f"Sending the same {requests:,} requests through the proxy three times: Zipf {_ALPHA} over "
        f"{_OBJECTS:,} objects ({format_size(sum(trace.sizes))}), {_RATE_PER_S:,} a second, "
        f"{format_size(_CAPACITY_BYTES)} of flash, {settings.curve.spec} damage."
    )
    dare_flags = ["--policy", settings.name, "--miss-target", repr(settings.miss_target)]
    dare_flags += ["--warm-up", "0"]
    with stop_requests() as stop_requested:
        # Ctrl-C reaches the children too, so it can look like one that failed.
        try:
            with child("origin") as origin:
                runs = SideBySide(trace, origin["listen"], _CAPACITY_BYTES, settings.curve)
                label = f"{settings.name}, target {settings.miss_target:g}"
                outcomes = _three_runs(runs, label, dare_flags, stop_requested)
                (_print_json if json else _print_table)(outcomes)
                if any(outcome.tally.errors for outcome in outcomes):
                    note(f"Some requests failed: {[dict(o.tally.errors) for o in outcomes]}")
                    raise typer.Exit(1)
                if keep_running:
                    _keep_running(runs, dare_flags, stop_requested)
        except (InputError, OSError):
            if stop_requested():
                raise typer.Exit(_INTERRUPTED) from None
            raise


def _traffic(requests: int, seed: int) -> Trace:
    return Trace.of(
        ZipfWorkload(
            _ALPHA,
            _OBJECTS,
            requests,
            seed=seed,
            rate_per_s=_RATE_PER_S,
            size_bytes=draw_sizes(SizeLaw.LOGNORMAL, _MEAN_SIZE_BYTES, _OBJECTS, seed),
        )
    )


def _three_runs(
    runs: SideBySide,
    dare_label: str,
    dare_flags: Sequence[str],
    stop_requested: Callable[[], bool],
) -> list[Outcome]:
    with progress_bar() as bar:

        def measure(label: str, flags: Sequence[str]) -> Outcome:
            if bar.disable:
                note(f"Running {label}")
            task = bar.add_task(label, total=len(runs.trace.keys))

            def watch(ended: int) -> bool:
                bar.update(task, completed=ended)
                return stop_requested()

            outcome = runs.measure(label, flags, watch)
            watch(outcome.tally.requests)
            if stop_requested():
                raise typer.Exit(_INTERRUPTED)
            return outcome

        dare = measure(dare_label, dare_flags)
        best_s = runs.best_lru_retention_s(dare.tally.miss_ratio)
        tuned = measure(
            f"LRU, best retention ({format_duration(best_s)})",
            ["--policy", "lru", "--retention", repr(best_s)],
        )
        longest = format_duration(runs.curve.longest_retention_s)
        return [dare, tuned, measure(f"LRU, longest retention ({longest})", ["--policy", "lru"])]


def _print_json(outcomes: Sequence[Outcome]) -> None:
    roles = ("dare", "lru_best_retention", "lru_longest_retention")
    print_json(
        {
            role: {"label": each.label, "bytes_written": each.bytes_written, "damage": each.damage}
            | each.tally.summary()
            for role, each in zip(roles, outcomes, strict=True)
        }
    )


def _print_table(outcomes: Sequence[Outcome]) -> None:
    dare, tuned, _ = outcomes
    rows = []
    for each in outcomes:
        latency_ms = each.tally.latency.percentiles_ms()
        rows.append(
            (
                each.label,
                f"{each.tally.miss_ratio:.3f}",
                format_size(each.bytes_written),
                f"{each.damage:.2e}",
                f"{latency_ms['p50']:.1f} / {latency_ms['p99']:.1f}",
            )
        )
    print_table(rows, headers=("policy", "miss ratio", "written", "damage", "p50 / p99 ms"))
    ratio = tuned.damage / dare.damage if dare.damage else math.nan
    if math.isfinite(ratio):
        print(
            f"The fair rival, LRU tuned with hindsight to this miss ratio, did {ratio:.1f}× "
            "DARE's damage.\nThe longest retention is today's practice. Cold misses are counted."
        )
    verified = sum(each.tally.verified_bodies for each in outcomes)
    print(f"{verified:,} bodies were checked byte for byte.")
    print("Next: darecache serve --origin URL, or darecache compare --trace access.log", flush=True)
    if any(each.tally.fell_behind for each in outcomes):
        note("This machine fell behind the load at times, which the latencies include.")


def _keep_running(
    runs: SideBySide, flags: Sequence[str], stop_requested: Callable[[], bool]
) -> None:
    with runs.proxy(flags) as addresses:
        note(
            f"\nStatus page: {addresses['admin']}/\nMetrics:     {addresses['admin']}/metrics\n"
            f"Proxy:       {addresses['listen']}/o/1\nUnder load until Ctrl-C."
        )
        options = ReplayOptions(addresses["listen"], loop=True)
        run(replay(runs.trace, options, lambda _: stop_requested()))
