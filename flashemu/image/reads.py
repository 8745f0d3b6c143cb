"""Reads extents from an image, for a caller that may be unable to wait for the disk.

Bytes are read with `pread`, so a failing disk or a truncated file is an error and not SIGBUS.
`require` asks whether extents are in the page cache. If they are not, a thread loads them, and the
caller is told when to try again.
"""

import ctypes
import errno
import mmap
import os
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from flashemu.device import ColdReadError
from flashemu.image import layout
from flashemu.image.file import advise
from flashemu.records import Extent
from flashemu.settings import NandSpec

_THREADS = 16
_SMALL_EXTENT_BYTES = 32 * 1024
_MOST_LOADED_BYTES = 16 * 2**20
_PAGE_BYTES = mmap.PAGESIZE


class PageCache:
    """Which bytes of a file are in memory.

    `mincore` answers on every file system, whereas several refuse `RWF_NOWAIT`. It needs a
    mapping, which is never touched.
    """

    def __init__(self, descriptor: int, size_bytes: int, longest_bytes: int) -> None:
        self._mapping = mmap.mmap(descriptor, size_bytes, prot=mmap.PROT_READ)
        self._pages = bytearray(longest_bytes // _PAGE_BYTES + 2)
        self._address, self._pages_address = _address_of(self._mapping), _address_of(self._pages)
        self._mincore = ctypes.PyDLL(None).mincore
        self._mincore.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p

    def holds(self, at: int, size_bytes: int) -> bool:
        if not size_bytes:
            return True
        lead = at % _PAGE_BYTES
        size_bytes += lead
        if self._mincore(self._address + at - lead, size_bytes, self._pages_address):
            return False
        return self._pages.find(0, 0, -(size_bytes // -_PAGE_BYTES)) < 0

    def close(self) -> None:
        self._mapping.close()


def _address_of(buffer: mmap.mmap | bytearray) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)


@dataclass(slots=True)
class _Load:
    at: int
    size_bytes: int
    done: Future[None]
    data: bytes | None = None


class ExtentReads:
    """Use it from one thread. Its own threads touch nothing but the descriptor and their loads."""

    def __init__(self, descriptor: int, spec: NandSpec) -> None:
        self._descriptor = descriptor
        self._slots_at, self._slot_bytes = layout.slots_at(spec), spec.slot_bytes
        self._page_cache = PageCache(descriptor, layout.table_at(spec), spec.slot_bytes)
        self._no_wait: int = getattr(os, "RWF_NOWAIT", 0)
        self._buffer = memoryview(bytearray(_SMALL_EXTENT_BYTES))
        self._threads = ThreadPoolExecutor(_THREADS, "flash-read")
        self._loads: OrderedDict[Extent, _Load] = OrderedDict()
        """Kept while the page cache lacks them: after a failure, or on ZFS, which has its own.

        An extent includes its checksum, so a load is never taken for later bytes in its place.
        """
        self._loaded_bytes = 0

    def read(self, extent: Extent) -> bytes:
        """Metadata and body, unverified. Shorter than they should be if the read failed."""
        if self._loads and (load := self._loads.get(extent)) and load.data is not None:
            return load.data
        return self._read(*self._place(extent))

    def read_if_cached(self, block: int, position: int, size_bytes: int) -> bytes:
        """As `read`, but it returns too few bytes sooner than wait."""
        at = self._slots_at + block * self._slot_bytes + position
        if self._no_wait and size_bytes <= len(self._buffer):
            # For a small extent, the second copy costs less than asking `mincore`.
            view = self._buffer[:size_bytes]
            try:
                return view[: os.preadv(self._descriptor, (view,), at, self._no_wait)].tobytes()
            except OSError as error:
                if error.errno == errno.EOPNOTSUPP:
                    self._no_wait = 0
                return b""
        return self._read(at, size_bytes) if self._page_cache.holds(at, size_bytes) else b""

    def require(self, extents: Iterable[Extent]) -> None:
        """Raises `ColdReadError` unless `read` can return each of these without waiting."""
        cold: list[Extent] = []
        under_way = None
        for extent in extents:
            if self._page_cache.holds(*self._place(extent)):
                self._forget(extent)
            elif (load := self._loads.get(extent)) is None:
                cold.append(extent)
            elif load.data is None:
                under_way = load.done
        if done := (self._start(cold) if cold else None) or under_way:
            raise ColdReadError(done)

    def close(self) -> None:
        self._threads.shutdown()
        self._page_cache.close()

    def _place(self, extent: Extent) -> tuple[int, int]:
        block, position, meta_bytes, body_bytes, _, _ = extent
        return self._slots_at + block * self._slot_bytes + position, meta_bytes + body_bytes

    def _read(self, at: int, size_bytes: int) -> bytes:
        try:
            return os.pread(self._descriptor, size_bytes, at)
        except OSError:
            return b""

    def _start(self, extents: list[Extent]) -> Future[None] | None:
        while self._loaded_bytes > _MOST_LOADED_BYTES:
            oldest, load = next(iter(self._loads.items()))
            if load.data is None:
                break
            self._forget(oldest)
        done: Future[None] = Future()
        # Several callers may wait for it, and none of them may cancel it for the others.
        done.set_running_or_notify_cancel()
        loads = {extent: _Load(*self._place(extent), done) for extent in extents}
        try:
            self._threads.submit(self._load, list(loads.values()), done)
        except RuntimeError:
            # The process may have no more threads. A pause is better than no answer.
            return None
        self._loads.update(loads)
        self._loaded_bytes += sum(load.size_bytes for load in loads.values())
        return done

    def _forget(self, extent: Extent) -> None:
        if self._loads and (load := self._loads.pop(extent, None)):
            self._loaded_bytes -= load.size_bytes

    def _load(self, loads: list[_Load], done: Future[None]) -> None:
        try:
            # The disk then works on the later ones while the first is awaited.
            for load in loads[1:]:
                advise(self._descriptor, "WILLNEED", load.at, load.size_bytes)
            for load in loads:
                load.data = self._read(load.at, load.size_bytes)
        finally:
            done.set_result(None)
