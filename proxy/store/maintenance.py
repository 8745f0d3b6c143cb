"""Runs the store's housekeeping between requests, a slice at a time."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from time import perf_counter

log = logging.getLogger("darecache.proxy")

_PERIOD_S = 0.05
_REST_PER_WORK = 4


async def maintain(chores: Sequence[Callable[[], bool]], wake: asyncio.Event) -> None:
    """For ever. Each chore does one slice of its work, and returns whether more waits."""
    loop = asyncio.get_running_loop()
    while True:
        try:
            while any([await _paced(chore) for chore in chores]):
                pass
        except Exception:
            log.exception("Housekeeping failed, and will be tried again")
            await asyncio.sleep(1)
        timer = loop.call_later(_PERIOD_S, wake.set)
        try:
            await wake.wait()
        finally:
            timer.cancel()
            wake.clear()


async def _paced(do_a_slice: Callable[[], bool]) -> bool:
    """Whether more waits. Requests then have the loop for several times as long.

    So the queue that formed behind one slice is gone before the next, and a miss, which takes
    several turns of the loop, does not wait for a slice in each.
    """
    started_s = perf_counter()
    more = do_a_slice()
    await asyncio.sleep(_REST_PER_WORK * (perf_counter() - started_s))
    return more
