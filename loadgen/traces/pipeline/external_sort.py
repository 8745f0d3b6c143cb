"""Records in temporary files, so that a trace of any length is sorted in bounded memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from loadgen.workloads.base import BATCH_REQUESTS

Records = NDArray[np.void]


class RecordFile:
    """Append, then read any number of times. The file has no name, so nothing is left behind."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._dtype = dtype
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        weakref.finalize(self, self._file.close)
        self.count = 0

    def append(self, records: Records) -> None:
        unwritten = memoryview(records.tobytes())
        try:
            while unwritten:
                unwritten = unwritten[os.write(self._file.fileno(), unwritten) :]
        except OSError as error:
            raise InputError(
                f"cannot keep its requests in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a place with more room"
            ) from None
        self.count += len(records)

    def read(self, start: int, stop: int) -> bytes:
        # Reading by offset lets several readers, or forked processes, share the file.
        record_bytes = self._dtype.itemsize
        return os.pread(self._file.fileno(), (stop - start) * record_bytes, start * record_bytes)

    def blocks(self) -> Iterator[Records]:
        for start in range(0, self.count, BATCH_REQUESTS):
            yield np.frombuffer(self.read(start, start + BATCH_REQUESTS), self._dtype)


def _by_time(parts: list[Records]) -> Records:
    # Joined as bytes, since numpy would copy records field by field.
    records = np.frombuffer(b"".join(part.data for part in parts), parts[0].dtype)
    return records.take(np.argsort(records["time"], kind="stable"))


class ExternalSorter:
    """A stable external merge sort by the field `time`. Input already in order is never merged."""

    def __init__(self, dtype: np.dtype[np.void], run_records: int = 2**18) -> None:
        self._dtype = dtype
        self._run_records = run_records
        self._waiting: list[Records] = []
        self._waiting_count = 0
        self._runs: list[RecordFile] = []
        self._last_run_ends_s = -np.inf

    def add(self, records: Records) -> None:
        self._waiting.append(records)
        self._waiting_count += len(records)
        if self._waiting_count >= self._run_records:
            self._spill()

    def finish(self) -> RecordFile:
        self._spill()
        while len(self._runs) > 1:
            self._merge_last_two()
        return self._runs.pop() if self._runs else RecordFile(self._dtype)

    def _spill(self) -> None:
        if not self._waiting_count:
            return
        records = _by_time(self._waiting)
        self._waiting, self._waiting_count = [], 0
        if not self._runs or records["time"][0] < self._last_run_ends_s:
            # Each run is under half the one before, so there are few, and each record moves seldom.
            while len(self._runs) > 1 and 2 * self._runs[-1].count >= self._runs[-2].count:
                self._merge_last_two()
            self._runs.append(RecordFile(self._dtype))
        self._runs[-1].append(records)
        self._last_run_ends_s = records["time"][-1]

    def _merge_last_two(self) -> None:
        later, earlier = self._runs.pop().blocks(), self._runs.pop().blocks()
        merged = RecordFile(self._dtype)
        nothing = np.empty(0, self._dtype)
        left, right = next(earlier), next(later)
        while len(left) and len(right):
            # Take all that nothing unread can precede. On a tie the earlier run goes first.
            if left["time"][-1] <= right["time"][-1]:
                cut = np.searchsorted(right["time"], left["time"][-1], side="left")
                merged.append(_by_time([left, right[:cut]]))
                left, right = next(earlier, nothing), right[cut:]
            else:
                cut = np.searchsorted(left["time"], right["time"][-1], side="right")
                merged.append(_by_time([left[:cut], right]))
                left, right = left[cut:], next(later, nothing)
        for first, others in ((left, earlier), (right, later)):
            merged.append(first)
            for block in others:
                merged.append(block)
        self._runs.append(merged)
