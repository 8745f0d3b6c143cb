"""Hits on a cache that is on the disk and not in the page cache, as one larger than memory is."""

import os
import random
import time
from statistics import median

from benchmarks.serving.bench import ON_FLASH, Bench, Waits, metric, verdict
from benchmarks.serving.clients import fill, open_loop
from benchmarks.serving.processes import Darecache, Nginx, Server

_OBJECTS = 20_000
_ASKED = 2000
"""Few enough that an object is seldom brought in by the read for its neighbour."""
_MIXED_PER_S = 4000
_ROUNDS = 3


def _drop_from_page_cache(server: Server) -> None:
    os.sync()
    for path in server.home.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _measure(server: Server, targets: list[str]) -> tuple[float, float]:
    """Hits a second, and KiB read from the disk for each."""
    _drop_from_page_cache(server)
    read_bytes, started_s = server.disk_read_bytes(), time.perf_counter()
    open_loop(server, targets, float("inf"))
    per_s = len(targets) / (time.perf_counter() - started_s)
    return per_s, (server.disk_read_bytes() - read_bytes) / len(targets) / 1024


def _mixed(server: Server, targets: list[str]) -> tuple[Waits, Waits]:
    """The waits for cold objects, and for a hot one that is asked for between them."""
    _drop_from_page_cache(server)
    fill(server, "/4k/", 1)
    mixed = [each for target in targets for each in (target, "/4k/1")]
    waits_s = open_loop(server, mixed, _MIXED_PER_S)
    return Waits.of(waits_s[::2]), Waits.of(waits_s[1::2])


def cold(bench: Bench) -> bool:
    """Objects of 4 KiB that must come from the disk, alone and then beside a hot one."""
    names = [f"/4k/{number}" for number in range(2, _OBJECTS + 1)]
    random.Random(1).shuffle(names)
    batches = [names[start : start + _ASKED] for start in range(0, len(names), _ASKED)]
    met = True
    for kind in (Nginx(keeps_files_open=False), Darecache(ON_FLASH)):
        with bench.start(kind) as server:
            fill(server, "/4k/", _OBJECTS)
            runs = [_measure(server, batch) for batch in batches[:_ROUNDS]]
            cold_waits, hot_waits = _mixed(server, batches[_ROUNDS] + batches[_ROUNDS + 1])
            if server.admin_port and metric(server, "origin_requests_total") > _OBJECTS:
                raise RuntimeError("some of darecache's requests were not hits")
        per_s, read_kib = map(median, zip(*runs, strict=True))
        if not read_kib:
            raise RuntimeError(f"nothing was read from a disk: set TMPDIR, which is {server.home}")
        met &= verdict(
            read_kib <= 16 or not server.admin_port,
            f"cold hits, {kind.name}: {per_s:,.0f}/s, {read_kib:.1f} KiB read for each; "
            f"at {_MIXED_PER_S:,}/s, cold: {cold_waits}; hot: {hot_waits}",
        )
    return met
