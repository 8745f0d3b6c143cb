"""The NAND device as its users see it."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

from xxhash import xxh3_64_intdigest

from flashemu.device import (
    ClockLead,
    ColdReadError,
    DeviceStats,
    Held,
    Loss,
    OverBudgetError,
    Reader,
    Writer,
    WriteRefusedError,
)
from flashemu.disk.budget import WriteBudget
from flashemu.image.layout import MOST_META_BYTES
from flashemu.image.medium import Medium
from flashemu.nand.accounts import device_stats, wear_cycles
from flashemu.nand.cleaner import Cleaner
from flashemu.nand.housekeeping import CLOCK_JITTER_S, Housekeeping
from flashemu.nand.index import HIT_FIELDS, ROW_BYTES
from flashemu.nand.transfers import OpenObject, PendingExtents, StagedWrite, refusal
from flashemu.nand.translation import Translation
from flashemu.parsing.errors import InputError
from flashemu.records import Extent, Stored, checksum_of
from flashemu.settings import NandSettings

_MAINTENANCE_STEPS = 24
_unpack_row = HIT_FIELDS.unpack_from


class NandDevice:
    """A `PayloadDevice` on the image at `path`, which is created if it is missing or empty.

    Without a path it is a `Device` for simulation: the same placement, cleaning and wear, but no
    bytes. `now_s` lets it drop at once what expired while it was closed. Use it from one thread.

    A caller whose own time hides the wall clock's backward steps should give `wall_clock` too.
    Otherwise the next opening takes that much of the downtime for a step.
    """

    def __init__(
        self,
        settings: NandSettings | None = None,
        path: Path | str | None = None,
        *,
        now_s: float | None = None,
        wall_clock: Callable[[], float] | None = None,
    ) -> None:
        settings = settings or NandSettings()
        try:
            medium = None if path is None else Medium(Path(path), settings)
            self._start(settings, medium, now_s, wall_clock)
        except OSError as error:
            raise InputError(f"cannot use {path}: {error.strerror}") from error

    def _start(
        self,
        settings: NandSettings,
        medium: Medium | None,
        now_s: float | None,
        wall_clock: Callable[[], float] | None,
    ) -> None:
        spec = medium.spec if medium else settings.resolved()
        self.write_budget = budget = settings.write_budget
        # Under a budget the device stands for the drive, unless it has an endurance of its own.
        is_rated = (
            not settings.endurance_cycles and spec.endurance_cycles == spec.curve.rated_cycles
        )
        if budget and is_rated:
            spec = spec.lasting(budget.drive_bytes / spec.device_bytes)
        if medium:
            # Kept in the image, so that dropping the budget does not retire every block at once.
            spec = spec.lasting(medium.account.endurance_cycles)
            medium.account.endurance_cycles = spec.endurance_cycles
        self.settings = spec
        self.curve = spec.curve
        self._medium = medium
        self._translation = translation = Translation(spec, medium, budget)
        self._totals, self._index = translation.totals, translation.index
        self._blocks, self._ledger = translation.blocks, translation.ledger
        if budget and is_rated:
            self._blocks.retiring_damage = math.inf
        self._housekeeping = Housekeeping(translation, wall_clock)
        self._staged: dict[int, StagedWrite] = {}
        self._most_meta_bytes = min(MOST_META_BYTES, spec.slot_bytes)
        self._page_bytes, self._slot_bytes = spec.page_bytes, spec.slot_bytes
        saved_lead_s = self._totals.clock_lead_s
        if now_s is not None:
            self._ledger.open(self._advance(now_s))
        self._downtime_unknown = self._totals.clock_lead_s > saved_lead_s
        if medium:
            try:
                translation.recover(medium, self._totals.clock_s)
                if not self._housekeeping.is_read_only():
                    medium.checkpoint(self._blocks.unsaved(), self._totals)
            except BaseException:
                medium.close()
                raise
        self._cleaner = Cleaner(translation)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def capacity_bytes(self) -> float:
        return self._blocks.capacity_bytes

    @property
    def dead(self) -> bool:
        return self._blocks.dead

    @property
    def endurance_bytes(self) -> float:
        """The size of a device of the curve's own rating that takes as much damage as this one."""
        return self.settings.device_bytes * self.settings.endurance_cycles / self.curve.rated_cycles

    @property
    def next_loss_s(self) -> float:
        if self._translation.losses or (self._blocks.dead and self._index.objects):
            return -math.inf
        return self._translation.deadlines.soonest_s - self._totals.clock_lead_s

    @property
    def disk_bytes_since_opening(self) -> int:
        return self._ledger.written_bytes - (
            self._medium.written_before_bytes if self._medium else 0
        )

    def set_write_budget(self, budget: WriteBudget) -> None:
        """Change the rate of a budget. As after a restart, it counts from the image's making."""
        self.write_budget = self._ledger.budget = budget

    def budget_remaining_bytes(self, now_s: float) -> float:
        return self._ledger.remaining_bytes(self._advance(now_s))

    def write_allowance_bytes(self, now_s: float) -> float:
        return self._ledger.allowance_bytes(self._advance(now_s))

    def spend(self, size_bytes: int, now_s: float) -> bool:
        """Count a write to another file on the image's disk. False if the budget forbids it."""
        if not self._ledger.affords(size_bytes, self._advance(now_s)):
            return False
        # The medium counts a failure to save the account, and tries again with its next write.
        with suppress(OSError):
            self._require_medium().charge(size_bytes)
        return True

    def sync_soon(self) -> None:
        self._housekeeping.sync_soon()

    def holds(self, key: int, now_s: float) -> bool:
        stored = self._find(key, now_s)
        if stored and self._medium is None:
            # A simulation has no other call for a hit, so this one stands for the read.
            self._totals.pages_read -= stored.size_bytes // -self._page_bytes
        return stored is not None

    def write(self, key: int, size_bytes: int, retention_s: float, now_s: float) -> float:
        """On an image, the body is zeros."""
        body = bytes(size_bytes) if self._medium and size_bytes <= self.capacity_bytes else b""
        return self._store(key, b"", body, size_bytes, retention_s, now_s, wait=True)

    def put(
        self,
        key: int,
        meta: bytes,
        body: bytes,
        retention_s: float,
        now_s: float,
        wait: bool = True,
        keep_old: bool = False,
    ) -> float:
        self._require_medium()
        return self._store(key, meta, body, len(body), retention_s, now_s, wait, keep_old)

    def begin(
        self,
        key: int,
        meta: bytes,
        size_bytes: int,
        retention_s: float,
        now_s: float,
        keep_old: bool = False,
    ) -> Writer:
        self._require_medium()
        self._require_budget(len(meta) + size_bytes, now_s)
        if not (keep_old and self._has_room_for_both(key, size_bytes)):
            self.trim(key)
        retention_s = self._admit(meta, size_bytes, retention_s, now_s)
        incoming = PendingExtents(
            self._translation, self._cleaner, key, meta, size_bytes, retention_s
        )
        staged = StagedWrite(
            incoming, retention_s, self._advance, lambda: self._staged.pop(key), self._ledger
        )
        self._staged[key] = staged
        return staged

    def get(
        self, key: int, now_s: float, max_bytes: int, wait: bool = True
    ) -> tuple[bytes, bytes | None] | None:
        # The hit path: `Index.get` and `Medium.read` written out, for an object of one extent.
        index, totals, medium = self._index, self._totals, self._medium or self._require_medium()
        shard = key % index.shard_count
        keys = index.keys[shard]
        rank = bisect_left(keys, key)
        if rank == len(keys) or keys[rank] != key:
            return None
        deadline_s, further, block, position, meta_bytes, body_bytes, checksum = _unpack_row(
            index.rows[shard], rank * ROW_BYTES
        )
        clock_s = now_s + totals.clock_lead_s
        if totals.clock_s <= clock_s < deadline_s and not further and body_bytes <= max_bytes:
            totals.clock_s = clock_s
            data = medium.reads.read_if_cached(block, position, meta_bytes + body_bytes)
            meta, body = data[:meta_bytes], data[meta_bytes:]
            if xxh3_64_intdigest(body, xxh3_64_intdigest(meta)) == checksum:
                totals.pages_read -= body_bytes // -self._page_bytes
                return meta, body
        stored = self._find(key, now_s)
        if stored is None:
            return None
        if stored.size_bytes > max_bytes:
            content = self._read(key, stored.extents[:1], wait)
            return content and (content[0], None)
        return self._read(key, stored.extents, wait)

    def require(self, keys: Iterable[int]) -> None:
        found = filter(None, map(self._index.get, keys))
        self._translation.require(stored.extents[0] for stored in found)

    def open(self, key: int, now_s: float, wait: bool = True) -> Reader | None:
        self._require_medium()
        stored = self._find(key, now_s)
        if stored is None or (content := self._read(key, stored.extents[:1], wait)) is None:
            return None
        return OpenObject(self._translation, key, stored, content[0])

    def amend(self, key: int, meta: bytes, now_s: float, wait: bool = True) -> bool:
        medium, translation = self._require_medium(), self._translation
        stored = self._find(key, now_s)
        if stored is None or len(meta) > self._most_meta_bytes or self.dead:
            return False
        if not self._ledger.admits(len(meta), self._totals.clock_s):
            return False
        if not wait:
            translation.require(stored.extents[:1])
        left_s = stored.deadline_s - self._totals.clock_s
        incoming = PendingExtents(translation, self._cleaner, key, meta, 0, left_s)
        try:
            incoming.append(b"", 0, wait)
        except (OSError, WriteRefusedError):
            return False
        # Making room may have moved or displaced the object.
        stored = self._index.get(key)
        if stored is None or (content := self._read(key, stored.extents[:1], True)) is None:
            incoming.abort()
            return False
        block, position, meta_bytes, body_bytes, _, _ = stored.extents[0]
        extents = incoming.stored.extents
        if body_bytes:
            checksum, entry = checksum_of(b"", content[1]), medium.take_entry()
            extents.append(Extent(block, position + meta_bytes, 0, body_bytes, checksum, entry))
            self._blocks.hold(extents[-1])
        try:
            old = translation.substitute(key, stored, 0, extents)
        except OSError:
            incoming.abort()
            return False
        translation.discard([old])
        return True

    def trim(self, key: int) -> None:
        if key in self._staged:
            self._staged[key].abort()
        if not self._translation.remove(key):
            self._translation.losses.pop(key, None)

    def collect(self, now_s: float, limit: int | None = None) -> list[tuple[int, Loss]]:
        self._advance(now_s)
        losses = self._translation.losses
        self._translation.expire_due(math.inf if limit is None else limit - len(losses))
        count = len(losses) if limit is None else min(limit, len(losses))
        return [losses.popitem() for _ in range(count)][::-1]

    def hand_over_clock_lead(self) -> ClockLead:
        # Housekeeping still saves it, as the lead over the wall clock.
        lead_s, self._totals.clock_lead_s = self._totals.clock_lead_s, 0.0
        return ClockLead(lead_s, self._downtime_unknown)

    def deadline_s(self, key: int) -> float | None:
        stored = self._index.get(key)
        return stored.deadline_s - self._totals.clock_lead_s if stored else None

    def contents(self) -> Iterator[Held]:
        for key, size_bytes, deadline_s in self._index.summaries():
            yield Held(key, size_bytes, deadline_s - self._totals.clock_lead_s)

    def block_wear_cycles(self) -> list[float]:
        cycles: list[float] = wear_cycles(self._blocks).tolist()
        return cycles

    def block_erases(self) -> list[int]:
        return self._blocks.erases.tolist()

    def stats(self) -> DeviceStats:
        self._housekeeping.wear_rate.update()
        index = self._index
        return device_stats(
            self._blocks,
            self._totals,
            index.objects,
            index.stored_bytes,
            self._ledger.written_bytes,
        )

    def maintain(self, now_s: float) -> bool:
        self._run_maintenance(now_s)
        if self._translation.expire_due(_MAINTENANCE_STEPS) == _MAINTENANCE_STEPS:
            return True
        return self._cleaner.work(_MAINTENANCE_STEPS, ahead=True)

    def close(self) -> None:
        if self._medium is None or self._medium.closed:
            return
        for staged in list(self._staged.values()):
            staged.abort()
        self._housekeeping.wear_rate.update()
        if not self._housekeeping.is_read_only():
            self._housekeeping.save(closed=True)
        self._medium.close()

    def _advance(self, now_s: float) -> float:
        """Device time, which runs on from where it was when the caller's clock steps back."""
        totals = self._totals
        clock_s = now_s + totals.clock_lead_s
        if clock_s >= totals.clock_s:
            totals.clock_s = clock_s
        elif clock_s < totals.clock_s - CLOCK_JITTER_S:
            totals.clock_lead_s = totals.clock_s - now_s
            self._housekeeping.save(closed=False)
        return totals.clock_s

    def _run_maintenance(self, now_s: float) -> None:
        self._advance(now_s)
        self._housekeeping.run_if_due()

    def _find(self, key: int, now_s: float) -> Stored | None:
        clock_s = self._advance(now_s)
        stored = self._index.get(key)
        if stored and clock_s >= stored.deadline_s:
            # Cleared from the image now, so that no crash and step of the clock can revive it.
            self._translation.lose(key, Loss.EXPIRED)
            return None
        return stored

    def _read(self, key: int, extents: list[Extent], wait: bool) -> tuple[bytes, bytes] | None:
        if not wait:
            self._translation.require(extents)
        contents = [content for extent in extents if (content := self._translation.read(extent))]
        if len(contents) < len(extents):
            self._translation.lose(key, Loss.CORRUPT)
            return None
        return contents[0][0], b"".join([body for _, body in contents if body])

    def _require_budget(self, size_bytes: int, now_s: float) -> None:
        now_s = self._advance(now_s)
        self._translation.note_change()
        if self.write_budget and not self._ledger.admits(size_bytes, now_s):
            raise OverBudgetError

    def _admit(self, meta: bytes, size_bytes: int, retention_s: float, now_s: float) -> float:
        if not (retention_s >= 0 and size_bytes >= 0):
            raise ValueError(f"cannot write {size_bytes} bytes for {retention_s} s")
        self._run_maintenance(now_s)
        if self._blocks.dead:
            raise WriteRefusedError("the device is worn out")
        if size_bytes > self._blocks.capacity_bytes:
            raise WriteRefusedError("the object is larger than the device")
        if len(meta) > self._most_meta_bytes:
            raise WriteRefusedError(f"the metadata is over {self._most_meta_bytes:,} bytes")
        return self._translation.grant(retention_s)

    def _store(
        self,
        key: int,
        meta: bytes,
        body: bytes,
        size_bytes: int,
        retention_s: float,
        now_s: float,
        wait: bool,
        keep_old: bool = False,
    ) -> float:
        self._require_budget(len(meta) + size_bytes, now_s)
        if not self._has_room_for_both(key, size_bytes):
            self.trim(key)
        incoming = None
        try:
            retention_s = self._admit(meta, size_bytes, retention_s, now_s)
            incoming = PendingExtents(
                self._translation, self._cleaner, key, meta, size_bytes, retention_s
            )
            incoming.append(body, size_bytes, wait)
            incoming.commit()
        except ColdReadError:
            assert incoming is not None
            incoming.abort()
            raise
        except (OSError, WriteRefusedError) as error:
            if incoming:
                incoming.abort()
            if not keep_old:
                self.trim(key)
            raise refusal(error) from error
        return retention_s

    def _has_room_for_both(self, key: int, size_bytes: int) -> bool:
        """Whether a key's old copy can stay until its new one is whole."""
        blocks = self._blocks
        return key not in self._staged and (
            size_bytes <= blocks.block_bytes
            or size_bytes + self._index.stored_bytes <= blocks.capacity_bytes
        )

    def _require_medium(self) -> Medium:
        if self._medium is None:
            raise TypeError("a device without an image holds no bytes")
        return self._medium
