"""Processor time and memory of the solver, dare-delta, the offline policies and the bound."""

import argparse
import resource
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

from flashemu.damage import NAMED_CURVES, QUADRATIC
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload, zipf_rates
from policies.delta import DareDelta
from policies.offline import offline_schedule
from policies.offline.bound import DamageBound
from policies.plan import Catalogue, solve
from policies.registry import build_policy
from policies.settings import PolicySettings

MILLION = 1_000_000


def cpu_s(action: Callable[[], object]) -> float:
    started_s = time.process_time()
    action()
    return time.process_time() - started_s


def solver() -> None:
    catalogue = Catalogue.of(zipf_rates(0.85, MILLION))
    for name, curve in NAMED_CURVES.items():
        run = partial(solve, catalogue, PolicySettings(curve=curve, miss_target=0.32))
        free_s, limited_s = cpu_s(run), cpu_s(partial(run, occupancy_bytes=120_000))
        print(f"solve, a million objects, {name}: {free_s:.2f} s; with a limit {limited_s:.2f} s")

    command = [sys.executable, "-m", "darecache", "plan", "--objects", str(MILLION), "--json"]
    subprocess.run(command, check=True, capture_output=True)
    child = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"the whole command, a million objects: {child.ru_utime + child.ru_stime:.2f} s")

    solve(Catalogue.of([1, 2]), PolicySettings(), solver="cvxpy")  # Pays for the import.
    run = partial(solve, Catalogue.of(zipf_rates(0.85, 10_000)), PolicySettings(miss_target=0.32))
    speed = cpu_s(partial(run, solver="cvxpy")) / cpu_s(run)
    gap = abs(run(solver="cvxpy").damage_per_request / run().damage_per_request - 1)
    print(f"10,000 objects: cvxpy takes {speed:,.0f}× as long, and differs by {gap:.0e}")


def policy() -> None:
    sizes = np.random.default_rng(0).lognormal(9, 1.5, 200_000).astype(int).tolist()
    trace = Trace.of(ZipfWorkload(0.85, 200_000, MILLION, size_bytes=sizes))
    slices_s: list[float] = []

    class Timed(DareDelta):
        def work(self, now_s: float) -> None:
            slices_s.append(cpu_s(partial(super().work, now_s)))

    def run(build: Callable[[PolicySettings], object], **choices: object) -> float:
        settings = PolicySettings(capacity_bytes=2**28, **choices)
        return cpu_s(lambda: simulate(trace, build(settings), IdealDevice(settings.curve)))

    lru_s = run(build_policy, name="lru")
    for curve, objective in (("quadratic", {"miss_target": 0.5}), ("nand", {"lifetime_s": 1e11})):
        slices_s.clear()
        took_s = run(Timed, curve=NAMED_CURVES[curve], **objective)
        print(
            f"dare-delta, {curve}: {MILLION / took_s:,.0f} requests a second, "
            f"{took_s / lru_s:.1f}× LRU's time; longest slice {1000 * max(slices_s):.1f} ms"
        )

    tracemalloc.start()
    stored = DareDelta(PolicySettings())
    for number in range(MILLION):
        stored.adopt(2**63 + number, 4096, 60.0, 0.0)
    print(f"dare-delta: {tracemalloc.get_traced_memory()[0] / MILLION:.0f} bytes a stored object")
    tracemalloc.stop()


def offline() -> None:
    trace = Trace.of(ZipfWorkload(0.85, 100_000, MILLION))
    arrays = trace.times_s, trace.keys, trace.sizes
    for capacity in (100, 10_000):
        settings = PolicySettings(name="dare", capacity_bytes=capacity)
        took_s = cpu_s(partial(offline_schedule, settings, *arrays))
        print(f"dare, a million requests, {capacity:,} slots: {took_s:.1f} s")
    for name in ("quadratic", "nand"):
        took_s = cpu_s(lambda name=name: DamageBound(*arrays, NAMED_CURVES[name]).at(0.4))
        print(f"bound, a million requests, {name}: {took_s:.1f} s")
    took_s = cpu_s(lambda: DamageBound(trace.times_s, 0 * trace.keys, [1], QUADRATIC).at(0.01))
    print(f"bound, a million requests for one object: {took_s:.1f} s")


def main() -> None:
    parts = {part.__name__: part for part in (solver, policy, offline)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
