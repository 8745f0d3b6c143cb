"""Frees blocks by moving what is live in them, one extent at a time.

The host never takes the last erased block, so a victim's contents always have somewhere to go,
and erasing the victim gives that block back.
"""

from array import array
from concurrent.futures import Future
from contextlib import suppress

from flashemu.device import ColdReadError, Loss, OverBudgetError, WriteRefusedError
from flashemu.nand.streams import Streams
from flashemu.nand.translation import Translation
from flashemu.nand.victims import CleaningReason, Victim, choose_levelling, choose_victim
from flashemu.records import BlockState, Extent, Stored

KEPT_FOR_CLEANING = 1
_STEP_BYTES = 16 * 1024
"""Moving this much takes about as long as the bookkeeping for one extent."""
_LEVELLING_INTERVAL_SEALS = 3
_KEYS_READ_AHEAD = 128


class Cleaner:
    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._blocks = blocks = translation.blocks
        # A half-filled open block is spare space that cleaning cannot use.
        spare = blocks.count - translation.spec.capacity_bytes // blocks.block_bytes
        self.host = Streams(blocks, max(1, min(spare // 4, 64)))
        self._moved = Streams(blocks, max(1, min(spare // 16, 16)))
        for block in blocks.in_state(BlockState.OPEN).tolist():
            self._moved.add(block, blocks.last_deadline_s[block])
        self._resting = Streams(blocks, 1)
        self._victim = Victim(0, CleaningReason.RECLAIM)
        self._waiting = array("Q")
        self._victims_in_a_row = self._host_progress = 0
        self._level_at = 0
        self._awaited: Future[None] | None = None

    def is_behind(self, ahead: bool = False) -> bool:
        """`ahead` asks for some blocks in hand beyond the need, for a burst of writes."""
        return self._is_short(ahead) or bool(self._waiting) or self._blocks.seals >= self._level_at

    def work(self, steps: int, ahead: bool = False) -> bool:
        """Clean for about this many steps, or until not behind. True if more can be done now.

        It stops at an extent that has to come from the host's disk, which is loaded meanwhile.
        """
        ledger, now_s = self._translation.ledger, self._translation.totals.clock_s
        # Short of budget, cleaning could only drop objects, so it waits until it must.
        while steps > 0:
            if ledger.budget and not ledger.admits(0, now_s):
                return False
            try:
                if not self.is_behind(ahead) or not (spent := self._step(ahead, wait=False)):
                    return False
            except ColdReadError:
                return False
            steps -= spent
        return True

    def make_room(self, wait: bool) -> None:
        """Clean until the host can have a block."""
        while self._blocks.free <= KEPT_FOR_CLEANING:
            if self._blocks.dead:
                raise WriteRefusedError("the device is worn out")
            if not self._step(ahead=False, wait=wait) and not self._seal_open_blocks():
                raise WriteRefusedError("every block that could be freed is being read or written")

    def _step(self, ahead: bool, wait: bool) -> int:
        """Returns the effort spent, which is 0 if there was nothing to do."""
        translation = self._translation
        if translation.expire_due(1):
            return 1
        if not self._waiting:
            return 4 if self._start(ahead) else 0
        if not wait and translation.medium and self._victim.purpose is not CleaningReason.SHED:
            self._require_next()
        key = self._waiting.pop()
        stored = translation.index.get(key)
        effort = 1
        for rank, extent in enumerate(stored.extents if stored else ()):
            if stored and extent.block == self._victim.block:
                effort += extent.body_bytes // _STEP_BYTES + len(stored.extents) // 8
                shed = self._victim.purpose is CleaningReason.SHED
                if loss := Loss.DISPLACED if shed else self._move(key, stored, rank):
                    translation.lose(key, loss)
                break
        return effort

    def _require_next(self) -> None:
        """If the next extent is cold, so are those behind it, and the disk is asked for many."""
        try:
            self._translation.require(self._extents_of_next(1))
        except ColdReadError as cold:
            if cold.done is not self._awaited:
                self._awaited = cold.done
                with suppress(ColdReadError):
                    self._translation.require(self._extents_of_next(_KEYS_READ_AHEAD))
            raise

    def _extents_of_next(self, keys: int) -> list[Extent]:
        objects = map(self._translation.index.get, dict.fromkeys(self._waiting[-keys:]))
        extents = (extent for stored in objects if stored for extent in stored.extents)
        return [extent for extent in extents if extent.block == self._victim.block]

    def _is_short(self, ahead: bool) -> bool:
        # Several streams may each want a block at once, so more of them need more in hand.
        wanted = KEPT_FOR_CLEANING + 1 + len(self.host.open_blocks) // 16
        return self._blocks.free < wanted + (self.host.limit // 8 if ahead else 0)

    def _is_stuck(self) -> bool:
        """Whether cleaning has gone round the whole device since the host last wrote."""
        progress = self._translation.serial + self._translation.totals.bytes_written
        if progress != self._host_progress:
            self._host_progress, self._victims_in_a_row = progress, 0
        return self._victims_in_a_row > self._blocks.count

    def _start(self, ahead: bool) -> bool:
        blocks, now_s = self._blocks, self._translation.totals.clock_s
        victim = self._start_levelling(now_s)
        if victim is None and self._is_short(ahead):
            victim = choose_victim(blocks, now_s, self._is_stuck())
        if victim is None or (
            victim.purpose is CleaningReason.SHED and blocks.free > KEPT_FOR_CLEANING
        ):
            return False
        self._victim = victim
        self._waiting = blocks.members[victim.block]
        self._waiting.reverse()
        self._victims_in_a_row += 1
        return True

    def _start_levelling(self, now_s: float) -> Victim | None:
        blocks = self._blocks
        self._resting.seal_all()
        if blocks.seals < self._level_at:
            return None
        pair = choose_levelling(blocks, now_s) if blocks.free else None
        self._level_at = blocks.seals + _LEVELLING_INTERVAL_SEALS
        if pair is None:
            self._level_at += blocks.count // 128
            return None
        still, worn = pair
        self._resting.add(blocks.take(worn), blocks.last_deadline_s[still])
        return Victim(still, CleaningReason.LEVEL)

    def _move(self, key: int, stored: Stored, rank: int) -> Loss | None:
        translation, totals = self._translation, self._translation.totals
        content = translation.read(stored.extents[rank])
        if content is None:
            return Loss.CORRUPT
        meta, body = content
        left_bytes = stored.extents[rank].body_bytes
        deadline_s = stored.deadline_s
        rate = translation.spec.curve.at(translation.grant(deadline_s - totals.clock_s))
        pieces: list[Extent] = []
        try:
            while left_bytes or not pieces:
                streams, block, size = self._find_room(len(meta), left_bytes, deadline_s, rate)
                if not translation.affords(len(meta) + size):
                    raise OverBudgetError
                totals.cleaning_bytes += size
                totals.cleaning_damage += size * rate
                pieces.append(
                    translation.program(
                        streams, block, key, meta, body[:size], size, deadline_s, size * rate
                    )
                )
                meta, body, left_bytes = b"", body[size:], left_bytes - size
            old = translation.substitute(key, stored, rank, pieces)
        except (OSError, WriteRefusedError):
            translation.discard(pieces)
            return Loss.DISPLACED
        translation.discard([old])
        return None

    def _find_room(
        self, meta_bytes: int, body_bytes: int, deadline_s: float, rate: float
    ) -> tuple[Streams, int, int]:
        for streams in (self._resting if self._resting.open_blocks else self._moved, self.host):
            room = self._translation.choose_block(
                streams, meta_bytes, body_bytes, deadline_s, rate, 0
            )
            if room:
                return streams, *room
        raise WriteRefusedError("retired blocks left no room")

    def _seal_open_blocks(self) -> bool:
        every = self.host, self._moved, self._resting
        some_were_open = any(streams.open_blocks for streams in every)
        for streams in every:
            streams.seal_all()
        return some_were_open
