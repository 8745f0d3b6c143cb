"""The short path: a fresh hit, answered in the callback that read the request.

It sends the whole response, its head, a 304 or one range, if that takes no wait and one write. It
has no rules of its own: it asks those in `proxy.http`, and leaves any other case to the handler.
"""

from time import perf_counter

from flashemu.device import ColdReadError
from policies.tiers import Tier
from proxy.clock import SteadyClock
from proxy.fetching.purge import Purger
from proxy.handling.prepared import Prepared
from proxy.handling.response_writer import Client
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
_METHODS = ("GET", "HEAD")
_MEMORY = Tier.MEMORY
_UNUSUAL = _NEED_THE_FULL_RULES | CLIENT_VALIDATORS | {b"range"}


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
        self._hit, self._hit_on_flash = store.hit, store.hit_on_flash
        self._read_span = store.read_span
        self._pending_purges = purger.pending
        self._apply_purges = purger.apply_pending
        self._now_s = clock.now_s
        self._recorder = recorder
        self._totals = recorder.totals[Result.HIT]

    def answer(self, request: Request, client: Client, arrived_s: float) -> bool:
        """False, with nothing sent or counted, if the request needs the handler."""
        method, headers = request.method, request.headers
        is_plain = method == "GET" and _UNUSUAL.isdisjoint(headers)
        if (
            not (is_plain or (method in _METHODS and _NEED_THE_FULL_RULES.isdisjoint(headers)))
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
        if not 0.0 <= age_s < entry.lifetime_s:
            return False

        status, head, body = entry.status, entry.rendered_head, entry.body
        if not is_plain:
            prepared: Prepared | None = entry.prepared
            if prepared is None:
                prepared = entry.prepared = Prepared(entry)
            if is_not_modified(headers, prepared.head):
                status, head, body = 304, prepared.not_modified or prepared.render_304(), b""
            elif method == "HEAD":
                body = b""
            elif (spans := requested_ranges(headers, prepared.head, entry.size_bytes)) is not None:
                if (body := self._read_one_range(entry, spans, now_s)) is None:
                    return False
                template, span = prepared.one_range or prepared.render_206(), spans[0]
                status, head = 206, template % (span.start, span.stop - 1, len(body))
        if body is None or (body_bytes := len(body)) > LARGEST_INLINE_BYTES:
            return False

        count_hit = self._hit if entry.tier is _MEMORY else self._hit_on_flash
        count_hit(entry.key, now_s)
        ending = self._endings[entry.tier] % (entry.lifetime_s - age_s, age_s)
        if body_bytes:
            client.send(head, ending, body)
        else:
            client.send(head, ending)
        totals = self._totals
        totals.body_bytes += body_bytes
        totals.latency_s.observe(perf_counter() - arrived_s)
        if self._recorder.logs:
            self._recorder.log(request, status, body_bytes, Result.HIT, arrived_s)
        return True

    def _read_one_range(self, entry: Entry, spans: list[range], now_s: float) -> bytes | None:
        if len(spans) != 1 or len(spans[0]) > LARGEST_INLINE_BYTES:
            return None
        try:
            return self._read_span(entry, spans[0], now_s)
        except ColdReadError:
            return None
