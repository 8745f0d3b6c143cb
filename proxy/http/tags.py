"""The tags by which a response can be purged: Surrogate-Key, Cache-Tag and Cache-Groups.

The three fields share one set of names, which are compared byte for byte.
"""

import re

import http_sf

from proxy.http.messages import Head, Headers, Request, headers_by_name
from proxy.http.urls import SAFE_METHODS

MOST_TAGS = 1024
LONGEST_TAG_BYTES = 1024
Tags = frozenset[bytes]

_NONE: Tags = frozenset()
_FIELDS = (b"surrogate-key", b"cache-tag", b"cache-groups")
_LINES = re.compile(rb"\r\n((?i:%b)): ([^\r]*)" % b"|".join(_FIELDS))


def tags_of(headers: Headers) -> Tags:
    if headers.keys().isdisjoint(_FIELDS):
        return _NONE
    keys, listed, groups = (headers.get(name, b"") for name in _FIELDS)
    # Repeated lines have been joined with commas.
    tags = {key.rstrip(b",") for key in keys.split()}
    tags.update(tag.strip() for tag in listed.split(b","))
    return frozenset(tags - {b""}) | _groups(groups)


def tags_in(rendered_head: bytes) -> Tags:
    lines = _LINES.findall(rendered_head)
    return tags_of(headers_by_name(lines)) if lines else _NONE


def are_within_limits(headers: Headers) -> bool:
    if headers.keys().isdisjoint(_FIELDS):
        return True
    tags = tags_of(headers)
    return len(tags) <= MOST_TAGS and max(map(len, tags), default=0) <= LONGEST_TAG_BYTES


def invalidated_groups(request: Request, head: Head) -> Tags:
    """RFC 9875 §3."""
    if request.method in SAFE_METHODS:
        return _NONE
    return _groups(head.headers.get(b"cache-group-invalidation", b""))


def _groups(value: bytes) -> Tags:
    """A list of strings (RFC 9875 §2). One whose quotes were forgotten is meant as a group too."""
    if not value:
        return _NONE
    try:
        members = http_sf.parse(value, tltype="list")
    except http_sf.StructuredFieldError:
        return _NONE
    assert isinstance(members, list)
    items = (member[0] if isinstance(member, tuple) else member for member in members)
    return frozenset(str(item).encode() for item in items if isinstance(item, str | http_sf.Token))
