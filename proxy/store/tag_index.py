"""The keys that have been stored with each tag, at 12 bytes for each tag of each response.

Rows are only ever added. A key that it names may since have gone or changed its tags, so the
caller reads the entry to be sure, and starts a new index when too many rows are out of date.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator

from xxhash import xxh3_64_digest

_ROW = struct.Struct("<4sQ")
"""Half of the tag's hash, and the key. Twelve bits of the other half choose the bucket."""
_ROWS_PER_STEP = 8192


class TagIndex:
    def __init__(self) -> None:
        self._buckets: defaultdict[int, bytearray] = defaultdict(bytearray)
        self.responses = 0
        """How many have been added."""

    def add(self, key: int, tags: Iterable[bytes]) -> None:
        self.responses += 1
        for tag in tags:
            bucket, check = self._place(tag)
            bucket += _ROW.pack(check, key)

    def keys(self, tag: bytes) -> Iterator[int | None]:
        """Those added before the first is taken. None comes between, as a place to pause."""
        bucket, check = self._place(tag)
        size_bytes, step_bytes = len(bucket), _ROWS_PER_STEP * _ROW.size
        for start in range(0, size_bytes, step_bytes):
            end = min(start + step_bytes, size_bytes)
            while (found := bucket.find(check, start, end)) >= 0:
                start = found + 1
                if found % _ROW.size == 0:
                    yield _ROW.unpack_from(bucket, found)[1]
            yield None

    def _place(self, tag: bytes) -> tuple[bytearray, bytes]:
        digest = xxh3_64_digest(tag)
        return self._buckets[digest[4] << 4 | digest[5] >> 4], digest[:4]
