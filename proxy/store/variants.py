"""Which key holds which variant of a URL, and how much each is used.

A key is 58 bits of the URL's hash, under 6 bits that number the variant. Nothing is kept for a URL
that has only variant 0.
"""

from collections.abc import Iterable

from xxhash import xxh3_64_intdigest

from proxy.settings import MOST_VARIANTS

HASH_BITS = 64 - (MOST_VARIANTS - 1).bit_length()
HASH_MASK = (1 << HASH_BITS) - 1
_USE_SLOTS = 2**20 - 3
"""A prime, so that the variants of one URL have different slots."""
_MOST_USES = 255
_EVICTIONS_PER_HALVING = 256


def url_key(url: bytes) -> int:
    return xxh3_64_intdigest(url) & HASH_MASK


def numbered_keys(first: int, count: int) -> range:
    return range(first, first + (count << HASH_BITS), 1 << HASH_BITS)


class Variants:
    """Those of one URL. They all have one Vary, so a request selects at most one."""

    __slots__ = ("evictions", "keys", "names", "unread")

    def __init__(self, first: int) -> None:
        self.keys: dict[bytes, int] = {}
        """By variant, the oldest first."""
        self.names = b""
        self.unread: tuple[int, ...] = (first,)
        """Keys that may hold a variant, which has to be read once to tell."""
        self.evictions = 0


class VariantIndex:
    def __init__(self) -> None:
        self.by_url: dict[int, Variants] = {}
        self._uses = bytearray(_USE_SLOTS)
        """Keys share these counters, so that a URL with one variant needs no record."""

    def keys(self, first: int) -> list[int]:
        variants = self.by_url.get(first)
        return [first] if variants is None else [*variants.keys.values(), *variants.unread]

    def add_unread(self, key: int) -> None:
        if key > HASH_MASK:
            self._variants_of(key).unread += (key,)

    def add(self, key: int, variant: bytes, names: bytes) -> None:
        if key > HASH_MASK or key in self.by_url:
            variants = self._variants_of(key)
            _take_out(variants, key)
            variants.keys[variant] = key
            if names != variants.names:
                variants.names = names

    def remove(self, key: int) -> None:
        first = key & HASH_MASK
        if variants := self.by_url.get(first):
            _take_out(variants, key)
            if all(other == first for other in self.keys(first)):
                del self.by_url[first]

    def count_use(self, key: int) -> None:
        slot = key % _USE_SLOTS
        if self._uses[slot] < _MOST_USES:
            self._uses[slot] += 1

    def reset_uses(self, key: int) -> None:
        self._uses[key % _USE_SLOTS] = 0

    def least_used(self, first: int, candidates: Iterable[int]) -> int:
        """The first of equals. Counts fade as variants are evicted, so none stays for ever."""
        uses, variants = self._uses, self.by_url.get(first)
        if variants is not None:
            variants.evictions += 1
            if variants.evictions % _EVICTIONS_PER_HALVING == 0:
                for key in variants.keys.values():
                    uses[key % _USE_SLOTS] >>= 1
        return min(candidates, key=lambda key: uses[key % _USE_SLOTS])

    def _variants_of(self, key: int) -> Variants:
        first = key & HASH_MASK
        return self.by_url.get(first) or self.by_url.setdefault(first, Variants(first))


def _take_out(variants: Variants, key: int) -> None:
    variants.keys = {variant: held for variant, held in variants.keys.items() if held != key}
    variants.unread = tuple(held for held in variants.unread if held != key)
