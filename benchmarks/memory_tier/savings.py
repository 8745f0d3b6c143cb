"""Misses and writes with and without memory, in simulation on the `nand` device.

The capacity is a tenth of the bytes of a trace's objects, and the memory an eighth of that.
"""

from statistics import fmean, geometric_mean

from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from loadgen.simulation.preparation import prepare
from loadgen.simulation.simulator import simulate
from policies.settings import PolicySettings

RIVALS = {
    "lru": {"name": "lru"},
    "lru --min-uses 2": {"name": "lru", "min_uses": 2},
    "s3fifo --min-uses 2": {"name": "s3fifo", "min_uses": 2},
    "dare-auto, nand": {"name": "dare-auto", "curve_name": "nand"},
    "dare-auto, flat": {"name": "dare-auto"},
}
"""A classic policy decides the same under either curve."""
TARGETS_ABOVE_LRU = (0, 0.1)


def run(case, with_memory, curve_name="flat", **choices):
    curve = NAMED_CURVES[curve_name]
    device = NandDevice(
        NandSettings(capacity_bytes=int(case.object_sizes.sum()) // 10, curve=curve)
    )
    settings = PolicySettings(
        curve=curve,
        capacity_bytes=device.capacity_bytes,
        device_bytes=device.endurance_bytes,
        memory_bytes=int(device.capacity_bytes) // 8 * with_memory,
        **choices,
    )
    return simulate(*prepare(case.trace, settings), device)


def written_bytes(result):
    return result.device.bytes_written + result.device.cleaning_bytes


def saving(rival, result):
    return written_bytes(rival) / max(written_bytes(result), 1)


def rivals(cases):
    results = {
        (label, with_memory): [run(case, with_memory, **choices) for case in cases]
        for label, choices in RIVALS.items()
        for with_memory in (False, True)
    }
    plain_lru, rows = results["lru", False], []
    for (label, with_memory), own in results.items():
        savings = list(map(saving, plain_lru, own))
        rows.append(
            [
                label + ", memory" * with_memory,
                f"{fmean(each.miss_ratio for each in own):.3f}",
                f"{fmean(each.byte_miss_ratio for each in own):.3f}",
                f"{geometric_mean(savings):.1f}×",
                f"{min(savings):.1f}×",
            ]
        )
    headers = ("policy", "miss", "byte miss", "fewer bytes than lru", "least")
    print_table(rows, headers, "Means over the traces")

    rows = [
        [label, case.name]
        + [f"{each.miss_ratio:.3f}" for each in (alone, tiered)]
        + [f"{saving(alone, tiered):.2f}×", f"{saving(lru, tiered):.1f}×"]
        for label in RIVALS
        for case, alone, tiered, lru in zip(
            cases, results[label, False], results[label, True], results["lru", True], strict=True
        )
    ]
    headers = ("policy", "trace", "miss", "with memory", "saving", "over lru, memory")
    print_table(rows, headers, "Each trace")


def objectives(cases):
    """What memory saves when its hits are traded for writes, by holding the miss ratio."""
    rows = []
    for case in cases:
        lru = run(case, False, name="lru")
        for target in (round(lru.miss_ratio + above, 2) for above in TARGETS_ABOVE_LRU):
            alone, tiered = (
                run(case, with_memory, miss_target=target) for with_memory in (False, True)
            )
            ratios = (f"{each.miss_ratio:.3f}" for each in (alone, tiered))
            saved = f"{saving(alone, tiered):.2f}×" if written_bytes(tiered) else "no writes"
            rows.append([case.name, f"{target:.2f}", *ratios, saved])
    headers = ("trace", "target", "miss", "with memory", "saving")
    print_table(rows, headers, "dare-auto at a miss target, flat")
