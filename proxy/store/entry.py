"""A stored response, and its form in the device's metadata (see docs/internals/formats.md)."""

import math
import struct
from typing import Any

from policies.tiers import Tier
from proxy.http.messages import Head
from proxy.http.storing import Freshness
from proxy.http.vary import names_of

FORMAT_VERSION = 1
_FIXED = struct.Struct("<BBHddIIII")
_FORBIDS_STALE, _ALLOWS_AUTHORIZED, _HAS_VALIDATOR = 1, 2, 4
NOT_STORED_FIELDS = frozenset({b"age", b"set-cookie"})


def encode_meta(
    url: bytes, variant: bytes, status: int, freshness: Freshness, rendered_head: bytes
) -> bytes:
    flags = (
        freshness.forbids_stale * _FORBIDS_STALE
        | freshness.allows_authorized * _ALLOWS_AUTHORIZED
        | freshness.has_validator * _HAS_VALIDATOR
    )
    fixed = _FIXED.pack(
        FORMAT_VERSION,
        flags,
        status,
        freshness.age_zero_s,
        freshness.lifetime_s,
        freshness.while_revalidate_s,
        freshness.if_error_s,
        len(url),
        len(variant),
    )
    return b"".join((fixed, url, variant, rendered_head))


class Entry:
    """Raises ValueError for metadata in any other format. `body` is None if it was not read."""

    __slots__ = (
        "_flags",
        "_if_error_s",
        "_while_revalidate_s",
        "age_zero_s",
        "body",
        "deadline_s",
        "key",
        "lifetime_s",
        "meta",
        "prepared",
        "rendered_head",
        "size_bytes",
        "status",
        "tier",
        "url",
        "variant",
        "vary_names",
    )
    status: int
    age_zero_s: float
    lifetime_s: float

    def __init__(self, key: int, meta: bytes, body: bytes | None, tier: Tier | None = None) -> None:
        if len(meta) < _FIXED.size or meta[0] != FORMAT_VERSION:
            raise ValueError("not a response in this version's format")
        (
            _,
            self._flags,
            self.status,
            self.age_zero_s,
            self.lifetime_s,
            self._while_revalidate_s,
            self._if_error_s,
            url_bytes,
            variant_bytes,
        ) = _FIXED.unpack_from(meta)
        url_end = _FIXED.size + url_bytes
        self.key = key
        self.meta = meta
        self.body = body
        self.url = meta[_FIXED.size : url_end]
        self.variant = meta[url_end : url_end + variant_bytes]
        self.rendered_head = meta[url_end + variant_bytes :]
        self.vary_names = names_of(self.variant) if variant_bytes else b""
        self.size_bytes = _content_length(self.rendered_head) if body is None else len(body)
        self.tier = tier
        """Where it lives, even if this is a copy. None in a cache that has no memory tier."""
        self.deadline_s = math.inf
        """Set on a copy in memory: when the retention of the original ends."""
        self.prepared: Any = None
        """For the hit path to keep what it has worked out from the head."""

    @property
    def freshness(self) -> Freshness:
        return Freshness(
            self.age_zero_s,
            self.lifetime_s,
            self._while_revalidate_s,
            self._if_error_s,
            bool(self._flags & _FORBIDS_STALE),
            bool(self._flags & _ALLOWS_AUTHORIZED),
            bool(self._flags & _HAS_VALIDATOR),
        )

    def head(self) -> Head:
        return Head.parse(self.rendered_head)


def _content_length(rendered_head: bytes) -> int:
    length = rendered_head.partition(b"\r\nContent-Length: ")[2]
    return int(length.partition(b"\r")[0] or b"0")
