"""Write amplification and wear levelling of the nand device. Seeded: no figure depends on time.

python -m benchmarks.flash_wear [uniform] [levelling] [dare-delta] [dare-auto]
"""

import argparse
import math
from array import array
from itertools import product

import numpy as np
from scipy.special import lambertw

from darecache.output import print_table
from flashemu.damage import QUADRATIC
from flashemu.ideal import IdealDevice
from flashemu.nand import NandDevice
from flashemu.parsing.units import parse_size
from flashemu.settings import Cleaning, NandSettings
from loadgen.simulation.simulator import simulate
from loadgen.workloads.zipf import ZipfWorkload, zipf_rates
from policies.plan import Catalogue, with_plan
from policies.registry import build_policy
from policies.settings import PolicySettings, RetentionLaw

PAGE_BYTES, PAGES_PER_BLOCK = 4096, 64
STUDIES = ("uniform", "levelling", "dare-delta", "dare-auto")
LOADS = ((0.85, 0.41), (0.85, 0.2))


def formula(cleaning, alpha):
    """Desnoyers, SYSTOR 2012; alpha is physical over logical space."""
    k = 1 + 1 / (2 * PAGES_PER_BLOCK) if cleaning is Cleaning.GREEDY else 1
    return alpha / (k * alpha + lambertw(-k * alpha * math.exp(-k * alpha)).real)


def amplification_between(before, after):
    moved = after.cleaning_bytes - before.cleaning_bytes
    return 1 + moved / (after.bytes_written - before.bytes_written)


def overwrite(device, keys):
    for key in keys.tolist():
        device.write(key, PAGE_BYTES, math.inf, 0.0)


def uniform_amplification(cleaning, alpha, blocks):
    objects = blocks * PAGES_PER_BLOCK
    settings = NandSettings(
        capacity_bytes=objects * PAGE_BYTES,
        page_bytes=PAGE_BYTES,
        pages_per_block=PAGES_PER_BLOCK,
        over_provisioning=alpha - 1,
        cleaning=cleaning,
    )
    device, random = NandDevice(settings), np.random.default_rng(0)
    overwrite(device, random.permutation(objects))
    overwrite(device, random.integers(objects, size=2 * objects))
    before = device.stats()
    overwrite(device, random.integers(objects, size=2 * objects))
    return amplification_between(before, device.stats())


def uniform():
    rows = []
    for cleaning, alpha in product((Cleaning.GREEDY, Cleaning.FIFO), (1.07, 1.15, 1.30)):
        measured, expected = uniform_amplification(cleaning, alpha, 1024), formula(cleaning, alpha)
        error = f"{measured / expected - 1:+.1%}"
        rows.append((cleaning, f"{alpha:.2f}", f"{measured:.2f}", f"{expected:.2f}", error))
    print_table(rows, ("Cleaning", "α", "Measured", "Formula", "Error"), "Uniform overwrites")


def levelling_row(name, weights, cleaning=None, mean_retention_s=None):
    """One write a second for 100 device-fills, under the quadratic curve."""
    objects, random = len(weights), np.random.default_rng(0)
    settings = NandSettings(
        capacity_bytes=objects * PAGE_BYTES, pages_per_block=16, cleaning=cleaning
    )
    device = NandDevice(settings)
    writes = 100 * device.settings.device_bytes // PAGE_BYTES
    keys = [*range(objects), *random.choice(objects, writes, p=weights / weights.sum()).tolist()]
    for now_s, key in enumerate(keys):
        retention_s = random.exponential(mean_retention_s) if mean_retention_s else math.inf
        device.collect(now_s)
        device.write(key, PAGE_BYTES, retention_s, now_s)
    stats, erases = device.stats(), device.block_erases()
    return (
        name,
        device.settings.cleaning,
        f"{stats.max_wear_cycles / stats.mean_wear_cycles:.3f}",
        f"{max(erases) / np.mean(erases):.3f}",
        f"{stats.write_amplification:.2f}",
    )


