"""The flash translation layer: puts extents into blocks, and keeps the map from keys to them.

All times here are device time. Without a medium it does the same accounting and moves no bytes.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterable

from flashemu.device import Loss
from flashemu.disk.budget import WriteBudget
from flashemu.disk.estimate import DiskEstimate, Work
from flashemu.disk.ledger import DiskAccount, DiskLedger
from flashemu.image.layout import encode_entry
from flashemu.image.medium import Medium
from flashemu.nand.blocks import Blocks
from flashemu.nand.deadlines import Deadlines
from flashemu.nand.index import Index
from flashemu.nand.lifetimes import Lifetimes
from flashemu.nand.streams import Streams
from flashemu.records import Extent, Stored, Totals
from flashemu.settings import NandSpec

MOST_EXTENT_BYTES = 256 * 1024
"""An extent is verified and moved whole, so this bounds the cost of one step."""


class Translation:
    def __init__(self, spec: NandSpec, medium: Medium | None, budget: WriteBudget | None) -> None:
        self.spec = spec
        self.medium = medium
        self.totals = medium.totals if medium else Totals()
        self.blocks = Blocks(spec, self.totals)
        self.index = Index(min(8 * spec.blocks, 2**15))
        self.deadlines = Deadlines()
        self.lifetimes = Lifetimes(spec)
        self.losses: dict[int, Loss] = {}
        self.serial = 0
        self.last_extents: OrderedDict[object, tuple[Extent, bytes]] = OrderedDict()
        """For the readers that read most lately, the extent that each verified last."""
        self._estimate = DiskEstimate(self._work)
        account = medium.account if medium else DiskAccount()
        self.ledger = DiskLedger(medium or self._estimate, account, budget, spec.capacity_bytes)
        self._levels_s = spec.retention_levels_s
        self._longest_s = max(self._levels_s, default=spec.curve.longest_retention_s)
        self._most_extent_bytes = MOST_EXTENT_BYTES if medium else spec.block_bytes
        # Wasting a tail this short costs less than cutting an object in two for it.
        self._sliver_bytes = spec.block_bytes // 64

    def recover(self, medium: Medium, now_s: float) -> None:
        table = medium.recover(now_s, self.is_spent)
        self.index.load(table)
        self.deadlines.load(table.of_objects("deadline_s"), table.of_objects("key"))
        self.blocks.load_wear(medium.saved.blocks)
        self.blocks.load_contents(table.entries[table.live])
        self.serial = int(table.entries["serial"].max(initial=0))
        self.totals.expiries += table.expired_objects
        self.totals.corrupt_objects += len(table.damaged)

    def _work(self) -> Work:
        totals = self.totals
        return Work(totals.writes, totals.bytes_written + totals.cleaning_bytes, self.index.objects)

    def affords(self, size_bytes: int) -> bool:
        return self.ledger.budget is None or self.ledger.affords(size_bytes, self.totals.clock_s)

    def is_spent(self) -> bool:
        """Whether only the write budget's reserve is left."""
        return self.ledger.budget is not None and not self.ledger.admits(0, self.totals.clock_s)

    def note_change(self) -> None:
        """Without an image, keep the estimate of the disk's work in step with the time."""
        now_s = self.totals.clock_s
        if self.medium is None and now_s >= self._estimate.round_ends_s and self.affords(0):
            self._estimate.start_round(now_s)

    def grant(self, retention_s: float) -> float:
        """The least retention on offer that covers this one, or else the longest."""
        if retention_s >= self._longest_s:
            return self._longest_s
        if self._levels_s:
            return self._levels_s[bisect_left(self._levels_s, retention_s)]
        return retention_s

    def choose_block(
        self,
        streams: Streams,
        meta_bytes: int,
        body_bytes: int,
        expected_invalidation_s: float,
        damage_per_byte: float,
        leave_free: int,
    ) -> tuple[int, int] | None:
        """An open block, and how much of the body it takes. None if one must be cleaned first."""
        blocks = self.blocks
        if body_bytes > self._most_extent_bytes:
            body_bytes = self._most_extent_bytes
        while True:
            block = streams.choose(
                expected_invalidation_s, self.totals.clock_s, leave_free + blocks.free > 0
            )
            if block is None:
                if blocks.free <= leave_free:
                    return None
                block = blocks.open(damage_per_byte)
                streams.add(block, expected_invalidation_s)
            room = blocks.room(block, meta_bytes)
            if room >= body_bytes:
                return block, body_bytes
            if room > self._sliver_bytes or blocks.is_blank(block):
                return block, room
            streams.seal(block)

    def program(
        self,
        streams: Streams,
        block: int,
        key: int,
        meta: bytes,
        body: bytes | memoryview,
        body_bytes: int,
        deadline_s: float,
        damage: float,
    ) -> Extent:
        """Append to the block that `choose_block` gave. The extent is live but not yet mapped."""
        blocks = self.blocks
        position = blocks.append(block, key, len(meta), body_bytes, deadline_s, damage)
        if blocks.room(block, 0) <= 0:
            streams.seal(block)
        if self.medium is None:
            return Extent(block, position, 0, body_bytes)
        try:
            checksum = self.medium.program(block, position, meta, body)
        except OSError:
            blocks.release(Extent(block, position, len(meta), body_bytes))
            raise
        return Extent(block, position, len(meta), body_bytes, checksum, self.medium.take_entry())

    def commit(self, key: int, stored: Stored) -> None:
        """Map a new object's extents, then discard the object that it replaces."""
        self._map(key, stored, 0, len(stored.extents))
        if replaced := self.index.set(key, stored):
            self.deadlines.remove(replaced.deadline_s, key)
            self.discard(replaced.extents)
        self.deadlines.add(stored.deadline_s, key)
        self.losses.pop(key, None)

    def substitute(self, key: int, stored: Stored, rank: int, extents: list[Extent]) -> Extent:
        """Map extents in place of one of an object's, and return that one to be discarded."""
        old = stored.extents[rank]
        stored.extents[rank : rank + 1] = extents
        self._map(key, stored, rank, rank + len(extents))
        self.index.set(key, stored)
        return old

    def discard(self, extents: list[Extent], is_expired: bool = False) -> None:
        medium = self.medium
        can_wait = medium and self.is_spent()
        for extent in extents:
            if medium and can_wait:
                medium.unmap_later(extent.entry, is_expired)
            elif medium:
                medium.unmap(extent.entry)
            self.blocks.release(extent)

    def remove(self, key: int) -> bool:
        self.note_change()
        stored = self.index.pop(key)
        if stored is None:
            return False
        self.deadlines.remove(stored.deadline_s, key)
        self.lifetimes.learn(key, stored, self.totals.clock_s)
        self.discard(stored.extents, stored.deadline_s <= self.totals.clock_s)
        return True

    def lose(self, key: int, loss: Loss) -> None:
        if not self.remove(key):
            return
        self.losses[key] = loss
        if loss is Loss.EXPIRED:
            self.totals.expiries += 1
        elif loss is Loss.DISPLACED:
            self.totals.displaced_objects += 1
        else:
            self.totals.corrupt_objects += 1

    def expire_due(self, limit: float) -> int:
        """Lose up to `limit` expired objects, or any on a dead device. Returns how many."""
        deadlines, count = self.deadlines, 0
        while count < limit and deadlines.soonest_s < math.inf:
            expired = deadlines.soonest_s <= self.totals.clock_s
            if not (expired or self.blocks.dead):
                break
            self.lose(deadlines.soonest_key(), Loss.EXPIRED if expired else Loss.DISPLACED)
            count += 1
        return count

    def require(self, extents: Iterable[Extent]) -> None:
        """Raises `ColdReadError` if reading these would wait for the host's disk."""
        if self.medium:
            self.medium.reads.require(extents)

    def read(self, extent: Extent) -> tuple[bytes, bytes] | None:
        """An extent's metadata and body, or None if they are corrupt."""
        self.totals.pages_read -= extent.body_bytes // -self.spec.page_bytes
        return self.medium.read(extent) if self.medium else (b"", b"")

    def _map(self, key: int, stored: Stored, start: int, end: int) -> None:
        if self.medium is None:
            return
        offset = sum(extent.body_bytes for extent in stored.extents[:start]) if start else 0
        for rank in range(start, end):
            extent = stored.extents[rank]
            self.medium.map(extent.entry, encode_entry(key, stored, extent, offset, rank == 0))
            offset += extent.body_bytes
