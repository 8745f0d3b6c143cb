"""Objects' names in a trace or a plan, and the targets that request them over HTTP."""

import string
from typing import Self
from urllib.parse import quote, urlsplit

_KEPT_AS_IS = string.punctuation.replace("#", "")


class SliceName(str):
    """The name of a slice, which also tells what it is a slice of."""

    whole: str
    whole_bytes: int
    offsets: range

    @classmethod
    def of(cls, whole: str, whole_bytes: int, offsets: range) -> Self:
        name = cls(f"{whole} bytes={offsets.start}-{offsets.stop - 1}")
        name.whole, name.whole_bytes, name.offsets = whole, whole_bytes, offsets
        return name


def request_target(name: str) -> str:
    """A path stands for itself, a URL for its path and query, and any other id for `/o/ID`."""
    if name.startswith(("http://", "https://")):
        try:
            url = urlsplit(name)
        except ValueError:
            pass
        else:
            name = (url.path or "/") + ("?" + url.query if url.query else "")
    if name.startswith("/"):
        return quote(name, safe=_KEPT_AS_IS, errors="surrogateescape")
    return "/o/" + quote(name, safe="", errors="surrogateescape")