def levelling():
    ranks = np.arange(2048)
    zipf, hot = zipf_rates(1.0, len(ranks)), np.where(ranks < len(ranks) // 10, 81.0, 1.0)
    rows = [
        levelling_row("Zipf 1.0", zipf, Cleaning.GREEDY),
        levelling_row("Zipf 1.0", zipf),
        levelling_row("90% of writes to 10% of keys", hot),
        levelling_row("80% never rewritten", 1.0 * (ranks < len(ranks) // 5)),
        levelling_row("Zipf 1.0, exponential retentions", zipf, mean_retention_s=10_000),
    ]
    headers = ("Traffic", "Cleaning", "Wear", "Erases", "Amplification")
    print_table(rows, headers, "Most worn block ÷ mean, after 100 device-fills")


class RecordingDevice(IdealDevice):
    """Keeps (key, retention, time) for each write, and for each eviction with no retention."""

    def __init__(self, capacity_bytes):
        super().__init__(QUADRATIC, capacity_bytes)
        self.calls = array("d")
        self._victims = []

    def trim(self, key):
        self._victims.append(key)
        super().trim(key)

    def write(self, key, size_bytes, retention_s, now_s):
        while self._victims:
            self.calls.extend((self._victims.pop(), math.nan, now_s))
        self.calls.extend((key, retention_s, now_s))
        return super().write(key, size_bytes, retention_s, now_s)


def policy_calls(name, law, zipf, target, capacity_bytes):
    """The catalogue is ten times the device, and each object is asked for 15 times on average."""
    objects = 10 * capacity_bytes // PAGE_BYTES
    workload = ZipfWorkload(zipf, objects, 15 * objects, size_bytes=PAGE_BYTES)
    settings = PolicySettings(
        name=name, capacity_bytes=capacity_bytes, miss_target=target, retention_law=law
    )
    if name == "dare-delta":
        settings = with_plan(settings, Catalogue.of(workload.rates, workload.sizes), workload.names)
    device = RecordingDevice(capacity_bytes)
    result = simulate(workload, build_policy(settings), device)
    return np.asarray(device.calls).reshape(-1, 3), result


def replayed_amplification(calls, settings):
    """In the second half of the calls."""
    device = NandDevice(settings)
    for half in np.array_split(calls, 2):
        before = device.stats()
        for key, retention_s, now_s in zip(*(column.data for column in half.T), strict=True):
            device.collect(now_s)
            if math.isnan(retention_s):
                device.trim(int(key))
            else:
                device.write(int(key), PAGE_BYTES, retention_s, now_s)
    after = device.stats()
    displaced = f" ({after.displaced_objects:,} displaced)" if after.displaced_objects else ""
    return f"{amplification_between(before, after):.2f}{displaced}"


def dare_row(name, law, load, devices):
    calls, result = policy_calls(name, law, *load, devices[0].capacity_bytes)
    return (
        f"{name} {law or ''}",
        *map(str, load),
        f"{result.miss_ratio:.3f}",
        f"{result.device.stored_bytes / result.device.capacity_bytes:.0%}",
        f"{len(calls) / result.device.writes - 1:.0%}",
        *(replayed_amplification(calls, device) for device in devices),
    )


def dare(name, loads, devices):
    laws = RetentionLaw if name == "dare-delta" else [None]
    rows = [dare_row(name, law, load, devices) for law, load in product(laws, loads)]
    shares = (str(device.over_provisioning) for device in devices)
    headers = ("Policy", "Zipf", "Target", "Misses", "Full", "Evicted", *shares)
    print_table(rows, headers, "Write amplification on a full device, by over-provisioning")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    group = parser.add_argument_group("for the policies")
    group.add_argument("--capacity", type=parse_size, default="64MiB")
    group.add_argument("--pages-per-block", type=int)
    group.add_argument("--over-provisioning", type=float, nargs="+", default=[0.07, 0.28, 0.5])
    group.add_argument("--load", type=float, nargs=2, action="append", metavar=("ZIPF", "TARGET"))
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown study: {', '.join(unknown)}")
    devices = [
        NandSettings(
            capacity_bytes=options.capacity,
            pages_per_block=options.pages_per_block,
            over_provisioning=share,
        )
        for share in options.over_provisioning
    ]
    for name in options.studies or STUDIES:
        if name == "uniform":
            uniform()
        elif name == "levelling":
            levelling()
        else:
            dare(name, options.load or LOADS, devices)


if __name__ == "__main__":
    main()
