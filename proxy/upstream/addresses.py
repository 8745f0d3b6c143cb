"""An upstream's addresses: looked up once for all who need them, and kept up to date."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic

from aiohappyeyeballs import AddrInfoType

log = logging.getLogger("darecache.proxy")

LookUp = Callable[[str, int], Sequence[AddrInfoType]]
"""May block. Raises OSError."""

_RETRY_AFTER_S = 1.0


def system_look_up(host: str, port: int) -> Sequence[AddrInfoType]:
    return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)


def _literal(host: str, port: int) -> Sequence[AddrInfoType]:
    with suppress(OSError, UnicodeError):
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    return ()


class Addresses:
    """Only the first request waits for the resolver. A failed look-up leaves the last good answer.

    The system's resolver knows the hosts file and the search list, but tells no TTL, so the name is
    looked up again at an interval. Each look-up has a thread of its own: in a pool, a silent name
    would keep others waiting.
    """

    def __init__(self, host: str, port: int, look_up: LookUp) -> None:
        self._host, self._port, self._look_up = host, port, look_up
        self.known = _literal(host, port)
        self._is_literal = bool(self.known)
        self._under_way: asyncio.Event | None = None
        self._began_s: float | None = None
        self._failure: OSError | None = None

    def includes(self, address: str) -> bool:
        return self._is_literal or any(info[4][0] == address for info in self.known)

    def refresh(self, older_than_s: float) -> None:
        """Look a name that is in use up again, in the background."""
        began_s = self._began_s
        if began_s is not None and not self._under_way and monotonic() - began_s >= older_than_s:
            self._begin()

    async def get(self, patience_s: float) -> Sequence[AddrInfoType]:
        """Raises OSError if the name has never had an address."""
        if self.known:
            return self.known
        if self._began_s is None:
            self._begin()
        self.refresh(_RETRY_AFTER_S)
        await self._wait(patience_s)
        if not self.known:
            raise OSError(str(self._failure or "the resolver does not answer"))
        return self.known

    async def have_moved(self, tried: Sequence[AddrInfoType]) -> bool:
        """After a failure to connect: whether the name now has an address that was not tried."""
        if not self._is_literal:
            self.refresh(_RETRY_AFTER_S)
            await self._wait(_RETRY_AFTER_S)
        return any(info not in tried for info in self.known)

    async def _wait(self, patience_s: float) -> None:
        """Patience counts from the look-up's start, so nobody joins one that is already overdue."""
        if self._under_way is not None and self._began_s is not None:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._began_s + patience_s - monotonic()):
                    await self._under_way.wait()

    def _begin(self) -> None:
        loop, done = asyncio.get_running_loop(), asyncio.Event()

        def run() -> None:
            answer: Sequence[AddrInfoType] | OSError
            try:
                answer = self._look_up(self._host, self._port) or OSError("it has no address")
            except (OSError, UnicodeError) as error:
                answer = OSError(str(error))
            # The loop may have closed meanwhile.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(self._finish, answer, done)

        self._under_way, self._began_s = done, monotonic()
        try:
            threading.Thread(target=run, name=f"look up {self._host}", daemon=True).start()
        except RuntimeError as error:
            self._finish(OSError(str(error)), done)

    def _finish(self, answer: Sequence[AddrInfoType] | OSError, done: asyncio.Event) -> None:
        if isinstance(answer, OSError):
            if self.known and self._failure is None:
                log.warning("Cannot look up %s (%s); keeping its last address", self._host, answer)
            self._failure = answer
        else:
            self.known, self._failure = answer, None
        self._under_way = None
        done.set()
