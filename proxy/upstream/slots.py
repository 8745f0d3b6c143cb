"""The cap on an upstream's connections, and the queue of requests that wait for one."""

import asyncio
from collections import OrderedDict

from proxy.telemetry.counters import Counters


class QueueError(Exception):
    """The message completes the sentence "The upstream is busy: ..."."""


class Slots:
    """A semaphore that is first come, first served, with a bounded queue and a changeable size."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._queue: OrderedDict[asyncio.Future[None], None] = OrderedDict()
        self.most = 0
        self.taken = 0

    def has_queue(self) -> bool:
        return bool(self._queue)

    def resize(self, most: int) -> None:
        self.most = most
        self._admit()

    async def take(self, most_waiting: int, patience_s: float) -> None:
        if self.taken < self.most:
            self.taken += 1
            return
        if len(self._queue) >= most_waiting:
            raise QueueError("all its connections are in use, and its queue is full")
        turn = asyncio.get_running_loop().create_future()
        self._queue[turn] = None
        self._counters.queued_requests += 1
        try:
            async with asyncio.timeout(patience_s):
                await turn
        except BaseException as error:
            if turn.done() and not turn.cancelled():
                self.give_back()
            if isinstance(error, TimeoutError):
                raise QueueError(f"none of its connections came free in {patience_s:g} s") from None
            raise
        finally:
            self._queue.pop(turn, None)
            self._counters.queued_requests -= 1

    def give_back(self) -> None:
        self.taken -= 1
        self._admit()

    def _admit(self) -> None:
        while self._queue and self.taken < self.most:
            turn, _ = self._queue.popitem(last=False)
            if not turn.done():
                self.taken += 1
                turn.set_result(None)
