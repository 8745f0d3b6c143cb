"""`darecache` on a clock that another process sets: python -m … CLOCK_DESCRIPTOR serve FLAGS…

A replay takes a minute where its trace took weeks. On the wall clock, many writes would then share
each sync and the pages that it rewrites, and the count would flatter darecache.
"""

import mmap
import struct
import sys
import time

CLOCK = struct.Struct("d")


def main() -> None:
    shared = mmap.mmap(int(sys.argv.pop(1)), CLOCK.size)
    time.time = lambda: CLOCK.unpack_from(shared)[0]

    from darecache.cli import main as darecache
    from flashemu.image.medium import Medium

    start_sync = Medium.start_sync

    def sync_and_wait(medium: Medium) -> bool:
        """At the trace's pace a sync ends long before the next write."""
        started = start_sync(medium)
        medium.wait_for_sync()
        return started

    Medium.start_sync = sync_and_wait
    darecache()


if __name__ == "__main__":
    main()
