"""`serve` freezes live objects, so a cycle that a failed request leaves may never be collected."""

import gc

import pytest

from proxy.net.body_pipe import BodyPipe
from proxy.upstream.pool import Pool
from tests.proxy.rig import CLOSE, response, until


@pytest.fixture
def find_garbage():
    def find():
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        return [each for each in gc.garbage if isinstance(each, BodyPipe) or is_of_pool(each)]

    def is_of_pool(each):
        return getattr(each, "f_code", None) in (Pool.send.__code__, Pool._connect_to.__code__)

    gc.collect()
    gc.disable()
    yield find
    gc.set_debug(0)
    gc.garbage.clear()
    gc.enable()


async def test_failed_requests_leave_no_cycles(rig, find_garbage):
    cut = response("Cache-Control: no-store")[:-1]
    origin, cache = await rig.pair(lambda asked: [cut, CLOSE] if asked.method == "GET" else [CLOSE])
    assert not (await cache.get()).whole
    assert (await cache.get(method="POST")).status == 502
    for framing in ("Content-Length: 9", "Transfer-Encoding: chunked"):
        client = await cache.begin("/", framing, method="POST")
        client.writer.write_eof()
        assert (await client.response()).status == 400
    await origin.stop()
    assert (await cache.get()).status == 502
    await until(lambda: not cache.counters.open_connections)
    assert find_garbage() == []
