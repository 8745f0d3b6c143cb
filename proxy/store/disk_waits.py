"""Waiting for the host's disk without holding up the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from flashemu.device import ColdReadError, Reader

T = TypeVar("T")


async def when_loaded(attempt: Callable[[], T]) -> T:
    """Repeat a call until it raises no `ColdReadError`. Yields only if it has to be repeated."""
    while True:
        try:
            return attempt()
        except ColdReadError as cold:
            done = cold.done
        await asyncio.wrap_future(done)


async def read_part(reader: Reader, offset: int, length: int) -> bytes:
    """Verified bytes of a stored body. Raises `CorruptObjectError` sooner than return others."""
    return await when_loaded(lambda: reader.read(offset, length, wait=False))
