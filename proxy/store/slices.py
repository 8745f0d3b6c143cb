"""The slices of large objects. Each is an object of its own to the policy and to the two tiers.

Manifests are not: they stay in memory for as long as they have a slice. While one of its slices is
on flash a manifest has a record there too, of which the policy is not told.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from flashemu.device import ColdReadError, PayloadDevice, Reader, WriteRefusedError
from policies.base import Bypass
from policies.names import SliceName
from policies.tiers import Tier
from proxy.clock import SteadyClock
from proxy.outcomes import MissCause, NotStored, Stored
from proxy.store.disk_waits import when_loaded
from proxy.store.entry import Entry, encode_meta
from proxy.store.manifest import Manifest, SlicedEntry
from proxy.store.memory_tier import MemoryReader
from proxy.store.residency import Candidate, Residency, WritePermit

_MOST_WITHOUT_SLICES = 512
_MOST_SOUGHT_AT_START = 2**16
"""Of one object's slices. Later ones are taken up when they are next read."""
_MOST_CHECKED = 256
_RECORD_RENEWED_AT = 0.9
"""A record is written again once it would outlast less than this share of a new slice's time."""


class SliceStore:
    def __init__(
        self,
        device: PayloadDevice,
        residency: Residency,
        in_memory: dict[int, Entry],
        clock: SteadyClock,
        on_manifest_gone: Callable[[int], None],
    ) -> None:
        self._device = device
        self._residency = residency
        self._in_memory = in_memory
        self._clock = clock
        self._on_manifest_gone = on_manifest_gone
        self._owners: dict[int, tuple[Manifest, int]] = {}
        """For a slice's key, its manifest and its number."""
        self._without_slices: OrderedDict[Manifest, None] = OrderedDict()
        self._record_keys: set[int] = set()
        self.manifests: dict[int, Manifest] = {}
        """By the key of their URL and variant."""

    # Manifests.

    def adopt_record(self, key: int) -> Manifest | None:
        """Take up an object found on the device, if it is a manifest's record."""
        now_s = self._clock.now_s()
        found = self._device.get(key, now_s, 0)
        if not found or (manifest := Manifest.from_record(found[0])) is None:
            return None
        self._record_keys.add(key)
        self.add(manifest)
        for number in range(min(manifest.slicing.count, _MOST_SOUGHT_AT_START)):
            if self._device.holds(manifest.slice_key(number), now_s):
                self._list(manifest, number)
        return manifest

    def add(self, manifest: Manifest) -> None:
        self.manifests[manifest.entry.key] = manifest
        self._note_empty(manifest)

    def is_current(self, manifest: Manifest) -> bool:
        return self.manifests.get(manifest.entry.key) is manifest

    def amend(self, manifest: Manifest, meta: bytes) -> bool:
        """Give all its slices a new header. False, with nothing changed, if that is refused."""
        key, now_s = manifest.record_key, self._clock.now_s()
        if self._device.holds(key, now_s):
            try:
                if not self._device.amend(key, manifest.record(meta), now_s, wait=False):
                    return False
            except ColdReadError:
                return False
        manifest.entry = SlicedEntry(manifest.entry.key, meta, manifest)
        return True

    def drop(self, manifest: Manifest, cause: MissCause) -> None:
        """The record goes first: a crash then leaves only slices that nothing can reach."""
        if not self.is_current(manifest):
            return
        del self.manifests[manifest.entry.key]
        self._without_slices.pop(manifest, None)
        self._trim_record(manifest)
        for number in list(manifest.numbers):
            self._residency.remove(manifest.slice_key(number), cause)
        self._on_manifest_gone(manifest.entry.key)

    def is_internal(self, key: int) -> bool:
        """Whether a key holds a slice or a record, and so no response of its own."""
        return key in self._owners or key in self._record_keys

    def _note_empty(self, manifest: Manifest) -> None:
        self._without_slices[manifest] = None
        self._without_slices.move_to_end(manifest)
        if len(self._without_slices) > _MOST_WITHOUT_SLICES:
            self.drop(next(iter(self._without_slices)), MissCause.EVICTED)

    def _trim_record(self, manifest: Manifest) -> None:
        if manifest.record_key in self._record_keys:
            self._record_keys.remove(manifest.record_key)
            self._device.trim(manifest.record_key)

    # What the two tiers report.

    def note_on_flash(self, key: int) -> None:
        """A record that cannot be written now costs the slices only their life after a restart."""
        if (owner := self._owners.get(key)) is None:
            return
        manifest, device, now_s = owner[0], self._device, self._clock.now_s()
        record_key = manifest.record_key
        needed_s, left_s = ((device.deadline_s(k) or now_s) - now_s for k in (key, record_key))
        if left_s < _RECORD_RENEWED_AT * needed_s:
            with suppress(WriteRefusedError, ColdReadError):
                record = manifest.record(manifest.entry.meta)
                device.put(record_key, record, b"", 2 * needed_s, now_s, wait=False, keep_old=True)
                self._record_keys.add(record_key)

    def note_gone(self, key: int, cause: MissCause) -> None:
        self._record_keys.discard(key)
        if removed := self.manifests.get(key):
            self.drop(removed, cause)
        elif owner := self._owners.pop(key, None):
            manifest, number = owner
            manifest.numbers.remove(number)
            if not manifest.numbers and self.is_current(manifest):
                self._trim_record(manifest)
                self._note_empty(manifest)

    def _list(self, manifest: Manifest, number: int) -> None:
        self._owners[manifest.slice_key(number)] = manifest, number
        manifest.numbers.add(number)
        self._without_slices.pop(manifest, None)

    # Slices.

    def has(self, manifest: Manifest, number: int) -> bool:
        if number not in manifest.numbers:
            return False
        key, residency = manifest.slice_key(number), self._residency
        return key not in residency.permits and residency.holds(key, self._clock.now_s())

    def has_all(self, manifest: Manifest, numbers: range) -> bool:
        """Far into a long run, it does not look whether a slice has only just expired."""
        return all(map(manifest.numbers.__contains__, numbers)) and all(
            self.has(manifest, number) for number in islice(numbers, _MOST_CHECKED)
        )

    def tier_of(self, manifest: Manifest, number: int) -> Tier | None:
        """Where a stored slice lives. None in a cache that has no memory tier."""
        entry = self._in_memory.get(manifest.slice_key(number))
        return entry.tier if entry else self._residency.flash_label

    async def open(self, manifest: Manifest, number: int, is_hit: bool) -> Reader | None:
        """`is_hit` tells the policy of a request, if the slice is there."""
        key = manifest.slice_key(number)
        reader = await when_loaded(lambda: self._open(key))
        if reader is None:
            return None
        if not (self.is_current(manifest) and _is_named(reader, manifest.slice_name(number))):
            reader.close()
            return None
        self._list(manifest, number)
        if is_hit:
            self._residency.hit(key, self._clock.now_s())
        return reader

    def _open(self, key: int) -> Reader | None:
        entry, now_s = self._in_memory.get(key), self._clock.now_s()
        if entry is not None and entry.body is not None and now_s < entry.deadline_s:
            return MemoryReader(entry.meta, entry.body)
        return self._device.open(key, now_s, wait=False)

    def admit(
        self, manifest: Manifest, number: int, delay_s: float
    ) -> WritePermit | Bypass | NotStored:
        """Count a miss, and ask to store the slice."""
        if not self.is_current(manifest):
            return NotStored.PURGED
        key, entry, now_s = manifest.slice_key(number), manifest.entry, self._clock.now_s()
        if self._residency.holds(key, now_s):
            # A crash has left it from an earlier generation.
            self._residency.remove(key, MissCause.STALE)
        offsets = manifest.slicing.offsets_of(number)
        url = entry.url.decode("utf-8", "surrogateescape")
        name = SliceName.of(url, entry.size_bytes, offsets)
        useful_s = entry.freshness.useful_s(now_s)
        candidate = Candidate(len(offsets), name, delay_s, useful_s, entry.freshness.renewal_s)
        decision = self._residency.admit(key, b"", candidate, None)
        if not self.is_current(manifest):
            # Making room has left too many manifests without slices, and this was the oldest.
            self._residency.remove(key, MissCause.EVICTED)
        elif isinstance(decision, WritePermit):
            self._list(manifest, number)
        elif not manifest.numbers:
            self._note_empty(manifest)
        return decision

    def join(self, permit: WritePermit) -> bool:
        return self._residency.join(permit, self._clock.now_s())

    async def write(
        self, manifest: Manifest, number: int, permit: WritePermit, body: bytes
    ) -> Stored | NotStored | Bypass:
        head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n" % len(body)
        meta = encode_meta(manifest.slice_name(number), b"", 200, manifest.entry.freshness, head)
        return await self._residency.write(permit, meta, [body], None)

    def abandon(self, permit: WritePermit) -> None:
        self._residency.abandon(permit)


def _is_named(reader: Reader, name: bytes) -> bool:
    try:
        return Entry(0, reader.meta, None).url == name
    except ValueError:
        return False
