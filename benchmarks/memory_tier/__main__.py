"""python -m benchmarks.memory_tier [TRACE …] [--only rivals|objectives|footprint]

Without a trace it runs on generated workloads. The footprint needs Linux.
"""

import argparse

from benchmarks.dare_auto.__main__ import generated_cases, read_case
from benchmarks.memory_tier.footprint import footprint
from benchmarks.memory_tier.savings import objectives, rivals


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", type=read_case, metavar="TRACE")
    parser.add_argument("--only", choices=("rivals", "objectives", "footprint"))
    arguments = parser.parse_args()
    cases = arguments.cases or generated_cases()
    if arguments.only in (None, "rivals"):
        rivals(cases)
    if arguments.only in (None, "objectives"):
        objectives(cases)
    if arguments.only in (None, "footprint"):
        footprint()


if __name__ == "__main__":
    main()
