"""Reports on an image without changing or locking it, so also while a proxy has it open."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flashemu.device import DeviceStats
from flashemu.image import layout
from flashemu.image.file import is_in_use, read_headers, read_spec, read_state, reading
from flashemu.image.table import Table, read_table
from flashemu.nand.accounts import device_stats, wear_cycles
from flashemu.nand.blocks import Blocks
from flashemu.records import checksum_of
from flashemu.settings import NandSpec

_BATCH_EXTENTS = 1024


@dataclass(frozen=True)
class Integrity:
    verified_objects: int
    corrupt_keys: list[int]
    damaged_entries: int
    damaged_block_records: int
    damaged_checkpoints: int
    damaged_headers: int

    @property
    def sound(self) -> bool:
        records = self.damaged_entries + self.damaged_block_records + self.damaged_checkpoints
        return not (self.corrupt_keys or records or self.damaged_headers)


@dataclass(frozen=True)
class Inspection:
    spec: NandSpec
    file_bytes: int
    in_use: bool
    closed_cleanly: bool
    stats: DeviceStats
    disk_account_s: float
    """For how long `stats.disk_bytes_written` has been counted."""
    erased_blocks: int
    block_wear_cycles: NDArray[np.float64]
    block_erases: NDArray[np.int64]
    keys: NDArray[np.uint64]
    sizes_bytes: NDArray[np.int64]
    left_s: NDArray[np.float64]
    """Retention that each object has left."""
    metadata_bytes: int
    expired_objects: int
    integrity: Integrity


def inspect_image(
    path: Path,
    now_s: float,
    verify: bool = True,
    on_progress: Callable[[int, int], None] | None = None,
) -> Inspection:
    """`verify` reads every stored byte, and tells `on_progress` the extents done and in all."""
    with reading(path) as descriptor:
        spec = read_spec(descriptor, path)
        in_use = is_in_use(descriptor)
        saved = read_state(descriptor, path, spec)
        if in_use and (saved.damaged_checkpoints or None in saved.blocks):
            # A record can be read while it is half written.
            saved = read_state(descriptor, path, spec)
        totals = saved.checkpoint.totals
        clock_s = max(now_s + totals.clock_lead_s, totals.clock_s)
        table = read_table(descriptor, spec, clock_s)
        corrupt = set(_corrupt_keys(descriptor, spec, table, on_progress)) if verify else set()
        damaged = [row for row in table.damaged if _is_unchanged(descriptor, spec, table, row)]
        headers = [layout.decode_header(header) for header in read_headers(descriptor)]
        file_bytes = os.fstat(descriptor).st_size

    spec = spec.lasting(saved.account.endurance_cycles)
    blocks = Blocks(spec, totals)
    blocks.load_wear(saved.blocks)
    sizes = table.sizes_bytes()
    return Inspection(
        spec=spec,
        file_bytes=file_bytes,
        in_use=in_use,
        closed_cleanly=saved.checkpoint.closed and not in_use,
        stats=device_stats(
            blocks, totals, len(sizes), int(sizes.sum()), saved.account.written_bytes
        ),
        disk_account_s=max(0.0, clock_s - saved.account.opened_s),
        erased_blocks=blocks.free,
        block_wear_cycles=wear_cycles(blocks),
        block_erases=np.asarray(blocks.erases),
        keys=table.of_objects("key"),
        sizes_bytes=sizes,
        left_s=table.of_objects("deadline_s") - clock_s,
        metadata_bytes=int(table.entries["meta_bytes"][table.live].sum()),
        expired_objects=table.expired_objects,
        integrity=Integrity(
            verified_objects=len(sizes) - len(corrupt) if verify else 0,
            corrupt_keys=sorted(corrupt),
            damaged_entries=len(damaged),
            damaged_block_records=saved.blocks.count(None),
            damaged_checkpoints=saved.damaged_checkpoints,
            damaged_headers=headers.count(None),
        ),
    )


def _corrupt_keys(
    descriptor: int, spec: NandSpec, table: Table, on_progress: Callable[[int, int], None] | None
) -> Iterator[int]:
    rows = np.flatnonzero(table.live)
    places = table.entries["block"].astype(np.int64) * spec.slot_bytes + table.entries["position"]
    places += layout.slots_at(spec)
    rows = rows[np.argsort(places[rows])]
    for start in range(0, len(rows), _BATCH_EXTENTS):
        batch = rows[start : start + _BATCH_EXTENTS]
        entries = table.entries[batch][["key", "checksum", "body_bytes", "meta_bytes"]].tolist()
        for row, (key, checksum, body_bytes, meta_bytes) in zip(batch, entries, strict=True):
            data = os.pread(descriptor, meta_bytes + body_bytes, places[row])
            failed = checksum_of(data[:meta_bytes], memoryview(data)[meta_bytes:]) != checksum
            if failed and _is_unchanged(descriptor, spec, table, row):
                yield key
        if on_progress:
            on_progress(start + len(batch), len(rows))


def _is_unchanged(descriptor: int, spec: NandSpec, table: Table, row: int) -> bool:
    """A running device clears an entry before it reuses its bytes: then a mismatch is no fault."""
    at = layout.table_at(spec) + row * layout.ENTRY_BYTES
    return bool(os.pread(descriptor, layout.ENTRY_BYTES, at) == table.entries[row].tobytes())
