"""python -m benchmarks.dare_auto [TRACE[=RATIO,RATIO,…] …] [--only STUDY,…] [--plot FILE]

Without a trace it runs on generated workloads. Everything but speed is seeded and repeatable.
"""

import argparse
from pathlib import Path

from benchmarks.dare_auto import costs, disk, gains, limits, tracking
from benchmarks.dare_auto.plot import save_plot
from benchmarks.dare_auto.runs import Case
from flashemu.parsing.errors import InputError
from loadgen.traces.reader import read_trace
from loadgen.workloads.base import Trace
from loadgen.workloads.patterns import BurstyWorkload, ShiftingWorkload
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload

STUDIES = (
    *("costs", "default", "budget", "target", "price", "nand", "bytes", "lifetime", "steady"),
    *("curve", "long", "recovery"),
)
MAIN_CURVES = ("quadratic", "flat")


def read_case(argument):
    path, _, listed = (argument, "", "") if Path(argument).exists() else argument.partition("=")
    try:
        ratios = tuple(float(ratio) for ratio in listed.split(",") if ratio)
        if not all(0 < ratio < 1 for ratio in ratios):
            raise InputError("a miss ratio must be between 0 and 1")
        return Case(Path(path).name.split(".")[0], Trace.of(read_trace(Path(path))), ratios)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{argument}: {error}") from None


def generated_cases():
    objects = 10_000
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 16_384, objects, seed=7)
    kinds = {"steady": ZipfWorkload, "bursty": BurstyWorkload, "shifting": ShiftingWorkload}
    return [
        Case(name, Trace.of(kind(0.8, objects, 100_000, seed=7, size_bytes=sizes)))
        for name, kind in kinds.items()
    ]


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", type=read_case, metavar="TRACE")
    parser.add_argument("--only", default=",".join(STUDIES), help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--plot", type=Path, help="where the target study draws its PNG")
    arguments = parser.parse_args()
    chosen = arguments.only.split(",")
    if unknown := set(chosen) - set(STUDIES):
        parser.error(f"--only: no study is named {', '.join(sorted(unknown))}")
    if arguments.plot and "target" not in chosen:
        parser.error("--plot needs the target study")
    cases = arguments.cases or generated_cases()

    def target():
        found = {name: gains.by_target(cases, name) for name in MAIN_CURVES}
        if arguments.plot:
            save_plot(arguments.plot, cases, found)

    studies = {
        "costs": costs.costs,
        "target": target,
        "price": lambda: [gains.by_price(cases, name) for name in MAIN_CURVES],
        "nand": lambda: gains.by_price(cases, "nand"),
        "bytes": lambda: [gains.by_byte_price(cases, name) for name in MAIN_CURVES],
        "lifetime": lambda: limits.lifetime(cases),
        "default": lambda: disk.default(cases),
        "budget": lambda: disk.budgets(cases),
        "curve": lambda: tracking.predictions(cases),
        "long": tracking.long_run,
        "recovery": tracking.recovery,
        "steady": limits.steady,
    }
    for name in chosen:
        studies[name]()


if __name__ == "__main__":
    main()
