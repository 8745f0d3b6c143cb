"""An open image, as the device uses it.

Reads go through a read-only mapping and writes through `pwrite`. A write to a mapping could only
report a full or failing disk as SIGBUS; `pwrite` returns an error. Either way the bytes are the
kernel's as soon as the call returns, so they outlive the process.
"""

import mmap
import os
import sys
import threading
from array import array
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from flashemu.image import layout
from flashemu.image.file import claim, read_state, write_all
from flashemu.image.table import Table, read_table
from flashemu.records import BlockRecord, Extent, Totals, checksum_of
from flashemu.settings import NandSettings

_CLEARED_TOGETHER = 1024
_SYNC_NICENESS = 10


class Medium:
    def __init__(self, path: Path, settings: NandSettings) -> None:
        self._descriptor, self.spec = claim(path, settings)
        self.slots_at = layout.slots_at(self.spec)
        self._slot_bytes = self.spec.slot_bytes
        self._table_at = layout.table_at(self.spec)
        try:
            self.saved = read_state(self._descriptor, path, self.spec)
            self.mapped = mmap.mmap(self._descriptor, self._table_at, prot=mmap.PROT_READ)
        except BaseException:
            os.close(self._descriptor)
            raise
        self.totals = self.saved.checkpoint.totals
        self.changed = False
        """Since the last checkpoint."""
        self._unsynced = False
        self._sequence = self.saved.checkpoint.sequence
        self._entries = 0
        self._free_entries = array("I")
        self._uncleared: list[int] = []
        self._syncing: threading.Thread | None = None

    def recover(self, now_s: float) -> Table:
        """Read the table, and clear whatever in it is expired, damaged or left over."""
        table = read_table(self._descriptor, self.spec, now_s)
        stale = np.flatnonzero(table.occupied & ~table.live)
        table.entries[stale] = 0
        for start in (np.unique(stale // _CLEARED_TOGETHER) * _CLEARED_TOGETHER).tolist():
            self._write_entries(start, table.entries[start : start + _CLEARED_TOGETHER].tobytes())
        self._entries = len(table.entries)
        self._free_entries.frombytes(np.flatnonzero(~table.live)[::-1].astype(np.uint32).tobytes())
        return table

    def read(self, extent: Extent) -> tuple[bytes, bytes] | None:
        """An extent's metadata and body, or None if they fail its checksum."""
        block, position, meta_bytes, body_bytes, checksum, _ = extent
        start = self.slots_at + block * self._slot_bytes + position + meta_bytes
        meta, body = (
            self.mapped[start - meta_bytes : start],
            self.mapped[start : start + body_bytes],
        )
        return (meta, body) if checksum_of(meta, body) == checksum else None

    def program(self, block: int, position: int, meta: bytes, body: bytes | memoryview) -> int:
        """Write an extent's bytes, and return their checksum."""
        self._write(meta + body, self.slots_at + block * self._slot_bytes + position)
        return checksum_of(meta, body)

    def take_entry(self) -> int:
        if self._free_entries:
            return self._free_entries.pop()
        self._entries += 1
        return self._entries - 1

    def map(self, entry: int, record: bytes) -> None:
        # While an old entry cannot be cleared, a new one for its key could later be trimmed and
        # leave the old one standing.
        if self._uncleared:
            self._retry_clears()
        self._write_entries(entry, record)

    def unmap(self, entry: int) -> None:
        """Never fails: if the host refuses, every later write and checkpoint tries again."""
        try:
            self._write_entries(entry, layout.EMPTY_ENTRY)
        except OSError:
            if self._table_at + entry * layout.ENTRY_BYTES < os.fstat(self._descriptor).st_size:
                self._uncleared.append(entry)
                return
        self._free_entries.append(entry)

    def checkpoint(
        self, blocks: Iterable[tuple[int, BlockRecord]], totals: Totals, closed: bool = False
    ) -> None:
        self._retry_clears()
        for block, record in blocks:
            at = layout.BLOCK_RECORDS_AT + block * layout.BLOCK_RECORD_BYTES
            self._write(layout.encode_block_record(record), at)
        # The mark of a clean close must not reach the disk before what it vouches for.
        closed = closed and self._sync()
        sequence, file_bytes = self._sequence + 1, os.fstat(self._descriptor).st_size
        data = layout.encode_checkpoint(layout.Checkpoint(sequence, closed, file_bytes, totals))
        # The two copies take turns, so that a torn write leaves the one before.
        self._write(data, layout.CHECKPOINTS_AT + sequence % 2 * layout.CHECKPOINT_BYTES)
        self._sequence = sequence
        self.changed = False

    def start_sync(self) -> bool:
        """Push the image to the disk on another thread, unless it is there or on its way."""
        if not self._unsynced or (self._syncing and self._syncing.is_alive()):
            return False
        thread = threading.Thread(target=self._sync_in_background, name="flash-sync", daemon=True)
        self._unsynced = False
        try:
            thread.start()
        except RuntimeError:
            # The process may have no more threads. A pause is better than a lost purge.
            self._sync()
        else:
            self._syncing = thread
        return True

    def close(self) -> None:
        if self._syncing:
            self._syncing.join()
        self._sync()
        self.mapped.close()
        os.close(self._descriptor)
        # The number may go to another file, which a late write must not reach.
        self._descriptor = -1

    def _sync_in_background(self) -> None:
        # A sync takes tens of milliseconds of CPU. Elsewhere, `nice` would slow the whole process.
        if sys.platform == "linux":
            with suppress(OSError):
                os.nice(_SYNC_NICENESS)
        self._sync()

    def _sync(self) -> bool:
        try:
            os.fsync(self._descriptor)
        except OSError:
            self.totals.io_errors += 1
            self._unsynced = True
            return False
        return True

    def _retry_clears(self) -> None:
        while self._uncleared:
            self._write_entries(self._uncleared[-1], layout.EMPTY_ENTRY)
            self._free_entries.append(self._uncleared.pop())

    def _write_entries(self, first: int, data: bytes) -> None:
        self._write(data, self._table_at + first * layout.ENTRY_BYTES)

    def _write(self, data: bytes, at: int) -> None:
        self.changed = self._unsynced = True
        try:
            write_all(self._descriptor, data, at)
        except OSError:
            self.totals.io_errors += 1
            raise
