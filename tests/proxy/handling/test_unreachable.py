"""The stale copy that stands in while no upstream answers."""

import pytest

from tests.proxy.rig import CLOSE, FRESH, response


@pytest.mark.parametrize("is_listening", [False, True])
@pytest.mark.parametrize("validator", [[], ['ETag: "1"']])
async def test_a_stale_copy_stands_in_for_a_minute(rig, is_listening, validator):
    origin, cache = await rig.pair(response(FRESH, *validator))
    await cache.get()
    origin.script = [CLOSE]
    if not is_listening:
        await origin.stop()
    rig.clock.advance(159)
    reply = await cache.get("/", "Cache-Control: max-age=0")
    assert (reply.body, reply.cache[0], reply.cache[-1]) == (b"body", "fwd=stale", "ttl=-59")
    assert (await cache.get("/", "Cache-Control: no-cache")).status == 502
    rig.clock.advance(1)
    assert (await cache.get()).status == 502


async def test_an_origins_own_error_is_passed_on(rig):
    origin, cache = await rig.pair(response(FRESH))
    await cache.get()
    origin.script = response(status="503 Busy")
    rig.clock.advance(101)
    assert (await cache.get()).status == 503


@pytest.mark.parametrize(
    ("control", "settings"),
    [
        ("max-age=9, must-revalidate", {}),
        ("max-age=9, proxy-revalidate", {}),
        ("max-age=9, no-cache", {}),
        ("s-maxage=9", {}),
        ("max-age=0", {}),
        ("max-age=9, stale-if-error=0", {}),
        ("max-age=1, stale-if-error=5", {}),
        ("max-age=9", {"stale_if_error": 0}),
        ("max-age=1", {"stale_if_error": 5}),
        ("max-age=9", {"rules": [{"stale_if_error": 0}], "stale_if_error": 99}),
    ],
)
async def test_whoever_states_a_limit_decides(rig, control, settings):
    origin, cache = await rig.pair(response(f"Cache-Control: {control}", "ETag: x"), **settings)
    await cache.get()
    await origin.stop()
    rig.clock.advance(10)
    assert (await cache.get()).status == 502
