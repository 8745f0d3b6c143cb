import asyncio
import logging

import pytest
import uvloop

from tests.proxy.rig import PATIENCE_S, Rig


def pytest_asyncio_loop_factories(config, item):
    """uvloop, as `serve` uses; and asyncio's own loop too where transports matter most."""
    loops = {"uvloop": uvloop.new_event_loop}
    if item.path.stem in ("test_endings", "test_fidelity", "test_wholeness"):
        loops["asyncio"] = asyncio.new_event_loop
    return loops


def _cancel_every_task():
    for task in asyncio.all_tasks():
        task.cancel()


@pytest.fixture
async def rig(tmp_path, caplog):
    rig = Rig(tmp_path)
    # pytest-timeout raises inside a callback, where the event loop swallows it.
    watchdog = asyncio.get_running_loop().call_later(3 * PATIENCE_S, _cancel_every_task)
    async with rig.stack:
        yield rig
    watchdog.cancel()
    # The server logs what it did not expect and carries on, which must not hide it from a test.
    records = caplog.get_records("call") + caplog.records
    assert not [r.exc_text for r in records if r.exc_info and r.levelno >= logging.ERROR]
