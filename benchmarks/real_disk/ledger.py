"""Sets `darecache_disk_written_bytes_total` beside the kernel's count, for a real `serve`."""

import random
import time
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from benchmarks.real_disk.probes import Client, kernel_bytes, own_count_bytes
from benchmarks.serving.processes import Darecache
from darecache.output import print_table
from flashemu.parsing.units import format_size

_MOST_ERROR = 0.15


class Traffic(NamedTuple):
    name: str
    mean_bytes: int
    capacity: str
    pause_s: float
    seconds: float = 60
    """Long enough for two syncs."""


_TRAFFIC = (
    Traffic("light, small", 1000, "512MiB", pause_s=4),
    Traffic("light, large", 2**20, "8MiB", pause_s=2),
    Traffic("medium, small", 4000, "1MiB", pause_s=0.05),
    Traffic("heavy, small", 1000, "8MiB", pause_s=0),
    Traffic("heavy, large", 2**19, "256MiB", pause_s=0.01),
)


def run(scratch: Path, origin_url: str) -> bool:
    rows, errors = [], []
    for traffic in _TRAFFIC:
        bodies, own, kernel = _measure(scratch, urlsplit(origin_url).port, traffic)
        errors.append(own / kernel - 1 if kernel else float("inf"))
        rows.append((traffic.name, *map(format_size, (bodies, own, kernel)), f"{errors[-1]:+.1%}"))
    print_table(rows, ("Traffic, objects", "Bodies missed", "Own count", "Kernel's", "Error"))
    return max(map(abs, errors)) <= _MOST_ERROR


def _measure(scratch: Path, origin_port: int, traffic: Traffic) -> tuple[int, float, int]:
    draw, missed_bytes = random.Random(0), 0
    flags = ["--policy", "lru", "--capacity", traffic.capacity]
    with Darecache(flags).running(scratch, origin_port) as server:
        client, end_s = Client(server.url), time.monotonic() + traffic.seconds
        # Starting writes Python's byte code too, which is not for the cache.
        own, kernel = own_count_bytes(server.admin_port), kernel_bytes(server.process.pid)
        while time.monotonic() < end_s:
            key = int(draw.paretovariate(0.1))
            size_bytes = random.Random(key).randrange(1, 2 * traffic.mean_bytes)
            missed_bytes += size_bytes * (not client.hits(f"/o/{key}", size_bytes))
            time.sleep(traffic.pause_s)
        own = own_count_bytes(server.admin_port) - own
        return missed_bytes, own, kernel_bytes(server.process.pid) - kernel
