"""Progress of a long job: a bar on a terminal, and elsewhere a line now and then."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from darecache.output import note, progress_bar

_LINE_EVERY_S = 10.0


@contextmanager
def progress(
    label: str, clock: Callable[[], float] = time.monotonic
) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share of the job that is done."""
    told_s = clock()
    with progress_bar() as bar:
        task = bar.add_task(label, total=None)

        def update(done: float) -> None:
            nonlocal told_s
            bar.update(task, total=1, completed=done)
            if bar.disable and clock() - told_s >= _LINE_EVERY_S:
                told_s = clock()
                note(f"{label}: {done:.0%}")

        yield update
