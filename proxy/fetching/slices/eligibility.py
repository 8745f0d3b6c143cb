"""Which responses are stored whole, which in slices, and which not at all for their size."""

from collections import OrderedDict

from flashemu.slicing import Slicing
from proxy.clock import SteadyClock
from proxy.fetching.hit_for_pass import HitForPass
from proxy.http.messages import Head, Request
from proxy.http.parts import first_offset, version_of
from proxy.settings import ProxySettings

_LARGEST_WHOLE_BYTES = 32 * 2**20
_CHANGES_TO_GIVE_UP = 3
_CHANGES_COUNT_FOR_S = 600.0
_MOST_CHANGING_URLS = 1024


class Eligibility:
    def __init__(self, settings: ProxySettings, clock: SteadyClock) -> None:
        self.settings = settings
        self._clock = clock
        self._unsliceable = HitForPass(clock)
        self._changes_s: OrderedDict[bytes, list[float]] = OrderedDict()

    @property
    def largest_whole_bytes(self) -> int:
        return self.settings.limits.object_size or _LARGEST_WHOLE_BYTES

    def first_slice(self, request: Request, is_known_large: bool) -> range | None:
        """What to ask the origin for, in place of the client's range. None leaves that as it is."""
        slice_bytes, offset = self.settings.slice_size, first_offset(request.headers)
        if request.method != "GET" or not slice_bytes or (offset is None and not is_known_large):
            return None
        if self._unsliceable.covers(request):
            return None
        start = (offset or 0) // slice_bytes * slice_bytes
        return range(start, start + slice_bytes)

    def is_sliced(self, request: Request, head: Head, size_bytes: int, is_part: bool) -> bool:
        slice_bytes, limit_bytes = self.settings.slice_size, self.settings.limits.object_size
        return (
            size_bytes > slice_bytes > 0
            and Slicing(size_bytes, slice_bytes).pays(is_part)
            and size_bytes <= (limit_bytes or size_bytes)
            and (request.method, head.status) == ("GET", 200)
            and version_of(head, size_bytes) is not None
            and not self._keeps_changing(request.url)
        )

    def note_unsliceable(self, request: Request) -> None:
        """Its first slice was fetched in vain. For a while, its ranges go upstream as they are."""
        self._unsliceable.note(request, was_shareable=False)

    def note_change(self, url: bytes) -> None:
        """The version changed between two slices."""
        earlier_s = self._changes_s.pop(url, [])
        self._changes_s[url] = [*earlier_s, self._clock.now_s()][-_CHANGES_TO_GIVE_UP:]
        if len(self._changes_s) > _MOST_CHANGING_URLS:
            self._changes_s.popitem(last=False)

    def _keeps_changing(self, url: bytes) -> bool:
        """As when each of an origin's servers gives one file a validator of its own."""
        changes_s = self._changes_s.get(url, [])
        since_s = self._clock.now_s() - _CHANGES_COUNT_FOR_S
        return len(changes_s) == _CHANGES_TO_GIVE_UP and changes_s[0] > since_s
