"""Keeps what a policy has learned in a file beside the image."""

import asyncio
import errno
import itertools
import logging
import os
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from flashemu.disk.pages import NEW_FILE_BYTES, whole_pages
from flashemu.parsing.errors import cause_of
from flashemu.parsing.units import DAY_S
from policies.base import Policy, PolicyError

log = logging.getLogger("darecache.service")

_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 300.0, 7 * DAY_S
_SHARE_OF_WRITES = 0.02


class SaveSchedule:
    """A save rewrites the whole file, so it waits until that adds little to the other writes."""

    def __init__(self, started_s: float) -> None:
        self._saved_s = started_s
        self._saved_requests = self._saved_disk_bytes = 0

    def take_turn(
        self, now_s: float, requests: int, disk_bytes: int, state_bytes: int, *, is_last: bool
    ) -> bool:
        """Whether to save now. Without new requests there is nothing new to save."""
        waited_s = now_s - self._saved_s
        is_cheap = state_bytes <= _SHARE_OF_WRITES * (disk_bytes - self._saved_disk_bytes)
        is_due = waited_s >= (_SHORTEST_WAIT_S if is_cheap else _LONGEST_WAIT_S)
        if requests == self._saved_requests or not (is_due or is_last):
            return False
        self._saved_s, self._saved_requests = now_s, requests
        self._saved_disk_bytes = disk_bytes + state_bytes
        return True


class LearnedState:
    """Losing it costs only a warm-up, so no trouble with the file stops the cache."""

    def __init__(
        self, image: Path, policy: Policy, spend: Callable[[int], bool] = lambda _: True
    ) -> None:
        """`spend` counts bytes that are to go to the disk, or says that the budget forbids it."""
        self._spend = spend
        self._path = image.with_name(f"{image.name}.state")
        self._aside = image.with_name(f"{image.name}.state.unused")
        self._policy = policy
        self._writing = threading.Lock()

    @property
    def size_bytes(self) -> int:
        """What the last save cost, or 0 if there was none."""
        try:
            return whole_pages(self._path.stat().st_size)
        except OSError:
            return 0

    def restore(self, now_s: float) -> None:
        if self._policy.save() is None:
            return
        try:
            self._policy.restore(self._path.read_bytes(), now_s)
        except FileNotFoundError:
            pass
        except OSError as error:
            log.warning("cannot read %s (%s); learning afresh", self._path, cause_of(error))
        except PolicyError as error:
            self._set_aside(error, now_s)

    def _set_aside(self, why: PolicyError, now_s: float) -> None:
        """The next save would destroy what other flags or a later release could still use.

        If the state set aside before fits, as when a change is undone, the two change places.
        """
        try:
            earlier = self._aside.read_bytes()
            self._policy.restore(earlier, now_s)
        except (OSError, PolicyError):
            earlier = None
        with suppress(OSError):
            self._path.replace(self._aside)
        if earlier is not None and self._spend(whole_pages(len(earlier))):
            self._write([earlier])
        outcome = "learning afresh" if earlier is None else "resuming from the state that was there"
        log.warning("%s: %s; moved to %s, and %s", self._path, why, self._aside.name, outcome)

    async def save(self) -> None:
        """The loop makes each piece as a thread asks for it, so the whole is never in memory."""
        loop, slices = asyncio.get_running_loop(), self._policy.save_in_slices()
        expected_bytes, size_bytes, paid_bytes = self.size_bytes, 0, 0

        async def make_piece() -> bytes | None:
            nonlocal size_bytes, paid_bytes
            piece = next(slices, None)
            if piece is None:
                return None
            size_bytes += len(piece)
            # The last size is paid for at once, so that a save that cannot end seldom begins.
            owed_bytes = whole_pages(max(size_bytes, expected_bytes)) + NEW_FILE_BYTES - paid_bytes
            if owed_bytes and not self._spend(owed_bytes):
                raise OSError(errno.EDQUOT, "the write budget is spent")
            paid_bytes += owed_bytes
            return piece

        def write() -> None:
            pieces = iter(
                lambda: asyncio.run_coroutine_threadsafe(make_piece(), loop).result(), None
            )
            # A save that was cancelled goes on in its thread, and must end before the next begins.
            with self._writing:
                if (first := next(pieces, None)) is not None:
                    self._write(itertools.chain([first], pieces))

        try:
            await asyncio.to_thread(write)
        except OSError as error:
            self._warn_unsaved(error)

    def _warn_unsaved(self, error: OSError) -> None:
        log.warning("cannot save what was learned to %s: %s", self._path, cause_of(error))

    def _write(self, pieces: Iterable[bytes]) -> None:
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            self._warn_unsaved(error)
            with suppress(OSError):
                draft.unlink()
