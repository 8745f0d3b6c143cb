"""Keeps the policy and the device in agreement about which keys are stored."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from time import perf_counter

from flashemu.device import Loss, PayloadDevice, WriteRefusedError
from policies.base import Bypass, Policy
from proxy.clock import SteadyClock
from proxy.outcomes import MissCause, NotStored, Stored
from proxy.store.miss_causes import MissCauseTable
from proxy.telemetry.counters import Counters

log = logging.getLogger("darecache.proxy")

_LOSSES_AT_ONCE = 64
_LARGEST_SINGLE_WRITE_BYTES = 2**20
_WRITE_SLICE_BYTES = 256 * 1024
_MAINTENANCE_PERIOD_S = 0.05
_REST_PER_WORK = 4
_CAUSE_OF_LOSS = {
    Loss.EXPIRED: MissCause.EXPIRED,
    Loss.DISPLACED: MissCause.EVICTED,
    Loss.CORRUPT: MissCause.CORRUPT,
}


@dataclass(slots=True, eq=False)
class WritePermit:
    """The policy's permission to write an object whose body may still be on its way."""

    key: int
    size_bytes: int
    retention_s: float
    variant: bytes


class Residency:
    """The policy counts an object as stored from when it grants the permit."""

    def __init__(
        self,
        device: PayloadDevice,
        policy: Policy,
        clock: SteadyClock,
        counters: Counters,
        on_gone: Callable[[int], None],
    ) -> None:
        self._device = device
        self._policy = policy
        self._clock = clock
        self._counters = counters
        self._on_gone = on_gone
        self._miss_causes = MissCauseTable()
        self._capacity_bytes = -1.0
        self._wake = asyncio.Event()
        self.permits: dict[int, WritePermit] = {}

    def adopt_contents(self, on_key: Callable[[int], None]) -> None:
        now_s = self._clock.now_s()
        for key, size_bytes, deadline_s in self._device.contents():
            self._policy.adopt(key, size_bytes, deadline_s, now_s)
            on_key(key)
        self._follow_capacity(now_s)

    def holds(self, key: int, now_s: float) -> bool:
        return key in self.permits or self._device.holds(key, now_s)

    def hit(self, key: int, now_s: float) -> None:
        """Tell the policy of a request for a key that `holds`."""
        self._counters.policy_hits += 1
        self._policy.on_hit(key, now_s)

    def admit(
        self,
        key: int,
        size_bytes: int,
        variant: bytes,
        name: str,
        delay_s: float,
        useful_s: float,
    ) -> WritePermit | Bypass | NotStored:
        """Put a miss to the policy. The result is a permit, or the reason for none."""
        now_s = self._clock.now_s()
        counters = self._counters
        if self._device.deadline_s(key) is not None:
            # Lost to the device, but behind others in the queue of losses.
            counters.expiries += 1
            self.remove(key, MissCause.EXPIRED)
        self._policy.on_removed(key, now_s)
        counters.misses[self._miss_causes.cause(key)] += 1
        if not self._capacity_bytes:
            return NotStored.DEVICE_DEAD
        decision = self._policy.on_miss(key, size_bytes, now_s, name, delay_s, useful_s)
        if self._policy.work_due:
            self._wake.set()
        if isinstance(decision, Bypass):
            counters.bypasses += 1
            self._miss_causes.note(key, MissCause.BYPASSED)
            return decision
        retention_s, victims = decision
        self._evict(victims)
        permit = self.permits[key] = WritePermit(key, size_bytes, retention_s, variant)
        return permit

    def is_valid(self, permit: WritePermit) -> bool:
        return self.permits.get(permit.key) is permit

    def abandon(self, permit: WritePermit) -> None:
        if self.is_valid(permit):
            self.remove(permit.key, MissCause.BYPASSED)

    async def write(
        self, permit: WritePermit, meta: bytes, chunks: Sequence[bytes]
    ) -> Stored | NotStored:
        """Yields only for a large body."""
        if not self.is_valid(permit):
            return NotStored.WRITE_REFUSED
        try:
            if permit.size_bytes > _LARGEST_SINGLE_WRITE_BYTES:
                retention_s = await self._write_in_slices(permit, meta, chunks)
            else:
                retention_s = self._device.put(
                    permit.key, meta, b"".join(chunks), permit.retention_s, self._clock.now_s()
                )
        except WriteRefusedError:
            self._counters.refused_writes += self.is_valid(permit)
            self.abandon(permit)
            return NotStored.WRITE_REFUSED
        else:
            del self.permits[permit.key]
            self._counters.retention_s.observe(retention_s)
            return Stored(retention_s)
        finally:
            self._follow_capacity(self._clock.now_s())

    async def _write_in_slices(
        self, permit: WritePermit, meta: bytes, chunks: Sequence[bytes]
    ) -> float:
        """Trimming the key meanwhile makes the device refuse the rest."""
        now_s = self._clock.now_s
        writer = self._device.begin(
            permit.key, meta, permit.size_bytes, permit.retention_s, now_s()
        )
        try:
            for chunk in chunks:
                for offset in range(0, len(chunk), _WRITE_SLICE_BYTES):
                    writer.write(memoryview(chunk)[offset : offset + _WRITE_SLICE_BYTES], now_s())
                    await asyncio.sleep(0)
                    self._device.maintain(now_s())
            writer.commit(now_s())
            return writer.retention_s
        finally:
            writer.abort()

    def remove(self, key: int, cause: MissCause) -> None:
        self._policy.on_removed(key, self._clock.now_s())
        self._discard(key, cause)

    def _discard(self, key: int, cause: MissCause) -> None:
        self._device.trim(key)
        self.permits.pop(key, None)
        self._miss_causes.note(key, cause)
        self._on_gone(key)

    def _evict(self, victims: Iterable[int]) -> None:
        for victim in victims:
            self._counters.evictions += 1
            self._discard(victim, MissCause.EVICTED)

    def collect(self, now_s: float) -> None:
        """Pass on a bounded number of the device's losses."""
        for key, loss in self._device.collect(now_s, _LOSSES_AT_ONCE):
            if key in self.permits:
                continue
            self._counters.expiries += loss is Loss.EXPIRED
            self._counters.evictions += loss is Loss.DISPLACED
            self._counters.corrupt_reads += loss is Loss.CORRUPT
            self._policy.on_removed(key, now_s)
            self._miss_causes.note(key, _CAUSE_OF_LOSS[loss])
            self._on_gone(key)

    def _follow_capacity(self, now_s: float) -> None:
        if self._device.capacity_bytes == self._capacity_bytes:
            return
        self._capacity_bytes = self._device.capacity_bytes
        self._evict(self._policy.resize(self._capacity_bytes, now_s))
        if not self._capacity_bytes:
            log.error("The flash device is worn out. Every request now goes to the origin.")

    async def run_maintenance(self) -> None:
        """For ever: expiry, cleaning and the policy's deferred work, a slice at a time."""
        loop = asyncio.get_running_loop()
        while True:
            try:
                while any([await _paced(self._work_on_policy), await _paced(self._work_on_device)]):
                    pass
            except Exception:
                log.exception("Housekeeping failed, and will be tried again")
                await asyncio.sleep(1)
            timer = loop.call_later(_MAINTENANCE_PERIOD_S, self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()
                self._wake.clear()

    def _work_on_policy(self) -> bool:
        if self._policy.work_due:
            self._policy.work(self._clock.now_s())
        return self._policy.work_due

    def _work_on_device(self) -> bool:
        now_s = self._clock.now_s()
        more = self._device.maintain(now_s)
        self._follow_capacity(now_s)
        if now_s >= self._device.next_loss_s:
            self.collect(now_s)
        return more or now_s >= self._device.next_loss_s


async def _paced(do_a_slice: Callable[[], bool]) -> bool:
    """Whether more waits. Requests then have the loop for several times as long.

    So the queue that formed behind one slice is gone before the next, and a miss, which takes
    several turns of the loop, does not wait for a slice in each.
    """
    started_s = perf_counter()
    more = do_a_slice()
    await asyncio.sleep(_REST_PER_WORK * (perf_counter() - started_s))
    return more
