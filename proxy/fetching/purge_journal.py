"""The purges that have been acknowledged and not yet finished, in a file beside the image."""

import asyncio
import json
import logging
import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from flashemu.disk.pages import NEW_FILE_BYTES, whole_pages
from flashemu.parsing.errors import InputError, cause_of
from proxy.fetching.purge_order import PurgeOrder, Selector

log = logging.getLogger("darecache.proxy")

VERSION = 1


class PurgeJournal:
    """The file exists only while there are any. Changes that come together share one write."""

    def __init__(self, path: Path, spend: Callable[[int], bool]) -> None:
        """`spend` counts bytes that are to go to the disk, or says that the budget forbids it."""
        self._spend = spend
        self._path = path
        self._orders: Counter[PurgeOrder] = Counter()
        self._saved: set[PurgeOrder] = set()
        self._saving = asyncio.Lock()

    def load(self) -> list[PurgeOrder]:
        try:
            document = json.loads(self._path.read_bytes())
            if document["version"] != VERSION:
                raise ValueError
            self._saved = {
                PurgeOrder(Selector(o["selector"]), tuple(o["names"]), o["host"], o["soft"])
                for o in document["purges"]
            }
        except FileNotFoundError:
            return []
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = cause_of(error) if isinstance(error, OSError) else "damaged, or too new"
            raise InputError(
                f"cannot read the unfinished purges in {self._path} ({cause}); "
                "delete the file, start, and purge again"
            ) from None
        self._orders = Counter(self._saved)
        return list(self._saved)

    def add(self, order: PurgeOrder) -> None:
        self._orders[order] += 1

    def remove(self, order: PurgeOrder) -> None:
        self._orders[order] -= 1
        if not self._orders[order]:
            del self._orders[order]

    async def save(self) -> bool:
        """Whether the disk now has them."""
        async with self._saving:
            orders = set(self._orders)
            if orders != self._saved:
                document = {"version": VERSION, "purges": list(map(asdict, orders))}
                text = json.dumps(document) if orders else ""
                if text and not self._spend(whole_pages(len(text)) + NEW_FILE_BYTES):
                    return False
                try:
                    await asyncio.to_thread(self._write, text)
                except OSError as error:
                    log.warning("cannot record purges in %s: %s", self._path, cause_of(error))
                    return False
                self._saved = orders
        return True

    def _write(self, text: str) -> None:
        if not text:
            self._path.unlink(missing_ok=True)
            return
        draft = self._path.with_name(f"{self._path.name}.new")
        with open(draft, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        # Not every file system can sync a directory.
        with suppress(OSError):
            directory = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
