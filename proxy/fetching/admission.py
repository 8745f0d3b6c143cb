"""One storable response on its way to flash, and the demand for it that the policy must see."""

from collections.abc import Collection, Sequence

from flashemu.device import Reader
from policies.base import Bypass
from proxy.clock import SteadyClock
from proxy.http.messages import Head, Request
from proxy.http.storing import Freshness
from proxy.http.vary import variant_of, vary_names
from proxy.outcomes import NotStored, Stored
from proxy.store.content import ContentStore
from proxy.store.entry import NOT_STORED_FIELDS, encode_meta
from proxy.store.residency import WritePermit

_SHORTEST_USE_S = 0.001


class Admission:
    """Each request for the response is a miss until the policy takes it, and a hit afterwards.

    That is what a simulation of the same requests would see. The policy needs the size, so
    requests for a body of unknown length are reported at its end.
    """

    __slots__ = (
        "_clock",
        "_delay_s",
        "_head",
        "_rendered_head",
        "_request",
        "_store",
        "_unreported",
        "freshness",
        "permit",
        "size_bytes",
        "variant",
        "verdict",
    )

    def __init__(
        self,
        store: ContentStore,
        clock: SteadyClock,
        request: Request,
        head: Head,
        freshness: Freshness,
    ) -> None:
        self._store = store
        self._clock = clock
        self._request = request
        self._head = head
        self._rendered_head = b""
        self._unreported = 0
        self._delay_s = 0.0
        self.verdict: Stored | NotStored | Bypass = NotStored.LENGTH_UNKNOWN
        self.freshness = freshness
        self.variant = variant_of(request, vary_names(self._request, head.headers))
        self.size_bytes: int | None = None
        self.permit: WritePermit | None = None

    def head_for_client(self, omit: Collection[bytes]) -> bytes:
        if self._rendered_head and NOT_STORED_FIELDS.isdisjoint(self._head.headers):
            return self._rendered_head
        return self._head.render(self.size_bytes, omit)

    def set_size(self, size_bytes: int, delay_s: float) -> None:
        self.size_bytes, self._delay_s = size_bytes, delay_s
        self._rendered_head = self._head.render(size_bytes, NOT_STORED_FIELDS)
        self.report_requests(0)

    def report_requests(self, count: int) -> None:
        self._unreported += count
        if self.size_bytes is None or self.verdict is NotStored.PURGED:
            return
        store = self._store
        while self._unreported:
            self._unreported -= 1
            now_s = self._clock.now_s()
            if self.permit is not None and store.join(self.permit, now_s):
                continue
            useful_s = max(self.freshness.useful_s(now_s), _SHORTEST_USE_S)
            decision = store.admit(
                self._request,
                self.variant,
                self.size_bytes,
                self._delay_s,
                useful_s,
                self.freshness.renewal_s,
            )
            if isinstance(decision, WritePermit):
                self.permit, self.verdict = decision, decision.verdict
            else:
                self.permit, self.verdict = None, decision

    async def write(self, chunks: Sequence[bytes]) -> None:
        if self.permit is None:
            return
        written = await self._store.write(self.permit, self._meta(), chunks)
        if self.verdict is not NotStored.PURGED:
            self.verdict = written

    def open_on_flash(self) -> Reader | None:
        """What `write` put there, if it still is."""
        if self.permit is None or not isinstance(self.verdict, Stored):
            return None
        now_s = self._clock.now_s()
        entry = self._store.read(self.permit.key, now_s)
        if entry is None or entry.body is not None or entry.meta != self._meta():
            return None
        return self._store.open(entry, now_s)

    def _meta(self) -> bytes:
        url, status = self._request.url, self._head.status
        return encode_meta(url, self.variant, status, self.freshness, self._rendered_head)

    def withdraw(self, reason: NotStored) -> None:
        """Store nothing after all."""
        self.verdict = reason
        if self.permit is not None:
            self._store.abandon(self.permit)
            self.permit = None
