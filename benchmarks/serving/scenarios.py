"""Misses, latency, size and memory. Each prints its figures, and returns whether they are good."""

import itertools
import random
import time
from statistics import median

from benchmarks.serving.bench import (
    DIRECT,
    ON_FLASH,
    Bench,
    Waits,
    compare,
    metric,
    scraped,
    verdict,
)
from benchmarks.serving.clients import Load, fill, open_loop, wrk
from benchmarks.serving.processes import HUGE_BYTES, Darecache, Nginx, Server, Varnish

ZIPF_OBJECTS = 10_000


def misses(bench: Bench) -> bool:
    """Every request is for a new 4 KiB object, which is written to flash."""
    roomy = Darecache((*ON_FLASH, "--capacity", "2GiB"))
    with bench.start_all(Nginx(keeps_files_open=False), Varnish(), roomy) as servers:
        runs = bench.take_turns(servers, lambda number: Load(f"/4k/{number}-", "new"))
        ours = servers["darecache"]
        stored = metric(ours, "writes_total") / metric(ours, "origin_requests_total")
    if stored < 0.99:
        raise RuntimeError(f"darecache stored only {stored:.0%} of its misses")
    return compare("stored misses, 4 KiB", runs, 0.6)


def _zipf_targets(objects: int, count: int, seed: int) -> list[str]:
    weights = list(itertools.accumulate(rank**-0.85 for rank in range(1, objects + 1)))
    ranks = random.Random(seed).choices(range(1, objects + 1), cum_weights=weights, k=count)
    return [f"/4k/{rank}" for rank in ranks]


def _peak_per_s(bench: Bench, server: Server, objects: int) -> float:
    if objects == ZIPF_OBJECTS:
        return median(bench.run(server, Load("/4k/", "zipf", objects)).per_s for _ in range(5))
    # wrk repeats its draws in each run. With misses among them, that would overstate the peak.
    rates = []
    for seed in range(1, 6):
        targets = _zipf_targets(objects, 20_000, seed)
        started_s = time.perf_counter()
        open_loop(server, targets, float("inf"))
        rates.append(len(targets) / (time.perf_counter() - started_s))
    return median(rates)


def latency(bench: Bench) -> bool:
    """Half of peak load on a fixed schedule, scraped each second: all hits, then a full device."""
    met = True
    for title, flags, objects in (
        ("all hits", ON_FLASH, ZIPF_OBJECTS),
        ("evicting and cleaning", (*ON_FLASH, "--capacity", "32MiB"), 10 * ZIPF_OBJECTS),
    ):
        with bench.start(Darecache(flags)) as server:
            fill(server, "/4k/", ZIPF_OBJECTS)
            per_s, seconds = _peak_per_s(bench, server, objects) / 2, bench.seconds * bench.rounds
            targets = _zipf_targets(objects, int(per_s * seconds), seed=0)
            writes = metric(server, "writes_total")
            with scraped(server, seconds):
                ours = Waits.of(open_loop(server, targets, per_s))
            writes = metric(server, "writes_total") - writes
        # The machine's own stalls show in any server's tail, so nginx gets the same requests.
        with bench.start(Nginx(keeps_files_open=objects == ZIPF_OBJECTS)) as server:
            fill(server, "/4k/", ZIPF_OBJECTS)
            peer = Waits.of(open_loop(server, targets, per_s))
        met &= verdict(
            ours.p99_ms < 5 and ours.longest_ms < 20,
            f"latency, {title}, {per_s:,.0f}/s, {writes:,.0f} writes: {ours} (nginx: {peer})",
        )
    return met


def connections(bench: Bench) -> bool:
    """5,000 connections, all busy."""
    with bench.start(Darecache()) as server:
        fill(server, "/4k/", 1)
        run = wrk(server, bench.client_core, 2 * bench.seconds, Load("/4k/"), 5000)
    return verdict(not run.errors, f"5,000 connections: {run.per_s:,.0f}/s, {run.errors} errors")


def stream(bench: Bench) -> bool:
    """A gigabyte streams through, with and without a stated length."""
    met = True
    for path in ("/huge", "/huge-chunked"):
        with bench.start(Darecache()) as server:
            fill(server, "/4k/", 1)
            before = peak = server.memory_bytes()
            received, started_s = 0, time.perf_counter()
            with DIRECT.open(server.url + path) as download:
                while piece := download.read(2**20):
                    received += len(piece)
                    peak = max(peak, server.memory_bytes())
            seconds = time.perf_counter() - started_s
        met &= verdict(
            received == HUGE_BYTES and peak - before < 50e6,
            f"{path}: {received:,} bytes in {seconds:.1f} s, "
            f"{(peak - before) / 1e6:.1f} MB of extra memory",
        )
    return met


def scale(bench: Bench) -> bool:
    """A browser's hits on a million objects of 256 bytes, and on 1,000 on flash or in memory."""
    kind = Darecache((*ON_FLASH, "--capacity", str(2048 * bench.objects)))
    with bench.start(kind) as few, bench.start(kind) as many, bench.start(Darecache()) as in_memory:
        counts = {in_memory: 1000, few: 1000, many: bench.objects}
        for server, count in counts.items():
            fill(server, "/256/", count)
        stored = metric(many, "stored_objects")
        if stored < bench.objects:
            raise RuntimeError(f"only {stored:,.0f} objects were stored")
        loads = {each: Load("/256/", objects=n, browser=True) for each, n in counts.items()}
        # The first round is left out: the policy works hardest on its first 100,000 requests.
        rounds = [
            [bench.run(server, load).per_s for server, load in loads.items()]
            for _ in range(1 + bench.rounds)
        ][1:]
        to_memory, to_flash = (median(rates[2] / rates[n] for rates in rounds) for n in (0, 1))
        each_bytes = (many.memory_bytes() - few.memory_bytes()) / (stored - 1000)
        per_s, seconds = median(rates[2] for rates in rounds), bench.seconds * bench.rounds
        count = int(per_s / 2 * seconds)
        numbers = random.Random(1).choices(range(1, bench.objects + 1), k=count)
        with scraped(many, seconds):
            waits = Waits.of(open_loop(many, (f"/256/{n}" for n in numbers), per_s / 2))
    return verdict(
        to_flash >= 0.8 and each_bytes <= 400 and waits.longest_ms < 20,
        f"{stored:,.0f} objects: {per_s:,.0f}/s, {to_flash:.2f} of the rate with 1,000 on flash "
        f"and {to_memory:.2f} of that in memory; {each_bytes:.0f} bytes of memory each; "
        f"at half load {waits}",
    )


def soak(bench: Bench) -> bool:
    """Short-lived new names and popular ones by turns, at full load, on a small device."""
    flags = (*ON_FLASH, "--capacity", "32MiB", "--history", "8MiB")
    samples = []
    with bench.start(Darecache(flags)) as server:
        for number in range(max(bench.soak_s // (2 * bench.seconds), 4)):
            bench.run(server, Load(f"/brief/{number}-", "new"))
            bench.run(server, Load(f"/4k/{number}-", "zipf", 10 * ZIPF_OBJECTS))
            samples.append(server.memory_bytes() / 2**20)
        expiries, evictions = metric(server, "expiries_total"), metric(server, "evictions_total")
    halfway = samples[len(samples) // 2]
    tenths = " ".join(f"{samples[(len(samples) - 1) * n // 10]:.1f}" for n in range(11))
    return verdict(
        samples[-1] <= 1.05 * halfway and min(expiries, evictions) > 0,
        f"soak: MiB at each tenth {tenths}; {expiries:,.0f} expiries, {evictions:,.0f} evictions",
    )
