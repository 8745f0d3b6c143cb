"""The HTTP cache's settings. Field names are the keys of the configuration file.

Durations are held in seconds and sizes in bytes; both may be written with a unit.
"""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import quote, urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_duration, parse_size
from flashemu.slicing import DEFAULT_SLICE_BYTES, parse_slice_size

MOST_VARIANTS = 64
NEVER_STORED_STATUSES = frozenset({206, 304, 401, 407, 412, 416, 428, 429, 431, 511})
"""These answer something in the request that the cache key does not hold (see also RFC 6585)."""
_HOST = r"[a-z0-9_]([a-z0-9_.-]*[a-z0-9_])?|\[[0-9a-f:.]+\]"
_PATH_PUNCTUATION = "/%!$&'()*+,;=:@"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(value: object) -> Address:
    """`HOST:PORT`, `[::1]:PORT`, or a bare port, which is on loopback."""
    match = re.fullmatch(rf"(?:(?P<host>{_HOST})?:)?(?P<port>[0-9]{{1,5}})", str(value).lower())
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{value!r} is not an address; write it like 127.0.0.1:8080")
    return Address((match["host"] or "127.0.0.1").strip("[]"), int(match["port"]))


def _upstream_url(text: str) -> str:
    try:
        url = urlsplit(text.strip())
        port = url.port
        host = (url.hostname or "").encode("idna").decode()
    except ValueError as error:
        raise InputError(f"{text!r} is not a URL: {error}") from None
    if url.username is not None:
        raise InputError("an upstream's URL cannot hold a user name or a password")
    host = f"[{host}]" if ":" in host else host.removesuffix(".")
    if url.scheme not in ("http", "https") or not re.fullmatch(_HOST, host) or port == 0:
        raise InputError(f"{text!r} is not an HTTP URL; write it like https://example.com")
    if url.query or url.fragment:
        raise InputError(f"{text!r} has a query or a fragment; an upstream takes only a base path")
    authority = host if port in (None, {"http": 80, "https": 443}[url.scheme]) else f"{host}:{port}"
    return f"{url.scheme}://{authority}{quote(url.path.rstrip('/'), safe=_PATH_PUNCTUATION)}"


def _host_pattern(text: str) -> str:
    pattern = text.lower().removesuffix(".")
    if not re.fullmatch(rf"\*|(\*\.)?({_HOST})", pattern):
        raise InputError(
            f"{text!r} is not a host; write it like example.com, *.example.com or *, with no port"
        )
    return pattern


def _prefix(text: str) -> str:
    if not text.startswith("/") or "?" in text:
        raise InputError(f"{text!r} is not a path prefix; write it like /images/")
    return quote(text, safe=_PATH_PUNCTUATION)


def _cache_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]{0,63}", text):
        raise InputError(f"{text!r} must be a letter, then at most 63 letters, digits and . _ -")
    return text


def _host_glob(text: str) -> str:
    glob = text.lower().removesuffix(".")
    if not re.fullmatch(r"(?!\.)([a-z0-9_.*?-]|\[!?[a-z0-9_.-]+\])+|\[[0-9a-f:.]+\]", glob):
        raise InputError(
            f"{text!r} is not a host; write it like example.com or *.example.com, in ASCII and "
            "with no scheme or port"
        )
    return glob


def _path_glob(text: str) -> str:
    if not text.startswith(("/", "*")):
        raise InputError(f"{text!r} is not a path; write it like /images/* or *.css")
    if re.search(r"\?.*=", text):
        raise InputError(f"{text!r} has a query, and a rule matches only the path")
    if re.search(r"[{|]|,\s*[/*]|\s[/*]", text):
        raise InputError(f"{text!r} names several paths; write a rule for each")
    if text != text.strip():
        raise InputError(f"{text!r} ends with a space; if that is meant, write %20")
    return _not_a_regular_expression(text)


def _not_a_regular_expression(glob: str) -> str:
    """Other caches take those. Read as a glob, one matches nothing, and a bypass would not hold."""
    if re.search(r"^\^|\$$|\\|\[\^|[/_-]\.[*+]|^\.\*", glob):
        raise InputError(
            f"{glob!r} looks like a regular expression; this is a glob, in which * alone is any "
            "text, [!a] is anything but a, and [.] is a dot"
        )
    return glob


