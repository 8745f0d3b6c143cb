"""Memory, reopening and the cost of each operation as an image grows to a million objects.

    python -m benchmarks.flash_scale [--objects 100000 1000000] [--policy NAME ...]

The peer is a file and a dictionary of offsets: one `pwrite` to store, one `pread` to fetch.
"""

import argparse
import asyncio
import dataclasses
import gc
import itertools
import math
import multiprocessing
import os
import random
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

from darecache.output import print_table
from flashemu.nand import NandDevice
from flashemu.parsing.units import parse_size
from flashemu.settings import NandSettings
from policies.registry import build_policy
from policies.settings import PolicySettings
from proxy.clock import SteadyClock
from proxy.store.content import ContentStore
from proxy.store.residency import WritePermit
from proxy.telemetry.counters import Counters

META = bytes(400)
SAMPLE = 20_000
NOW_S = 1.7e9


def key_of(number):
    return number * 0x9E3779B97F4A7C15 % 2**64


def private_bytes():
    """The process's own memory, without the image's pages, which the kernel can take back."""
    gc.collect()
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("RssAnon:")[1].split()[0])


def cpu_us(operation, arguments):
    started = time.process_time()
    for each in arguments:
        operation(*each)
    return (time.process_time() - started) / len(arguments) * 1e6


def peer_costs(path, objects, body):
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT)
    record = META + body
    offsets = {key_of(number): number % SAMPLE * len(record) for number in range(objects)}
    keys = [(key_of(number),) for number in random.Random(0).sample(range(objects), SAMPLE)]
    for number in range(SAMPLE):
        os.pwrite(descriptor, record, number * len(record))
    put = cpu_us(lambda key: os.pwrite(descriptor, META + body, offsets[key]), keys)
    get = cpu_us(lambda key: os.pread(descriptor, len(record), offsets[key]), keys)
    os.close(descriptor)
    return put, get


def operations(folder, objects, size_bytes):
    body, draw = bytes(size_bytes), random.Random(0)
    path, settings = folder / "flash", NandSettings(capacity_bytes=objects * size_bytes)
    with NandDevice(settings, path, now_s=NOW_S) as device:
        for number in range(objects):
            device.put(key_of(number), META, body, draw.uniform(1e3, 1e5), NOW_S)
    started = time.perf_counter()
    with NandDevice(settings, path, now_s=NOW_S) as device:
        reopen_s = time.perf_counter() - started
        keys = [key_of(number) for number in draw.sample(range(objects), SAMPLE)]
        gets = [(key, NOW_S, size_bytes) for key in keys]
        cpu_us(device.get, gets)  # Maps the pages in.
        hot, get = cpu_us(device.get, gets[:1] * SAMPLE), cpu_us(device.get, gets)
        trim = cpu_us(device.trim, [(key,) for key in keys])
        put = cpu_us(device.put, [(key, META, body, draw.uniform(1e3, 1e5), NOW_S) for key in keys])
    peer_put, peer_get = peer_costs(folder / "peer", objects, body)
    return (
        f"{objects:,}",
        f"{hot:.2f}",
        f"{get:.2f} ({get / peer_get:.1f}×)",
        f"{put:.1f} ({put / peer_put:.1f}×)",
        f"{trim:.1f}",
        f"{reopen_s:.2f} s",
    )


async def fill(store, policy, objects, body):
    for number in range(objects):
        request = SimpleNamespace(url=b"http://site/%d" % number, target=b"/%d" % number)
        permit = store.admit(request, b"", len(body), 0.01, math.inf)
        if isinstance(permit, WritePermit):
            await store.write(permit, META, [body])
        while policy.work_due:
            policy.work(NOW_S)


