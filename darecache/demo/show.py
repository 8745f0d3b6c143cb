"""The demo from start to end: the real disk first, and then the paper's model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import typer

from darecache.demo import tables
from darecache.demo.children import child
from darecache.demo.real_disk import DiskOutcome, measure_disk
from darecache.demo.side_by_side import Outcome, SideBySide
from darecache.flags.cache import CacheFlags
from darecache.output import note, progress_bar
from darecache.signals import stop_requests
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration, format_size
from loadgen.event_loop import run
from loadgen.replay import ReplayOptions, Tally, replay
from loadgen.replay.sender import Watcher
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from policies.settings import PolicySettings

_ALPHA = 0.9
_MEAN_SIZE_BYTES = 8 * 1024
_CAPACITY_BYTES = 12 * 2**20
_SITE_OBJECTS, _SITE_RATE_PER_S = 15_000, 10
"""A small site, with ten times as many bytes as the cache holds."""
_MODEL_OBJECTS, _MODEL_RATE_PER_S = 3_000, 2_000
"""Fast, so that retentions begin and end within the demo."""
_INTERRUPTED = 130

StopRequested = Callable[[], bool]


def run_demo(settings: PolicySettings, requests: int, *, keep_running: bool, json: bool) -> None:
    dare_flags = ["--policy", settings.name, "--miss-target", repr(settings.miss_target)]
    dare_flags += ["--warm-up", "0"]
    curve = settings.curve.spec
    with stop_requests() as stop_requested:
        # Ctrl-C reaches the children too, so it can look like one that failed.
        try:
            with child("origin") as origin:
                trace = _traffic(_SITE_OBJECTS, _SITE_RATE_PER_S, requests, settings.seed)
                disk = _real_disk_runs(trace, origin["listen"], stop_requested)
                if not json:
                    tables.print_real_disk(*disk)
                trace = _traffic(_MODEL_OBJECTS, _MODEL_RATE_PER_S, requests, settings.seed)
                runs = SideBySide(trace, origin["listen"], _CAPACITY_BYTES, settings.curve)
                label = f"{settings.name}, target {settings.miss_target:g}"
                outcomes = _model_runs(runs, label, dare_flags, stop_requested)
                if json:
                    tables.print_as_json(outcomes, curve, disk)
                else:
                    tables.print_model(outcomes, curve)
                _conclude([each.tally for each in disk] + [each.tally for each in outcomes], json)
                if keep_running:
                    _keep_running(runs, dare_flags, stop_requested)
        except (InputError, OSError):
            if stop_requested():
                raise typer.Exit(_INTERRUPTED) from None
            raise


def _traffic(objects: int, rate_per_s: int, requests: int, seed: int) -> Trace:
    sizes = draw_sizes(SizeLaw.LOGNORMAL, _MEAN_SIZE_BYTES, objects, seed)
    note(
        f"Sending {requests:,} requests through the proxy for each policy: Zipf {_ALPHA} over "
        f"{objects:,} objects ({format_size(sum(sizes))}), {rate_per_s:,} a second on the proxy's "
        f"clock, with {format_size(_CAPACITY_BYTES)} of flash."
    )
    return Trace.of(
        ZipfWorkload(_ALPHA, objects, requests, seed=seed, rate_per_s=rate_per_s, size_bytes=sizes)
    )


@contextmanager
def _watched(label: str, trace: Trace, stop_requested: StopRequested) -> Iterator[Watcher]:
    with progress_bar() as bar:
        if bar.disable:
            note(f"Running {label}")
        task = bar.add_task(label, total=len(trace.keys))

        def watch(ended: int) -> bool:
            bar.update(task, completed=ended)
            return stop_requested()

        yield watch
    if stop_requested():
        raise typer.Exit(_INTERRUPTED)


def _real_disk_runs(
    trace: Trace, origin_url: str, stop_requested: StopRequested
) -> list[DiskOutcome]:
    def measure(label: str, policy: str | None) -> DiskOutcome:
        flags = CacheFlags(policy=policy, capacity=str(_CAPACITY_BYTES))
        with _watched(label, trace, stop_requested) as watch:
            return run(measure_disk(label, flags, trace, origin_url, watch))

    return [measure("darecache's defaults", None), measure("LRU", "lru")]


def _model_runs(
    runs: SideBySide, dare_label: str, dare_flags: Sequence[str], stop_requested: StopRequested
) -> list[Outcome]:
    def measure(label: str, flags: Sequence[str]) -> Outcome:
        with _watched(label, runs.trace, stop_requested) as watch:
            return runs.measure(label, flags, watch)

    dare = measure(dare_label, dare_flags)
    best_s = runs.best_lru_retention_s(dare.tally.miss_ratio)
    tuned = measure(
        f"LRU, best retention ({format_duration(best_s)})",
        ["--policy", "lru", "--retention", repr(best_s)],
    )
    longest = format_duration(runs.curve.longest_retention_s)
    return [dare, tuned, measure(f"LRU, longest retention ({longest})", ["--policy", "lru"])]


def _conclude(tallies: Sequence[Tally], json: bool) -> None:
    if any(tally.errors for tally in tallies):
        note(f"Some requests failed: {[dict(tally.errors) for tally in tallies]}")
        raise typer.Exit(1)
    if not json:
        verified = sum(tally.verified_bodies for tally in tallies)
        print(f"\n{verified:,} bodies were checked byte for byte.")
        print("Next: darecache serve --origin URL, or darecache advise access.log", flush=True)


def _keep_running(runs: SideBySide, flags: Sequence[str], stop_requested: StopRequested) -> None:
    with runs.proxy(flags) as addresses:
        note(
            f"\nStatus page: {addresses['admin']}/\nMetrics:     {addresses['admin']}/metrics\n"
            f"Proxy:       {addresses['listen']}/o/1\nUnder load until Ctrl-C."
        )
        options = ReplayOptions(addresses["listen"], loop=True)
        run(replay(runs.trace, options, lambda _: stop_requested()))
