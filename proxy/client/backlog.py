"""What one client has yet to take: its charge on the budget for buffers, and its progress."""

import asyncio

from proxy.net.buffers import SMALL_PIECE_BYTES, Buffers, KeptBody, SlowClient
from proxy.net.transports import acknowledged_bytes, limit_unsent

_LARGEST_TLS_PIECE_BYTES = 32 * 1024
"""The TLS layer's buffer never shrinks from the largest piece that it has held."""
_BENEATH_TLS_BYTES = 64 * 1024 + _LARGEST_TLS_PIECE_BYTES
"""What the transport under the TLS layer takes in before it pauses that, and does not report."""


class Backlog:
    """A body's pipe is charged by itself, and is no part of this."""

    __slots__ = (
        "_acknowledged_bytes",
        "_buffers",
        "_is_frugal",
        "_is_tls",
        "_kept",
        "_transport",
        "charged_bytes",
        "unsent_bytes",
    )

    def __init__(self, transport: asyncio.Transport, buffers: Buffers, is_tls: bool) -> None:
        self._transport = transport
        self._buffers = buffers
        self._is_tls = is_tls
        self._is_frugal = False
        self._kept: KeptBody | None = None
        self.charged_bytes = self.unsent_bytes = self._acknowledged_bytes = 0

    def piece_bytes(self) -> int:
        size_bytes = self._buffers.piece_bytes
        if size_bytes == SMALL_PIECE_BYTES and not self._is_frugal:
            self._is_frugal = True
            limit_unsent(self._transport, 2 * SMALL_PIECE_BYTES)
        return min(size_bytes, _LARGEST_TLS_PIECE_BYTES) if self._is_tls else size_bytes

    def bytes_in_transport(self, last_piece_bytes: int) -> int:
        """While writing is paused. A piece stays in memory whole until its last byte has gone."""
        size_bytes = max(self._transport.get_write_buffer_size(), last_piece_bytes)
        return size_bytes + _BENEATH_TLS_BYTES if self._is_tls else size_bytes

    def set_charge(self, client: SlowClient, size_bytes: int) -> None:
        more_bytes, self.charged_bytes = size_bytes - self.charged_bytes, size_bytes
        if more_bytes > 0:
            # Out of the line meanwhile, so that it is not dropped in the midst of its own write.
            self._buffers.forget(client)
            self._buffers.charge(more_bytes)
            self._buffers.note_progress(client)
        elif more_bytes:
            self._buffers.release(-more_bytes)

    def keep(self, body: object, size_bytes: int) -> None:
        self.let_go()
        kept = self._kept = KeptBody(id(body), size_bytes)
        self._buffers.pin(kept)

    def let_go(self) -> None:
        if (kept := self._kept) is not None:
            self._kept = None
            self._buffers.unpin(kept)

    def has_moved(self, asks_kernel: bool) -> bool:
        """Whether the client has taken any bytes since the last call."""
        before = self.unsent_bytes, self._acknowledged_bytes
        self.unsent_bytes = self._transport.get_write_buffer_size()
        if asks_kernel:
            self._acknowledged_bytes = acknowledged_bytes(self._transport)
        return (self.unsent_bytes, self._acknowledged_bytes) != before
