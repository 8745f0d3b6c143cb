"""Chooses where in the mapping table a new entry goes, so that few of its pages change.

A write usually follows an eviction, whose page is dirty already, so that page is used first. When
it is full the next one is a page with plenty of room. An object's entries then lie together, and
removing it dirties one page. For that the table may grow a third larger than its contents.
"""

from array import array

import numpy as np
from numpy.typing import NDArray

_PAGE_ENTRIES = 64
_ALL_FREE = 2**_PAGE_ENTRIES - 1
_PLENTY = _PAGE_ENTRIES // 4


class FreeEntries:
    def __init__(self, live: NDArray[np.bool_]) -> None:
        """`live` says for each entry of the table whether it is in use."""
        free = np.pad(~live, (0, -len(live) % _PAGE_ENTRIES), constant_values=True)
        self._masks = array("Q", np.packbits(free, bitorder="little").view("<u8").tolist())
        """For each page, a bit for each free entry."""
        self._roomy = {page for page, mask in enumerate(self._masks) if mask.bit_count() >= _PLENTY}
        self._page: int | None = None

    @property
    def table_entries(self) -> int:
        return len(self._masks) * _PAGE_ENTRIES

    def take(self) -> int:
        masks, page = self._masks, self._page
        if page is None or not masks[page]:
            page = self._page = self._roomy_page()
        mask: int = masks[page]
        masks[page] = rest = mask & (mask - 1)
        if rest.bit_count() < _PLENTY:
            self._roomy.discard(page)
        return page * _PAGE_ENTRIES + (mask ^ rest).bit_length() - 1

    def release(self, entry: int) -> None:
        self._page = page = entry // _PAGE_ENTRIES
        self._masks[page] = mask = self._masks[page] | 1 << entry % _PAGE_ENTRIES
        if mask.bit_count() >= _PLENTY:
            self._roomy.add(page)

    def _roomy_page(self) -> int:
        if not self._roomy:
            self._roomy.add(len(self._masks))
            self._masks.append(_ALL_FREE)
        page = self._roomy.pop()
        self._roomy.add(page)
        return page
