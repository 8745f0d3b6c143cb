"""Reads bytes of one version of an object from the origin. No other version gets past it."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from proxy.http.messages import Head, Request
from proxy.http.parts import (
    WHOLE_AND_UNCONDITIONAL,
    Part,
    RangeSupport,
    head_of_whole,
    part_of,
    range_field,
    version_of,
)
from proxy.outcomes import OriginFault
from proxy.store.manifest import Manifest
from proxy.upstream.connection import UpstreamError, UpstreamResponse
from proxy.upstream.router import BoundRoute, Router

_GONE_STATUSES = frozenset({404, 410, 416})
_FREE_REPEATS = 16
"""Requests for the rest of a range, of which the origin has sent only some."""
_BYTES_PER_FURTHER_REPEAT = 16 * 1024


class PartRefusedError(Exception):
    """The origin answered, but not with bytes of this version."""


class VersionChangedError(PartRefusedError):
    """The version no longer exists."""


class Asker(NamedTuple):
    """The request for whose sake slices are fetched. It keeps its route through a reload."""

    request: Request
    route: BoundRoute


@dataclass(slots=True)
class Arriving:
    """A response that is known to carry this version, and how far it has been read."""

    response: UpstreamResponse
    part: Part
    position: int
    delay_s: float
    is_shareable: bool
    unread: bytes = b""


class OriginReader:
    """Asks for a range, and asks again for the rest if the origin sends less or breaks off.

    An origin that ignores Range, or that misdescribes a part, is read from the start instead.
    """

    def __init__(
        self,
        router: Router,
        manifest: Manifest,
        asker: Asker,
        is_shareable: Callable[[Head], bool],
        on_changed: Callable[[], None],
    ) -> None:
        self._router = router
        self._manifest = manifest
        self._asker = asker
        self._is_shareable = is_shareable
        self._on_changed = on_changed
        self._asked_until = self._repeats = self._delivered_bytes = 0
        self._made_progress = False
        self.arriving: Arriving | None = None

    async def open(self, wanted: range) -> Arriving:
        """A response that is at the first wanted byte, or before it."""
        arriving = self.arriving
        if arriving and arriving.position <= wanted.start < arriving.part.offsets.stop:
            return arriving
        self.close()
        self._repeats += wanted.stop == self._asked_until
        self._asked_until = wanted.stop
        if self._repeats > _FREE_REPEATS + self._delivered_bytes // _BYTES_PER_FURTHER_REPEAT:
            raise UpstreamError(OriginFault.PROTOCOL, "it sends a range a few bytes at a time")
        self._made_progress = False
        self.arriving = await self._ask(wanted)
        return self.arriving

    async def read(self, wanted: range, for_others: bool = False) -> bytes:
        """The first of the wanted bytes; at least one."""
        while True:
            arriving = await self.open(wanted)
            if for_others and not arriving.is_shareable:
                raise PartRefusedError
            try:
                chunk = await _read(arriving, wanted)
            except UpstreamError as error:
                self.close()
                if not self._made_progress or error.fault is OriginFault.PROTOCOL:
                    raise
            else:
                self._made_progress = True
                self._delivered_bytes += len(chunk)
                return chunk

    def should_give_way(self) -> bool:
        """Whether other requests wait for a connection, and this one could go on by ranges."""
        if self.arriving is None or self._manifest.ignores_ranges:
            return False
        offers_ranges = self.arriving.response.head.headers.get(b"accept-ranges") == b"bytes"
        return offers_ranges and any(pool.has_queue() for pool, _ in self._asker.route.pools)

    def close(self) -> None:
        if self.arriving is not None:
            self.arriving.response.close()
            self.arriving = None

    async def _ask(self, wanted: range) -> Arriving:
        manifest, started_s = self._manifest, perf_counter()
        ranged = manifest.range_support is not RangeSupport.MISDESCRIBED
        # No If-Range: with it an origin may leave out of a 206 the date that we have to compare.
        response = await self._router.send(
            self._asker.route,
            self._asker.request,
            WHOLE_AND_UNCONDITIONAL,
            [range_field(wanted)] if ranged else [],
        )
        try:
            part = self._part_in(response, wanted.start if ranged else 0)
        except BaseException:
            response.close()
            raise
        if part is None:
            response.close()
            if not ranged:
                raise UpstreamError(OriginFault.PROTOCOL, "it sent a part that was not asked for")
            manifest.note_range_support(RangeSupport.MISDESCRIBED)
            return await self._ask(wanted)
        is_part = response.head.status == 206
        manifest.note_range_support(RangeSupport.HONOURED if is_part else RangeSupport.IGNORED)
        delay_s = (perf_counter() - started_s) * response.cost
        is_shareable = self._is_shareable(head_of_whole(response.head))
        return Arriving(response, part, part.offsets.start, delay_s, is_shareable)

    def _part_in(self, response: UpstreamResponse, start: int) -> Part | None:
        """None for a 206 that cannot be believed."""
        head, version = response.head, self._manifest.version
        if head.status == 206:
            part = part_of(head, response.length, start)
            if part is None:
                return None
        elif head.status == 200:
            part = Part.whole(version.size_bytes if response.length is None else response.length)
        elif head.status in _GONE_STATUSES:
            part = None
        else:
            raise PartRefusedError
        if part is None or version_of(head, part.size_bytes) != version:
            self._on_changed()
            raise VersionChangedError
        return part


async def _read(arriving: Arriving, wanted: range) -> bytes:
    body, end = arriving.response.body, arriving.part.offsets.stop
    while True:
        data = arriving.unread or await body.read()
        if not data:
            raise UpstreamError(OriginFault.TRUNCATED, "it sent less than the range that it named")
        start = arriving.position
        if start + len(data) > end or (start + len(data) == end and await body.read()):
            raise UpstreamError(OriginFault.PROTOCOL, "it sent more than the range that it named")
        taken = min(len(data), wanted.stop - start)
        arriving.position, arriving.unread = start + taken, data[taken:]
        if chunk := data[max(wanted.start - start, 0) : taken]:
            return chunk
