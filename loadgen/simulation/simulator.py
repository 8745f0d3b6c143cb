"""Runs a workload through a policy and a device on a virtual clock."""

import itertools
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import length_hint

import numpy as np

from flashemu.device import Device, DeviceStats, WriteRefusedError
from flashemu.disk.estimate import Work
from flashemu.ideal import IdealDevice
from flashemu.wear import per_day
from loadgen.simulation.tiered import TieredCache
from loadgen.workloads.base import Batch, Workload
from policies.base import Policy
from policies.classic import Classic
from policies.tiers import Tier, TieredPolicy

WriteObserver = Callable[[int, int, int, float], None]
"""Called with the request's index, the key, the size and the retention of each write."""


@dataclass(frozen=True)
class SimulationResult:
    requests: int
    misses: int
    bytes_requested: int
    bytes_missed: int
    device: DeviceStats
    span_s: float
    """From the first request to the last."""
    memory_hits: int = 0

    @property
    def miss_ratio(self) -> float:
        return self.misses / self.requests

    @property
    def byte_miss_ratio(self) -> float:
        return self.bytes_missed / self.bytes_requested

    @property
    def damage(self) -> float:
        return self.device.damage

    @property
    def disk_bytes_per_day(self) -> float:
        """An estimate of what `serve` would send to the host's disk. NaN if no time passed."""
        return per_day(self.device.disk_bytes_written, self.span_s)


@dataclass
class _Counts:
    requests: int = 0
    misses: int = 0
    bytes_requested: int = 0
    bytes_missed: int = 0
    memory_hits: int = 0
    first_s: float = math.inf
    last_s: float = -math.inf


def simulate(
    workload: Workload,
    policy: Policy | TieredPolicy,
    device: Device,
    on_write: WriteObserver | None = None,
    on_miss: Callable[[int], None] | None = None,
) -> SimulationResult:
    """The policy and the device keep their state, so a later call can continue the run.

    `on_miss` is called with the key of each miss.
    """
    counts = _Counts()
    batches = _counted(workload, counts)
    starts_unwatched = on_write is None and on_miss is None and math.isinf(device.next_loss_s)
    starts_unwatched &= device.write_budget is None and not device.stats().writes
    if isinstance(policy, Classic) and isinstance(device, IdealDevice) and starts_unwatched:
        batches = _run_until_expiry(batches, workload.sizes, policy, device, counts)
    if isinstance(policy, TieredPolicy):
        _run_with_memory(batches, workload, policy, device, on_write, on_miss, counts)
    else:
        _run(batches, workload, policy, device, on_write, on_miss, counts)
    return SimulationResult(
        counts.requests,
        counts.misses,
        counts.bytes_requested,
        counts.bytes_missed,
        device.stats(),
        max(0.0, counts.last_s - counts.first_s),
        counts.memory_hits,
    )


def _counted(workload: Workload, counts: _Counts) -> Iterator[Batch]:
    sizes = np.asarray(workload.sizes, dtype=np.float64)
    for batch in workload.batches():
        counts.requests += len(batch.keys)
        counts.bytes_requested += int(sizes[batch.keys].sum())
        counts.first_s = float(batch.times_s.min(initial=counts.first_s))
        counts.last_s = float(batch.times_s.max(initial=counts.last_s))
        yield batch


