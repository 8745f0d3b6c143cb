"""The paper's device: whole objects, no payload, no cleaning."""

import functools
import heapq
import math

from flashemu.damage import DamageCurve
from flashemu.device import DeviceStats, Loss, OverBudgetError
from flashemu.disk.budget import WriteBudget
from flashemu.disk.estimate import DiskEstimate, Work
from flashemu.disk.ledger import DiskAccount, DiskLedger

_SPARE_HEAP_ENTRIES = 1024
_REMEMBERED_RETENTIONS = 128
# Looking up a member of an enum is slow before Python 3.12.
_EXPIRED = Loss.EXPIRED


class IdealDevice:
    def __init__(
        self,
        curve: DamageCurve,
        capacity_bytes: float = math.inf,
        write_budget: WriteBudget | None = None,
    ) -> None:
        self.curve = curve
        self.write_budget = write_budget
        self.capacity_bytes = capacity_bytes
        self.next_loss_s = math.inf
        self._longest_s = curve.longest_retention_s
        self._wear_at = functools.lru_cache(_REMEMBERED_RETENTIONS)(curve.at)
        # Entries are (deadline_s, key, size_bytes). The heap is built when the first deadline
        # passes and dropped when mostly stale, so long retentions never pay for it.
        self._held: dict[int, tuple[float, int, int]] = {}
        self._heap: list[tuple[float, int, int]] | None = None
        self._writes = self._bytes_written = self._expiries = 0
        # A run of writes with one retention is charged as a whole, once it ends.
        self._run_retention_s = 0.0
        self._bytes_before_run = 0
        self._damage_before_run = 0.0
        # `trim` is not told the time, so evictions count with the write that follows them.
        self._objects = 0
        self.disk = DiskEstimate(lambda: Work(self._writes, self._bytes_written, self._objects))
        self._ledger = DiskLedger(self.disk, DiskAccount(), write_budget, capacity_bytes)

    @property
    def endurance_bytes(self) -> float:
        """The size over which wear is spread. Under a write budget it stands for the drive."""
        drive_bytes = self.write_budget.drive_bytes if self.write_budget else 0
        return max(self.capacity_bytes, drive_bytes / self.curve.rated_cycles)

    def holds(self, key: int, now_s: float) -> bool:
        return key in self._held and now_s < self._held[key][0]

    def write(self, key: int, size_bytes: int, retention_s: float, now_s: float) -> float:
        if now_s >= self.disk.round_ends_s:
            self._start_round(now_s)
        if self.write_budget and not self._ledger.admits(size_bytes, now_s):
            raise OverBudgetError
        if retention_s != self._run_retention_s:
            self._damage_before_run = self._damage()
            self._bytes_before_run = self._bytes_written
            if retention_s > self._longest_s:
                retention_s = self._longest_s
            self._run_retention_s = retention_s
        self._writes += 1
        self._bytes_written += size_bytes
        deadline_s = now_s + retention_s
        self._held[key] = entry = (deadline_s, key, size_bytes)
        self._objects = len(self._held)
        if deadline_s < self.next_loss_s:
            self.next_loss_s = deadline_s
        if self._heap is not None:
            heapq.heappush(self._heap, entry)
            if len(self._heap) > 2 * len(self._held) + _SPARE_HEAP_ENTRIES:
                self._heap = None
        return retention_s

    def write_allowance_bytes(self, now_s: float) -> float:
        return self._ledger.allowance_bytes(now_s)

    def _start_round(self, now_s: float) -> None:
        if self._ledger.affords(0, now_s):
            self.disk.start_round(now_s)

    def charge(self, writes: int, size_bytes: int, retention_s: float) -> None:
        """Count writes, of `size_bytes` in all, whose objects were trimmed before they expired."""
        self._writes += writes
        self._bytes_written += size_bytes
        self._bytes_before_run += size_bytes
        self._damage_before_run += size_bytes * self.curve.at(min(retention_s, self._longest_s))

    def _damage(self) -> float:
        run_bytes = self._bytes_written - self._bytes_before_run
        return self._damage_before_run + run_bytes * self._wear_at(self._run_retention_s)

    def trim(self, key: int) -> None:
        self._held.pop(key, None)

    def collect(self, now_s: float, limit: int | None = None) -> list[tuple[int, Loss]]:
        if now_s >= self.disk.round_ends_s:
            self._start_round(now_s)
        if self._heap is None:
            self._heap = sorted(self._held.values())
        heap, held = self._heap, self._held
        lost: list[tuple[int, Loss]] = []
        while heap and heap[0][0] <= now_s and len(lost) != limit:
            _, key, _ = entry = heapq.heappop(heap)
            if held.get(key) is entry:
                del held[key]
                lost.append((key, _EXPIRED))
        self._expiries += len(lost)
        self._objects = len(held)
        self.next_loss_s = heap[0][0] if heap else math.inf
        return lost

    def stats(self) -> DeviceStats:
        return DeviceStats(
            capacity_bytes=self.capacity_bytes,
            device_bytes=self.capacity_bytes,
            objects=len(self._held),
            stored_bytes=sum(entry[2] for entry in self._held.values()),
            writes=self._writes,
            bytes_written=self._bytes_written,
            host_damage=self._damage(),
            expiries=self._expiries,
            disk_bytes_written=self.disk.written_bytes,
        )
