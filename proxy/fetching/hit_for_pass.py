"""Names whose latest response could not be shared, so that their next requests do not wait."""

from collections import OrderedDict

from proxy.clock import SteadyClock
from proxy.fetching.in_flight import shared_name
from proxy.http.messages import Request

_MOST_NAMES = 16_384
_REMEMBERED_FOR_S = 120.0


class HitForPass:
    def __init__(self, clock: SteadyClock) -> None:
        self._clock = clock
        self._until_s: OrderedDict[int, float] = OrderedDict()

    def note(self, request: Request, was_shareable: bool) -> None:
        if was_shareable and not self._until_s:
            return
        name = hash(shared_name(request))
        self._until_s.pop(name, None)
        if not was_shareable:
            self._until_s[name] = self._clock.now_s() + _REMEMBERED_FOR_S
            if len(self._until_s) > _MOST_NAMES:
                self._until_s.popitem(last=False)

    def covers(self, request: Request) -> bool:
        until_s = self._until_s.get(hash(shared_name(request))) if self._until_s else None
        return until_s is not None and self._clock.now_s() < until_s