def _run(
    batches: Iterator[Batch],
    workload: Workload,
    policy: Policy,
    device: Device,
    on_write: WriteObserver | None,
    on_miss: Callable[[int], None] | None,
    counts: _Counts,
) -> None:
    misses = bytes_missed = 0
    names, sizes = workload.names, workload.sizes
    capacity_bytes, has_budget = device.capacity_bytes, device.write_budget is not None
    # One flat loop: each call added here costs about 5% of its speed.
    for batch in batches:
        keys_left = iter(batch.keys.tolist())
        for now_s, key in zip(batch.times_s.data, keys_left, strict=True):
            if now_s >= device.next_loss_s:
                _expire(policy, device, now_s)
            if device.holds(key, now_s):
                policy.on_hit(key, now_s)
                continue
            size_bytes = sizes[key]
            misses += 1
            bytes_missed += size_bytes
            if on_miss:
                on_miss(key)
            if has_budget:
                policy.set_write_allowance(device.write_allowance_bytes(now_s), now_s)
            decision = policy.on_miss(key, size_bytes, now_s, names[key])
            if isinstance(decision, tuple):
                retention_s, victims = decision
                for victim in victims:
                    device.trim(victim)
                try:
                    retention_s = device.write(key, size_bytes, retention_s, now_s)
                except WriteRefusedError:
                    policy.on_removed(key, now_s)
                else:
                    if on_write:
                        index = counts.requests - 1 - length_hint(keys_left)
                        on_write(index, key, size_bytes, retention_s)
                if device.capacity_bytes != capacity_bytes:
                    capacity_bytes = _follow_capacity(policy, device, now_s)
            while policy.work_due:
                policy.work(now_s)
    counts.misses += misses
    counts.bytes_missed += bytes_missed


def _expire(policy: Policy, device: Device, now_s: float) -> None:
    for lost, _ in device.collect(now_s):
        policy.on_removed(lost, now_s)


def _run_with_memory(
    batches: Iterator[Batch],
    workload: Workload,
    policy: TieredPolicy,
    device: Device,
    on_write: WriteObserver | None,
    on_miss: Callable[[int], None] | None,
    counts: _Counts,
) -> None:
    sizes, index = workload.sizes, 0

    def report_write(key: int, retention_s: float) -> None:
        if on_write:
            on_write(index, key, sizes[key], retention_s)

    cache = TieredCache(policy, device, workload.names, sizes, report_write)
    for batch in batches:
        for now_s, key in zip(batch.times_s.data, batch.keys.data, strict=True):
            tier = cache.request(key, now_s)
            if tier is None:
                counts.misses += 1
                counts.bytes_missed += sizes[key]
                if on_miss:
                    on_miss(key)
            counts.memory_hits += tier is Tier.MEMORY
            index += 1


def _run_until_expiry(
    batches: Iterator[Batch],
    sizes: Sequence[int],
    policy: Classic,
    device: IdealDevice,
    counts: _Counts,
) -> Iterator[Batch]:
    """Start a run on an empty device, and return the batches in which something could expire.

    Until then the device would only mirror the policy's decisions, at half the run's cost. So two
    flat arrays stand in for it, and it is told the outcome at the end.
    """
    stored, written_s = bytearray(len(sizes)), array("d", bytes(8 * len(sizes)))
    writes = bytes_written = evictions = 0
    disk = device.disk
    for batch in batches:
        if counts.last_s >= counts.first_s + policy.retention_s:
            batches = itertools.chain([batch], batches)
            break
        for now_s, key in zip(batch.times_s.data, batch.keys.data, strict=True):
            if stored[key]:
                policy.on_hit(key, now_s)
                continue
            size_bytes = sizes[key]
            decision = policy.on_miss(key, size_bytes, now_s)
            if type(decision) is tuple:
                if now_s >= disk.round_ends_s:
                    disk.start_round(now_s, Work(writes, bytes_written, writes - evictions))
                for victim in decision[1]:
                    stored[victim] = 0
                    evictions += 1
                stored[key] = 1
                written_s[key] = now_s
                writes += 1
                bytes_written += size_bytes
            else:
                counts.misses += 1
                counts.bytes_missed += size_bytes
    counts.misses += writes
    counts.bytes_missed += bytes_written
    for key in itertools.compress(itertools.count(), stored):
        device.write(key, sizes[key], policy.retention_s, written_s[key])
        writes -= 1
        bytes_written -= sizes[key]
    device.charge(writes, bytes_written, policy.retention_s)
    return batches


def _follow_capacity(policy: Policy, device: Device, now_s: float) -> float:
    """Blocks have retired, so the policy must fit what is left."""
    for victim in policy.resize(device.capacity_bytes, now_s):
        device.trim(victim)
    return device.capacity_bytes
