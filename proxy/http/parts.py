"""Parts of a response that come from an origin, and when they belong together (RFC 9111 §3.4)."""

import re
from enum import Enum, auto
from typing import NamedTuple

from proxy.http.messages import Field, Head, Headers, without
from proxy.http.ranges import DESCRIBE_THE_EXTENT, RANGE_FIELDS, requested_ranges, strong_date_s
from proxy.http.validation import CLIENT_VALIDATORS

WHOLE_AND_UNCONDITIONAL = CLIENT_VALIDATORS | RANGE_FIELDS
"""The fields to leave out of a request that is to bring the whole body."""
_FIRST_SPEC = re.compile(rb"bytes=[ \t,]*(\d{0,18})-", re.IGNORECASE)
_CONTENT_RANGE = re.compile(rb"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)


class RangeSupport(Enum):
    """What an origin did with the latest request for a range."""

    HONOURED = auto()
    IGNORED = auto()
    """It sent the whole. It is asked again, since a cache upstream may do so only on a miss."""
    MISDESCRIBED = auto()
    """It sent a 206 that cannot be believed, and is asked only for the whole from then on."""


class Part(NamedTuple):
    """Which bytes of an object a response carries."""

    offsets: range
    size_bytes: int

    @classmethod
    def whole(cls, size_bytes: int) -> "Part":
        return cls(range(size_bytes), size_bytes)

    @property
    def is_whole(self) -> bool:
        return len(self.offsets) == self.size_bytes


class Version(NamedTuple):
    """Parts may be joined only if all of this is the same."""

    validator: bytes
    coding: bytes
    """Some origins give a compressed body the same tag as the plain one."""
    size_bytes: int


def version_of(head: Head, size_bytes: int) -> Version | None:
    """None without a strong validator (RFC 9110 §8.8.1, §8.8.2.2)."""
    headers = head.headers
    validator = headers.get(b"etag")
    if validator is None:
        if strong_date_s(head) is None:
            return None
        validator = headers[b"last-modified"]
    elif not validator or validator[:2].upper() == b"W/":
        return None
    return Version(validator, headers.get(b"content-encoding", b"").lower(), size_bytes)


def first_offset(request_headers: Headers) -> int | None:
    """Where a request's first range begins. A suffix counts as 0, since it needs the size."""
    match = _FIRST_SPEC.match(request_headers.get(b"range", b""))
    return int(match[1] or b"0") if match else None


def range_field(offsets: range) -> Field:
    return b"Range", b"bytes=%d-%d" % (offsets.start, offsets.stop - 1)


def part_of(head: Head, length: int | None, start: int | None = None) -> Part | None:
    """What a 206 carries, unless that is unsaid, impossible, or not from where it was asked."""
    match = _CONTENT_RANGE.fullmatch(head.headers.get(b"content-range", b""))
    if not match:
        return None
    first, last, size_bytes = map(int, match.groups())
    is_possible = first <= last < size_bytes and length in (None, last + 1 - first)
    if not is_possible or start not in (None, first):
        return None
    return Part(range(first, last + 1), size_bytes)


def span_within(part: Part, request_headers: Headers, whole: Head) -> range | None:
    """The one range that a request asks for, if the part holds all of it."""
    spans = requested_ranges(request_headers, whole, part.size_bytes)
    if spans and len(spans) == 1 and spans[0][0] in part.offsets and spans[0][-1] in part.offsets:
        return spans[0]
    return None


def head_of_whole(head: Head) -> Head:
    """The 200 that a 206 is a part of."""
    return Head.of(200, b"OK", without(head.fields, DESCRIBE_THE_EXTENT))
