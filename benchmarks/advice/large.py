"""The whole command on a Combined log with browsers' agents and URLs of a usual length."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.advice.sites import sites
from darecache.output import print_table

_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0"
# A child starts with its parent's peak memory, so the command is measured from a small process.
_MEASURE = """
import json, resource, subprocess, sys, time
start_s = time.monotonic()
advice = json.loads(subprocess.check_output(sys.argv[1:]))
used = resource.getrusage(resource.RUSAGE_CHILDREN)
cpu_s = used.ru_utime + used.ru_stime
print(json.dumps([advice["objects"], time.monotonic() - start_s, cpu_s, used.ru_maxrss * 1024]))
"""


@functools.lru_cache(1)
def _when(time_s):
    return time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_700_000_000 + time_s))


def write_log(workload, path):
    sizes = workload.sizes
    with path.open("w") as log:
        for times_s, keys in workload.batches():
            log.writelines(
                f'198.51.100.{key % 250} - - [{_when(int(time_s))}] "GET /media/{key % 97}/'
                f'a-title-of-the-usual-length-{key}.jpg HTTP/1.1" 200 {sizes[key]} '
                f'"https://www.example.com/" "{_AGENT}"\n'
                for time_s, key in zip(times_s.tolist(), keys.tolist(), strict=True)
            )


def _row(name, workload, folder):
    path = folder / "access.log"
    write_log(workload, path)
    command = [sys.executable, "-m", "darecache", "advise", path, "--json"]
    measured = subprocess.check_output([sys.executable, "-c", _MEASURE, *command], cwd=folder)
    objects, wall_s, cpu_s, peak_bytes = json.loads(measured)
    start_s = time.process_time()
    with path.open() as log:
        for line in log:
            line.split()
    ratio = cpu_s / (time.process_time() - start_s)
    figures = (f"{each:,.0f}" for each in (objects, wall_s, cpu_s, peak_bytes / 1e6, ratio))
    return name, *figures


def main(requests, only):
    with tempfile.TemporaryDirectory() as folder:
        rows = [_row(name, workload, Path(folder)) for name, workload in sites(requests, only)]
    print_table(rows, ("site", "objects", "seconds", "CPU seconds", "peak MB", "to splitting"))
