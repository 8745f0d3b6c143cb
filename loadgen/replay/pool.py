"""The connections of a replay: opens them on demand, times them out, and tallies each exchange."""

import asyncio
import ssl
import time

from flashemu.parsing.errors import cause_of
from loadgen.replay.cache_result import CacheResult, cache_result_of
from loadgen.replay.connection import Connection, Exchange
from loadgen.replay.options import ReplayOptions, Server
from loadgen.replay.tally import Tally


def connect_failure(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "timeout"
    if isinstance(error, ssl.SSLError):
        return f"TLS: {getattr(error, 'verify_message', None) or error.reason}"
    return cause_of(error)


class Pool:
    def __init__(self, options: ReplayOptions, tally: Tally) -> None:
        self.server = Server.at(options.url)
        self.in_flight = 0
        self.answered_s = time.monotonic()
        self._timeout_s = options.timeout_s
        self._tally = tally
        self._tls = ssl.create_default_context() if self.server.tls else None
        self._idle: list[Connection] = []
        self._busy: set[Connection] = set()
        self._connecting: set[asyncio.Task[None]] = set()
        self._one_ended = asyncio.Event()

    async def connect(self) -> Connection:
        async with asyncio.timeout(self._timeout_s):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: Connection(self._on_done), self.server.host, self.server.port, ssl=self._tls
            )
        return connection

    def send(self, exchange: Exchange) -> None:
        self.in_flight += 1
        while self._idle:
            connection = self._idle.pop()
            if connection.usable:
                self._busy.add(connection)
                connection.send(exchange)
                return
        self._send_on_new_connection(exchange)

    async def wait_until_fewer_than(self, limit: int) -> None:
        while self.in_flight >= limit:
            self._one_ended.clear()
            await self._one_ended.wait()

    def time_out_silent_connections(self) -> None:
        oldest_s = time.monotonic() - self._timeout_s
        for connection in [each for each in self._busy if each.heard_s < oldest_s]:
            connection.close("timeout")

    def close(self) -> None:
        for task in self._connecting:
            task.cancel()
        for connection in (*self._idle, *self._busy):
            connection.close()

    def _send_on_new_connection(self, exchange: Exchange) -> None:
        task = asyncio.create_task(self._connect_and_send(exchange))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)

    async def _connect_and_send(self, exchange: Exchange) -> None:
        try:
            connection = await self.connect()
        except OSError as error:
            exchange.error = f"cannot connect: {connect_failure(error)}"
        else:
            if connection.usable:
                self._busy.add(connection)
                connection.send(exchange)
                return
            exchange.error = "connection closed"
        self._finish(exchange)

    def _on_done(self, connection: Connection, exchange: Exchange) -> None:
        self._busy.discard(connection)
        if connection.usable:
            self._idle.append(connection)
        if exchange.worth_retrying:
            exchange.worth_retrying, exchange.error = False, None
            self._send_on_new_connection(exchange)
        else:
            self._finish(exchange)

    def _finish(self, exchange: Exchange) -> None:
        self.in_flight -= 1
        self._one_ended.set()
        tally, now_s = self._tally, time.monotonic()
        # A request that failed kept its user waiting too, so it counts in the percentiles.
        tally.latency.record(now_s - exchange.due_s)
        if exchange.sent_s:
            tally.service.record(now_s - exchange.sent_s)
        if exchange.status:
            self.answered_s = now_s
        if exchange.wrong_body:
            tally.wrong_bodies += 1
            tally.errors["wrong body"] += 1
        elif exchange.error or exchange.status >= 400:
            tally.errors[exchange.error or f"status {exchange.status}"] += 1
        else:
            result = cache_result_of(exchange.headers)
            tally.cache_results[result] += 1
            tally.bytes_received += exchange.received_bytes
            if result is CacheResult.MISS or result is CacheResult.UNLABELLED:
                tally.bytes_missed += exchange.received_bytes
            if exchange.expected:
                tally.verified_bodies += 1
                whole = exchange.offsets is None
                tally.other_sizes += whole and exchange.received_bytes != exchange.size_bytes
