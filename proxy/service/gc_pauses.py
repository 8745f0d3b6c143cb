"""Keeps Python's garbage collector from walking a million long-lived objects in one pause."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from time import thread_time

_LONGEST_PAUSE_S = 0.004
_OLDEST_GENERATION = 2
# Young collections are rarer than by default and full ones more frequent, so none has much to do.
_THRESHOLDS = (5000, 2, 2)


@contextmanager
def short_collections() -> Iterator[None]:
    """Exempt from later collections what exists now, and whatever survives a slow one.

    Exempt objects are still freed when their last reference goes, unless they are in a cycle.
    This affects the whole process.
    """
    started_s = 0.0

    def observe(phase: str, details: dict[str, int]) -> None:
        nonlocal started_s
        if details["generation"] != _OLDEST_GENERATION:
            return
        if phase == "start":
            started_s = thread_time()
        elif thread_time() - started_s > _LONGEST_PAUSE_S:
            gc.freeze()

    thresholds = gc.get_threshold()
    gc.freeze()
    gc.collect()
    gc.set_threshold(*_THRESHOLDS)
    gc.callbacks.append(observe)
    try:
        yield
    finally:
        gc.callbacks.remove(observe)
        gc.set_threshold(*thresholds)
        gc.unfreeze()
