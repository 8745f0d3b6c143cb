"""The content store: responses by URL and variant, in memory or on flash, under integer keys.

Callers need not know the tier. A hash is never trusted: each entry holds its whole URL.

No call may keep the event loop waiting for the host's disk. Those that say so raise
`ColdReadError` instead, and `when_loaded` repeats them. The rest read only what a lookup or `load`
has just brought into the page cache.
"""

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import filterfalse

from xxhash import xxh3_64_intdigest

from flashemu.device import ColdReadError, CorruptObjectError, PayloadDevice, Reader
from policies.base import Bypass, Policy
from policies.tiers import TieredPolicy
from proxy.clock import SteadyClock
from proxy.http.messages import Request
from proxy.http.vary import names_of, variant_of
from proxy.outcomes import MissCause, NotStored, Stored
from proxy.store.copier import Copier
from proxy.store.disk_waits import when_loaded
from proxy.store.entry import Entry, encode_meta
from proxy.store.manifest import Manifest, SlicedEntry, may_hold_record
from proxy.store.memory_tier import MemoryReader, MemoryTier
from proxy.store.residency import Candidate, Residency, WritePermit
from proxy.store.slices import SliceStore
from proxy.store.variants import HASH_MASK, VariantIndex, Variants, numbered_keys, url_key
from proxy.telemetry.counters import Counters

LARGEST_INLINE_BYTES = 256 * 1024
"""A larger body is read from flash a piece at a time, as the client takes it."""
_SHORTEST_LIFETIME_S = 0.001


@dataclass(slots=True)
class VaryMiss:
    """The URL is stored, but in no variant that the request selects."""

    names: bytes


