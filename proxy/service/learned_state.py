"""Keeps what a policy has learned in a file beside the image."""

import asyncio
import itertools
import logging
import os
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from flashemu.parsing.errors import cause_of
from policies.base import Policy, PolicyError

log = logging.getLogger("darecache.service")


class LearnedState:
    """Losing it costs only a warm-up, so no trouble with the file stops the cache."""

    def __init__(self, image: Path, policy: Policy) -> None:
        self._path = image.with_name(f"{image.name}.state")
        self._aside = image.with_name(f"{image.name}.state.unused")
        self._policy = policy
        self._writing = threading.Lock()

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
        if earlier is not None:
            self._write([earlier])
        outcome = "learning afresh" if earlier is None else "resuming from the state that was there"
        log.warning("%s: %s; moved to %s, and %s", self._path, why, self._aside.name, outcome)

    async def save(self) -> None:
        """The loop makes each piece as a thread asks for it, so the whole is never in memory."""
        loop, slices = asyncio.get_running_loop(), self._policy.save_in_slices()

        async def make_piece() -> bytes | None:
            return next(slices, None)

        def write() -> None:
            pieces = iter(
                lambda: asyncio.run_coroutine_threadsafe(make_piece(), loop).result(), None
            )
            # A save that was cancelled goes on in its thread, and must end before the next begins.
            with self._writing:
                if (first := next(pieces, None)) is not None:
                    self._write(itertools.chain([first], pieces))

        await asyncio.to_thread(write)

    def _write(self, pieces: Iterable[bytes]) -> None:
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            log.warning("cannot save what was learned to %s: %s", self._path, cause_of(error))
            with suppress(OSError):
                draft.unlink()
