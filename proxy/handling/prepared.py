"""The heads of a stored response's 304 and 206, worked out once and kept with its entry."""

from functools import cached_property

from proxy.http.ranges import one_range_template
from proxy.http.validation import not_modified
from proxy.store.entry import Entry


class Prepared:
    def __init__(self, entry: Entry) -> None:
        self.head = entry.head()
        self._size_bytes = entry.size_bytes

    @cached_property
    def not_modified(self) -> bytes:
        return not_modified(self.head).render(None)

    @cached_property
    def one_range(self) -> bytes:
        return one_range_template(self.head, self._size_bytes)
