"""Which of a URL's responses a request selects (RFC 9111 §4.1)."""

from functools import lru_cache
from hashlib import blake2b

from proxy.http.forwarding import is_withheld
from proxy.http.messages import Headers, Request, tokens

DIGEST_BYTES = 16
_UNORDERED_LISTS = frozenset({b"accept-encoding", b"accept-language", b"accept-charset"})
_LONGEST_REMEMBERED_BYTES = 128
_OPAQUE = frozenset({b"cookie", b"authorization"})


def vary_names(request: Request, headers: Headers) -> bytes:
    """A response's Vary in one spelling; empty if it varies on nothing.

    An origin builds links from forwarding fields without naming them in Vary. Were they not added
    here, one request's values would be served to everybody.
    """
    names = request.peer.trusted_fields
    if b"vary" in headers:
        names = names.union(tokens(headers[b"vary"]))
    return b",".join(sorted(names))


def variant_of(request: Request, names: bytes) -> bytes:
    """`names`, then a digest of their values, so that nobody's cookie is written to flash."""
    if not names:
        return b""
    if names in _UNORDERED_LISTS and names not in request.peer.trusted_fields:
        value = request.headers.get(names)
        if value is not None and len(value) <= _LONGEST_REMEMBERED_BYTES:
            return _variant_of_list(names, value)
    return _variant(names, [_selecting_value(request, name) for name in names.split(b",")])


@lru_cache(maxsize=512)
def _variant_of_list(name: bytes, value: bytes) -> bytes:
    """Most Vary fields name one such list, and browsers spell it in few ways."""
    return _variant(name, [_in_order(value)])


def _variant(names: bytes, values: list[bytes]) -> bytes:
    return names + blake2b(b"\n".join(values), digest_size=DIGEST_BYTES).digest()


def names_of(variant: bytes) -> bytes:
    return variant[:-DIGEST_BYTES]


def selects(request: Request, variant: bytes) -> bool:
    return not variant or variant == variant_of(request, names_of(variant))


def _in_order(value: bytes) -> bytes:
    return b",".join(sorted(value.lower().translate(None, b" \t").split(b",")))


def _selecting_value(request: Request, name: bytes) -> bytes:
    value = request.headers.get(name)
    if value is not None and is_withheld(name, request.peer):
        value = None
    if name == b"x-forwarded-for":
        # The origin saw what this cache added to the field.
        return b"%b,%b" % (value or b"", request.peer.address.encode())
    if value is None:
        return b"\r"
    if name in _UNORDERED_LISTS:
        return _in_order(value)
    if name in _OPAQUE or b'"' in value:
        return value
    # Any hop may join a field's lines, with or without a space (RFC 9110 §5.3).
    return b",".join([member.strip() for member in value.split(b",")])
