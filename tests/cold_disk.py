"""An image that the kernel has dropped from its page cache, on a disk that a test can hold up."""

import os
import threading

import pytest

from flashemu.image.reads import ExtentReads, PageCache


class ColdDisk:
    def __init__(self, monkeypatch):
        self.ready = threading.Event()
        """While it is clear, the disk answers no thread."""
        self.ready.set()
        self.waited_for = []
        """Reads that went to the disk on the caller's own thread."""
        self.loaded_bytes = []
        read, caller = ExtentReads._read, threading.current_thread()

        def watched(reads, at, size_bytes):
            if threading.current_thread() is not caller:
                self.ready.wait(30)
                self.loaded_bytes.append(size_bytes)
            elif not reads._page_cache.holds(at, size_bytes):
                self.waited_for.append((at, size_bytes))
            return read(reads, at, size_bytes)

        monkeypatch.setattr(ExtentReads, "_read", watched)
        # Such a read sets the real disk going, which could then finish while the test holds it up.
        monkeypatch.delattr(os, "RWF_NOWAIT", raising=False)

    def drop(self, path):
        if not hasattr(os, "posix_fadvise"):
            pytest.skip("this system cannot drop a file from its page cache")
        with open(path, "r+b") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            page_cache = PageCache(file.fileno(), 1, 1)
            if page_cache.holds(0, 1):
                pytest.skip("the temporary directory is in memory")
            page_cache.close()
