"""The short path: a plain fresh hit, answered in the callback that read the request."""

from collections.abc import Callable
from time import perf_counter

from policies.tiers import Tier
from proxy.clock import SteadyClock
from proxy.fetching.purge import Purger
from proxy.http.cache_status import hit_template
from proxy.http.messages import Request
from proxy.http.rules import Rules
from proxy.http.validation import CLIENT_VALIDATORS, ORIGIN_PRECONDITIONS
from proxy.outcomes import Result
from proxy.store.content import ContentStore
from proxy.store.entry import Entry
from proxy.telemetry.recorder import Recorder

_NEED_THE_FULL_RULES = frozenset(
    {b"authorization", b"cache-control", b"pragma", b"range"}
    | CLIENT_VALIDATORS
    | ORIGIN_PRECONDITIONS
)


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
        self._apply_rules = rules.apply if rules else None
        self._endings = {
            tier: hit_template(name, tier) + b"\r\nAge: %d\r\n\r\n" for tier in (None, *Tier)
        }
        self._find = store.find
        self._hit = store.hit
        self._purges = purger.walking
        self._now_s = clock.now_s
        self._recorder = recorder
        self._totals = recorder.totals[Result.HIT]

    def answer(self, request: Request, send: Callable[..., None], arrived_s: float) -> bool:
        """False, with nothing sent or counted, if the request needs the handler."""
        if (
            request.method != "GET"
            or not (request.keep_alive and request.is_http11)
            or request.body_bytes != 0
            or self._purges
            or not _NEED_THE_FULL_RULES.isdisjoint(request.headers)
            or (self._apply_rules is not None and self._apply_rules(request))
        ):
            return False
        now_s = self._now_s()
        entry = self._find(request, now_s)
        if type(entry) is not Entry or (body := entry.body) is None:
            return False
        age_s = now_s - entry.age_zero_s
        if not 0 <= age_s < entry.lifetime_s:
            return False
        self._hit(entry.key, now_s)
        ending = self._endings[entry.tier] % (entry.lifetime_s - age_s, age_s)
        if body:
            send(entry.rendered_head, ending, body)
        else:
            send(entry.rendered_head, ending)
        self._totals.body_bytes += len(body)
        self._totals.latency_s.observe(perf_counter() - arrived_s)
        if self._recorder.logs:
            self._recorder.log(request, entry.status, len(body), Result.HIT, arrived_s)
        return True
