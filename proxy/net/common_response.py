"""Recognises the head that nearly every origin sends, as `common_request` does a request.

That is a final HTTP/1.1 response in its plainest spelling, with no field repeated. Anything else
goes, unread, to the full parser. Its framing is left to the caller in either case.
"""

import re

from proxy.http.messages import Head
from proxy.net.common_request import PLAIN_FIELDS, find_fields

_match_head = re.compile(rb"HTTP/1\.1 ([2-5]\d\d) ([!-~][ -~]*+)(?<! )\r\n" + PLAIN_FIELDS).match


def recognise_response(data: bytes, limit_bytes: int) -> tuple[Head, bytes] | None:
    """The head, and the bytes after it."""
    head = _match_head(data, 0, limit_bytes)
    if head is None:
        return None
    end = head.end()
    fields = find_fields(data, 0, end)
    headers = {}
    for name, value in fields:
        headers[name.lower()] = value
    if len(headers) != len(fields) or b"upgrade" in headers or b"sec-websocket-key1" in headers:
        return None
    return Head(int(head[1]), head[2], fields, headers), data[end:]