def _name_glob(text: str) -> str:
    if not text or not text.isprintable() or re.search(r"[=&;,|\s]", text):
        raise InputError(f'{text!r} is not one name; write a list like ["utm_*", "gclid"]')
    return _not_a_regular_expression(text)


def _by_status(value: object) -> object:
    if not isinstance(value, dict):
        raise InputError('must be a table by status, like { 200 = "1h", 404 = "1m" }')
    for status in map(str, value):
        if not re.fullmatch(r"[2-5][0-9][0-9]", status):
            raise InputError(f"{status!r} is not a status from 200 to 599")
        if int(status) in NEVER_STORED_STATUSES:
            raise InputError(f"a response with status {status} is never stored")
    return value


def _codings(value: object) -> tuple[str, ...]:
    if isinstance(value, bool):
        return ("gzip",) if value else ()
    if isinstance(value, list | tuple) and all(
        isinstance(coding, str) and re.fullmatch(r"[A-Za-z0-9-]+", coding) for coding in value
    ):
        return tuple(dict.fromkeys(coding.lower() for coding in value))
    raise InputError('must be true, false, or a list of codings like ["br", "gzip"]')


def _trusted_field(text: str) -> str:
    name = text.strip().lower()
    if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", name):
        raise InputError(f"{text!r} is not a field's name; write it like X-Forwarded-Host")
    if name in ("host", "connection", "content-length", "transfer-encoding", "upgrade", "via"):
        raise InputError(f"{text} is not a forwarding field: this cache writes its own")
    return name


def _seconds(value: object) -> float:
    return parse_duration(str(value))


def _bytes(value: object) -> int:
    return parse_size(str(value))


def _network(value: object) -> IPv4Network | IPv6Network:
    return ip_network(str(value), strict=False)


