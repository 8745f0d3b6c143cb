"""Speed and memory of the simulator, the classic policies and the trace readers.

Speeds are in processor time. Each is also given as a ratio to a peer in the same run: a bare
OrderedDict LRU with no device for the policies, and splitting each line for the readers.
"""

import json
import os
import random
import struct
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import OrderedDict
from pathlib import Path

from darecache.output import print_table
from flashemu.damage import QUADRATIC
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.traces.reader import read_trace
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.registry import build_policy
from policies.settings import PolicySettings

REQUESTS, OBJECTS = 1_000_000, 100_000
READ_REQUESTS = 200_000
COMMAND_REQUESTS = 5_000_000
STORED_OBJECTS = 200_000
POLICIES = ("lru", "fifo", "random", "s3fifo")


def least_seconds(work, repeats=3):
    def once():
        start_s = time.process_time()
        work()
        return time.process_time() - start_s

    return min(once() for _ in range(repeats))


def bare_lru(keys, capacity):
    cache = OrderedDict()
    for key in keys:
        if key in cache:
            cache.move_to_end(key)
        else:
            cache[key] = None
            if len(cache) > capacity:
                cache.popitem(last=False)


def policy_row(trace, name, capacity):
    results = []

    def run():
        policy = build_policy(PolicySettings(name=name, capacity_bytes=capacity))
        results.append(simulate(trace, policy, IdealDevice(QUADRATIC, capacity)))

    seconds = least_seconds(run)
    peer_s = least_seconds(lambda: bare_lru(trace.keys.tolist(), capacity))
    figures = (
        f"{results[0].miss_ratio:.2f}",
        f"{REQUESTS / seconds:,.0f}",
        f"{peer_s / seconds:.2f}",
    )
    return (name, f"{capacity:,}", *figures)


def bytes_an_object(name):
    """After the cache has turned over twice, with 64-bit keys that the device shares."""
    draw = random.Random(0)
    keys = [draw.getrandbits(64) for _ in range(3 * STORED_OBJECTS)]
    tracemalloc.start()
    settings = PolicySettings(name=name, capacity_bytes=4096 * STORED_OBJECTS, history_bytes=1)
    policy = build_policy(settings)
    for key in keys:
        policy.on_miss(key, 4000 + key % 192, 0.0)
    used_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return used_bytes / STORED_OBJECTS


def longest_pause_s(objects=1_000_000, step=100):
    """Among misses that fill a cache of so many objects and turn it over."""
    policy, draw = (
        build_policy(PolicySettings(name="lru", capacity_bytes=objects)),
        random.Random(0),
    )

    def some_misses():
        for _ in range(step):
            policy.on_miss(draw.getrandbits(64), 1, 0.0)

    return max(least_seconds(some_misses, repeats=1) for _ in range(2 * objects // step + 1))


def log_line(time_s, key):
    moment = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(time_s))
    return f'192.0.2.1 - - [{moment} +0000] "GET /o/{key} HTTP/1.1" 200 4096 "-" "curl/8.5.0"\n'


SPELLINGS = {
    "one id a line": lambda time_s, key: f"{key}\n",
    "time id size": lambda time_s, key: f"{time_s} {key} 4096\n",
    "oracleGeneral": lambda time_s, key: struct.pack("<IQIq", time_s, key, 4096, -1),
    "JSON Lines": lambda time_s, key: json.dumps({"ts": time_s, "id": key, "size": 4096}) + "\n",
    "Combined log": log_line,
}


def spelled(name, keys):
    rows = (SPELLINGS[name](1_700_000_000 + place // 20, key) for place, key in enumerate(keys))
    return [row if isinstance(row, bytes) else row.encode() for row in rows]


def reader_row(name, keys, path):
    rows = spelled(name, keys)
    path.write_bytes(b"".join(rows))
    seconds = least_seconds(lambda: read_trace(path))
    peer_s = least_seconds(lambda: [row.split() for row in rows])
    return name, f"{len(keys) / seconds:,.0f}", f"{peer_s / seconds:.2f}"


def command_row(label, *workload):
    """The whole command as a user would time it, with start-up and reading."""
    command = [sys.executable, "-m", "darecache", "simulate", "--policy", "lru", "--json"]
    before = os.times()
    done = subprocess.run(
        [*command, "--unit-size", "--capacity", str(OBJECTS // 10), *map(str, workload)],
        capture_output=True,
        check=True,
    )
    *_, user_s, system_s, elapsed_s = (
        now - then for now, then in zip(os.times(), before, strict=True)
    )
    requests = json.loads(done.stdout)["requests"]
    return label, f"{requests / elapsed_s:,.0f}", f"{requests / (user_s + system_s):,.0f}"


def command_rows(path):
    zipf = ("--zipf", 0.8, "--objects", OBJECTS, "--requests", COMMAND_REQUESTS)
    yield command_row("generated", *zipf)
    keys = Trace.of(ZipfWorkload(0.8, OBJECTS, COMMAND_REQUESTS)).keys.tolist()
    for name in ("oracleGeneral", "time id size"):
        path.write_bytes(b"".join(spelled(name, keys)))
        yield command_row(name, "--trace", path)


def main():
    trace = Trace.of(ZipfWorkload(0.85, OBJECTS, REQUESTS))
    cases = [("lru", OBJECTS // 100), *((name, OBJECTS // 10) for name in POLICIES)]
    print_table(
        (policy_row(trace, name, capacity) for name, capacity in cases),
        ("policy", "capacity", "miss ratio", "requests/s", "to peer"),
    )
    print_table(
        ((name, f"{bytes_an_object(name):.0f}") for name in POLICIES), ("policy", "bytes an object")
    )
    print_table([("lru's longest pause, ms", f"{1000 * longest_pause_s():.0f}")])
    keys = trace.keys[:READ_REQUESTS].tolist()
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            (reader_row(name, keys, Path(folder, "trace")) for name in SPELLINGS),
            ("format", "requests/s", "to peer"),
        )
        print_table(
            command_rows(Path(folder, "trace")), ("simulate", "requests/s", "in processor time")
        )


if __name__ == "__main__":
    main()
