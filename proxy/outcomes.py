"""The names of what can become of a request, a response and a stored object."""

from dataclasses import dataclass
from enum import Enum, StrEnum

from policies.tiers import Tier


class Result(StrEnum):
    """How a request was answered. Each request has exactly one."""

    HIT = "hit"
    STALE = "stale"
    """From the store, past its freshness, as the origin or the client allowed."""
    REVALIDATED = "revalidated"
    """From the store, after the origin confirmed it."""
    MISS = "miss"
    """A cacheable response from the origin, whether or not the policy then stored it."""
    COLLAPSED = "collapsed"
    """From a fetch that another request began."""
    PARTIAL = "partial"
    """A sliced response, some of it from the store. Its bytes count as those of hits and misses."""
    PASS = "pass"
    """From the origin, and not cacheable."""
    ERROR = "error"
    """No upstream gave a response."""
    REFUSED = "refused"
    """Malformed, past a limit, without a route, or in a loop."""


class MissCause(StrEnum):
    NEVER_SEEN = "never_seen"
    """Or seen too long ago for the table of departed objects to remember."""
    EXPIRED = "expired"
    EVICTED = "evicted"
    BYPASSED = "bypassed"
    STALE = "stale"
    PURGED = "purged"
    """Or invalidated by an unsafe method."""
    CORRUPT = "corrupt"


class OriginFault(StrEnum):
    CONNECT = "connect"
    TLS = "tls"
    TIMEOUT = "timeout"
    PROTOCOL = "protocol"
    TRUNCATED = "truncated"
    STATUS_5XX = "status_5xx"


class NotStored(Enum):
    """Why this cache did not store a response, although neither HTTP nor the policy objected."""

    HEAD = "head"
    PARTIAL = "partial"
    TOO_LARGE = "too-large"
    FETCH_MEMORY = "fetch-memory"
    LENGTH_UNKNOWN = "length-unknown"
    """Not yet: the policy decides once the body has ended."""
    REPLACING = "replacing"
    """Not yet: a stored response keeps its place until the whole of this one has come."""
    PURGED = "purged"
    DEVICE_DEAD = "device-dead"
    WRITE_REFUSED = "write-refused"


@dataclass(slots=True)
class Stored:
    retention_s: float | None
    """None in memory, which keeps an object for as long as it has room."""
    tier: Tier | None = None
    """None in a cache that has no memory tier."""


class Exclusion(Enum):
    BYPASS = "rule-bypass"
    BYPASS_COOKIES = "rule-bypass-cookies"
    LIFETIME = "rule-lifetime"
    """A lifetime of 0, for a response that cannot be validated."""
    AMBIGUOUS_PATH = "rule-ambiguous-path"


@dataclass(frozen=True, slots=True)
class KeptOut:
    """The operator's rules kept a response out of the store."""

    why: Exclusion
    rule: str | None = None
    """Its name, or else its number."""


class LocalAnswer(Enum):
    """Why this cache answered by itself, with neither the store nor the origin."""

    REFUSED = "refused"
    FAILED = "failed"
    MAX_FORWARDS = "max-forwards"
    UPSTREAM_QUEUE = "upstream-queue"
    OUT_OF_FILES = "out-of-files"