class ContentStore:
    def __init__(
        self,
        device: PayloadDevice,
        policy: Policy | TieredPolicy,
        clock: SteadyClock,
        counters: Counters,
        most_variants: int,
    ) -> None:
        tiered = policy if isinstance(policy, TieredPolicy) else TieredPolicy(policy)
        self._device = device
        self._clock = clock
        self._counters = counters
        self.most_variants = most_variants
        self._index = VariantIndex()
        self._varied = self._index.by_url
        self._memory = MemoryTier(tiered.memory_bytes, tiered.largest_bytes, counters)
        self._in_memory = self._memory.entries
        self._residency = Residency(
            device, tiered, self._memory, clock, counters, self._note_gone, self._note_on_flash
        )
        self.slices = SliceStore(
            device, self._residency, self._in_memory, clock, self._index.remove
        )
        self._manifests = self.slices.manifests
        self._flash_label = self._residency.flash_label
        # Bound here, since a hit cannot afford a call that only passes it on.
        self.hit, self.hit_on_flash = self._residency.hit, self._residency.hit_on_flash
        self._copier = Copier(self, clock)
        self.note_read = self._copier.note_read
        self.on_write: Callable[[int, bytes, Entry | None], None] = lambda *_: None
        """Told a key, what the origin has newly said of it, and the entry that a 304 renews."""

    def adopt_contents(self) -> None:
        records = []

        def is_for_policy(key: int, size_bytes: int) -> bool:
            self._index.add_unread(key)
            if is_record := may_hold_record(key, size_bytes):
                records.append(key)
            return not is_record

        self._residency.adopt_contents(is_for_policy)
        for key in records:
            if manifest := self.slices.adopt_record(key):
                self._index.add_unread(manifest.entry.key)
            elif self._device.holds(key, now_s := self._clock.now_s()):
                self._residency.adopt(key, 0, now_s)

    def _note_gone(self, key: int, cause: MissCause) -> None:
        self._index.remove(key)
        self.slices.note_gone(key, cause)

    def _note_on_flash(self, key: int) -> None:
        self.slices.note_on_flash(key)

    async def run_maintenance(self) -> None:
        async with asyncio.TaskGroup() as chores:
            chores.create_task(self._residency.run_maintenance())
            chores.create_task(self._copier.run())

    # Reading.

    def find(self, request: Request, now_s: float) -> Entry | VaryMiss | None:
        """The response that a request selects. May raise `ColdReadError`."""
        url = request.site + request.target
        key = xxh3_64_intdigest(url) & HASH_MASK
        if (variants := self._varied.get(key)) is not None:
            if variants.unread:
                self.require(variants.unread)
                self._read_variants(variants, now_s)
                return self.find(request, now_s)
            wanted = variant_of(request, variants.names)
            if (selected := variants.keys.get(wanted)) is None:
                return VaryMiss(variants.names) if variants.names else None
            key = selected
        entry = self._in_memory.get(key)
        if entry is None or now_s >= entry.deadline_s:
            self._collect(now_s)
            entry = self._read_from_flash(key, now_s, LARGEST_INLINE_BYTES, False)
            if entry is None:
                return None
            if entry.body is not None and self.wants_copy(entry):
                self._residency.keep_copy(entry)
        if entry.url != url:
            return None
        if entry.variant:
            if variants is None:
                wanted = variant_of(request, entry.vary_names)
            if entry.variant != wanted:
                return VaryMiss(entry.vary_names)
            self._index.count_use(key)
        return entry

    def read(self, key: int, now_s: float, max_bytes: int = 0) -> Entry | None:
        """The entry has its body if that is in memory, or no larger than `max_bytes`."""
        entry = self._in_memory.get(key)
        if entry is not None and now_s < entry.deadline_s:
            return entry
        return self._read_from_flash(key, now_s, max_bytes, True)

    def require(self, keys: Sequence[int]) -> None:
        """Raises `ColdReadError` unless these entries can be read and amended at once."""
        manifests = self._manifests
        self._device.require([manifests[k].record_key if k in manifests else k for k in keys])

    async def load(self, keys: Sequence[int]) -> None:
        await when_loaded(lambda: self.require(keys))

    def _read_from_flash(self, key: int, now_s: float, max_bytes: int, wait: bool) -> Entry | None:
        found = self._device.get(key, now_s, max_bytes, wait)
        if found is None:
            manifest = self._manifests.get(key)
            return manifest.entry if manifest else None
        try:
            return Entry(key, *found, self._flash_label)
        except ValueError:
            self._residency.remove(key, MissCause.CORRUPT)
            return None

    def _read_variants(self, variants: Variants, now_s: float) -> None:
        for key in variants.unread:
            if (entry := self.read(key, now_s)) is None:
                self._index.remove(key)
            elif variants.keys.get(entry.variant, key) == key:
                self._index.add(key, entry.variant, entry.vary_names)
            else:
                # A crash came between the write of one response and the removal of the other.
                self._residency.remove(key, MissCause.STALE)

    def _collect(self, now_s: float) -> None:
        if now_s >= self._device.next_loss_s:
            self._residency.collect(now_s)

    def open(self, entry: Entry, now_s: float, wait: bool = True) -> Reader | None:
        if entry.body is not None:
            return MemoryReader(entry.meta, entry.body)
        return self._device.open(entry.key, now_s, wait)

    def read_span(self, entry: Entry, span: range, now_s: float) -> bytes | None:
        """Part of a body just found, unless it is lost. May raise `ColdReadError`."""
        if entry.body is not None:
            # A view would let a stalled client keep the whole body in memory.
            return entry.body[span.start : span.stop]
        if (reader := self.open(entry, now_s, wait=False)) is None:
            return None
        with closing(reader):
            try:
                part = reader.read(span.start, len(span), wait=False)
            except CorruptObjectError:
                return None
        self.note_read(entry, len(span))
        return part

    def wants_copy(self, entry: Entry) -> bool:
        """Whether memory has a place for a body that is being read from flash."""
        return self._flash_label is not None and self._memory.wants_copy(entry)

    def keep_copy(self, entry: Entry, body: bytes) -> None:
        """Serve a response on flash from memory, for as long as there is room."""
        if entry.key not in self._in_memory and self.is_current(entry):
            self._residency.keep_copy(Entry(entry.key, entry.meta, body, self._flash_label))

    def holds(self, key: int, now_s: float) -> bool:
        """Whether `hit` may be called for a key."""
        return self._residency.holds(key, now_s)

    def object_count(self) -> int:
        return self._device.stats().objects + self._counters.memory_objects

    def held_keys(self) -> Iterator[int]:
        """Each key that stays held throughout comes at least once, even if it changes tier."""
        yield from list(self._manifests)
        yield from filterfalse(self.slices.is_internal, list(self._in_memory))
        yield from filterfalse(self.slices.is_internal, (h.key for h in self._device.contents()))

    # Writing.

    def admit(
        self,
        request: Request,
        variant: bytes,
        size_bytes: int,
        delay_s: float,
        useful_s: float,
        renewal_s: float = math.inf,
    ) -> WritePermit | Bypass | NotStored:
        """Count a miss, and ask to store its response: a permit, or why there is none.

        Whatever the response supersedes stays until `write` has succeeded.
        """
        now_s = self._clock.now_s()
        self._collect(now_s)
        key = self._key_for(request.url, variant, now_s)
        if key in self._manifests:
            self._residency.remove(key, MissCause.STALE)
        name = request.target.decode("utf-8", "surrogateescape")
        candidate = Candidate(size_bytes, name, delay_s, useful_s, renewal_s)
        return self._residency.admit(key, variant, candidate, self.read(key, now_s))

    def keep_manifest(self, url: bytes, variant: bytes, meta: bytes, slice_bytes: int) -> Manifest:
        """Store the head of an object that is to be sliced. The same version keeps its slices."""
        key = self._key_for(url, variant, self._clock.now_s())
        new, old = Manifest.create(key, meta, slice_bytes), self._manifests.get(key)
        self.on_write(key, meta, None)
        if old and (old.entry.url, old.entry.variant, old.version) == (url, variant, new.version):
            self.slices.amend(old, meta)
            return old
        if permit := self._residency.permits.get(key):
            self.abandon(permit)
        self._residency.remove(key, MissCause.STALE)
        self.slices.add(new)
        self._list(key, variant)
        self._index.reset_uses(key)
        return new

    def _stored_variants(self, first: int, now_s: float) -> dict[bytes, int]:
        if (variants := self._varied.get(first)) is not None:
            self._read_variants(variants, now_s)
            return variants.keys
        entry = self.read(first, now_s)
        return {entry.variant: first} if entry else {}

    def _key_for(self, url: bytes, variant: bytes, now_s: float) -> int:
        """That of a response which this one supersedes, or a free one, or the least used."""
        first, permits = url_key(url), self._residency.permits
        if not variant and first not in self._varied:
            return first
        stored, keys = (
            self._stored_variants(first, now_s),
            numbered_keys(first, self.most_variants),
        )
        for key in keys:
            if key in permits and permits[key].variant == variant:
                return key
        for other, key in stored.items():
            if _supersedes(variant, other):
                return key
        taken = set(stored.values())
        for key in keys:
            if key not in taken and key not in permits:
                return key
        idle = [key for key in stored.values() if key not in permits]
        return self._index.least_used(first, idle or keys)

    def join(self, permit: WritePermit, now_s: float) -> bool:
        return self._residency.join(permit, now_s)

    async def write(
        self, permit: WritePermit, meta: bytes, chunks: Sequence[bytes]
    ) -> Stored | NotStored | Bypass:
        """The policy may still refuse a replacement here. Yields only for a large body."""
        if not self._residency.is_valid(permit):
            return NotStored.WRITE_REFUSED
        key, variant = permit.key, permit.variant
        old = None if permit.tier else self.read(key, self._clock.now_s())
        outcome = await self._residency.write(permit, meta, chunks, old)
        if isinstance(outcome, Stored):
            # Not sooner: a tag index that was begun during the write would never hear of it.
            self.on_write(key, meta, None)
            self._list(key, variant)
            if variant and (old is None or old.variant != variant):
                self._index.reset_uses(key)
        elif old is not None and _supersedes(variant, old.variant):
            # It may still stand in for a failing origin, but is known not to be the latest.
            self.expire(old)
        return outcome

    def _list(self, key: int, variant: bytes) -> None:
        """Enter a new response among its URL's variants, and remove those that it supersedes."""
        first = key & HASH_MASK
        if key == first and first not in self._varied:
            return
        for other, held in list(self._stored_variants(first, self._clock.now_s()).items()):
            if held != key and _supersedes(variant, other):
                self._residency.remove(held, MissCause.STALE)
        self._index.add(key, variant, names_of(variant))

    def abandon(self, permit: WritePermit) -> None:
        self._residency.abandon(permit)

    def is_current(self, entry: Entry) -> bool:
        """Whether its key still holds this very response."""
        found = self.read(entry.key, self._clock.now_s())
        return found is not None and found.meta == entry.meta

    def refresh(self, entry: Entry, meta: bytes) -> bool:
        """Give a response new metadata, leaving its body and its retention.

        False if it has been replaced, or the write was refused. Nothing has changed then.
        """
        self.on_write(entry.key, meta, entry)
        return self._amend(entry, meta)

    def _amend(self, entry: Entry, meta: bytes) -> bool:
        if not self.is_current(entry):
            return False
        if isinstance(entry, SlicedEntry):
            return self.slices.amend(entry.manifest, meta)
        return self._residency.amend(entry.key, meta)

    def expire(self, entry: Entry) -> None:
        """Make a response stale from now on. If that cannot be written, remove it."""
        now_s = self._clock.now_s()
        if entry.lifetime_s > 0 and now_s - entry.age_zero_s < entry.lifetime_s:
            # A lifetime of zero would say that it was never fresh, and so forbid its stale use.
            age_zero_s = min(entry.age_zero_s, now_s - _SHORTEST_LIFETIME_S)
            stale = replace(entry.freshness, age_zero_s=age_zero_s, lifetime_s=now_s - age_zero_s)
            meta = encode_meta(entry.url, entry.variant, entry.status, stale, entry.rendered_head)
            if not self._amend(entry, meta):
                self.discard(entry, MissCause.STALE)

    # Removing.

    def remove(self, key: int, cause: MissCause) -> None:
        self._residency.remove(key, cause)

    def discard(self, entry: Entry, cause: MissCause) -> None:
        if self.is_current(entry):
            self._residency.remove(entry.key, cause)

    def sync_soon(self) -> None:
        """Call after a purge: even what had been evicted before it must not come back."""
        self._device.sync_soon()

    def entries_for(self, url: bytes) -> list[Entry]:
        """Every variant. May raise `ColdReadError`."""
        now_s, keys = self._clock.now_s(), self._index.keys(url_key(url))
        self.require(keys)
        entries = (self.read(key, now_s) for key in keys)
        return [entry for entry in entries if entry is not None and entry.url == url]

    def remove_url(self, url: bytes) -> int:
        """Remove every variant, and return how many there were."""
        try:
            keys = [entry.key for entry in self.entries_for(url)]
        except ColdReadError:
            # Unread, they might be another URL's with the same hash. That would cost one miss.
            now_s = self._clock.now_s()
            keys = [
                key
                for key in self._index.keys(url_key(url))
                if self.holds(key, now_s) or key in self._manifests
            ]
        for key in keys:
            self._residency.remove(key, MissCause.PURGED)
        return len(keys)


def _supersedes(variant: bytes, other: bytes) -> bool:
    """All of a URL's variants have one Vary, so that a request selects at most one."""
    return variant == other or names_of(variant) != names_of(other)
