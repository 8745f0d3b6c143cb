"""What the demo prints."""

import math
from collections.abc import Sequence

from darecache.demo.real_disk import DiskOutcome
from darecache.demo.side_by_side import Outcome
from darecache.output import print_json, print_table
from flashemu.parsing.units import format_size
from flashemu.wear import format_daily_bytes, format_life, format_wear, per_day

_SAME_MISS_RATIO = 0.02


def print_real_disk(ours: DiskOutcome, lru: DiskOutcome) -> None:
    rows = [
        (
            each.label,
            f"{each.tally.miss_ratio:.3f}",
            format_daily_bytes(each.disk_bytes_per_day),
            format_wear(each.life_s),
            format_life(each.life_s),
        )
        for each in (ours, lru)
    ]
    headers = ("policy", "miss ratio", "to the disk", "wear", "life")
    print_table(rows, headers, f"\n1. The real disk, and emulated wear on the {ours.curve} curve")
    print(
        f"LRU sent the disk {lru.disk_bytes_written / ours.disk_bytes_written:.1f}× the bytes that "
        f"darecache did, headers and bookkeeping included.\ndarecache had its default memory "
        f"tier, of {format_size(ours.memory_bytes)}, and LRU had none.\n",
        flush=True,
    )


def print_model(outcomes: Sequence[Outcome], curve: str) -> None:
    dare, tuned, longest = outcomes
    rows = [
        (
            each.label,
            f"{each.tally.miss_ratio:.3f}",
            format_daily_bytes(per_day(each.bytes_written, each.span_s)),
            format_wear(each.life_s),
        )
        for each in outcomes
    ]
    headers = ("policy", "miss ratio", "written", "wear")
    print_table(rows, headers, f"\n2. The paper's model ({curve} curve, no memory tier)")
    ratio = tuned.damage / dare.damage if dare.damage else math.nan
    if abs(tuned.tally.miss_ratio - dare.tally.miss_ratio) > _SAME_MISS_RATIO:
        print(
            "LRU was tuned to darecache's miss ratio but ended at another, so their damage cannot\n"
            "be compared. That happens when the machine is too busy to keep the traffic's pace."
        )
    elif math.isfinite(ratio):
        print(
            f"The fair rival, LRU tuned with hindsight to this miss ratio, did {ratio:.1f}× "
            "darecache's damage.\nDamage is the wear of a write, which in this model grows with "
            "its retention, the time\nfor which the flash must keep it. Ordinary caches use the "
            "longest. Cold misses are counted."
        )
    if dare.bytes_written > longest.bytes_written:
        print("Short retentions cost more writes, and an ordinary SSD gains nothing from them.")


def print_as_json(outcomes: Sequence[Outcome], curve: str, disk: Sequence[DiskOutcome]) -> None:
    roles = ("dare", "lru_best_retention", "lru_longest_retention")
    figures = {
        role: {
            "label": each.label,
            "curve": curve,
            "bytes_written": each.bytes_written,
            "damage": each.damage,
            **each.tally.summary(),
        }
        for role, each in zip(roles, outcomes, strict=True)
    }
    for role, run in zip(roles[::2], disk, strict=True):
        fields = {name: value for name, value in vars(run).items() if name != "tally"}
        figures[role]["real_disk"] = fields | {"miss_ratio": run.tally.miss_ratio}
    print_json(figures)
