"""Whether a response may be stored, and how long it stays fresh (RFC 9111 §3 and §4.2)."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from proxy.http.dates import parse_date
from proxy.http.directives import (
    LONGEST_DELTA_S,
    Directives,
    cache_control,
    cdn_cache_control,
    delta_seconds,
    request_directives,
)
from proxy.http.messages import Head, Headers, Request, tokens
from proxy.http.rules import Rules, Treatment
from proxy.http.tags import are_within_limits
from proxy.outcomes import KeptOut
from proxy.settings import NEVER_STORED_STATUSES

_HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
_DEFAULT_LIFETIME_STATUSES = frozenset({200, 203, 204, 300, 301, 308})
_UNDERSTOOD_STATUSES = _HEURISTIC_STATUSES | {302, 303, 307, 400, 403, 500, 502, 503, 504}
_HEURISTIC_FRACTION = 0.1
_LONGEST_HEURISTIC_S = 86_400.0
_FORBID_STALE = (b"must-revalidate", b"proxy-revalidate", b"no-cache", b"s-maxage")
_ALLOW_AUTHORIZED = (b"public", b"must-revalidate", b"s-maxage")
_FORBID_SHARING = (b"private", b"no-store")
_SET_ASIDE_BY_A_RULE = (b"no-cache", b"s-maxage")
_UNRULED = Treatment(())
_STANDBY_S = 60.0


class Unstorable(StrEnum):
    """Why HTTP keeps a response out of the store. The value goes into Cache-Status."""

    REQUEST_NO_STORE = "request-no-store"
    AUTHORIZATION = "authorization"
    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    SET_COOKIE = "set-cookie"
    VARY_STAR = "vary-star"
    TOO_MANY_TAGS = "too-many-tags"
    """Or one that is too long. To store it with some of them would let it escape a purge."""
    NO_LIFETIME = "no-lifetime"
    COOKIE = "cookie"
    """It would have had a guessed lifetime, but the request had a cookie."""
    STALE_BY_AGE = "stale-by-age"
    """It had used up its lifetime in other caches or on its way."""
    ORIGIN_CLOCK = "origin-clock-behind"
    """It has a lifetime, which by its Date alone was over before it came."""


@dataclass(slots=True)
class Freshness:
    age_zero_s: float
    """When its age was zero."""
    lifetime_s: float
    while_revalidate_s: int
    if_error_s: int
    forbids_stale: bool
    allows_authorized: bool
    has_validator: bool
    standby_s: float = 0.0
    """How long it may stand in, once stale, if no upstream can be reached. This is not stored."""

    @property
    def is_only_confirmed(self) -> bool:
        """Whether it is validated on each use, so that a 304 starts no period worth recording."""
        return self.has_validator and not (
            self.lifetime_s or self.while_revalidate_s or self.if_error_s
        )

    @property
    def renewal_s(self) -> float:
        """How often a copy that is in demand has its header written again."""
        return math.inf if self.is_only_confirmed else self.lifetime_s

    def useful_s(self, now_s: float) -> float:
        """How much longer a stored copy could spare the origin from sending the body."""
        if self.has_validator:
            return math.inf
        return (
            self.age_zero_s
            + self.lifetime_s
            + max(self.while_revalidate_s, self.if_error_s, self.standby_s)
            - now_s
        )


@dataclass(slots=True)
class Arrival:
    """When a response came."""

    now_s: float
    wall_s: float
    """The same moment by the wall clock, which alone can be compared with Date."""
    delay_s: float


@dataclass(frozen=True, slots=True)
class StoringRules:
    default_lifetime_s: float = 0.0
    stale_if_error_s: float | None = None
    store_set_cookie: bool = False
    rules: Rules = field(default_factory=Rules)
    guess_lifetime_with_cookie: bool = False
    ignore_origin_clock: bool = False

    def evaluate(
        self, request: Request, head: Head, arrival: Arrival
    ) -> Freshness | Unstorable | KeptOut:
        headers = head.headers
        directives = cdn_cache_control(headers)
        # RFC 9213 §2.2: the targeted field displaces Expires too.
        expires = headers.get(b"expires") if directives is None else None
        if directives is None:
            directives = cache_control(headers)
        if refusal := self._refusal(request, head, directives):
            return refusal

        date_s = parse_date(headers.get(b"date")) or arrival.wall_s
        stated_age_s = _stated_age_s(headers, arrival)
        # §4.2.3. Date has whole seconds, so the fraction is no evidence of age.
        apparent_age_s = 0.0 if self.ignore_origin_clock else int(arrival.wall_s) - date_s
        initial_age_s = max(apparent_age_s, stated_age_s)
        is_gated = False
        treatment = self.treatment(request)
        lifetime_s = _stated_lifetime_s(directives, expires, date_s)
        ruled_s = treatment.lifetimes_s.get(head.status)
        if ruled_s is not None and not _takes_ruled_lifetime(head, lifetime_s):
            ruled_s = None
        if ruled_s is not None:
            # It counts from now, however old the origin says that the response is.
            lifetime_s = ruled_s and ruled_s + initial_age_s
            directives = {k: v for k, v in directives.items() if k not in _SET_ASIDE_BY_A_RULE}
        if lifetime_s is None:
            if head.status not in _HEURISTIC_STATUSES and b"public" not in directives:
                return Unstorable.NO_LIFETIME
            lifetime_s = self._guessed_lifetime_s(head, date_s)
            # The cookie may be what let this client in, so the origin must decide on each use.
            is_gated = b"cookie" in request.headers and not self.guess_lifetime_with_cookie
            if is_gated:
                directives = {**directives, b"no-cache": b""}
        no_cache = b"no-cache" in directives
        forbids_stale = not directives.keys().isdisjoint(_FORBID_STALE)
        while_revalidate_s, if_error_s = self._stale_windows_s(directives, lifetime_s, treatment)
        freshness = Freshness(
            arrival.now_s - initial_age_s,
            0.0 if no_cache else lifetime_s,
            while_revalidate_s,
            if_error_s,
            forbids_stale,
            not directives.keys().isdisjoint(_ALLOW_AUTHORIZED if ruled_s is None else [b"public"]),
            b"etag" in headers or b"last-modified" in headers,
        )
        if freshness.useful_s(arrival.now_s) > 0:
            freshness.standby_s = self._standby_s(freshness, directives, treatment)
            return freshness
        if is_gated and lifetime_s > 0:
            return Unstorable.COOKIE
        if ruled_s is not None and treatment.without_lifetime is not None:
            return treatment.without_lifetime
        return _why_never_fresh(freshness.lifetime_s, stated_age_s)

    def _stale_windows_s(
        self, directives: Directives, lifetime_s: float, treatment: Treatment
    ) -> tuple[int, int]:
        """For stale-while-revalidate and stale-if-error (RFC 5861)."""
        if b"no-cache" in directives:
            return 0, 0
        while_revalidate_s = delta_seconds(directives.get(b"stale-while-revalidate"))
        if_error_s: float | None = delta_seconds(directives.get(b"stale-if-error"))
        if if_error_s is None and lifetime_s > 0 and directives.keys().isdisjoint(_FORBID_STALE):
            if_error_s = self.stale_if_error_s
        # s-maxage implies proxy-revalidate, but an origin that names a window beside it means it.
        if b"must-revalidate" in directives or b"proxy-revalidate" in directives:
            while_revalidate_s = if_error_s = 0
        if treatment.stale_if_error_s is not None and lifetime_s > 0:
            if_error_s = treatment.stale_if_error_s
        return while_revalidate_s or 0, int(min(if_error_s or 0, LONGEST_DELTA_S))

    def standby_s(self, request: Request, stored: Head, freshness: Freshness) -> float:
        """How long past its freshness a response may be used while no upstream answers (§4.2.4)."""
        directives = cdn_cache_control(stored.headers)
        if directives is None:
            directives = cache_control(stored.headers)
        return self._standby_s(freshness, directives, self.treatment(request))

    def _standby_s(
        self, freshness: Freshness, directives: Directives, treatment: Treatment
    ) -> float:
        if freshness.forbids_stale or freshness.lifetime_s <= 0 or b"stale-if-error" in directives:
            return 0.0
        stated = (treatment.stale_if_error_s, self.stale_if_error_s)
        return next((window_s for window_s in stated if window_s is not None), _STANDBY_S)

    def treatment(self, request: Request) -> Treatment:
        """How long a response to credentials may be shared is for the origin alone to say."""
        if not self.rules or b"authorization" in request.headers:
            return _UNRULED
        return self.rules.treatment(request.site, request.target)

    def _refusal(self, request: Request, head: Head, directives: Directives) -> Unstorable | None:
        """§3. `private` that names fields is taken to cover the whole response."""
        if b"no-store" in request_directives(request.headers):
            return Unstorable.REQUEST_NO_STORE
        if b"authorization" in request.headers and directives.keys().isdisjoint(_ALLOW_AUTHORIZED):
            return Unstorable.AUTHORIZATION
        if head.status in NEVER_STORED_STATUSES:
            return Unstorable.STATUS
        if b"must-understand" in directives:
            if head.status not in _UNDERSTOOD_STATUSES:
                return Unstorable.STATUS
        elif b"no-store" in directives:
            return Unstorable.NO_STORE
        if b"private" in directives:
            return Unstorable.PRIVATE
        if b"set-cookie" in head.headers and not self.store_set_cookie:
            return Unstorable.SET_COOKIE
        if b"vary" in head.headers and b"*" in tokens(head.headers[b"vary"]):
            return Unstorable.VARY_STAR
        return None if are_within_limits(head.headers) else Unstorable.TOO_MANY_TAGS

    def _guessed_lifetime_s(self, head: Head, date_s: float) -> float:
        """§4.2.2."""
        if is_event_stream(head):
            return 0.0
        if b"no-cache" in tokens(head.headers.get(b"pragma", b"")):
            return 0.0
        if self.default_lifetime_s and head.status in _DEFAULT_LIFETIME_STATUSES:
            return self.default_lifetime_s
        modified_s = parse_date(head.headers.get(b"last-modified"))
        if modified_s is None:
            return 0.0
        return min(max(date_s - modified_s, 0.0) * _HEURISTIC_FRACTION, _LONGEST_HEURISTIC_S)


def is_event_stream(head: Head) -> bool:
    return head.headers.get(b"content-type", b"").lower().startswith(b"text/event-stream")


def _takes_ruled_lifetime(head: Head, stated_s: float | None) -> bool:
    """CDN-Cache-Control and must-understand set `private` or `no-store` aside.

    Only an origin that also states a lifetime has shown that it means the response to be shared.
    """
    if is_event_stream(head):
        return False
    return bool(stated_s) or cache_control(head.headers).keys().isdisjoint(_FORBID_SHARING)


def _stated_lifetime_s(
    directives: Directives, expires: bytes | None, date_s: float
) -> float | None:
    """§4.2.1. What is stated but malformed counts as already stale."""
    for name in (b"s-maxage", b"max-age"):
        if name in directives:
            return delta_seconds(directives[name]) or 0
    if expires is None:
        return None
    return max((parse_date(expires) or date_s) - date_s, 0.0)


def _stated_age_s(headers: Headers, arrival: Arrival) -> float:
    """§4.2.3. Of several Age values the first counts, and a malformed one is ignored (§5.1)."""
    age_s = delta_seconds(headers[b"age"].partition(b",")[0].strip()) if b"age" in headers else 0
    return (age_s or 0) + arrival.delay_s


def _why_never_fresh(lifetime_s: float, stated_age_s: float) -> Unstorable:
    if lifetime_s <= 0:
        return Unstorable.NO_LIFETIME
    return Unstorable.STALE_BY_AGE if stated_age_s >= lifetime_s else Unstorable.ORIGIN_CLOCK
