"""The short path: a fresh hit, answered in the callback that read the request.

It sends the whole response, its head, a 304 or one range, if that takes no wait and one write. It
has no rules of its own: it asks those in `proxy.http`, and leaves any other case to the handler.
"""

from collections.abc import Callable
from time import perf_counter

from flashemu.device import ColdReadError
from policies.tiers import Tier
from proxy.clock import SteadyClock
from proxy.fetching.purge import Purger
from proxy.handling.prepared import Prepared
from proxy.http.cache_status import hit_template
from proxy.http.messages import Request
from proxy.http.ranges import requested_ranges
from proxy.http.rules import Rules
from proxy.http.validation import CLIENT_VALIDATORS, ORIGIN_PRECONDITIONS, is_not_modified
from proxy.outcomes import Result
from proxy.store.content import LARGEST_INLINE_BYTES, ContentStore
from proxy.store.entry import Entry
from proxy.telemetry.recorder import Recorder

_NEED_THE_FULL_RULES = ORIGIN_PRECONDITIONS | {b"authorization", b"cache-control", b"pragma"}
_UNUSUAL = _NEED_THE_FULL_RULES | CLIENT_VALIDATORS | {b"range"}

_Answer = tuple[int, bytes, bytes]
"""The status, the head up to this cache's member of Cache-Status, and the body."""


class FastHitPath:
    def __init__(
        self,
        name: bytes,
        store: ContentStore,
        purger: Purger,
        clock: SteadyClock,
        recorder: Recorder,
        rules: Rules,
    ) -> None:
        self._apply_rules = rules.apply_for_lookup if rules else None
        self._endings = {
            tier: hit_template(name, tier) + b"\r\nAge: %d\r\n\r\n" for tier in (None, *Tier)
        }
        self._find = store.find
        self._hit = store.hit
        self._read_span = store.read_span
        self._pending_purges = purger.pending
        self._apply_purges = purger.apply_pending
        self._now_s = clock.now_s
        self._recorder = recorder
        self._totals = recorder.totals[Result.HIT]

    def answer(self, request: Request, send: Callable[..., None], arrived_s: float) -> bool:
        """False, with nothing sent or counted, if the request needs the handler."""
        is_plain = request.method == "GET" and _UNUSUAL.isdisjoint(request.headers)
        if (
            not (is_plain or _is_simple(request))
            or not (request.keep_alive and request.is_http11)
            or request.body_bytes != 0
            or (self._apply_rules is not None and self._apply_rules(request))
        ):
            return False
        now_s = self._now_s()
        try:
            entry = self._find(request, now_s)
        except ColdReadError:
            return False
        if type(entry) is not Entry or (self._pending_purges and self._apply_purges(entry)):
            return False
        age_s = now_s - entry.age_zero_s
        if not 0 <= age_s < entry.lifetime_s:
            return False
        body = entry.body
        if is_plain and body is not None and entry.size_bytes <= LARGEST_INLINE_BYTES:
            status, head = entry.status, entry.rendered_head
        elif not is_plain and (answer := self._shape(request, entry, now_s)):
            status, head, body = answer
        else:
            return False
        self._hit(entry.key, now_s)
        ending = self._endings[entry.tier] % (entry.lifetime_s - age_s, age_s)
        if body:
            send(head, ending, body)
        else:
            send(head, ending)
        self._totals.body_bytes += len(body)
        self._totals.latency_s.observe(perf_counter() - arrived_s)
        if self._recorder.logs:
            self._recorder.log(request, status, len(body), Result.HIT, arrived_s)
        return True

    def _shape(self, request: Request, entry: Entry, now_s: float) -> _Answer | None:
        """The answer to a HEAD, a conditional request or a request for a range."""
        prepared: Prepared | None = entry.prepared
        if prepared is None:
            prepared = entry.prepared = Prepared(entry)
        headers, size_bytes = request.headers, entry.size_bytes
        if is_not_modified(headers, prepared.head):
            return 304, prepared.not_modified, b""
        if request.method == "HEAD":
            return entry.status, entry.rendered_head, b""
        spans = requested_ranges(headers, prepared.head, size_bytes)
        if spans is None:
            if entry.body is None or size_bytes > LARGEST_INLINE_BYTES:
                return None
            return entry.status, entry.rendered_head, entry.body
        if len(spans) != 1 or len(span := spans[0]) > LARGEST_INLINE_BYTES:
            return None
        try:
            part = self._read_span(entry, span, now_s)
        except ColdReadError:
            return None
        if part is None:
            return None
        return 206, prepared.one_range % (span.start, span.stop - 1, len(span)), part


def _is_simple(request: Request) -> bool:
    return request.method in ("GET", "HEAD") and _NEED_THE_FULL_RULES.isdisjoint(request.headers)
