"""This cache's member of the Cache-Status field (RFC 9211). Nothing else spells its parameters."""

from dataclasses import dataclass
from enum import Enum

from policies.base import Bypass
from policies.tiers import Tier
from proxy.http.storing import Unstorable
from proxy.outcomes import KeptOut, LocalAnswer, NotStored, OriginFault, Stored

Detail = Stored | NotStored | Unstorable | KeptOut | Bypass | OriginFault | LocalAnswer

_HIT = b"; hit"
_TTL = b"; ttl=%d"
_TIERS: dict[Tier | None, bytes] = {tier: b"; tier=" + tier.encode() for tier in Tier}
_TIERS[None] = b""


class Forwarded(Enum):
    """Why a request went towards the origin (§2.2)."""

    URI_MISS = b"uri-miss"
    VARY_MISS = b"vary-miss"
    STALE = b"stale"
    PARTIAL = b"partial"
    REQUEST = b"request"
    METHOD = b"method"
    BYPASS = b"bypass"


@dataclass(slots=True)
class CacheStatus:
    forwarded: Forwarded | None = None
    detail: Detail | None = None
    ttl_s: float | None = None
    """The freshness left to a stored response. With nothing forwarded, that makes it a hit."""
    revalidated: bool = False
    collapsed: bool = False
    tier: Tier | None = None
    """Where a stored response lives, in a cache that has two tiers."""

    def member(self, name: bytes) -> bytes:
        if self.forwarded is not None:
            name += b"; fwd=" + self.forwarded.value
        elif self.ttl_s is not None:
            name += _HIT
        if self.revalidated:
            name += b"; fwd-status=304"
        if self.collapsed:
            name += b"; collapsed"
        if self.detail is not None:
            name += _parameters_of(self.detail)
        if self.ttl_s is not None:
            name += _TTL % (self.ttl_s // 1)
        return name + _TIERS[self.tier]


def hit_template(name: bytes, tier: Tier | None) -> bytes:
    """The member for a fresh hit, with `%d` in place of its ttl."""
    return name + _HIT + _TTL + _TIERS[tier]


def _parameters_of(detail: Detail) -> bytes:
    if isinstance(detail, Stored):
        retention = b""
        if detail.retention_s is not None:
            retention = (b"; retention=%.3f" % detail.retention_s).rstrip(b"0").rstrip(b".")
        return b"; stored" + retention + _TIERS[detail.tier]
    if isinstance(detail, KeptOut):
        rule = f"; rule={detail.rule}" if detail.rule else ""
        return f"; detail={detail.why.value}{rule}".encode()
    if isinstance(detail, OriginFault):
        return b"; detail=origin-" + detail.value.replace("_", "-").encode()
    return b"; detail=" + detail.value.encode()
