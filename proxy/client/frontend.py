"""What all of a server's connections share."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from ipaddress import IPv6Address, ip_address
from typing import Protocol

from proxy.client.write_batch import WriteBatch
from proxy.handling.fast_hit import FastHitPath
from proxy.handling.response_writer import ResponseWriter
from proxy.http.forwarding import keyed_fields
from proxy.http.messages import Peer
from proxy.net.body_pipe import BodyPipe
from proxy.net.buffers import Buffers
from proxy.net.open_files import files_needed, share_files
from proxy.settings import Address, ProxySettings
from proxy.telemetry.counters import Counters
from proxy.telemetry.recorder import Recorder

log = logging.getLogger("darecache.proxy")

Answer = Callable[[ResponseWriter, BodyPipe | None], Awaitable[None]]


class Connection(Protocol):
    def apply_settings(self) -> None: ...

    def tick(self, period_s: float) -> None: ...

    def begin_drain(self) -> None: ...

    def abort(self) -> asyncio.Task[None] | None: ...


class Frontend:
    def __init__(
        self,
        settings: ProxySettings,
        hits: FastHitPath,
        answer: Answer,
        recorder: Recorder,
        counters: Counters,
        buffers: Buffers,
    ) -> None:
        self.recorder = recorder
        self.counters = counters
        self.buffers = buffers
        self.connections: set[Connection] = set()
        self.batch = WriteBatch()
        self.draining = False
        self.reconfigure(settings, hits, answer)

    def reconfigure(self, settings: ProxySettings, hits: FastHitPath, answer: Answer) -> None:
        """Holds from each connection's next request. A lower limit closes no connection."""
        self.settings = settings
        self.name = settings.name.encode()
        self.hits = hits
        self.answer = answer
        self.files = share_files(settings.limits.connections)
        self.buffers.limits = settings.limits
        for connection in self.connections:
            connection.apply_settings()

    def warn_of_few_files(self) -> None:
        files, wanted = self.files, self.settings.limits.connections
        if files.clients < wanted:
            log.warning(
                "The limit of %d open files allows %d connections from clients, not the %d of "
                "limits.connections. Raise it to %d (ulimit -n, or LimitNOFILE under systemd)",
                files.limit,
                files.clients,
                wanted,
                files_needed(wanted),
            )

    def peer_of(self, transport: asyncio.BaseTransport) -> Peer:
        settings = self.settings
        # A connection that was reset as it was accepted has no names.
        remote = (transport.get_extra_info("peername") or ("0.0.0.0",))[0]
        local = Address(*(transport.get_extra_info("sockname") or settings.listen)[:2])
        trusted = False
        if settings.trusted_forwarders:
            address = ip_address(remote)
            if isinstance(address, IPv6Address):
                address = address.ipv4_mapped or address
            trusted = any(address in network for network in settings.trusted_forwarders)
        scheme, fields = b"https" if settings.tls else b"http", settings.trusted_fields
        return Peer(remote, trusted, scheme, str(local).encode(), keyed_fields(fields))
