"""Each estimate beside a simulation of every request, with the settings that were chosen."""

import dataclasses

from benchmarks.advice.sites import sites
from darecache.advice.runs import estimate
from darecache.advice.study import Effort, Study
from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from flashemu.parsing.units import format_size
from flashemu.slicing import DEFAULT_SLICE_BYTES
from loadgen.simulation.sampling import Sampler
from loadgen.workloads.base import Trace

HEADERS = ("site", "capacity", "policy", "sampled", "miss", "error", "origin", "written", "disk")


def errors(guess, truth):
    """The difference in miss ratio, and the relative errors of the three counts of bytes."""
    return (
        guess.miss_ratio - truth.miss_ratio,
        guess.byte_miss_ratio / truth.byte_miss_ratio - 1,
        guess.bytes_written / truth.bytes_written - 1,
        guess.disk_bytes_written / truth.disk_bytes_written - 1,
    )


def rows(name, workload):
    trace = Trace.of(workload)
    whole = Sampler(trace, DEFAULT_SLICE_BYTES)
    # A shorter run samples the same share, which is quicker and a harder test.
    scale = min(1.0, len(trace.keys) / 10_000_000)
    effort = Effort(*(round(scale * work) for work in dataclasses.astuple(Effort())))
    study = Study(whole, trace.span_s, NAMED_CURVES["flat"], None, effort)
    advised = study.advise(None, lambda _: None).advised
    # As if --capacity had asked for a cache that is always full.
    tight = study.closely_at(advised.capacity_bytes // 16, lambda _: None)
    everything = whole.sample(0, 2**62)
    for point in (advised, tight):
        for label, guess in (
            ("conventional", point.lru),
            (point.chosen.setup.policy, point.chosen),
        ):
            truth = estimate(guess.setup, everything, whole, lambda _: None)
            misses, *others = errors(guess, truth)
            yield (
                *(name, format_size(point.capacity_bytes), label),
                *(f"{point.sampled_share or 1:.1%}", f"{truth.miss_ratio:.4f}", f"{misses:+.4f}"),
                *(f"{error:+.1%}" for error in others),
            )


def main(requests, only):
    for name, workload in sites(requests, only):
        print_table(rows(name, workload), HEADERS)
