"""An open image, as the device uses it.

It is read with `pread` and written with `pwrite`, which report a full or failing disk as an error,
where a mapping would raise SIGBUS. Bytes are the kernel's as soon as the write returns, so they
outlive the process.

Every write is counted in the disk account, in whole pages. The account is saved with a ceiling a
little above its count, and saved again before the count passes that, so no crash forgets a byte.
"""

import dataclasses
import os
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from flashemu.disk.pages import PAGE_BYTES, DirtyPages, whole_pages
from flashemu.image import layout
from flashemu.image.file import advise, claim, read_state, write_all
from flashemu.image.free_entries import FreeEntries
from flashemu.image.reads import ExtentReads
from flashemu.image.table import Table, read_table
from flashemu.records import BlockRecord, Extent, Totals, checksum_of
from flashemu.settings import NandSettings

_CLEARED_TOGETHER = PAGE_BYTES // layout.ENTRY_BYTES
_SYNC_NICENESS = 10
_TOUCHED_BYTES = 2**20
_SAVES_PER_FILL = 16
_MOST_UNSAVED_BYTES = 4 * 2**20
_CREATION_BYTES = 8 * PAGE_BYTES
"""The two headers, and about what a file system writes for a new, reserved file."""
_GROWTH_BYTES = 2 * PAGE_BYTES
"""The inode and the map of free space, which change when the file grows."""


