"""What the simulator and the proxy need of a device.

A key is an integer in [0, 2**64). An object written at t with retention R is readable while
now < t + R. The caller owns the clock and, through its policy, keeps within `capacity_bytes`.
"""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

from flashemu.damage import DamageCurve
from flashemu.disk.budget import WriteBudget


class Loss(Enum):
    """Why a device no longer holds an object that nobody trimmed."""

    EXPIRED = "expired"
    DISPLACED = "displaced"
    """Dropped for lack of physical room: metadata outgrew the spare space, or blocks retired."""
    CORRUPT = "corrupt"


class WriteRefusedError(Exception):
    """The device cannot take this write (worn out, no room). It does not hold the key."""


class OverBudgetError(WriteRefusedError):
    """The write budget is spent. If that shows before the write begins, an old copy stays."""

    def __init__(self, message: str = "the write budget is spent") -> None:
        super().__init__(message)


class ColdReadError(Exception):
    """A call with `wait=False` needs bytes that are only on the host's disk.

    A thread is loading them. Repeat the call once `done` is.
    """

    def __init__(self, done: Future[None]) -> None:
        super().__init__("the bytes are not in the page cache")
        self.done = done


@dataclass(frozen=True)
class DeviceStats:
    """Totals over the device's life. Sizes are those of objects, without their metadata."""

    capacity_bytes: float
    device_bytes: float
    """Physical size, over which wear is spread."""
    objects: int
    stored_bytes: int
    writes: int
    bytes_written: int
    host_damage: float
    expiries: int
    cleaning_damage: float = 0.0
    cleaning_bytes: int = 0
    write_amplification: float = 1.0
    erases: int = 0
    busy_s: float = 0.0
    blocks: int = 0
    retired_blocks: int = 0
    mean_wear_cycles: float = 0.0
    max_wear_cycles: float = 0.0
    corrupt_objects: int = 0
    dead: bool = False
    displaced_objects: int = 0
    io_errors: int = 0
    """Reads and writes of the image that failed on the host."""
    read_busy_s: float = 0.0
    program_busy_s: float = 0.0
    erase_busy_s: float = 0.0
    endurance_cycles: float = math.inf
    remaining_life_s: float = math.inf
    """Projected from the wear rate of about the last day in use."""
    disk_bytes_written: int = 0
    """Sent to the host's disk, with headers, table and cleaning. Estimated if there is no image."""

    @property
    def damage(self) -> float:
        return self.host_damage + self.cleaning_damage


class Device(Protocol):
    """Retention and wear, without payloads."""

    curve: DamageCurve
    write_budget: WriteBudget | None

    @property
    def capacity_bytes(self) -> float:
        """Bytes of objects that it can hold. Shrinks as blocks retire, to zero on a dead device."""

    @property
    def next_loss_s(self) -> float:
        """`collect` has nothing to report before this time. Cheap enough for hot loops."""

    def holds(self, key: int, now_s: float) -> bool: ...

    def write(self, key: int, size_bytes: int, retention_s: float, now_s: float) -> float:
        """Write or replace an object, and return the retention that the device granted."""

    def trim(self, key: int) -> None:
        """Forget an object for good. A key that is not held is ignored."""

    def collect(self, now_s: float, limit: int | None = None) -> list[tuple[int, Loss]]:
        """Report each lost object once, unless it has been trimmed or written again since."""

    def write_allowance_bytes(self, now_s: float) -> float:
        """The largest object that the write budget would admit now. It can be below zero."""

    def stats(self) -> DeviceStats: ...


class Held(NamedTuple):
    key: int
    size_bytes: int
    deadline_s: float


class Reader(Protocol):
    """An open object. It stays readable through cleaning, trim and expiry until `close`."""

    meta: bytes
    size_bytes: int

    def read(self, offset: int, length: int, wait: bool = True) -> bytes:
        """Verified bytes of the body. Raises `CorruptObjectError` sooner than return others."""

    def close(self) -> None: ...


class Writer(Protocol):
    """An object on its way in. Any other write or trim of its key cancels it."""

    retention_s: float
    """What the device granted, counted from `begin`."""

    def write(self, chunk: bytes | memoryview, now_s: float, wait: bool = True) -> None:
        """Append to the body. Raises `WriteRefusedError` if cancelled or out of room."""

    def commit(self, now_s: float) -> None:
        """Make the whole object readable. Raises `WriteRefusedError` likewise."""

    def abort(self) -> None:
        """Give up. Does nothing after `commit`."""


class CorruptObjectError(Exception):
    """Part of an open object could not be read, or failed its checksum."""


class ClockLead(NamedTuple):
    lead_s: float
    downtime_unknown: bool
    """The device was opened at a time before the last that it knew."""


class PayloadDevice(Device, Protocol):
    """A device that holds real bytes: a body, and opaque metadata that adds no host damage.

    A call with `wait=False` raises `ColdReadError` sooner than wait for a read of the host's disk.
    A write may need one for cleaning. `maintain` never waits.
    """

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
        """`write`, with the bytes.

        With `keep_old`, a refusal leaves the key's old copy, unless that had to go to make room.
        """

    def begin(
        self,
        key: int,
        meta: bytes,
        size_bytes: int,
        retention_s: float,
        now_s: float,
        keep_old: bool = False,
    ) -> Writer:
        """`put` in pieces, for a body too large to write at once.

        Trims the old copy, or with `keep_old` leaves it until the commit if both fit.
        """

    def get(
        self, key: int, now_s: float, max_bytes: int, wait: bool = True
    ) -> tuple[bytes, bytes | None] | None:
        """Verified copies of metadata and body; the body is None if larger than `max_bytes`.

        None when the object is absent, expired or corrupt. This is the hit path.
        """

    def require(self, keys: Iterable[int]) -> None:
        """Raises `ColdReadError` unless the metadata of these objects can be read at once."""

    def open(self, key: int, now_s: float, wait: bool = True) -> Reader | None:
        """For a body too large to copy at once."""

    def amend(self, key: int, meta: bytes, now_s: float, wait: bool = True) -> bool:
        """Replace the metadata, leaving the body and the deadline. False if it could not."""

    def hand_over_clock_lead(self) -> ClockLead:
        """How far device time is ahead of the caller's, after backward steps of its clock.

        From now on the caller adds that to every time that it gives. The times that it keeps in
        metadata then run on across a restart, as deadlines do.
        """

    def deadline_s(self, key: int) -> float | None: ...

    def contents(self) -> Iterator[Held]:
        """Everything held, for rebuilding a policy after a restart."""

    def spend(self, size_bytes: int, now_s: float) -> bool:
        """Count bytes for a file beside the image. False, with none counted, if over the budget."""

    def block_wear_cycles(self) -> list[float]: ...

    def sync_soon(self) -> None:
        """Make the trims so far outlast a kill at once, and a power loss within seconds.

        Unasked, the first is put off while the write budget is spent, and the second takes longer.
        """

    def maintain(self, now_s: float) -> bool:
        """Do a millisecond or so of housekeeping; True if more waits. Call often when idle."""

    def close(self) -> None: ...
