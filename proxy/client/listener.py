"""The socket on which clients connect, and its certificate."""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import NoReturn

from flashemu.parsing.errors import InputError, cause_of
from proxy.client.connection import ClientConnection
from proxy.client.frontend import Frontend
from proxy.net.buffers import LARGE_PIECE_BYTES
from proxy.net.open_files import MOST_LINGERING_REFUSALS
from proxy.net.transports import limit_unsent
from proxy.settings import Address, Tls

BACKLOG = 4096
_ACCEPT_AGAIN_AFTER_S = 0.1
_NEVER_S = 365 * 86_400.0


class Listener:
    """`tls` may be replaced, and then holds for each later handshake."""

    def __init__(self, frontend: Frontend, tls: ssl.SSLContext | None) -> None:
        self._frontend = frontend
        self.tls = tls
        self._server: asyncio.Server | None = None
        self._accepting: asyncio.Task[None] | None = None
        self._handshakes: set[asyncio.Task[None]] = set()

    async def start(self, bound: socket.socket) -> None:
        # Accepted sockets inherit these; not every event loop sets the first on them.
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        limit_unsent(bound, LARGE_PIECE_BYTES)
        if self.tls is None:
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(self._connection, sock=bound, backlog=BACKLOG)
        else:
            bound.setblocking(False)
            self._accepting = asyncio.create_task(self._accept_for_tls(bound))
            self._accepting.add_done_callback(lambda _: bound.close())

    async def close(self) -> None:
        if self._server is not None:
            self._server.close()
        if self._accepting is not None:
            tasks = [self._accepting, *self._handshakes]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _connection(self) -> ClientConnection:
        return ClientConnection(self._frontend)

    async def _accept_for_tls(self, bound: socket.socket) -> None:
        """The loop's own server hides a connection until its handshake is done, file and all."""
        loop, frontend = asyncio.get_running_loop(), self._frontend
        while True:
            try:
                plain, _ = await loop.sock_accept(bound)
            except OSError:
                await asyncio.sleep(_ACCEPT_AGAIN_AFTER_S)
                continue
            held = len(frontend.connections) + len(self._handshakes)
            if held >= frontend.files.clients + MOST_LINGERING_REFUSALS:
                plain.close()
                await asyncio.sleep(0)
                continue
            task = asyncio.create_task(self._shake_hands(plain))
            self._handshakes.add(task)
            task.add_done_callback(self._handshakes.discard)

    async def _shake_hands(self, plain: socket.socket) -> None:
        with suppress(OSError):
            await asyncio.get_running_loop().connect_accepted_socket(
                self._connection,
                plain,
                ssl=self.tls,
                ssl_handshake_timeout=self._frontend.settings.timeouts.request_header,
                # It would cut off a client that is still reading. The idle timeout knows better.
                ssl_shutdown_timeout=_NEVER_S,
            )


def tls_context(tls: Tls) -> ssl.SSLContext:
    def refuse_password() -> NoReturn:
        raise InputError(f"the TLS key in {tls.key_file or tls.cert_file} is encrypted")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file, refuse_password)
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "not a PEM certificate and its key" if is_content else error.strerror
        files = " and ".join(str(path) for path in (tls.cert_file, tls.key_file) if path)
        raise InputError(f"cannot use {files} for TLS: {cause}") from None
    return context


def listening_socket(address: Address) -> socket.socket:
    """Raises InputError if the address is taken, or is not this machine's."""
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family, backlog=BACKLOG)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {cause_of(error)}") from None
