"""What is known of a sliced object as a whole, and the form in which that survives a restart."""

import secrets
import struct

from xxhash import xxh3_64_intdigest

from flashemu.slicing import Slicing
from proxy.http.parts import RangeSupport, Version, version_of
from proxy.store.entry import Entry
from proxy.store.variants import HASH_BITS, HASH_MASK

_RECORD = struct.Struct("<4sBQI8s")
_MAGIC, _RECORD_VERSION = b"\xffSLC", 1
# Only a key with these bits above its hash can hold a record, so a start need read few others.
_RECORD_MARK, _RECORD_HASH_BITS = 0x51CE, HASH_BITS - 16
_SLICE_KEY_STRIDE = 0x9E3779B97F4A7C15


class SlicedEntry(Entry):
    """Has the head and the freshness of the whole, and never a body."""

    __slots__ = ("manifest",)

    def __init__(self, key: int, meta: bytes, manifest: "Manifest") -> None:
        super().__init__(key, meta, None)
        self.manifest = manifest


class Manifest:
    """The only way to an object's slices. To replace or purge it is to do so to them all.

    A slice's key does not depend on the version, so that the policy's history of it carries over.
    Its name holds the manifest's generation, which is random, so no other manifest can read it.
    """

    def __init__(self, key: int, meta: bytes, slice_bytes: int, generation: bytes) -> None:
        """Raises ValueError for a response that has no strong validator."""
        self.entry = entry = SlicedEntry(key, meta, self)
        version = version_of(entry.head(), entry.size_bytes)
        if version is None or not slice_bytes:
            raise ValueError("not a response that can be sliced")
        self.version: Version = version
        self.slicing = Slicing(entry.size_bytes, slice_bytes)
        self.range_support = RangeSupport.HONOURED
        self.numbers: set[int] = set()
        """The slices that are stored, or on their way."""
        self.record_key = _RECORD_MARK << _RECORD_HASH_BITS | _key_hash(key)
        self._generation = generation
        self._first_key = xxh3_64_intdigest(entry.url + b" " + entry.variant, slice_bytes)

    @classmethod
    def create(cls, key: int, meta: bytes, slice_bytes: int) -> "Manifest":
        return cls(key, meta, slice_bytes, secrets.token_bytes(8))

    @property
    def ignores_ranges(self) -> bool:
        return self.range_support is not RangeSupport.HONOURED

    def note_range_support(self, seen: RangeSupport) -> None:
        if self.range_support is not RangeSupport.MISDESCRIBED:
            self.range_support = seen

    def slice_key(self, number: int) -> int:
        return self._first_key + number * _SLICE_KEY_STRIDE & HASH_MASK

    def slice_name(self, number: int) -> bytes:
        """Stands where a response has its URL. No request can have this one."""
        return b"slice://-/%b/%d" % (self._generation.hex().encode(), number)

    def record(self, meta: bytes) -> bytes:
        """docs/internals/formats.md gives the layout."""
        fields = (self.entry.key, self.slicing.slice_bytes, self._generation)
        return _RECORD.pack(_MAGIC, _RECORD_VERSION, *fields) + meta

    @classmethod
    def from_record(cls, record: bytes) -> "Manifest | None":
        try:
            magic, version, key, slice_bytes, generation = _RECORD.unpack_from(record)
            if (magic, version) == (_MAGIC, _RECORD_VERSION):
                return cls(key, record[_RECORD.size :], slice_bytes, generation)
        except (struct.error, ValueError):
            pass
        return None


def _key_hash(key: int) -> int:
    return xxh3_64_intdigest(key.to_bytes(8, "little")) & (1 << _RECORD_HASH_BITS) - 1


def may_hold_record(key: int, size_bytes: int) -> bool:
    return not size_bytes and key >> _RECORD_HASH_BITS == _RECORD_MARK
