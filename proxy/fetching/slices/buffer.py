"""One slice in memory, from when it is first wanted until it is stored or nobody needs it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

from policies.base import Bypass
from proxy.fetching.slices.origin import Asker
from proxy.outcomes import NotStored, Stored
from proxy.store.manifest import Manifest
from proxy.store.residency import WritePermit
from proxy.store.slices import SliceStore

_WAIT_FOR_END_S = 0.1


class Stage(Enum):
    WANTED = auto()
    FILLING = auto()
    COMPLETE = auto()
    STORED = auto()
    """Its bytes have been let go, and are to be read from the store."""
    FAILED = auto()


class SliceBuffer:
    """The policy hears of a slice only when a client reaches it, so read-ahead writes nothing.

    Each such request is a miss until the policy takes the slice, and a hit afterwards.
    """

    def __init__(
        self,
        store: SliceStore,
        manifest: Manifest,
        number: int,
        asker: Asker | None,
        on_settled: Callable[["SliceBuffer"], None],
    ) -> None:
        """`on_settled` is called whenever it has become complete, stored or failed."""
        self.manifest = manifest
        self.number = number
        self.offsets = manifest.slicing.offsets_of(number)
        self.asker = asker
        """None for a slice that the origin sends on the way to another."""
        self.stage = Stage.WANTED
        self.verdict: Stored | NotStored | Bypass | None = None
        self.error: Exception | None = None
        self.pins = 0
        self._store = store
        self._on_settled = on_settled
        self._data: bytearray | bytes = bytearray()
        self._changed = asyncio.Event()
        self._permit: WritePermit | None = None
        self._unreported = 0
        self._delay_s = 0.0
        self._writing = False

    # For the download.

    def begin(self, delay_s: float) -> None:
        self.stage, self._delay_s = Stage.FILLING, delay_s
        self._report()

    def count_passing(self) -> None:
        self._unreported += 1

    @property
    def missing(self) -> range:
        return self.offsets[len(self._data) :]

    async def append(self, chunk: bytes) -> None:
        if len(chunk) < len(self.missing):
            self._data += chunk
            self._notify()
            return
        # The last chunk waits for the write, so a client that has it all can ask again and hit.
        whole = b"".join((self._data, chunk))
        await self._write(whole)
        if self.stage is Stage.FILLING:
            self._data = whole
            self._settle(Stage.COMPLETE)

    def fail(self, error: Exception | None = None) -> None:
        if self._permit is not None:
            self._store.abandon(self._permit)
        self.error = error
        self._settle(Stage.FAILED)

    # For its readers.

    async def count_request(self) -> None:
        self._unreported += 1
        if self.stage is not Stage.WANTED:
            self._report()
        if self.stage is Stage.COMPLETE:
            await self._write(bytes(self._data))

    async def read(self, wanted: range, most_bytes: int) -> bytes | None:
        """The first of the wanted bytes, once they have come. None if they are no longer here."""
        start = wanted.start - self.offsets.start
        while start >= len(self._data) and self.stage in (Stage.WANTED, Stage.FILLING):
            await self._changed.wait()
        stop = min(start + len(wanted), start + most_bytes, len(self._data))
        if stop - start == len(wanted) and self.stage is Stage.FILLING:
            # As with the last chunk; but a few bytes must not wait long for a slow origin.
            with suppress(TimeoutError):
                async with asyncio.timeout(_WAIT_FOR_END_S):
                    while self.stage is Stage.FILLING:
                        await self._changed.wait()
        return bytes(memoryview(self._data)[start:stop]) or None

    def _report(self) -> None:
        while self._unreported:
            self._unreported -= 1
            if self._permit is not None and self._store.join(self._permit):
                continue
            decision = self._store.admit(self.manifest, self.number, self._delay_s)
            if isinstance(decision, WritePermit):
                self._permit, self.verdict = decision, decision.verdict
            else:
                self._permit, self.verdict = None, decision

    async def _write(self, whole: bytes) -> None:
        if self._permit is None or self._writing:
            return
        self._writing = True
        try:
            self.verdict = await self._store.write(self.manifest, self.number, self._permit, whole)
        finally:
            if self._permit is not None:
                self._store.abandon(self._permit)
            self._writing, self._permit = False, None
        if isinstance(self.verdict, Stored):
            self._settle(Stage.STORED)

    def _settle(self, stage: Stage) -> None:
        self.stage = stage
        if stage is not Stage.COMPLETE:
            self._data = b""
        self._notify()
        self._on_settled(self)

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()
