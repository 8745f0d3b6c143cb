"""Requests and response heads. Everything is bytes, so what is relayed is what was received."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

Field = tuple[bytes, bytes]
Fields = Sequence[Field]
Headers = dict[bytes, bytes]
"""Values by lower-case name, with repeated fields joined (RFC 9110 §5.3). For reading only."""


class RefusalError(Exception):
    """A request that this cache will not take, with the status and the sentence to answer."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def headers_by_name(fields: Fields) -> Headers:
    headers: Headers = {}
    for name, value in fields:
        name = name.lower()
        headers[name] = headers[name] + b", " + value if name in headers else value
    return headers


def without(fields: Fields, names: Collection[bytes]) -> list[Field]:
    return [field for field in fields if field[0].lower() not in names]


def tokens(value: bytes) -> list[bytes]:
    """The members of a list of case-insensitive tokens."""
    return [token for member in value.lower().split(b",") if (token := member.strip())]


def field_lines(fields: Fields) -> bytes:
    return b"\r\n".join([*map(b": ".join, fields), b""])


@dataclass(frozen=True, slots=True)
class Peer:
    """The other end of a client's connection."""

    address: str
    trusted: bool
    scheme: bytes
    local_authority: bytes
    """What it connected to, which stands in for a missing Host."""
    trusted_fields: frozenset[bytes] = frozenset()
    """What it may pass on if it is trusted. Every stored response varies on these."""


@dataclass(slots=True)
class Request:
    method: str
    site: bytes
    """`scheme://host[:port]`, in lower case and without a default port."""
    target: bytes
    fields: Fields
    headers: Headers
    peer: Peer
    is_http11: bool = True
    keep_alive: bool = False
    body_bytes: int | None = 0
    """None for a chunked body."""
    wants_websocket: bool = False
    received_target: bytes | None = None
    """What the client sent, if a rule has taken something out of `target`."""

    @property
    def url(self) -> bytes:
        return self.site + self.target

    @property
    def authority(self) -> bytes:
        return self.site.partition(b"://")[2]


@dataclass(slots=True)
class Head:
    """A response without its body."""

    status: int
    reason: bytes
    fields: Fields
    headers: Headers

    @classmethod
    def of(cls, status: int, reason: bytes, fields: Fields) -> "Head":
        return cls(status, reason, fields, headers_by_name(fields))

    def without(self, names: Collection[bytes]) -> "Head":
        return Head.of(self.status, self.reason, without(self.fields, names))

    def render(self, length: int | None, omit: Collection[bytes] = ()) -> bytes:
        """The head up to where this cache's own member of Cache-Status goes."""
        fields, earlier = self.fields, self.headers.get(b"cache-status")
        if earlier is not None or not self.headers.keys().isdisjoint(omit):
            fields = without(fields, {b"cache-status", *omit})
        return b"HTTP/1.1 %d %b\r\n%b%bCache-Status: %b" % (
            self.status,
            self.reason,
            field_lines(fields),
            b"" if length is None or self.status == 204 else b"Content-Length: %d\r\n" % length,
            earlier + b", " if earlier else b"",
        )

    @classmethod
    def parse(cls, rendered: bytes) -> "Head":
        """Undo `render`."""
        status_line, *lines = rendered.removesuffix(b", ").split(b"\r\n")
        _, status, reason = status_line.split(b" ", 2)
        fields = [
            (name, value)
            for name, _, value in (line.partition(b": ") for line in lines)
            if name != b"Content-Length" and (value or name != b"Cache-Status")
        ]
        return cls.of(int(status), reason, fields)


def has_body(method: str, status: int) -> bool:
    """RFC 9112 §6.3."""
    return method != "HEAD" and status not in (204, 304)
