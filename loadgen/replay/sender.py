"""Sends each request when it is due, whether or not earlier ones have been answered."""

import asyncio
import functools
import time
from collections.abc import Callable, Iterator

from flashemu.parsing.errors import InputError
from loadgen.replay.connection import Exchange
from loadgen.replay.options import AUTHORITY, ReplayOptions
from loadgen.replay.pool import Pool, connect_failure
from loadgen.replay.schedule import Due, Schedule
from loadgen.replay.tally import Tally
from loadgen.workloads.base import Workload
from policies.names import SliceName, request_target

Watcher = Callable[[int], bool]
"""Told ten times a second how many requests have ended. Returns True to stop the replay."""

_WATCH_EVERY_S = 0.1
# Event loops time to the millisecond; a shorter sleep spins on a core that the cache needs.
_SHORTEST_SLEEP_S = 0.001
_SENDS_BETWEEN_READS = 64
# How long past its duration a replay that has fallen behind may go on sending.
_OVERTIME_S = 1.0


async def replay(
    workload: Workload, options: ReplayOptions, watcher: Watcher | None = None
) -> Tally:
    """Replay a workload from this event loop."""
    await check_reachable(options)
    return await send_all(Schedule(workload, options).slices(), options, watcher)


async def check_reachable(options: ReplayOptions) -> None:
    try:
        connection = await Pool(options, Tally()).connect()
    except OSError as error:
        raise InputError(f"cannot connect to {options.url}: {connect_failure(error)}") from error
    connection.close()


async def send_all(
    slices: Iterator[list[Due]], options: ReplayOptions, watcher: Watcher | None
) -> Tally:
    tally = Tally()
    pool = Pool(options, tally)
    sender = _Sender(options, pool, tally)
    sending = asyncio.create_task(sender.send(slices))
    try:
        while not (await asyncio.wait([sending], timeout=_WATCH_EVERY_S))[0]:
            pool.time_out_silent_connections()
            if watcher and watcher(tally.requests):
                break
        else:
            sending.result()
    finally:
        sending.cancel()
        pool.close()
    tally.elapsed_s = time.monotonic() - sender.start_s
    return tally


class _Sender:
    def __init__(self, options: ReplayOptions, pool: Pool, tally: Tally) -> None:
        self.start_s = time.monotonic()
        self._options, self._pool, self._tally = options, pool, tally
        self._address_of = functools.lru_cache(maxsize=65_536)(self._address)

    async def send(self, slices: Iterator[list[Due]]) -> None:
        # Making a slice can block on a file or a queue, so a thread makes the next one ahead.
        loop = asyncio.get_running_loop()
        requests = await loop.run_in_executor(None, next, slices, None)
        self.start_s = time.monotonic()
        while requests is not None and not self._out_of_time(time.monotonic()):
            upcoming = loop.run_in_executor(None, next, slices, None)
            await self._send_slice(requests)
            requests = await upcoming
        await self._pool.wait_until_fewer_than(1)

    async def _send_slice(self, requests: list[Due]) -> None:
        pool, tally, options = self._pool, self._tally, self._options
        for index, (offset_s, _, name, size_bytes) in enumerate(requests):
            due_s = self.start_s + offset_s
            if not index % _SENDS_BETWEEN_READS:
                await asyncio.sleep(0)
            while (early_s := due_s - time.monotonic()) > 0:
                await asyncio.sleep(max(early_s, _SHORTEST_SLEEP_S))
            if pool.in_flight >= options.connections:
                tally.connection_waits += 1
                await pool.wait_until_fewer_than(options.connections)
            now_s = time.monotonic()
            if self._out_of_time(now_s):
                return
            tally.lag.record(now_s - due_s)
            if now_s - max(due_s, pool.answered_s) > options.timeout_s:
                # Against a hung server, timing out a poolful at a time would take days.
                tally.errors["timeout"] += 1
                tally.latency.record(now_s - due_s)
            elif isinstance(name, SliceName):
                address = self._address_of(name.whole)
                pool.send(Exchange(due_s, *address, name.whole_bytes, name.offsets))
            else:
                pool.send(Exchange(due_s, *self._address_of(name), size_bytes))

    def _out_of_time(self, now_s: float) -> bool:
        return now_s - self.start_s > self._options.duration_s + _OVERTIME_S

    def _address(self, name: str) -> tuple[str, str]:
        """The Host header and the target. The trace's host never decides where we connect."""
        server = self._pool.server
        host = self._options.host
        if host is None and name.startswith(("http://", "https://")):
            named = AUTHORITY.fullmatch(name.split("/", 3)[2].partition("?")[0])
            host = named[0] if named else None
        return host or server.authority, server.base_path + request_target(name)