class Medium:
    def __init__(self, path: Path, settings: NandSettings) -> None:
        self._descriptor, self.spec, is_new = claim(path, settings)
        self.slots_at = layout.slots_at(self.spec)
        self._slot_bytes = self.spec.slot_bytes
        self._table_at = layout.table_at(self.spec)
        try:
            self.saved = read_state(self._descriptor, path, self.spec)
            self.reads = ExtentReads(self._descriptor, self.spec)
        except BaseException:
            os.close(self._descriptor)
            raise
        self.totals = self.saved.checkpoint.totals
        self.changed = False
        """Since the last checkpoint."""
        self.unsynced = False
        self.dirty = DirtyPages()
        self.account = account = self.saved.account
        account.written_bytes = self.written_before_bytes = account.ceiling_bytes
        account.written_bytes += _CREATION_BYTES * is_new
        self._file_end = whole_pages(os.fstat(self._descriptor).st_size)
        self.most_unsaved_bytes = min(
            self.spec.capacity_bytes // _SAVES_PER_FILL, _MOST_UNSAVED_BYTES
        )
        """A crash forgets the wear of at most so many bytes, and costs the budget as many."""
        self._saved_totals = dataclasses.replace(self.totals)
        self._sequence = self.saved.checkpoint.sequence
        self._free_entries = FreeEntries(np.zeros(0, np.bool_))
        self._uncleared: list[int] = []
        self._expired: list[int] = []
        """Entries that mislead nobody, and so need clearing only before the next write."""
        self._blank_pages: set[int] = set()
        self._syncing: threading.Thread | None = None

    @property
    def closed(self) -> bool:
        return self._descriptor < 0

    @property
    def written_bytes(self) -> int:
        return self.account.written_bytes

    @property
    def table_bytes(self) -> int:
        return whole_pages(self._free_entries.table_entries * layout.ENTRY_BYTES)

    @property
    def uncleared_bytes(self) -> int:
        """The most that it costs to clear the removed entries that have not expired."""
        return min(len(self._uncleared) * PAGE_BYTES, self.table_bytes)

    def recover(self, now_s: float, is_spent: Callable[[], bool]) -> Table:
        """Read the table, and clear whatever in it is expired, damaged or left over.

        What is expired waits if the write budget `is_spent`, which depends on the table's size.
        """
        # Another reader of the file may have left large pages in the page cache.
        advise(self._descriptor, "DONTNEED", 0, self.slots_at)
        advise(self._descriptor, "DONTNEED", self._table_at)
        table = read_table(self._descriptor, self.spec, now_s)
        self._free_entries, kept = FreeEntries(table.live), table.live
        if is_spent():
            expired = table.occupied & (table.entries["deadline_s"] <= now_s)
            expired[table.damaged] = False
            self._expired, kept = np.flatnonzero(expired).tolist(), kept | expired
            self._free_entries = FreeEntries(kept)
        stale = np.flatnonzero(table.occupied & ~kept)
        table.entries[stale] = 0
        for start in (np.unique(stale // _CLEARED_TOGETHER) * _CLEARED_TOGETHER).tolist():
            self._write_entries(start, table.entries[start : start + _CLEARED_TOGETHER].tobytes())
        return table

    def read(self, extent: Extent) -> tuple[bytes, bytes] | None:
        """An extent's metadata and body, or None if they cannot be read or fail its checksum."""
        _, _, meta_bytes, body_bytes, checksum, _ = extent
        data = self.reads.read(extent)
        if len(data) < meta_bytes + body_bytes:
            self.totals.io_errors += 1
            return None
        meta, body = data[:meta_bytes], data[meta_bytes:]
        return (meta, body) if checksum_of(meta, body) == checksum else None

    def program(self, block: int, position: int, meta: bytes, body: bytes | memoryview) -> int:
        """Write an extent's bytes, and return their checksum."""
        # The bytes of a removed object may be overwritten only when no entry leads to them.
        if self._uncleared or self._expired:
            self.clear_removed()
        slot_at = self.slots_at + block * self._slot_bytes
        if not position and not self.dirty.includes(slot_at + self._slot_bytes // 2):
            # The erased contents may be cached in large pages, which each append would dirty whole.
            advise(self._descriptor, "DONTNEED", slot_at, self._slot_bytes)
        self._append(meta + body, slot_at + position, slot_at + self._slot_bytes)
        return checksum_of(meta, body)

    def _append(self, data: bytes, at: int, slot_end: int) -> None:
        """A page that is begun is filled with zeros, or the kernel would first read it."""
        end = at + len(data)
        last_page_at = end - end % PAGE_BYTES
        if last_page_at < at or last_page_at == end or last_page_at + PAGE_BYTES > slot_end:
            self._write(data, at)
        elif last_page_at - at < PAGE_BYTES:
            self._write(data.ljust(last_page_at + PAGE_BYTES - at, b"\0"), at)
        else:
            # Written on its own, the page that the next append will dirty again stays a small one.
            self._write(memoryview(data)[: last_page_at - at], at)
            self._write(data[last_page_at - at :].ljust(PAGE_BYTES, b"\0"), last_page_at)

    def take_entry(self) -> int:
        return self._free_entries.take()

    def map(self, entry: int, record: bytes) -> None:
        # While an old entry cannot be cleared, a new one for its key could later be trimmed and
        # leave the old one standing.
        if self._uncleared or self._expired:
            self.clear_removed()
        self._blank_pages.discard(entry // _CLEARED_TOGETHER)
        self._write_entries(entry, record)

    def unmap_later(self, entry: int, is_expired: bool) -> None:
        """Leave the entry in the image until the next write or `clear_removed`."""
        (self._expired if is_expired else self._uncleared).append(entry)

    def unmap(self, entry: int) -> None:
        """Never fails: if the host refuses, every later write and checkpoint tries again."""
        try:
            self._write_entries(entry, layout.EMPTY_ENTRY)
        except OSError:
            if self._table_at + entry * layout.ENTRY_BYTES < os.fstat(self._descriptor).st_size:
                self._uncleared.append(entry)
                return
        self._free_entries.release(entry)

    def checkpoint(
        self, blocks: Iterable[tuple[int, BlockRecord]], totals: Totals, closed: bool = False
    ) -> None:
        for block, record in blocks:
            at = layout.BLOCK_RECORDS_AT + block * layout.BLOCK_RECORD_BYTES
            self._write(layout.encode_block_record(record), at)
        if closed:
            # The mark of a clean close must not reach the disk before what it vouches for.
            self.dirty.clear()
            closed = self._sync()
        self._write_checkpoint(totals, closed)
        self._saved_totals, self.changed = dataclasses.replace(totals), False

    def charge(self, size_bytes: int) -> None:
        """Count bytes that are about to be sent to the disk."""
        account = self.account
        account.written_bytes += size_bytes
        if account.written_bytes > account.ceiling_bytes:
            self._write_checkpoint(self._saved_totals, closed=False)

    def _write_checkpoint(self, totals: Totals, closed: bool) -> None:
        sequence, file_bytes = self._sequence + 1, os.fstat(self._descriptor).st_size
        # The two copies take turns, so that a torn write leaves the one before.
        at = layout.CHECKPOINTS_AT + sequence % 2 * layout.CHECKPOINT_BYTES
        self.account.written_bytes += self.dirty.add(at, layout.CHECKPOINT_BYTES)
        ceiling_bytes = self.account.written_bytes + (0 if closed else self.most_unsaved_bytes)
        account = dataclasses.replace(self.account, ceiling_bytes=ceiling_bytes)
        data = layout.encode_checkpoint(layout.Checkpoint(sequence, closed, file_bytes, totals))
        self._send(data + layout.encode_account(sequence, account), at)
        self._sequence, self.account.ceiling_bytes = sequence, ceiling_bytes

    def start_sync(self) -> bool:
        """Push the image to the disk on another thread, unless it is there or on its way."""
        if not self.unsynced or (self._syncing and self._syncing.is_alive()):
            return False
        thread = threading.Thread(target=self._sync_in_background, name="flash-sync", daemon=True)
        self.unsynced = False
        self.dirty.clear()
        try:
            thread.start()
        except RuntimeError:
            # The process may have no more threads. A pause is better than a lost purge.
            self._sync()
        else:
            self._syncing = thread
        return True

    def wait_for_sync(self) -> None:
        if self._syncing:
            self._syncing.join()

    def close(self) -> None:
        self.wait_for_sync()
        self._sync()
        self.reads.close()
        os.close(self._descriptor)
        # The number may go to another file, which a late write must not reach.
        self._descriptor = -1

    def _sync_in_background(self) -> None:
        # A sync takes tens of milliseconds of CPU. Elsewhere, `nice` would slow the whole process.
        if sys.platform == "linux":
            with suppress(OSError):
                os.nice(_SYNC_NICENESS)
        self._sync()
        self._keep_table_cached()

    def _keep_table_cached(self) -> None:
        """To change an entry on a page that the kernel has dropped, the writer waits for a read."""
        with suppress(OSError):
            for at in range(self._table_at, self._table_at + self.table_bytes, _TOUCHED_BYTES):
                os.pread(self._descriptor, _TOUCHED_BYTES, at)

    def _sync(self) -> bool:
        try:
            _sync_data(self._descriptor)
        except OSError:
            self.totals.io_errors += 1
            self.unsynced = True
            return False
        return True

    def clear_removed(self, expired_too: bool = True) -> None:
        for entries in (self._uncleared, self._expired if expired_too else []):
            while entries:
                self._write_entries(entries[-1], layout.EMPTY_ENTRY)
                self._free_entries.release(entries.pop())

    def blank_removed(self) -> None:
        """Clear each removed entry's whole page, so that no later removal writes that page again.

        The page's other objects can still be read, but the next opening will not find them.
        """
        while self._uncleared:
            page = self._uncleared[-1] // _CLEARED_TOGETHER
            if page not in self._blank_pages:
                self._write_entries(page * _CLEARED_TOGETHER, bytes(PAGE_BYTES))
                self._blank_pages.add(page)
            self._free_entries.release(self._uncleared.pop())

    def _write_entries(self, first: int, data: bytes) -> None:
        at = self._table_at + first * layout.ENTRY_BYTES
        if at >= self._file_end:
            self._file_end = whole_pages(at + len(data))
            # Noted as pages before the file's start, so that they count once for each sync.
            self.charge(self.dirty.add(-_GROWTH_BYTES, _GROWTH_BYTES))
        self._write(data, at)

    def _write(self, data: bytes | memoryview, at: int) -> None:
        if data:
            self.changed = True
            if size_bytes := self.dirty.add(at, len(data)):
                self.charge(size_bytes)
            self._send(data, at)

    def _send(self, data: bytes | memoryview, at: int) -> None:
        self.unsynced = True
        try:
            write_all(self._descriptor, data, at)
        except OSError:
            self.totals.io_errors += 1
            raise


def _sync_data(descriptor: int) -> None:
    """Where the system allows, without the file's times, which would cost a journal commit."""
    getattr(os, "fdatasync", os.fsync)(descriptor)
