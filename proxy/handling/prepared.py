"""The heads of a stored response's 304 and 206, worked out once and kept with its entry."""

from proxy.http.messages import Head
from proxy.http.ranges import one_range_template
from proxy.http.validation import not_modified
from proxy.store.entry import Entry

_VALIDATORS = (b"etag", b"last-modified", b"date")


class Prepared:
    """It keeps no parsed fields but the validators: the rest would outweigh a small body."""

    __slots__ = ("_rendered", "_size_bytes", "head", "not_modified", "one_range")

    def __init__(self, entry: Entry) -> None:
        head = entry.head()
        validators = {name: head.headers[name] for name in _VALIDATORS if name in head.headers}
        self.head = Head(head.status, b"", (), validators)
        """Enough to evaluate a request's conditions."""
        self._rendered, self._size_bytes = entry.rendered_head, entry.size_bytes
        self.not_modified = self.one_range = b""
        """Each is empty until it has been rendered."""

    def render_304(self) -> bytes:
        self.not_modified = not_modified(Head.parse(self._rendered)).render(None)
        return self.not_modified

    def render_206(self) -> bytes:
        self.one_range = one_range_template(Head.parse(self._rendered), self._size_bytes)
        return self.one_range
