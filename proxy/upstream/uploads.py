"""Which uploads are taken in whole before the origin is asked, so that no worker waits for them.

Timing cannot tell a slow upload from a stream. A stated length can, and so can a media type that
is of no use until it has ended.
"""

import re

from proxy.http.messages import Head, Request
from proxy.settings import ProxySettings

CONTINUE = Head.of(100, b"Continue", ())

_DOCUMENT_TYPE = re.compile(
    rb"(?:multipart/(?:form-data|related)|image/[^;\s]+|text/(?:xml|html|csv)"
    rb"|application/(?:x-www-form-urlencoded|pdf|zip|x-git-[a-z-]+"
    rb"|json|xml|(?!grpc|connect|stream)[^;\s]+\+(?:json|xml)))\s*(?:;|\Z)",
    re.IGNORECASE,
)


def is_buffered(request: Request, settings: ProxySettings) -> bool:
    if settings.buffer_uploads == "never":
        return False
    # Only the origin can say whether it meets any other expectation.
    if b"expect" in request.headers and not expects_continue(request):
        return False
    if request.body_bytes is not None:
        return request.body_bytes <= settings.limits.buffer_size
    media_type = request.headers.get(b"content-type", b"")
    return settings.buffer_uploads == "always" or bool(_DOCUMENT_TYPE.match(media_type))


def expects_continue(request: Request) -> bool:
    """RFC 9110 §10.1.1."""
    return request.headers.get(b"expect", b"").lower() == b"100-continue"