def memory(folder, objects, name):
    """The device, the policy and the proxy's store. A body's size costs no memory."""
    body = bytes(1024)
    capacity_bytes = objects * len(body)
    settings = PolicySettings(
        name=name, capacity_bytes=capacity_bytes, warm_up_requests=2 * objects
    )
    build_policy(dataclasses.replace(settings, capacity_bytes=len(body)))  # Loads its modules.
    before, ticks = private_bytes(), itertools.count()
    clock = SteadyClock(lambda: NOW_S + next(ticks) / objects)
    with NandDevice(NandSettings(capacity_bytes=capacity_bytes), folder / "flash") as device:
        policy = build_policy(settings)
        store = ContentStore(device, policy, clock, Counters(), most_variants=1)
        asyncio.run(fill(store, policy, objects, body))
        stored, after = device.stats().objects, private_bytes()
        return name, f"{stored:,}", f"{(after - before) / stored:.0f}", f"{after / stored:.0f}"


def revalidated(folder, objects):
    """New metadata gives an object a second extent."""
    body, path = bytes(1024), folder / "flash"
    with NandDevice(NandSettings(capacity_bytes=objects * len(body)), path) as device:
        for number in range(objects):
            device.put(key_of(number), META[:200], body, 1e3 + number % 9973, NOW_S)
            device.amend(key_of(number), META[:200], NOW_S)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(reopened, path).result()


def reopened(path):
    before, started = private_bytes(), time.process_time()
    with NandDevice(path=path) as device:
        taken_s, stored = time.process_time() - started, device.stats().objects
        return f"{stored:,}", f"{taken_s:.1f} s", f"{(private_bytes() - before) / stored:.0f}"


def pauses(folder, objects, size_bytes):
    """Random overwrites of a full device, the worst case for cleaning, and then a large object."""
    body, draw, longest = bytes(size_bytes), random.Random(0), {}

    def timed(name, operation, *arguments):
        started = time.thread_time()
        result = operation(*arguments)
        longest[name] = max(longest.get(name, 0), time.thread_time() - started)
        return result

    # The largest blocks that a device under 512 GiB has by default.
    settings = NandSettings(
        capacity_bytes=objects * size_bytes, page_bytes=16_384, pages_per_block=256
    )
    with NandDevice(settings, folder / "flash") as device:
        for number in range(2 * objects):
            key = key_of(number if number < objects else draw.randrange(objects))
            timed("put, with no maintain", device.put, key, META, body, 1e6, NOW_S)
        chunk, large_bytes = bytes(2**18), min(2**26, objects * size_bytes // 2**20 * 2**18)
        for number in draw.sample(range(objects), large_bytes // size_bytes + 1):
            device.trim(key_of(number))
        writer = device.begin(key_of(objects), META, large_bytes, 1e6, NOW_S)
        for _ in range(large_bytes // len(chunk)):
            timed("staged write, 256 KiB", writer.write, chunk, NOW_S)
            while timed("maintain", device.maintain, NOW_S):
                pass
        timed("commit", writer.commit, NOW_S)
        timed("stats", device.stats)
    return [(name, f"{seconds * 1000:.2f}") for name, seconds in longest.items()]


def in_folder(study, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        return study(Path(folder), *arguments)


def in_new_process(study, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(in_folder, (study, *arguments))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--size", type=parse_size, default=4096)
    parser.add_argument("--policy", nargs="+", default=["lru", "dare-delta", "dare-auto"])
    parser.add_argument("--only", choices=["operations", "memory", "pauses", "revalidated"])
    options = parser.parse_args()
    if options.only in (None, "operations"):
        rows = [in_new_process(operations, count, options.size) for count in options.objects]
        headers = ("Objects", "get, one key", "get, random", "put", "trim", "Reopen")
        print_table(rows, headers, "CPU microseconds, and the ratio to the peer")
    if options.only in (None, "pauses"):
        rows = in_new_process(pauses, min(options.objects), options.size)
        print_table(rows, ("Call", "CPU milliseconds"), "Longest call")
    if options.only in (None, "revalidated"):
        rows = [in_folder(revalidated, max(options.objects))]
        print_table(rows, ("Stored", "Reopen", "Bytes an object"), "Every object revalidated")
    if options.only in (None, "memory"):
        rows = [in_new_process(memory, max(options.objects), name) for name in options.policy]
        print_table(rows, ("Policy", "Stored", "Bytes an object", "With the interpreter"), "Memory")


if __name__ == "__main__":
    main()
