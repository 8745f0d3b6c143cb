"""The flags that describe traffic. One that is not given is None."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from darecache.flags.groups import parsed
from darecache.flags.reader import ReaderFlags, refuse_to_overwrite
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_duration, parse_size
from flashemu.slicing import DEFAULT_SLICE_BYTES, parse_slice_size
from loadgen.traces.writer import save_trace
from loadgen.workloads.base import RescaledWorkload, Workload
from loadgen.workloads.patterns import BurstyWorkload, Pattern, ShiftingWorkload
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.slices import SlicedWorkload, ViewingWorkload
from loadgen.workloads.zipf import MOST_OBJECTS, ZipfWorkload, require_rate

if TYPE_CHECKING:
    from loadgen.traces.report import ReadReport

_GENERATOR_FLAGS = ("zipf", "objects", "size_law", "pattern", "period")


def _option(metavar: str | None, help_text: str, *name: str, **limits: Any) -> Any:
    return typer.Option(
        *name, metavar=metavar, help=help_text, rich_help_panel="The traffic", **limits
    )


@dataclass(frozen=True)
class WorkloadFlags(ReaderFlags):
    trace: Annotated[
        list[Path] | None,
        _option(
            "FILE...",
            "Take requests from these logs or traces: files, globs, folders, archives, or - "
            "for standard input. Without this, traffic is generated.",
        ),
    ] = None
    zipf: Annotated[
        float | None,
        _option(
            "A",
            "How skewed generated traffic is. The mth most popular object is requested 1/m^A "
            "times a second. [default: 0.85]",
        ),
    ] = None
    objects: Annotated[
        int | None,
        _option("M", "How many objects to generate. [default: 1000]", min=1, max=MOST_OBJECTS),
    ] = None
    requests: Annotated[
        int | None,
        _option(
            "N",
            "How many requests to generate. With --trace, all are read unless this is given. "
            "[default: 100000]",
            min=1,
        ),
    ] = None
    seed: Annotated[int, _option("S", "The seed for everything random.", min=0)] = 0
    rate: Annotated[
        float | None,
        _option("R", "Speed the traffic up or slow it down to R requests a second in all."),
    ] = None
    object_size: Annotated[
        str | None,
        _option(
            "SIZE",
            "The mean size of generated objects, or the size of each object in a trace that "
            "has no sizes. --pattern viewing uses 64MiB unless this is given. [default: "
            "4KiB]",
        ),
    ] = None
    size_law: Annotated[
        SizeLaw | None,
        _option(
            "LAW", f"How generated sizes are distributed: {', '.join(SizeLaw)}. [default: fixed]"
        ),
    ] = None
    unit_size: Annotated[
        bool, _option(None, "Give every object size 1, so that sizes count objects.", "--unit-size")
    ] = False
    pattern: Annotated[
        Pattern | None,
        _option(
            "NAME",
            "The kind of traffic to generate: steady, bursty (objects appear and fade), "
            "shifting (popularity is reshuffled) or viewing (people watch parts of videos). "
            "[default: steady]",
        ),
    ] = None
    period: Annotated[
        str | None,
        _option(
            "DURATION",
            "An object's mean life under --pattern bursty, or the time between reshuffles "
            "under shifting. Without this, it is a hundredth of the run for bursty and a "
            "tenth for shifting.",
        ),
    ] = None
    slice_size: Annotated[
        str | None,
        _option(
            "SIZE",
            "Cut large objects into slices of this size, as `serve` does. Without this they "
            "stay whole, except that --pattern viewing uses 1MiB.",
        ),
    ] = None
    save_trace: Annotated[
        Path | None,
        _option(
            "FILE",
            "Also save the traffic as CSV, compressed if the name ends in .gz, .bz2, .xz or .zst.",
        ),
    ] = None

    @property
    def count(self) -> int:
        """How many requests are generated."""
        return self.requests or 100_000

    def workload(self) -> Workload:
        return self.workload_and_report()[0]

    def workload_and_report(self) -> "tuple[Workload, ReadReport | None]":
        """How a trace was read is also told on standard error."""
        if self.unit_size:
            self._refuse(("object_size", "size_law", "slice_size"), "with --unit-size")
        self.protect_trace("--save-trace", self.save_trace)
        workload, report = self._read(self.trace) if self.trace else (self._generate(), None)
        workload = self._sliced(workload)
        if self.save_trace:
            save_trace(workload, self.save_trace)
        return workload, report

    def protect_trace(self, flag: str, output: Path | None) -> None:
        """Refuse an output file that is the trace itself, read or saved, or that is `-`."""
        if output == Path("-"):
            raise InputError(f"{flag} needs a file; for standard output, name /dev/stdout")
        saved = self.save_trace if flag != "--save-trace" else None
        if output and saved and output.resolve() == saved.resolve():
            raise InputError(f"{flag} and --save-trace both name {output}")
        refuse_to_overwrite(flag, output, self.trace or [])

    def _refuse(self, names: tuple[str, ...], when: str) -> None:
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"--{name.replace('_', '-')} does not apply {when}")

    def _object_bytes(self) -> int | None:
        size_bytes = 1 if self.unit_size else parsed("--object-size", parse_size, self.object_size)
        if size_bytes == 0:
            raise InputError("--object-size must be at least 1 byte")
        return size_bytes

    def _sliced(self, workload: Workload) -> Workload:
        slice_bytes = parsed("--slice-size", parse_slice_size, self.slice_size)
        if self.pattern != Pattern.VIEWING:
            return SlicedWorkload(workload, slice_bytes) if slice_bytes else workload
        if slice_bytes == 0 or self.unit_size:
            raise InputError(
                "--pattern viewing needs objects with sizes, and a --slice-size above 0"
            )
        return ViewingWorkload(workload, slice_bytes or DEFAULT_SLICE_BYTES, self.seed)

    def _generate(self) -> Workload:
        self._refuse(tuple(each.name for each in fields(ReaderFlags)), "without --trace")
        alpha = 0.85 if self.zipf is None else self.zipf
        objects, requests = self.objects or 1000, self.count
        law = self.size_law or SizeLaw.FIXED
        usual_bytes = 64 * 2**20 if self.pattern == Pattern.VIEWING else 4096
        sizes = draw_sizes(law, self._object_bytes() or usual_bytes, objects, self.seed)
        shared: dict[str, Any] = {"seed": self.seed, "rate_per_s": self.rate, "size_bytes": sizes}
        if self.pattern in (None, Pattern.STEADY, Pattern.VIEWING):
            self._refuse(("period",), "without --pattern bursty or shifting")
            return ZipfWorkload(alpha, objects, requests, **shared)
        changing = BurstyWorkload if self.pattern == Pattern.BURSTY else ShiftingWorkload
        period_s = parsed("--period", parse_duration, self.period)
        return changing(alpha, objects, requests, period_s=period_s, **shared)

    def _read(self, paths: list[Path]) -> "tuple[Workload, ReadReport]":
        self._refuse(_GENERATOR_FLAGS, "with --trace")
        if self.rate is not None:
            require_rate(self.rate)
        size_bytes = self._object_bytes()
        trace = self.read(paths, self.requests)
        report = trace.report
        if report.has_sizes:
            self._refuse(("object_size",), f"to {report.source}, which has sizes of its own")
        stretch = 1.0
        if self.rate is not None and report.requests > 1:
            stretch = (
                (report.requests - 1) / self.rate / report.span_s if report.span_s else math.inf
            )
            if math.isinf(stretch):
                raise InputError(f"--rate cannot rescale {report.source}: it spans no time")
        sizes = trace.sizes if size_bytes is None else [size_bytes] * len(trace.sizes)
        return RescaledWorkload(trace, sizes, stretch), report
