"""The heads of a stored response's 304 and 206, worked out once and kept with its entry."""

from proxy.http.messages import Head
from proxy.http.ranges import one_range_template
from proxy.http.validation import not_modified
from proxy.store.entry import Entry

_VALIDATORS = (b"etag", b"last-modified", b"date")


class Prepared:
    """It keeps no parsed fields but the validators: the rest would outweigh a small body."""

    __slots__ = ("_not_modified", "_one_range", "_rendered", "_size_bytes", "head")

    def __init__(self, entry: Entry) -> None:
        head = entry.head()
        validators = {name: head.headers[name] for name in _VALIDATORS if name in head.headers}
        self.head = Head(head.status, b"", (), validators)
        """Enough to evaluate a request's conditions."""
        self._rendered, self._size_bytes = entry.rendered_head, entry.size_bytes
        self._not_modified = self._one_range = b""

    @property
    def not_modified(self) -> bytes:
        if not self._not_modified:
            self._not_modified = not_modified(Head.parse(self._rendered)).render(None)
        return self._not_modified

    @property
    def one_range(self) -> bytes:
        if not self._one_range:
            self._one_range = one_range_template(Head.parse(self._rendered), self._size_bytes)
        return self._one_range
