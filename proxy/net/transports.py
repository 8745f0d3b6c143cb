"""Where the transports of asyncio and uvloop need help to end a connection rightly."""

import asyncio
import socket
import struct
from contextlib import suppress
from typing import cast

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_LAST_READ_BYTES = 256 * 1024


def _socket_of(transport: asyncio.BaseTransport) -> socket.socket:
    """Raises OSError if it has been closed. Under uvloop, only its duplicate allows I/O."""
    plain = transport.get_extra_info("socket")
    if plain is None or plain.fileno() < 0:
        raise ConnectionError
    return cast(socket.socket, plain)


def reset_on_close(transport: asyncio.BaseTransport) -> None:
    with suppress(OSError):
        _socket_of(transport).setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)


def read_after_error(transport: asyncio.BaseTransport) -> bytes:
    """What a peer without TLS had sent before a write to it failed. For `connection_lost`."""
    with suppress(OSError), _socket_of(transport).dup() as plain:
        return plain.recv(_LAST_READ_BYTES)
    return b""


def keep_bytes_while_paused(transport: asyncio.BaseTransport) -> None:
    """A paused TLS transport reads on, and drops what it has not decrypted if the peer closes."""
    if set_limits := getattr(transport, "set_read_buffer_limits", None):
        set_limits(high=1, low=0)


def skip_close_notify(transport: asyncio.BaseTransport) -> None:
    """A closing TLS transport waits for a close_notify, which an idle peer never sends.

    Unlike `abort`, this lets the bytes that are already encrypted go out.
    """
    with suppress(OSError), _socket_of(transport).dup() as plain:
        plain.shutdown(socket.SHUT_RD)
