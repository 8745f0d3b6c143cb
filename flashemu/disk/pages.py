"""Counts a file's writes as the kernel does.

The kernel sends whole pages to the disk. A page that is written many times between two syncs goes
once, and one that is written again after a sync goes again.
"""

import mmap

PAGE_BYTES = mmap.PAGESIZE
NEW_FILE_BYTES = 2 * PAGE_BYTES
"""Its inode and its directory entry."""

SYNC_INTERVAL_S = 25.0
"""How long a page stays dirty. Linux would write it back unasked, and uncounted, after 30 s."""
MOST_DIRTY_BYTES = 64 * 2**20
"""Linux also writes back unasked when much of its memory is dirty."""


def whole_pages(size_bytes: int) -> int:
    return -(-size_bytes // PAGE_BYTES) * PAGE_BYTES


class DirtyPages:
    def __init__(self) -> None:
        self._pages: set[int] = set()

    @property
    def size_bytes(self) -> int:
        return len(self._pages) * PAGE_BYTES

    def add(self, at: int, size_bytes: int) -> int:
        """Note a write, and return what it adds to the disk's work."""
        pages = self._pages
        first, last = at // PAGE_BYTES, (at + size_bytes - 1) // PAGE_BYTES
        if first == last and first in pages:
            return 0
        before = len(pages)
        pages.update(range(first, last + 1))
        return (len(pages) - before) * PAGE_BYTES

    def includes(self, at: int) -> bool:
        return at // PAGE_BYTES in self._pages

    def clear(self) -> None:
        self._pages.clear()
