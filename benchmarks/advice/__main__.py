"""python -m benchmarks.advice large | sampling | live TRACE...

large     the time and memory that ten million lines take, beside only splitting each line
sampling  the advice from samples, against simulations of every request
live      the advice, against the proxy that its command starts
"""

import argparse
from pathlib import Path

from benchmarks.advice import large, live, sampling

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("part", choices=["large", "sampling", "live"])
parser.add_argument("traces", nargs="*", type=Path)
parser.add_argument("--requests", type=int, default=10_000_000)
parser.add_argument("--only", help="the name of one generated site")
parser.add_argument("--capacity", help="for live; advised if left out")
arguments = parser.parse_args()
if arguments.part == "live":
    live.main(arguments.traces, arguments.capacity)
else:
    {"large": large, "sampling": sampling}[arguments.part].main(arguments.requests, arguments.only)