ListenAddress = Annotated[Address, PlainValidator(parse_address), PlainSerializer(str)]
Seconds = Annotated[float, BeforeValidator(_seconds)]
Timeout = Annotated[Seconds, Field(gt=0)]
Size = Annotated[int, BeforeValidator(_bytes)]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(_network), PlainSerializer(str)]
NameGlobs = tuple[Annotated[str, AfterValidator(_name_glob)], ...]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Upstream(Section):
    """An origin or a parent cache. A bare URL stands for one with the defaults."""

    url: Annotated[str, AfterValidator(_upstream_url)]
    cost: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    """The cheapest is tried first. The policy sees a fetch's time multiplied by this."""
    ca_file: Path | None = None
    """Certificates to trust in place of the system's."""
    max_connections: int | None = Field(default=None, ge=1)
    """In place of `limits.upstream_connections`."""

    @model_validator(mode="before")
    @classmethod
    def _from_url(cls, value: object) -> object:
        return {"url": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _certificates_need_tls(self) -> Self:
        if self.ca_file and not self.url.startswith("https:"):
            raise InputError(f"ca_file cannot apply to {self.url}, which is not an https URL")
        return self


class Route(Section):
    host: Annotated[str, AfterValidator(_host_pattern)] = "*"
    prefix: Annotated[str, AfterValidator(_prefix)] = "/"
    upstreams: tuple[Upstream, ...] = Field(min_length=1)
    preserve_host: bool = False
    """Send the client's Host in place of the upstream's own, as a parent cache needs."""
    rewrite_redirects: bool = True
    """Point a Location that names the upstream back at this cache."""


class Rule(Section):
    """A key that is None leaves in force what an earlier rule said."""

    host: Annotated[str, AfterValidator(_host_glob)] = "*"
    path: Annotated[str, AfterValidator(_path_glob)] = "*"
    name: Annotated[str, AfterValidator(_cache_name)] | None = None
    """What Cache-Status calls the rule, in place of its number."""
    ignore_query: NameGlobs | None = None
    strip_cookies: NameGlobs | None = None
    bypass_cookies: NameGlobs | None = None
    bypass: bool | None = None
    lifetime: Annotated[dict[int, Seconds], BeforeValidator(_by_status)] | None = None
    stale_if_error: Seconds | None = None
    normalize_encoding: Annotated[bool | tuple[str, ...], PlainValidator(_codings)] | None = None
    """Held as the codings that the origin may be offered."""


class Tls(Section):
    cert_file: Path
    key_file: Path | None = None
    """None when the key is in `cert_file`."""


class Limits(Section):
    request_header_size: Annotated[Size, Field(ge=1024, le=2**20)] = 32 * 1024
    response_header_size: Annotated[Size, Field(ge=1024, le=2**20)] = 64 * 1024
    object_size: Annotated[Size, Field(gt=0)] | None = None
    """A larger body streams through unstored. None is no limit in slices, and 32 MiB whole."""
    fetch_memory: Annotated[Size, Field(gt=0)] = 256 * 2**20
    """For all the bodies on their way to flash. Past it, responses stream through."""
    variants: int = Field(default=16, ge=1, le=MOST_VARIANTS)
    connections: int = Field(default=10_000, ge=1)
    buffer_memory: Annotated[Size, Field(ge=2**20)] = 256 * 2**20
    """For all that waits for slow clients, or comes from them."""
    buffer_size: Size = 32 * 2**20
    """How much of one upload or unstored response is taken in ahead of its slower side."""
    upstream_connections: int = Field(default=0, ge=0)
    """To each upstream. At 0, only the limit on open files caps them."""
    upstream_queue: int = Field(default=1000, ge=0)
    """Requests that may wait for one of an upstream's connections."""


class Timeouts(Section):
    connect: Timeout = 5.0
    upstream: Timeout = 30.0
    """The longest silence from an upstream, before its response or within it."""
    upstream_queue: Timeout = 10.0
    upstream_max_age: Seconds = 300.0
    """A connection to an upstream takes no new request once it is this old."""
    dns_refresh: Timeout = 10.0
    request_header: Timeout = 10.0
    idle: Timeout = 60.0
    """The longest that a client may neither send nor read."""
    tunnel: Timeout = 3600.0
    """The longest silence on a WebSocket."""
    drain: Seconds = 20.0


class ProxySettings(Section):
    listen: ListenAddress = Address("127.0.0.1", 8080)
    routes: tuple[Route, ...] = Field(min_length=1)
    rules: tuple[Rule, ...] = ()
    tls: Tls | None = None
    name: Annotated[str, AfterValidator(_cache_name)] = "darecache"
    """What this cache calls itself in Cache-Status and Via."""
    default_lifetime: Seconds = 0.0
    """Freshness of a response that states none. At 0, only Last-Modified gives it any."""
    stale_if_error: Seconds | None = None
    """How long past its freshness a response may stand in for a failing origin, if it is silent.

    None allows a minute, and only while no upstream answers at all.
    """
    store_set_cookie: bool = False
    """Store responses that set a cookie. The cookie itself goes only to the client it was for."""
    guess_lifetime_with_cookie: bool = False
    """Let `default_lifetime` and Last-Modified give freshness although the request had a cookie."""
    ignore_origin_clock: bool = False
    """Take a response's age from Age alone, and not from how long ago its Date was."""
    ignore_client_refresh: bool = False
    """Do not let a request's no-cache, max-age or min-fresh send a fresh hit to the origin."""
    buffer_uploads: Literal["auto", "always", "never"] = "auto"
    """Whether to take in an upload before forwarding it. `auto` spares what may be a stream."""
    trusted_forwarders: tuple[Network, ...] = ()
    """Peers whose X-Forwarded-For, X-Forwarded-Proto and X-Real-IP are believed."""
    trusted_fields: tuple[Annotated[str, AfterValidator(_trusted_field)], ...] = ()
    """Further fields that those peers alone may pass on. Stored responses vary on them."""
    slice_size: Annotated[int, BeforeValidator(parse_slice_size)] = DEFAULT_SLICE_BYTES
    """Large objects are fetched and stored in slices of this size. 0 keeps every object whole."""
    limits: Limits = Limits()
    timeouts: Timeouts = Timeouts()

    @model_validator(mode="after")
    def _routes_differ(self) -> Self:
        seen = set()
        for route in self.routes:
            if (route.host, route.prefix) in seen:
                raise InputError(f"two routes have host {route.host} and prefix {route.prefix}")
            seen.add((route.host, route.prefix))
        return self
