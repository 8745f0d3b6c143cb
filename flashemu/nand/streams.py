"""Sorts writes into open blocks so that a block's contents die together.

A block is free again when its last object dies, so each open block is known by that time, its
end. An object that dies sooner leaves its space idle until the end; one that dies later keeps all
that is already in the block waiting. A write goes where it wastes the least of this space × time,
or to a new block if that is still too much. How much is too much adapts, so that the open blocks
on offer are just enough.
"""

import math
from bisect import bisect_left

from flashemu.nand.blocks import Blocks

_NEGLIGIBLE_SHARE = 0.05
_TOLERANCE_STEP = 1.03
_LEAST_TOLERANCE = 1e-3
_IDLE_ROUNDS = 4


class Streams:
    def __init__(self, blocks: Blocks, limit: int) -> None:
        self.limit = limit
        self.open_blocks: list[int] = []
        self._ends_s: list[float] = []
        self._blocks = blocks
        self._tolerance = 1.0
        self._openings = 0
        self._written_at: dict[int, int] = {}

    def choose(self, expected_invalidation_s: float, now_s: float, may_open: bool) -> int | None:
        """The open block for an object that dies then, or None if it should have a new one."""
        ends_s = self._ends_s
        if not ends_s:
            return None
        rank = bisect_left(ends_s, expected_invalidation_s)
        waste_s = ends_s[rank] - expected_invalidation_s if rank < len(ends_s) else math.inf
        if rank:
            waiting = len(self._blocks.members[self.open_blocks[rank - 1]])
            sooner_s = ends_s[rank - 1]
            delay_s = (
                expected_invalidation_s - (sooner_s if sooner_s > now_s else now_s)
            ) * waiting
            if delay_s < waste_s:
                rank, waste_s = rank - 1, delay_s
        life_s = expected_invalidation_s - now_s
        # With lives spread over many scales, ends spaced as √life waste the least in all.
        if waste_s > _NEGLIGIBLE_SHARE * life_s and waste_s**2 > self._tolerance**2 * life_s:
            if may_open and len(ends_s) < self.limit:
                self._tolerance = max(_LEAST_TOLERANCE, self._tolerance / _TOLERANCE_STEP)
                return None
            self._tolerance *= _TOLERANCE_STEP if life_s > 0 else 1
        if expected_invalidation_s > ends_s[rank]:
            ends_s[rank] = expected_invalidation_s
        block = self.open_blocks[rank]
        self._written_at[block] = self._openings
        return block

    def add(self, block: int, end_s: float) -> None:
        rank = bisect_left(self._ends_s, end_s)
        self._ends_s.insert(rank, end_s)
        self.open_blocks.insert(rank, block)
        self._openings += 1
        self._written_at[block] = self._openings
        if len(self.open_blocks) == self.limit:
            idlest = min(self._written_at, key=self._written_at.__getitem__)
            if self._openings - self._written_at[idlest] > _IDLE_ROUNDS * self.limit:
                self.seal(idlest)

    def seal(self, block: int) -> None:
        rank = self.open_blocks.index(block)
        del self._ends_s[rank], self.open_blocks[rank], self._written_at[block]
        self._blocks.seal(block)

    def seal_all(self) -> None:
        while self.open_blocks:
            self.seal(self.open_blocks[-1])
