"""Carries out the policy's decisions, and keeps it in agreement with what the two tiers hold.

A response for a key that is empty is put to the policy at once, and counts as stored from then on.
One that would replace a stored response is put to it only when its body is complete. Until the new
one has been stored, whatever goes wrong, the old one stays.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from flashemu.device import ColdReadError, Loss, PayloadDevice
from policies.base import Bypass
from policies.tiers import Changes, Evict, Resident, Tier, TieredPolicy
from proxy.clock import SteadyClock
from proxy.outcomes import MissCause, NotStored, Stored
from proxy.store.entry import Entry
from proxy.store.flash_tier import LARGEST_SINGLE_WRITE_BYTES, FlashTier
from proxy.store.maintenance import maintain
from proxy.store.memory_tier import MemoryTier, overhead_bytes
from proxy.store.miss_causes import MissCauseTable
from proxy.telemetry.counters import Counters

log = logging.getLogger("darecache.proxy")

_LOSSES_AT_ONCE = 64
_MOST_LARGE_PROMOTIONS = 4
"""At once. Each holds its body until it is written, even one for which memory has no more room."""
_CAUSE_OF_LOSS = {
    Loss.EXPIRED: MissCause.EXPIRED,
    Loss.DISPLACED: MissCause.EVICTED,
    Loss.CORRUPT: MissCause.CORRUPT,
}


class Candidate(NamedTuple):
    """What the policy is told of a response."""

    size_bytes: int
    name: str
    delay_s: float
    useful_s: float
    renewal_s: float


class _OldCopy(NamedTuple):
    size_bytes: int
    resident: Resident | None


@dataclass(slots=True, eq=False)
class WritePermit:
    """Permission to store an object whose body may still be on its way."""

    key: int
    variant: bytes
    candidate: Candidate
    verdict: Stored | NotStored = NotStored.REPLACING
    """What is to become of it, as far as is known."""
    tier: Tier | None = None
    """None until the policy has been asked."""
    retention_s: float = math.inf
    old_copy: _OldCopy | None = None

    @property
    def size_bytes(self) -> int:
        return self.candidate.size_bytes


class Residency:
    def __init__(
        self,
        device: PayloadDevice,
        policy: TieredPolicy,
        memory: MemoryTier,
        clock: SteadyClock,
        counters: Counters,
        on_gone: Callable[[int, MissCause], None],
        on_flash: Callable[[int], None],
    ) -> None:
        self._device = device
        self._flash = FlashTier(device, clock, counters)
        self._memory = memory
        self._policy = policy
        self._clock = clock
        self._counters = counters
        self._on_gone = on_gone
        self._on_flash = on_flash
        self._miss_causes = MissCauseTable()
        self._capacity_bytes = -1.0
        self._wake = asyncio.Event()
        self._promotions: dict[int, asyncio.Task[None]] = {}
        self.flash_label = Tier.FLASH if policy.memory_bytes else None
        """A cache with one tier does not name it."""
        self.permits: dict[int, WritePermit] = {}
        if device.write_budget:
            policy.write_allowance = self._write_allowance_bytes

    def _write_allowance_bytes(self, now_s: float) -> float:
        on_their_way = (each for each in self.permits.values() if each.tier is Tier.FLASH)
        return self._device.write_allowance_bytes(now_s) - sum(p.size_bytes for p in on_their_way)

    def adopt_contents(self, is_for_policy: Callable[[int, int], bool]) -> None:
        """`is_for_policy` is given each key and size."""
        now_s = self._clock.now_s()
        for key, size_bytes, deadline_s in self._device.contents():
            if is_for_policy(key, size_bytes):
                self._policy.flash.adopt(key, size_bytes, deadline_s, now_s)
        self._follow_capacity(now_s)

    def holds(self, key: int, now_s: float) -> bool:
        """Whether the policy counts the key as stored."""
        permit = self.permits.get(key)
        is_placed = permit is not None and permit.tier is not None
        return is_placed or self._memory.owns(key) or self._device.holds(key, now_s)

    def hit(self, key: int, now_s: float) -> None:
        """Tell the policy of a request for a key that `holds`."""
        self._counters.policy_hits += 1
        self._counters.memory_hits += key in self._policy
        if changes := self._policy.on_hit(key, now_s):
            self._carry_out(changes)

    def hit_on_flash(self, key: int, now_s: float) -> None:
        """As `hit`, for a key that was just found there, and so is none of memory's business."""
        self._counters.policy_hits += 1
        self._policy.flash.on_hit(key, now_s)

    # Admitting.

    def admit(
        self, key: int, variant: bytes, candidate: Candidate, old: Entry | None
    ) -> WritePermit | Bypass | NotStored:
        """Count a miss. The result is a permit, or the reason for none."""
        if earlier := self.permits.get(key):
            self.abandon(earlier)
        permit = WritePermit(key, variant, candidate)
        if old is not None and self.holds(key, self._clock.now_s()):
            cause = MissCause.STALE if old.variant == variant else MissCause.NEVER_SEEN
            self._counters.misses[cause] += 1
            self.permits[key] = permit
            return permit
        if self._device.deadline_s(key) is not None:
            # Lost to the device, but behind others in the queue of losses.
            self._counters.expiries += 1
            self.remove(key, MissCause.EXPIRED)
        self._policy.on_removed(key, self._clock.now_s())
        self._counters.misses[self._miss_causes.cause(key)] += 1
        return self._place(permit) or permit

    def _place(self, permit: WritePermit) -> Bypass | NotStored | None:
        """Ask the policy, and make room where it says. Returns its refusal, if it refuses."""
        key, policy = permit.key, self._policy
        size_bytes, name, delay_s, useful_s, renewal_s = permit.candidate
        if not self._capacity_bytes and not (
            policy.memory_bytes and size_bytes <= policy.largest_bytes
        ):
            return NotStored.DEVICE_DEAD
        now_s = self._clock.now_s()
        placement = policy.on_miss(
            key,
            size_bytes,
            now_s,
            name,
            delay_s,
            useful_s,
            renewal_s,
            self._memory.may_take(size_bytes),
        )
        if policy.flash.work_due:
            self._wake.set()
        if isinstance(placement, Bypass):
            self._counters.bypasses += 1
            self._miss_causes.note(key, MissCause.BYPASSED)
            return placement
        self._carry_out(placement.changes)
        permit.tier = placement.tier
        if placement.tier is Tier.MEMORY:
            permit.verdict = Stored(None, Tier.MEMORY)
        else:
            permit.retention_s = self._flash.retention_for(placement.retention_s, useful_s)
            permit.verdict = Stored(permit.retention_s, self.flash_label)
        self.permits[key] = permit
        return None

    def is_valid(self, permit: WritePermit) -> bool:
        return self.permits.get(permit.key) is permit

    def join(self, permit: WritePermit, now_s: float) -> bool:
        """Count a further request for an object on its way. If False, `admit` it anew."""
        joined = self.is_valid(permit) and self.holds(permit.key, now_s)
        if joined:
            self.hit(permit.key, now_s)
        return joined

    def abandon(self, permit: WritePermit) -> None:
        if not self.is_valid(permit):
            return
        key, old, now_s = permit.key, permit.old_copy, self._clock.now_s()
        del self.permits[key]
        if permit.tier is None and old is None:
            return
        self._flash.cancel(key)
        self._policy.on_removed(key, now_s)
        if old is not None and old.resident is not None:
            self._carry_out(self._policy.put_back(key, old.resident, now_s))
        elif old is not None and self._device.holds(key, now_s):
            self.adopt(key, old.size_bytes, now_s)
        else:
            self._discard(key, MissCause.BYPASSED)

    def adopt(self, key: int, size_bytes: int, now_s: float) -> None:
        self._policy.flash.adopt(key, size_bytes, self._device.deadline_s(key) or now_s, now_s)
        self._carry_out(self._policy.resize(self._capacity_bytes, now_s))

    # Writing.

    async def write(
        self, permit: WritePermit, meta: bytes, chunks: Sequence[bytes], old: Entry | None
    ) -> Stored | NotStored | Bypass:
        """`old` is the response to replace, if any. Yields only for a large body."""
        key = permit.key
        unchanged = old is not None and await self._has_body(old, chunks)
        if unchanged and self.is_valid(permit) and (stored := self._keep_body(permit, meta)):
            return stored
        if not self.is_valid(permit):
            return NotStored.WRITE_REFUSED
        if permit.tier is None:
            self._stop_promotion(key)
            resident = self._policy.on_removed(key, self._clock.now_s())
            permit.old_copy = _OldCopy(old.size_bytes if old else 0, resident)
            if refusal := self._place(permit):
                self.abandon(permit)
                return refusal
        if permit.tier is Tier.MEMORY:
            return self._write_to_memory(permit, Entry(key, meta, b"".join(chunks), Tier.MEMORY))
        retention_s = await self._flash.write(key, meta, chunks, permit.retention_s)
        if retention_s is None:
            self.abandon(permit)
        else:
            del self.permits[key]
            self._memory.drop(key)
            self._on_flash(key)
        self._follow_capacity(self._clock.now_s())
        if retention_s is None:
            return NotStored.WRITE_REFUSED
        return Stored(retention_s, self.flash_label)

    def _write_to_memory(self, permit: WritePermit, entry: Entry) -> Stored | NotStored:
        key, now_s = permit.key, self._clock.now_s()
        del self.permits[key]
        if permit.old_copy is not None:
            # Or a restart would bring back the response that this one replaces.
            self._device.trim(key)
        self._memory.keep(entry)
        self._carry_out(self._policy.on_arrived(key, overhead_bytes(entry), now_s))
        return self._where(key) or NotStored.TOO_LARGE

    async def _has_body(self, old: Entry, chunks: Sequence[bytes]) -> bool:
        if old.size_bytes != sum(map(len, chunks)):
            return False
        if old.body is not None:
            return old.body == b"".join(chunks)
        return await self._flash.has_body(old.key, chunks)

    def _keep_body(self, permit: WritePermit, meta: bytes) -> Stored | None:
        """Store a response by giving its header to the same body. None if that fails."""
        key, now_s, flash_policy = permit.key, self._clock.now_s(), self._policy.flash
        if not self.amend(key, meta) or not (stored := self._where(key)):
            return None
        del self.permits[key]
        self._counters.unchanged_refetches += 1
        # The origin sent the body, so to the policy this is a miss, although nothing moves.
        flash_policy.on_removed(key, now_s)
        flash_policy.on_memory_request(
            key, permit.size_bytes, now_s, permit.candidate.delay_s, False
        )
        if stored.tier is not Tier.MEMORY:
            self.adopt(key, permit.size_bytes, now_s)
        return stored

    def _where(self, key: int) -> Stored | None:
        if self._memory.owns(key):
            return Stored(None, Tier.MEMORY)
        deadline_s = self._device.deadline_s(key)
        if deadline_s is None:
            return None
        return Stored(deadline_s - self._clock.now_s(), self.flash_label)

    def amend(self, key: int, meta: bytes) -> bool:
        """Replace an object's metadata. False, with nothing changed, if that cannot be done."""
        self._stop_promotion(key)
        memory, now_s = self._memory, self._clock.now_s()
        if not memory.owns(key):
            if not self._flash.amend(key, meta):
                return False
            if copy := memory.entries.get(key):
                self.keep_copy(Entry(key, meta, copy.body, self.flash_label))
            return True
        entry = Entry(key, meta, memory.entries[key].body, Tier.MEMORY)
        memory.keep(entry)
        useful_s = entry.freshness.useful_s(now_s)
        self._carry_out(
            self._policy.on_renewed(
                key, overhead_bytes(entry), now_s, useful_s, entry.freshness.renewal_s
            )
        )
        return True

    def keep_copy(self, entry: Entry) -> None:
        """Of a response that is on flash. It expires when that does."""
        entry.deadline_s = self._device.deadline_s(entry.key) or -math.inf
        self._memory.keep_copy(entry)

    # Moving from memory to flash.

    def _carry_out(self, changes: Changes) -> None:
        for change in changes:
            if isinstance(change, Evict):
                self._counters.evictions += 1
                self._discard(change.key, MissCause.EVICTED)
            else:
                self._promote(*change)
        self._memory.drop_copies_to_fit()

    def _promote(self, key: int, retention_s: float) -> None:
        entry = self._memory.entries[key]
        assert entry.body is not None
        useful_s = entry.freshness.useful_s(self._clock.now_s())
        retention_s = self._flash.retention_for(retention_s, useful_s)
        if len(entry.body) <= LARGEST_SINGLE_WRITE_BYTES:
            with suppress(ColdReadError):
                granted_s = self._flash.put(key, entry.meta, entry.body, retention_s)
                self._end_promotion(key, granted_s is not None)
                return
        if len(self._promotions) < _MOST_LARGE_PROMOTIONS:
            self._promotions[key] = asyncio.create_task(self._promote_large(entry, retention_s))
        else:
            self._end_promotion(key, False)

    async def _promote_large(self, entry: Entry, retention_s: float) -> None:
        granted_s = await self._flash.write(entry.key, entry.meta, [entry.body or b""], retention_s)
        del self._promotions[entry.key]
        self._end_promotion(entry.key, granted_s is not None)

    def _end_promotion(self, key: int, written: bool) -> None:
        if not self._policy.on_promoted(key, written, self._clock.now_s()):
            self._counters.evictions += 1
            self._discard(key, MissCause.EVICTED)
        elif written:
            self._on_flash(key)
            self._counters.promotions += 1
            entry = self._memory.entries[key]
            self.keep_copy(Entry(key, entry.meta, entry.body, Tier.FLASH))

    def _stop_promotion(self, key: int) -> None:
        if self._cancel_promotion(key):
            self._end_promotion(key, False)

    def _cancel_promotion(self, key: int) -> bool:
        if task := self._promotions.pop(key, None):
            self._flash.cancel(key)
            task.cancel()
        return task is not None

    # Removing.

    def remove(self, key: int, cause: MissCause) -> None:
        self._policy.on_removed(key, self._clock.now_s())
        self._discard(key, cause)
        if cause is MissCause.PURGED:
            self._device.sync_soon()

    def _discard(self, key: int, cause: MissCause) -> None:
        self._cancel_promotion(key)
        self._flash.cancel(key)
        self._device.trim(key)
        # A replacement on its way is none the worse for the loss of the old copy.
        if (permit := self.permits.get(key)) and (permit.tier or cause is MissCause.PURGED):
            del self.permits[key]
        self._forget(key, cause)

    def _forget(self, key: int, cause: MissCause) -> None:
        self._memory.drop(key)
        self._miss_causes.note(key, cause)
        self._on_gone(key, cause)

    def collect(self, now_s: float) -> None:
        """Pass on a bounded number of the device's losses."""
        for key, loss in self._device.collect(now_s, _LOSSES_AT_ONCE):
            permit = self.permits.get(key)
            if (permit and permit.tier) or self._memory.owns(key):
                continue
            self._counters.expiries += loss is Loss.EXPIRED
            self._counters.evictions += loss is Loss.DISPLACED
            self._counters.corrupt_reads += loss is Loss.CORRUPT
            self._policy.on_removed(key, now_s)
            self._forget(key, _CAUSE_OF_LOSS[loss])

    # Housekeeping.

    def _follow_capacity(self, now_s: float) -> None:
        if self._device.capacity_bytes == self._capacity_bytes:
            return
        self._capacity_bytes = self._device.capacity_bytes
        self._carry_out(self._policy.resize(self._capacity_bytes, now_s))
        if not self._capacity_bytes:
            log.error("The flash device is worn out, and stores nothing from now on.")

    async def run_maintenance(self) -> None:
        """For ever: expiry, cleaning and the policy's deferred work."""
        try:
            await maintain((self._work_on_policy, self._work_on_device), self._wake)
        finally:
            for key in list(self._promotions):
                self._stop_promotion(key)

    def _work_on_policy(self) -> bool:
        policy = self._policy.flash
        if policy.work_due:
            policy.work(self._clock.now_s())
        return policy.work_due

    def _work_on_device(self) -> bool:
        now_s = self._clock.now_s()
        self._memory.free_finished_bodies()
        more = self._device.maintain(now_s)
        self._follow_capacity(now_s)
        if now_s >= self._device.next_loss_s:
            self.collect(now_s)
        return more or now_s >= self._device.next_loss_s
