"""Objects on their way in or out, which pin their blocks meanwhile."""

from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate

from flashemu.device import CorruptObjectError, Loss, OverBudgetError, WriteRefusedError
from flashemu.disk.ledger import DiskLedger
from flashemu.nand.cleaner import KEPT_FOR_CLEANING, Cleaner
from flashemu.nand.translation import MOST_EXTENT_BYTES, Translation
from flashemu.records import Extent, Stored

# Cleaning keeps pace with writes, so that no write waits for a whole block to be moved.
_LEAST_CLEANING_STEPS = 16
_MOST_CLEANING_STEPS = 128
_BYTES_PER_CLEANING_STEP = 1024
# An extent is verified whole. A large object has small ones, so that a range reads little besides
# its own bytes, but not so many that its row in the index is slow to take apart.
_LEAST_EXTENT_BYTES = 64 * 1024
_USUAL_EXTENTS = 32
_MOST_KEPT_EXTENTS = 128
"""Among all readers, so that thousands which have stalled do not hold an extent each."""


class PendingExtents:
    """The extents of an object that is not yet mapped."""

    __slots__ = (
        "_cleaner",
        "_key",
        "_meta",
        "_pinned",
        "_rate",
        "_translation",
        "stored",
        "written_bytes",
    )

    def __init__(
        self,
        translation: Translation,
        cleaner: Cleaner,
        key: int,
        meta: bytes,
        size_bytes: int,
        retention_s: float,
    ) -> None:
        self._translation, self._cleaner = translation, cleaner
        self._key, self._meta = key, meta
        self._rate = translation.spec.curve.at(retention_s)
        self._pinned = self.written_bytes = 0
        translation.serial += 1
        now_s, group = translation.totals.clock_s, translation.lifetimes.group_of(key)
        self.stored = Stored(now_s + retention_s, size_bytes, translation.serial, [], now_s, group)

    def append(self, body: bytes | memoryview, size_bytes: int, wait: bool) -> None:
        """`body` is empty on a device without bytes. A `ColdReadError` may come after a part."""
        translation, cleaner, totals = self._translation, self._cleaner, self._translation.totals
        deadline_s, extents = self.stored.deadline_s, self.stored.extents
        expected_invalidation_s = max(
            translation.lifetimes.expected_invalidation_s(self.stored), totals.clock_s
        )
        is_large = self.stored.size_bytes > MOST_EXTENT_BYTES and translation.medium is not None
        clean_at = self.written_bytes
        while size_bytes or not extents:
            if extents:
                self.pin()
            if self.written_bytes >= clean_at and cleaner.is_behind():
                clean_at += MOST_EXTENT_BYTES * is_large
                steps = _LEAST_CLEANING_STEPS + size_bytes // _BYTES_PER_CLEANING_STEP
                cleaner.work(min(steps, _MOST_CLEANING_STEPS))
            meta = b"" if extents else self._meta
            while not (
                room := translation.choose_block(
                    cleaner.host,
                    len(meta),
                    min(size_bytes, self._next_extent_bytes()) if is_large else size_bytes,
                    expected_invalidation_s,
                    self._rate,
                    KEPT_FOR_CLEANING,
                )
            ):
                cleaner.make_room(wait)
            block, taken = room
            if not translation.affords(len(meta) + taken):
                raise OverBudgetError
            piece = body
            if taken < size_bytes:
                piece, body = memoryview(body)[:taken], memoryview(body)[taken:]
            damage = taken * self._rate
            totals.bytes_written += taken
            totals.host_damage += damage
            extents.append(
                translation.program(
                    cleaner.host, block, self._key, meta, piece, taken, deadline_s, damage
                )
            )
            size_bytes -= taken
            self.written_bytes += taken

    def _next_extent_bytes(self) -> int:
        """Of a large object, whose metadata stands alone so that it can be read alone."""
        if not self.stored.extents:
            return 0
        usual_bytes = max(self.stored.size_bytes // _USUAL_EXTENTS, _LEAST_EXTENT_BYTES)
        usual_bytes = min(usual_bytes, MOST_EXTENT_BYTES)
        return usual_bytes - self.written_bytes % usual_bytes

    def pin(self) -> None:
        """Cleaning could not move these extents, as no key leads to them yet."""
        for extent in self.stored.extents[self._pinned :]:
            self._translation.blocks.pin(extent.block)
        self._pinned = len(self.stored.extents)

    def commit(self) -> None:
        self._translation.commit(self._key, self.stored)
        self._translation.totals.writes += 1
        if self._pinned:
            self.unpin()

    def abort(self) -> None:
        self._translation.discard(self.stored.extents)
        self.unpin()

    def unpin(self) -> None:
        for extent in self.stored.extents[: self._pinned]:
            self._translation.blocks.unpin(extent.block)
        self._pinned = 0


class StagedWrite:
    def __init__(
        self,
        incoming: PendingExtents,
        retention_s: float,
        advance: Callable[[float], object],
        on_end: Callable[[], object],
        ledger: DiskLedger,
    ) -> None:
        self.retention_s = retention_s
        self._incoming: PendingExtents | None = incoming
        self._left_bytes = incoming.stored.size_bytes
        self._advance, self._on_end = advance, on_end
        self._ledger = ledger
        ledger.promised_bytes += self._left_bytes

    def write(self, chunk: bytes | memoryview, now_s: float, wait: bool = True) -> None:
        if len(chunk) > self._left_bytes:
            raise ValueError("the body is longer than the size given to `begin`")

        def append(incoming: PendingExtents) -> None:
            # An attempt that met a cold read may have written the start of this chunk.
            taken = incoming.written_bytes - (incoming.stored.size_bytes - self._left_bytes)
            incoming.append(chunk[taken:], len(chunk) - taken, wait)
            incoming.pin()

        self._attempt(append, now_s)
        self._left_bytes -= len(chunk)
        self._ledger.promised_bytes -= len(chunk)

    def commit(self, now_s: float) -> None:
        self.write(b"", now_s)
        if self._left_bytes:
            raise ValueError("the body is shorter than the size given to `begin`")
        self._attempt(PendingExtents.commit, now_s)
        self._incoming = None
        self._on_end()

    def abort(self) -> None:
        if self._incoming:
            self._ledger.promised_bytes -= self._left_bytes
            self._incoming.abort()
            self._incoming = None
            self._on_end()

    def _attempt(self, step: Callable[[PendingExtents], None], now_s: float) -> None:
        if self._incoming is None:
            raise WriteRefusedError("the write has ended, or another of its key overtook it")
        self._advance(now_s)
        try:
            step(self._incoming)
        except (OSError, WriteRefusedError) as error:
            self.abort()
            raise refusal(error) from error


class OpenObject:
    def __init__(self, translation: Translation, key: int, stored: Stored, meta: bytes) -> None:
        self.meta = meta
        self.size_bytes = stored.size_bytes
        self._translation, self._key, self._serial = translation, key, stored.serial
        self._extents = stored.extents
        self._offsets = [0, *accumulate(extent.body_bytes for extent in stored.extents)]
        for extent in self._extents:
            translation.blocks.pin(extent.block)

    def read(self, offset: int, length: int, wait: bool = True) -> bytes:
        if not self._extents:
            raise ValueError("the reader is closed")
        if offset < 0:
            raise ValueError("the offset is negative")
        end = min(offset + length, self.size_bytes)
        if not wait and offset < end:
            first, last = (bisect_right(self._offsets, at) - 1 for at in (offset, end - 1))
            kept, _ = self._translation.last_extents.get(self, (None, b""))
            self._translation.require(e for e in self._extents[first : last + 1] if e is not kept)
        parts = []
        while offset < end:
            rank = bisect_right(self._offsets, offset) - 1
            start = self._offsets[rank]
            parts.append(memoryview(self._body(self._extents[rank]))[offset - start : end - start])
            offset = self._offsets[rank + 1]
        return b"".join(parts)

    def close(self) -> None:
        for extent in self._extents:
            self._translation.blocks.unpin(extent.block)
        self._extents = []
        self._translation.last_extents.pop(self, None)

    def _body(self, extent: Extent) -> bytes:
        # Reads seldom line up with extents, so the next one usually starts in the last one's.
        last_extents = self._translation.last_extents
        kept, body = last_extents.pop(self, (None, b""))
        if kept is not extent:
            content = self._translation.read(extent)
            if content is None:
                current = self._translation.index.get(self._key)
                if current and current.serial == self._serial:
                    self._translation.lose(self._key, Loss.CORRUPT)
                raise CorruptObjectError(
                    f"object {self._key:#x} cannot be read or fails its checksum"
                )
            body = content[1]
        last_extents[self] = extent, body
        if len(last_extents) > _MOST_KEPT_EXTENTS:
            last_extents.popitem(last=False)
        return body


def refusal(error: OSError | WriteRefusedError) -> WriteRefusedError:
    if isinstance(error, OSError):
        return WriteRefusedError(f"the host refused a write to the image: {error.strerror}")
    return type(error)(*error.args)
