"""What `darecache inspect` prints."""

import dataclasses
import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from darecache.output import print_table
from flashemu.image.layout import VERSION
from flashemu.nand.inspection import Inspection
from flashemu.parsing.units import DAY_S, YEAR_S, format_duration, format_size
from flashemu.wear import format_daily_bytes, format_life, format_wear, per_day, whole_life_s

_RETENTION_EDGES_S = (0.0, 60.0, 3600.0, DAY_S, 30 * DAY_S, YEAR_S, math.inf)
_CORRUPT_KEYS_SHOWN = 5

Rows = list[tuple[str, str]]


def describe(found: Inspection, objects: int) -> dict[str, object]:
    integrity = found.integrity
    return {
        "version": VERSION,
        "file_bytes": found.file_bytes,
        "in_use": found.in_use,
        "closed_cleanly": found.closed_cleanly,
        "settings": vars(found.spec) | {"curve": found.spec.curve.spec},
        **dataclasses.asdict(found.stats),
        "damage": found.stats.damage,
        "disk_account_s": found.disk_account_s,
        "erased_blocks": found.erased_blocks,
        "metadata_bytes": found.metadata_bytes,
        "expired_objects": found.expired_objects,
        "retention_left": [
            {"up_to_s": up_to_s, "objects": count, "bytes": size}
            for _, up_to_s, count, size in _by_retention_left(found)
        ],
        "largest_objects": [
            {"key": key, "size_bytes": size, "retention_left_s": left_s}
            for key, size, left_s in _largest(found, objects)
        ],
        "integrity": vars(integrity)
        | {"sound": integrity.sound, "corrupt_keys": list(map(_name, integrity.corrupt_keys))},
        "block_wear_cycles": found.block_wear_cycles.tolist(),
        "block_erases": found.block_erases.tolist(),
    }


def print_report(path: Path, found: Inspection, objects: int) -> None:
    state = "closed cleanly" if found.closed_cleanly else "not closed cleanly"
    print_table(_device(found), title=f"{path}: {'in use' if found.in_use else state}")
    print_table(_wear(found), title="\nWear")
    print_table(_contents(found), title="\nContents")
    if found.stats.objects:
        rows = [
            (_span(over_s, up_to_s), f"{count:,}", format_size(size))
            for over_s, up_to_s, count, size in _by_retention_left(found)
            if count
        ]
        print_table(rows, ("Retention left", "Objects", "Size"))
    if largest := _largest(found, objects):
        rows = [(key, format_size(size), format_duration(left_s)) for key, size, left_s in largest]
        print_table(rows, ("Key", "Size", "Retention left"))
    verdict = "no fault found" if found.integrity.sound else "DAMAGED"
    print_table(_integrity(found), title=f"\nIntegrity: {verdict}")


def _device(found: Inspection) -> Rows:
    spec = found.spec
    curve = spec.curve.spec
    return [
        ("Image", f"version {VERSION}, {format_size(found.file_bytes)}"),
        ("Capacity", format_size(spec.capacity_bytes)),
        ("Blocks", f"{spec.blocks:,} of {spec.pages_per_block} × {format_size(spec.page_bytes)}"),
        ("Over-provisioning", f"{spec.over_provisioning:.0%}"),
        ("Cleaning", spec.cleaning),
        ("Damage curve", "a measured table" if curve.startswith("table:") else curve),
        ("Retention levels", ", ".join(map(format_duration, spec.retention_levels_s)) or "any"),
    ]


def _wear(found: Inspection) -> Rows:
    stats, erases = found.stats, found.block_erases
    life_s = stats.remaining_life_s
    life, used = format_life(life_s), stats.mean_wear_cycles / stats.endurance_cycles
    disk = format_size(stats.disk_bytes_written)
    if found.disk_account_s >= 60:
        disk += f", {format_daily_bytes(per_day(stats.disk_bytes_written, found.disk_account_s))}"
    busy = map(format_duration, (stats.read_busy_s, stats.program_busy_s, stats.erase_busy_s))
    return [
        ("Host writes", f"{stats.writes:,}, {format_size(stats.bytes_written)}"),
        ("Moved by cleaning", format_size(stats.cleaning_bytes)),
        ("Write amplification", f"{stats.write_amplification:.3f}"),
        ("Sent to the real disk", disk),
        ("Wear", format_wear(whole_life_s(stats)) if used < 1 else "past its endurance"),
        (
            "Endurance used: mean, most",
            f"{used:.2%}, {stats.max_wear_cycles / stats.endurance_cycles:.2%}",
        ),
        ("Block erases: mean, most", f"{erases.mean():,.1f}, {erases.max():,}"),
        ("Endurance", f"{stats.endurance_cycles:,.0f} cycles"),
        ("Retired blocks", f"{stats.retired_blocks:,}"),
        ("Capacity left", format_size(stats.capacity_bytes)),
        ("Life left", "dead" if stats.dead else life if life_s < math.inf else "no wear rate yet"),
        ("Busy: read, program, erase", ", ".join(busy)),
    ]


def _contents(found: Inspection) -> Rows:
    stats = found.stats
    share = stats.stored_bytes / found.spec.capacity_bytes
    return [
        ("Objects", f"{stats.objects:,}"),
        ("Bodies", f"{format_size(stats.stored_bytes)}, {share:.1%} of the capacity"),
        ("Metadata", format_size(found.metadata_bytes)),
        ("Erased blocks", f"{found.erased_blocks:,}"),
        ("Expired so far", f"{stats.expiries + found.expired_objects:,}"),
        ("Displaced so far", f"{stats.displaced_objects:,}"),
    ]


def _integrity(found: Inspection) -> Rows:
    integrity = found.integrity
    keys = integrity.corrupt_keys
    return [
        ("Objects verified", f"{integrity.verified_objects:,} of {found.stats.objects:,}"),
        ("Corrupt objects", f"{len(keys):,}"),
        *(("", _name(key)) for key in keys[:_CORRUPT_KEYS_SHOWN]),
        ("Damaged table entries", f"{integrity.damaged_entries:,}"),
        ("Damaged block records", f"{integrity.damaged_block_records:,}"),
        ("Damaged checkpoints", f"{integrity.damaged_checkpoints} of 2"),
        ("Damaged headers", f"{integrity.damaged_headers} of 2"),
        ("Dropped as corrupt so far", f"{found.stats.corrupt_objects:,}"),
        ("Host I/O errors so far", f"{found.stats.io_errors:,}"),
    ]


def _by_retention_left(found: Inspection) -> list[tuple[float, float, int, int]]:
    bands = []
    for over_s, up_to_s in pairwise(_RETENTION_EDGES_S):
        sizes = found.sizes_bytes[(over_s < found.left_s) & (found.left_s <= up_to_s)]
        bands.append((over_s, up_to_s, len(sizes), int(sizes.sum())))
    return bands


def _largest(found: Inspection, count: int) -> list[tuple[str, int, float]]:
    return [
        (_name(int(found.keys[rank])), int(found.sizes_bytes[rank]), float(found.left_s[rank]))
        for rank in np.argsort(-found.sizes_bytes, kind="stable")[:count]
    ]


def _span(over_s: float, up_to_s: float) -> str:
    if math.isinf(up_to_s):
        return f"over {format_duration(over_s)}"
    return f"up to {format_duration(up_to_s)}"


def _name(key: int) -> str:
    """Text, because a JSON reader may round a 64-bit number."""
    return f"{key:016x}"
