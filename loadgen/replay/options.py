"""Where a replay sends its requests, and how fast."""

import math
import re
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

from flashemu.parsing.errors import InputError
from policies.names import request_target

AUTHORITY = re.compile(r"[A-Za-z0-9._~\[\]:-]+")


class Server(NamedTuple):
    tls: bool
    host: str
    port: int
    authority: str
    base_path: str

    @classmethod
    def at(cls, url: str) -> "Server":
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError as error:
            raise InputError(f"{url!r} is not a URL: {error}") from None
        if (
            parts.scheme not in ("http", "https")
            or not parts.hostname
            or not AUTHORITY.fullmatch(parts.netloc)
            or parts.query
        ):
            raise InputError(f"{url!r} is not a URL of the form http[s]://HOST[:PORT][/PATH]")
        tls = parts.scheme == "https"
        port = port if port is not None else 443 if tls else 80
        base_path = request_target(parts.path or "/").rstrip("/")
        return cls(tls, parts.hostname, port, parts.netloc, base_path)


@dataclass(frozen=True)
class ReplayOptions:
    url: str
    _: KW_ONLY
    speed: float = 1.0
    steady: bool = False
    """Space requests evenly, at the workload's mean rate."""
    duration_s: float = math.inf
    loop: bool = False
    connections: int = 256
    timeout_s: float = 30.0
    """How long a request may go without a byte arriving."""
    host: str | None = None
    """The Host header; by default the trace's own, or else the URL's."""

    def __post_init__(self) -> None:
        Server.at(self.url)
        for flag, value in (
            ("--speed", self.speed),
            ("--connections", self.connections),
            ("--timeout", self.timeout_s),
        ):
            if not 0 < value < math.inf:
                raise InputError(f"{flag} must be a finite number above 0, not {value}")
        if not self.duration_s > 0:
            raise InputError("--duration must be above 0")
        if self.host is not None and not AUTHORITY.fullmatch(self.host):
            raise InputError(f"--host {self.host!r} is not a host name")
