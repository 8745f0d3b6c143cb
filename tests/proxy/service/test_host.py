"""What the host may do to a running cache: set its clock, and send it signals."""

import shutil
import signal

import pytest

from tests.proxy.support import cache_in, eventually, fetch, serving
from tests.support import FakeClock

KEYS = {"ignore_origin_clock": True, "rules": [{"lifetime": {200: "100s"}}]}


@pytest.mark.parametrize("when", ["running", "stopped", "killed"])
async def test_a_step_back_and_a_restart_make_nothing_fresh_again(tmp_path, when):
    clock, image, crashed = FakeClock(), tmp_path / "cache.flash", tmp_path / "crashed"
    headers = {"Host": "site.test"}
    async with cache_in(tmp_path, clock=clock, **KEYS) as cache:
        await cache.get("/old", **headers)
        clock.advance(150)
        await cache.get("/new", **headers)
        if when != "stopped":
            clock.advance(-100)
            await cache.get("/new", **headers)
        clock.advance(5)
        cache.service.device.maintain(cache.service.server.now_s())
        shutil.copy(image, crashed)
    if when == "killed":
        crashed.replace(image)
    if when == "stopped":
        clock.advance(-100)
    for elapsed_s, new_is_fresh in [(10, when != "stopped"), (10, True), (95, False)]:
        async with cache_in(tmp_path, clock=clock, **KEYS) as cache:
            clock.advance(elapsed_s)
            asking = {**headers, "Cache-Control": "only-if-cached"}
            async with cache.session.get(cache.service.listen_url + "/old", headers=asking) as old:
                assert old.status == 504
            assert await cache.get("/new", **headers) == new_is_fresh


def test_the_signal_that_log_rotation_sends_is_harmless(tmp_path):
    flags = ("--origin", "http://127.0.0.1:9", "--capacity", "4MiB", "--flash", tmp_path / "flash")
    with serving(*flags) as cache:
        cache.process.send_signal(signal.SIGUSR1)
        assert fetch(cache.admin + "/healthz").status == 200
        cache.process.terminate()
        eventually(lambda: cache.process.poll() == 0, "it stops in good order")
