"""The content store: responses by URL and variant, on a device that knows only integer keys.

A key is 58 bits of the URL's hash, under 6 bits that number the variant. Nothing is kept in memory
for a URL that has only variant 0, and a hash is never trusted: each entry holds its whole URL.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from flashemu.device import PayloadDevice, Reader
from policies.base import Bypass, Policy
from proxy.clock import SteadyClock
from proxy.http.messages import Request
from proxy.http.vary import names_of, variant_of
from proxy.outcomes import MissCause, NotStored, Stored
from proxy.settings import MOST_VARIANTS
from proxy.store.entry import Entry
from proxy.store.recent import SMALLEST_KEPT_BYTES, RecentEntries
from proxy.store.residency import Residency, WritePermit
from proxy.telemetry.counters import Counters

LARGEST_INLINE_BYTES = 256 * 1024
"""A larger body is read a piece at a time, as the client takes it."""
_HASH_BITS = 64 - (MOST_VARIANTS - 1).bit_length()
_HASH_MASK = (1 << _HASH_BITS) - 1


def url_key(url: bytes) -> int:
    return xxh3_64_intdigest(url) & _HASH_MASK


@dataclass(slots=True)
class VaryMiss:
    """The URL is stored, but in no variant that the request selects."""

    names: bytes


class ContentStore:
    def __init__(
        self,
        device: PayloadDevice,
        policy: Policy,
        clock: SteadyClock,
        counters: Counters,
        most_variants: int,
    ) -> None:
        self._device = device
        self._clock = clock
        self._most_variants = most_variants
        self._further_variants: dict[int, int] = {}
        """For a URL's key, a bit for each variant beyond 0 that may be stored."""
        self._recent = RecentEntries()
        self._residency = Residency(device, policy, clock, counters, self._forget)
        # Bound here, since a hit cannot afford a call that only passes it on.
        self.hit = self._residency.hit

    def adopt_contents(self) -> None:
        self._residency.adopt_contents(self._list)

    def _list(self, key: int) -> None:
        if number := key >> _HASH_BITS:
            first = key & _HASH_MASK
            self._further_variants[first] = self._further_variants.get(first, 0) | 1 << number

    def _forget(self, key: int) -> None:
        self._recent.drop(key)
        if number := key >> _HASH_BITS:
            first = key & _HASH_MASK
            if numbers := self._further_variants.pop(first, 0) & ~(1 << number):
                self._further_variants[first] = numbers

    def _keys(self, first: int) -> list[int]:
        numbers = self._further_variants.get(first)
        if numbers is None:
            return [first]
        listed = (number for number in range(numbers.bit_length()) if numbers >> number & 1)
        return [first, *(number << _HASH_BITS | first for number in listed)]

    def read(self, key: int, now_s: float, max_bytes: int = 0) -> Entry | None:
        if (kept := self._recent.get(key)) and self._device.holds(key, now_s):
            return kept[0]
        found = self._device.get(key, now_s, max_bytes)
        if found is None:
            return None
        meta, body = found
        try:
            entry = Entry(key, meta, body)
        except ValueError:
            self._residency.remove(key, MissCause.CORRUPT)
            return None
        if body and len(body) >= SMALLEST_KEPT_BYTES:
            self._recent.keep(entry, len(body))
        return entry

    def find(self, request: Request, now_s: float) -> Entry | VaryMiss | None:
        """The response that a request selects."""
        if now_s >= self._device.next_loss_s:
            self._residency.collect(now_s)
        url = request.site + request.target
        first = xxh3_64_intdigest(url) & _HASH_MASK
        if first in self._further_variants:
            return self._find_among_variants(request, first, now_s)
        entry = self.read(first, now_s, LARGEST_INLINE_BYTES)
        if entry is None or entry.url != url:
            return None
        if entry.variant and entry.variant != variant_of(request, names_of(entry.variant)):
            return VaryMiss(names_of(entry.variant))
        return entry

    def _find_among_variants(
        self, request: Request, first: int, now_s: float
    ) -> Entry | VaryMiss | None:
        url, wanted = request.url, None
        for key in self._keys(first):
            entry = self.read(key, now_s)
            if entry is not None and entry.url == url:
                wanted = wanted or variant_of(request, names_of(entry.variant))
                if entry.variant == wanted:
                    if whole := self.read(key, now_s, LARGEST_INLINE_BYTES):
                        return whole
                    break
        return VaryMiss(names_of(wanted)) if wanted else None

    def open(self, entry: Entry, now_s: float) -> Reader | None:
        return self._device.open(entry.key, now_s)

    def admit(
        self, request: Request, variant: bytes, size_bytes: int, delay_s: float, useful_s: float
    ) -> WritePermit | Bypass | NotStored:
        """Make way for a new response and put it to the policy: a permit, or why there is none."""
        key = self._vacate(request.url, variant)
        name = request.target.decode("utf-8", "surrogateescape")
        permit = self._residency.admit(key, size_bytes, variant, name, delay_s, useful_s)
        if isinstance(permit, WritePermit):
            self._list(key)
        return permit

    def holds(self, key: int, now_s: float) -> bool:
        return self._residency.holds(key, now_s)

    def is_valid(self, permit: WritePermit) -> bool:
        return self._residency.is_valid(permit)

    async def write(
        self, permit: WritePermit, meta: bytes, chunks: Sequence[bytes]
    ) -> Stored | NotStored:
        return await self._residency.write(permit, meta, chunks)

    def abandon(self, permit: WritePermit) -> None:
        self._residency.abandon(permit)

    def remove(self, key: int, cause: MissCause) -> None:
        self._residency.remove(key, cause)

    async def run_maintenance(self) -> None:
        await self._residency.run_maintenance()

    def _vacate(self, url: bytes, variant: bytes) -> int:
        """Remove what the response supersedes, and return a free key for it."""
        now_s = self._clock.now_s()
        if now_s >= self._device.next_loss_s:
            self._residency.collect(now_s)
        first = url_key(url)
        age_zero_s: dict[int, float] = {}
        freed = None
        for key in self._keys(first):
            if permit := self._residency.permits.get(key):
                other, age_zero_s[key] = permit.variant, now_s
            elif entry := self.read(key, now_s):
                other, age_zero_s[key] = (
                    entry.variant if entry.url == url else variant,
                    entry.age_zero_s,
                )
            else:
                continue
            # All of a URL's variants have one Vary, so that a request selects at most one.
            if other == variant or names_of(other) != names_of(variant):
                self._residency.remove(key, MissCause.STALE)
                del age_zero_s[key]
                freed = freed or key
        if freed or not age_zero_s:
            return freed or first
        for number in range(self._most_variants):
            if (key := number << _HASH_BITS | first) not in age_zero_s:
                return key
        oldest = min(age_zero_s, key=age_zero_s.__getitem__)
        self._residency.remove(oldest, MissCause.EVICTED)
        return oldest

    def is_current(self, entry: Entry) -> bool:
        """Whether its key still holds this very response."""
        found = self._device.get(entry.key, self._clock.now_s(), 0)
        return found is not None and found[0] == entry.meta

    def refresh(self, entry: Entry, meta: bytes) -> None:
        """Give a response new metadata, leaving its body and its retention."""
        self._recent.drop(entry.key)
        if self.is_current(entry) and not self._device.amend(entry.key, meta, self._clock.now_s()):
            self._residency.remove(entry.key, MissCause.STALE)

    def discard(self, entry: Entry, cause: MissCause) -> None:
        if self.is_current(entry):
            self._residency.remove(entry.key, cause)

    def remove_url(self, url: bytes) -> int:
        """Remove every variant, and return how many there were."""
        now_s = self._clock.now_s()
        removed = 0
        for key in self._keys(url_key(url)):
            if (entry := self.read(key, now_s)) and entry.url == url:
                self._residency.remove(key, MissCause.PURGED)
                removed += 1
        return removed

    def held_keys(self) -> Iterator[int]:
        return (held.key for held in self._device.contents())
