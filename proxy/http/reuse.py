"""Whether a stored response may answer a request (RFC 9111 §4 and §5.2.1, RFC 5861)."""

from enum import Enum, auto

from proxy.http.directives import LONGEST_DELTA_S, Directives, delta_seconds
from proxy.http.storing import Freshness

REFRESH_DIRECTIVES = frozenset({b"no-cache", b"max-age", b"min-fresh"})
ERROR_STATUSES = frozenset({500, 502, 503, 504})


class Reuse(Enum):
    FRESH = auto()
    STALE_ACCEPTED = auto()
    STALE_WHILE_REVALIDATING = auto()
    TOO_STALE = auto()
    CLIENT_REFUSES = auto()


def reuse(freshness: Freshness, directives: Directives, now_s: float) -> Reuse:
    age_s = now_s - freshness.age_zero_s
    stale_s = age_s - freshness.lifetime_s
    # A negative age: the clock was set back across a restart, and the true age is unknown.
    if age_s < 0:
        return Reuse.TOO_STALE
    if _client_refuses(directives, age_s, -stale_s):
        return Reuse.CLIENT_REFUSES if stale_s < 0 else Reuse.TOO_STALE
    if stale_s < 0:
        return Reuse.FRESH
    if stale_s < freshness.while_revalidate_s and b"max-age" not in directives:
        return Reuse.STALE_WHILE_REVALIDATING
    if b"max-stale" in directives and freshness.lifetime_s > 0 and not freshness.forbids_stale:
        accepted_s = (
            delta_seconds(directives[b"max-stale"]) if directives[b"max-stale"] else LONGEST_DELTA_S
        )
        if accepted_s is not None and stale_s <= accepted_s:
            return Reuse.STALE_ACCEPTED
    return Reuse.TOO_STALE


def _client_refuses(directives: Directives, age_s: float, fresh_for_s: float) -> bool:
    oldest_s = delta_seconds(directives.get(b"max-age"))
    least_fresh_s = delta_seconds(directives.get(b"min-fresh"))
    return (
        b"no-cache" in directives
        or (oldest_s is not None and age_s >= oldest_s)
        or (least_fresh_s is not None and fresh_for_s < least_fresh_s)
    )


def usable_on_error(
    freshness: Freshness, directives: Directives, now_s: float, standby_s: float = 0.0
) -> bool:
    """RFC 5861 §4. `standby_s` is for when no upstream has answered at all."""
    window_s: float = freshness.if_error_s
    if b"no-cache" not in directives and b"stale-if-error" not in directives:
        window_s = max(window_s, standby_s)
    if freshness.lifetime_s > 0 and not freshness.forbids_stale:
        window_s = max(window_s, delta_seconds(directives.get(b"stale-if-error")) or 0)
    return window_s > 0 and 0 <= now_s - freshness.age_zero_s < freshness.lifetime_s + window_s
