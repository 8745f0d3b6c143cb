"""Where the transports of asyncio and uvloop need help from the socket beneath them."""

import asyncio
import socket
import struct
import sys
from contextlib import suppress
from typing import cast

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_LAST_READ_BYTES = 256 * 1024
_BYTES_ACKED = struct.Struct("120xQ")
"""`tcpi_bytes_acked` in Linux's `struct tcp_info`."""


def _socket_of(transport: asyncio.BaseTransport) -> socket.socket:
    """Raises OSError if it has been closed. Under uvloop, only its duplicate allows I/O."""
    plain = transport.get_extra_info("socket")
    if plain is None or plain.fileno() < 0:
        raise ConnectionError
    return cast(socket.socket, plain)


def reset_on_close(transport: asyncio.BaseTransport) -> None:
    with suppress(OSError):
        _socket_of(transport).setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)


def was_reset(transport: asyncio.BaseTransport) -> bool:
    """A transport that has read to the end no longer watches its socket."""
    try:
        return bool(_socket_of(transport).getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))
    except OSError:
        return True


def acknowledged_bytes(transport: asyncio.BaseTransport) -> int:
    """How much the peer has taken in all; 0 where the system does not say.

    A transport's own buffer can stand still for minutes while a slow peer empties the kernel's.
    """
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            plain = _socket_of(transport)
            info = plain.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_ACKED.size)
            return int(_BYTES_ACKED.unpack(info)[0])
    return 0


def limit_unsent(where: asyncio.BaseTransport | socket.socket, size_bytes: int) -> None:
    """Keep the kernel from queuing megabytes for a peer that does not read. What is in flight is
    not limited, so a fast and distant peer loses nothing."""
    if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
        with suppress(OSError):
            plain = where if isinstance(where, socket.socket) else _socket_of(where)
            plain.setsockopt(socket.IPPROTO_TCP, option, size_bytes)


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
