"""Count the bytes that reach the real disk, as the kernel does in /proc/PID/io. Linux only."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.real_disk import against_nginx, ledger
from darecache.demo.children import child
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_size
from flashemu.slicing import DEFAULT_SLICE_BYTES
from loadgen import Workload, ZipfWorkload, read_trace
from loadgen.workloads.base import Trace
from loadgen.workloads.slices import ViewingWorkload


def _viewers() -> Workload:
    """As `--pattern viewing --objects 100 --requests 500 --rate 0.01`."""
    arrivals = ZipfWorkload(0.85, 100, 500, rate_per_s=0.01, size_bytes=64 * 2**20)
    return ViewingWorkload(arrivals, DEFAULT_SLICE_BYTES)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folder", default=".", help="on the disk to measure; tmpfs counts nothing"
    )
    studies = parser.add_subparsers(dest="study", required=True)
    nginx = studies.add_parser("nginx", help="replay a trace against darecache and nginx")
    nginx.add_argument("trace", type=Path, help="a log in any format that `simulate` reads")
    viewing = studies.add_parser(
        "viewing", help="the same for viewers of video, and nginx's slices"
    )
    for study in (nginx, viewing):
        study.add_argument("--capacity", type=parse_size, help="default: a tenth of all the bytes")
        study.add_argument(
            "--also", action="append", default=[], metavar="FLAGS", help="a further `serve` to run"
        )
    studies.add_parser("ledger", help="set darecache's own count beside the kernel's")
    options = parser.parse_args()
    try:
        with (
            tempfile.TemporaryDirectory(prefix="darecache-bench-", dir=options.folder) as folder,
            child("origin") as origin,
        ):
            scratch = Path(folder).resolve()
            if options.study == "ledger":
                return 0 if ledger.run(scratch, origin["listen"]) else 1
            name, workload = (
                ("500 viewers of 100 videos", _viewers())
                if options.study == "viewing"
                else (options.trace.name, read_trace(options.trace))
            )
            against_nginx.run(
                scratch, origin["listen"], name, Trace.of(workload), options.capacity, options.also
            )
    except (InputError, OSError) as error:
        parser.error(str(error))
    return 0


if __name__ == "__main__":
    sys.exit(main())
