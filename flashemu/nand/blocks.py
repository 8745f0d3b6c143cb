"""Erase blocks: their state, their wear, and which to program next.

    ERASED → OPEN → SEALED → ERASED, or RETIRED once worn out

An open block is programmed only at its end. A sealed one is erased as soon as nothing in it is
live or being read.
"""

import math
from array import array
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from flashemu.image.table import Entries
from flashemu.records import BlockRecord, BlockState, Extent, Totals
from flashemu.settings import NandSpec

_ERASED, _OPEN, _SEALED, _RETIRED = map(int, BlockState)
_DEAD_BELOW_SHARE = 0.1
_GENTLE_SHARE = 0.25


class Blocks:
    """Each column is an `array`, quick for one block, and `np.asarray` views it whole."""

    def __init__(self, spec: NandSpec, totals: Totals) -> None:
        self.spec = spec
        self._totals = totals
        self.count = self.free = self.good = spec.blocks
        self.block_bytes, self.slot_bytes = spec.block_bytes, spec.slot_bytes
        self.cycle_damage = spec.curve.at(spec.curve.longest_retention_s) * spec.block_bytes
        self.retiring_damage = spec.endurance_cycles * self.cycle_damage
        self.capacity_bytes = spec.capacity_bytes
        self.dead = False
        self.seals = 0

        self.state = array("B", [_ERASED]) * self.count
        self.damage = array("d", [0]) * self.count
        self.erases = array("q", [0]) * self.count
        self.sealed_at = array("q", [0]) * self.count
        self.sealed_s = array("d", [-math.inf]) * self.count
        self.last_deadline_s = array("d", [-math.inf]) * self.count
        self.live_bodies = array("q", [0]) * self.count
        self.live_bytes = array("q", [0]) * self.count
        """Bodies and metadata. An empty extent counts as one byte, so that it keeps its block."""
        self._used_bodies = array("q", [0]) * self.count
        self._used_bytes = array("q", [0]) * self.count
        self.members: dict[int, array[int]] = {}
        """For each block in use, the key of every extent programmed into it, live or not."""
        self.pins: dict[int, int] = {}
        self._unsaved: set[int] = set()

    def open(self, damage_per_byte: float) -> int:
        """Take an erased block: the least worn, unless the write is too gentle to matter."""
        damage, erases = np.asarray(self.damage), np.asarray(self.erases)
        erased = np.flatnonzero(np.asarray(self.state) == _ERASED)
        gentle = damage_per_byte * self.block_bytes < _GENTLE_SHARE * self.damage_per_fill()
        return self.take(int(erased[(erases if gentle else damage)[erased].argmin()]))

    def take(self, block: int) -> int:
        self.state[block] = _OPEN
        self.members[block] = array("Q")
        self.free -= 1
        return block

    def damage_per_fill(self) -> float:
        fills = int(np.asarray(self.erases).sum()) + self.good - self.free
        return float(np.asarray(self.damage).sum()) / max(1, fills)

    def room(self, block: int, meta_bytes: int) -> int:
        """Body bytes that fit after this metadata; negative if even that does not."""
        bodies = self.block_bytes - self._used_bodies[block]
        in_slot = self.slot_bytes - self._used_bytes[block] - meta_bytes
        return bodies if bodies < in_slot else in_slot

    def is_blank(self, block: int) -> bool:
        return not self._used_bytes[block]

    def append(
        self,
        block: int,
        key: int,
        meta_bytes: int,
        body_bytes: int,
        deadline_s: float,
        damage: float,
    ) -> int:
        """Account for an extent, and return its position."""
        self.members[block].append(key)
        position = self._used_bytes[block]
        size_bytes = meta_bytes + body_bytes or 1
        self._used_bytes[block] = position + size_bytes
        self._used_bodies[block] += body_bytes
        self.live_bytes[block] += size_bytes
        self.live_bodies[block] += body_bytes
        self.damage[block] += damage
        if deadline_s > self.last_deadline_s[block]:
            self.last_deadline_s[block] = deadline_s
        self._unsaved.add(block)
        return position

    def seal(self, block: int) -> None:
        self.state[block] = _SEALED
        self.sealed_at[block] = self.seals
        self.sealed_s[block] = self._totals.clock_s
        self.seals += 1
        self._unsaved.add(block)
        self._erase_if_unused(block)

    def hold(self, extent: Extent) -> None:
        """Count as live a second extent over bytes that are already programmed."""
        self.live_bodies[extent.block] += extent.body_bytes
        self.live_bytes[extent.block] += extent.body_bytes

    def release(self, extent: Extent) -> None:
        block, _, meta_bytes, body_bytes, _, _ = extent
        self.live_bodies[block] -= body_bytes
        self.live_bytes[block] -= meta_bytes + body_bytes or 1
        if not self.live_bytes[block]:
            self._erase_if_unused(block)

    def pin(self, block: int) -> None:
        """Keep a block from being cleaned or erased."""
        self.pins[block] = self.pins.get(block, 0) + 1

    def unpin(self, block: int) -> None:
        self.pins[block] -= 1
        if not self.pins[block]:
            del self.pins[block]
            self._erase_if_unused(block)

    def in_state(self, state: BlockState) -> NDArray[np.intp]:
        return np.flatnonzero(np.asarray(self.state) == state.value)

    def live_shares(self, blocks: NDArray[np.intp]) -> NDArray[np.float64]:
        """How much of a new block each one's live contents would fill."""
        shares: NDArray[np.float64] = np.maximum(
            np.asarray(self.live_bodies)[blocks] / self.block_bytes,
            np.asarray(self.live_bytes)[blocks] / self.slot_bytes,
        )
        return shares

    def unsaved(self) -> Iterator[tuple[int, BlockRecord]]:
        """The records that changed. One counts as saved when the next is asked for."""
        for block in list(self._unsaved):
            columns = self.sealed_at[block], self.erases[block], self.state[block]
            yield block, BlockRecord(self.damage[block], *columns)
            self._unsaved.remove(block)

    def load_wear(self, records: list[BlockRecord | None]) -> None:
        usual = _usual_record(records)
        for block, record in enumerate(records):
            self.damage[block], self.sealed_at[block], self.erases[block], state = record or usual
            if state != _ERASED:
                self.take(block)
                self.state[block] = state
            if state == _RETIRED:
                self._retire(block)
        self.seals = 1 + max(self.sealed_at)
        np.asarray(self.sealed_s)[:] = self._totals.clock_s

    def load_contents(self, live: Entries) -> None:
        """Follows `load_wear`. Blocks that were open are sealed."""
        order = np.argsort(live["block"], kind="stable")
        blocks, keys = live["block"][order], live["key"][order]
        bounds = np.searchsorted(blocks, np.arange(self.count + 1)).tolist()
        sizes = np.maximum(live["body_bytes"].astype(np.int64) + live["meta_bytes"], 1)
        np.asarray(self.live_bytes)[:] = np.bincount(live["block"], sizes, self.count)
        np.asarray(self.live_bodies)[:] = np.bincount(live["block"], live["body_bytes"], self.count)
        np.maximum.at(np.asarray(self.last_deadline_s), live["block"], live["deadline_s"])
        for block, (start, end) in enumerate(pairwise(bounds)):
            if start < end:
                # Records are saved less often than entries, so this one may be behind.
                if self.state[block] == _ERASED:
                    self.take(block)
                self.members[block].frombytes(keys[start:end].tobytes())
            if self.state[block] == _OPEN:
                self.seal(block)
            self._erase_if_unused(block)
        if not self.free and not self.dead:
            self._reopen_for_cleaning(live)

    def _reopen_for_cleaning(self, live: Entries) -> None:
        """The device stopped while cleaning into its last erased block, and needs that room."""
        ends = np.zeros(self.count, dtype=np.int64)
        sizes = np.maximum(live["body_bytes"].astype(np.int64) + live["meta_bytes"], 1)
        np.maximum.at(ends, live["block"], live["position"] + sizes)
        sealed = self.in_state(BlockState.SEALED)
        bodies = np.asarray(self.live_bodies)[sealed]
        room = np.minimum(self.block_bytes - bodies, self.slot_bytes - ends[sealed])
        # The block that can best take in the emptiest of the others.
        least, second = np.sort(bodies)[:2]
        block = int(sealed[(room - np.where(bodies == least, second, least)).argmax()])
        self.state[block] = _OPEN
        self._used_bodies[block], self._used_bytes[block] = self.live_bodies[block], ends[block]

    def _erase_if_unused(self, block: int) -> None:
        if self.live_bytes[block] or self.state[block] != _SEALED or block in self.pins:
            return
        # Emptied in place, which tells a cleaner that is part-way through it to stop.
        del self.members.pop(block)[:]
        self._used_bytes[block] = self._used_bodies[block] = 0
        self.last_deadline_s[block] = -math.inf
        self.erases[block] += 1
        self._unsaved.add(block)
        if self.damage[block] >= self.retiring_damage:
            self._retire(block)
        else:
            self.state[block] = _ERASED
            self.free += 1

    def _retire(self, block: int) -> None:
        self.state[block] = _RETIRED
        self.good -= 1
        # The capacity shrinks so that the over-provisioning keeps its share.
        working = self.spec.WORKING_BLOCKS
        share = (self.good - working) / (self.count - working)
        self.dead = share < _DEAD_BELOW_SHARE
        self.capacity_bytes = 0 if self.dead else int(self.spec.capacity_bytes * share)


def _usual_record(records: list[BlockRecord | None]) -> BlockRecord:
    """Stands in for a damaged record: with wear levelled, the mean is the best guess."""
    intact = [record for record in records if record]
    count = max(1, len(intact))
    damage, erases = sum(each.damage for each in intact), sum(each.erases for each in intact)
    return BlockRecord(damage / count, 0, erases // count, _OPEN)
