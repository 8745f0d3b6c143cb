"""Reads from a response's headers what the nearest cache did."""

import functools
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

import http_sf

_WORD_HEADERS = (b"x-cache", b"x-cache-status", b"cf-cache-status")
VERDICT_HEADERS = (b"cache-status", *_WORD_HEADERS, b"x-varnish")

_COUNTDOWNS = re.compile(rb"(?<==)-?\d+")
_WORDS = re.compile(rb"[a-z]+")


class CacheResult(Enum):
    HIT = "hit"
    MISS = "miss"
    COLLAPSED = "collapsed"
    """It shared another request's fetch."""
    UNLABELLED = "unlabelled"


def cache_result_of(headers: Mapping[bytes, bytes]) -> CacheResult:
    """`headers` has lower-case names and, of a repeated header, the last line."""
    if status := headers.get(b"cache-status"):
        # With its numbers blanked, the field takes few enough values to parse each only once.
        result = _from_cache_status(_COUNTDOWNS.sub(b"0", status))
        if result is not CacheResult.UNLABELLED:
            return result
    for name in _WORD_HEADERS:
        if words := headers.get(name):
            return _from_words(words)
    if transactions := headers.get(b"x-varnish"):
        # On a hit Varnish adds the id of the request that filled the cache.
        return CacheResult.HIT if len(transactions.split()) > 1 else CacheResult.MISS
    return CacheResult.UNLABELLED


@functools.lru_cache(maxsize=1024)
def _from_cache_status(field: bytes) -> CacheResult:
    try:
        caches: Any = http_sf.parse(field, tltype="list")
    except ValueError:
        return CacheResult.UNLABELLED
    # RFC 9211 §2: the last member is the cache closest to the user.
    parameters = caches[-1][1] if caches else {}
    if parameters.get("hit") is True:
        return CacheResult.HIT
    if "fwd" not in parameters:
        return CacheResult.UNLABELLED
    return CacheResult.COLLAPSED if parameters.get("collapsed") is True else CacheResult.MISS


@functools.lru_cache(maxsize=1024)
def _from_words(field: bytes) -> CacheResult:
    """`HIT`, `TCP_MEM_HIT`, `Hit from cloudfront`, nginx's `STALE`, or a chain: `MISS, HIT`."""
    outcome = field.rpartition(b",")[2].lower().partition(b" from ")[0]
    words = set(_WORDS.findall(outcome))
    from_store = words & {b"hit", b"stale", b"updating"} and not words & {b"miss", b"refresh"}
    return CacheResult.HIT if from_store else CacheResult.MISS
