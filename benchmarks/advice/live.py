"""Replays a trace over HTTP through the proxy that the advised command describes.

The proxy's clock is set to each request's time, so weeks pass in minutes at the trace's own pace.
"""

import asyncio
import contextlib
import dataclasses
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configure
from darecache.output import print_table
from flashemu.parsing.units import format_size
from loadgen import read_trace
from loadgen.origin.server import Origin
from loadgen.workloads.base import Trace
from policies.names import request_target
from proxy.service.service import Service

_START_S = 1_700_000_000.0


def _setup(command, origin_url, folder):
    words = shlex.split(command)[2:]
    flags = {
        name[2:].replace("-", "_"): value for name, value in zip(*[iter(words)] * 2, strict=True)
    }
    flags |= {"origin": [origin_url], "listen": "0", "admin": "0", "flash": folder / flags["flash"]}
    groups = [
        group(**{f.name: flags.pop(f.name) for f in dataclasses.fields(group) if f.name in flags})
        for group in (ServingFlags, CacheFlags, DeviceFlags)
    ]
    assert not flags, flags
    return configure(*groups, {})


async def replay(command, trace, folder):
    """The live figures, under the keys of the advice."""
    targets, now_s = [request_target(name) for name in trace.names], _START_S
    misses = bytes_missed = bytes_requested = 0
    async with Origin(sizes=dict(zip(targets, trace.sizes, strict=True)), max_age_s=1e9) as origin:
        setup = _setup(command, origin.url, folder)
        async with Service(setup.service, setup.policy, setup.device, lambda: now_s) as service:
            reader, writer = await asyncio.open_connection(*service.server.address)
            with contextlib.closing(writer):
                for time_s, key in zip(trace.times_s.tolist(), trace.keys.tolist(), strict=True):
                    now_s, size_bytes = _START_S + time_s, trace.sizes[key]
                    writer.write(f"GET {targets[key]} HTTP/1.1\r\nHost: site\r\n\r\n".encode())
                    head = await reader.readuntil(b"\r\n\r\n")
                    assert head.startswith(b"HTTP/1.1 200"), head
                    await reader.readexactly(size_bytes)
                    missed = b"; hit" not in head
                    misses += missed
                    bytes_missed += missed * size_bytes
                    bytes_requested += size_bytes
            stats = service.device.stats()
    return {
        "miss_ratio": misses / len(trace.keys),
        "byte_miss_ratio": bytes_missed / bytes_requested,
        "bytes_written": stats.bytes_written,
        "disk_bytes_written": stats.disk_bytes_written,
    }


def _rows(path, capacity):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "darecache", "advise", path.resolve(), "--json"]
        command += ["--capacity", capacity] if capacity else []
        advice = json.loads(subprocess.check_output(command, cwd=folder))
        live = asyncio.run(replay(advice["command"], Trace.of(read_trace(path)), Path(folder)))
    advised = advice["recommended"]
    label = f"{path.name}, {advised['policy']}, {format_size(advised['capacity_bytes'])}"
    for source, figures in ((label, advised), ("  live", live)):
        shown = (
            f"{figures[key]:.4f}" if "ratio" in key else format_size(figures[key]) for key in live
        )
        yield source, *shown


def main(paths, capacity):
    rows = [row for path in paths for row in _rows(path, capacity)]
    print_table(rows, ("", "miss", "byte miss", "written", "to disk"))
