import random

import aiohttp
import pytest

from flashemu.parsing.errors import InputError
from loadgen.origin.bodies import Body, body_of
from loadgen.origin.server import Origin


async def fetch(url, method="GET", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    async with aiohttp.request(method, url, headers=headers) as response:
        return response, await response.read()


def test_any_part_of_a_body_is_a_slice_of_the_whole():
    whole, rng = body_of("/a", 3_000_000), random.Random(1)
    assert len(whole) == 3_000_000
    for limit in [20, 3_000_000] * 50:
        start, stop = sorted(rng.randrange(limit) for _ in range(2))
        assert Body("/a").part(start, stop) == whole[start:stop]


def test_bodies_differ_between_targets_at_both_ends():
    bodies = [body_of(f"/o/{number}", 64) for number in range(200)]
    assert len({body[:8] for body in bodies}) == len({body[-8:] for body in bodies}) == 200


async def test_a_size_comes_from_the_request_then_the_workload_then_the_default():
    async with Origin(sizes={"/big?v=1": 700_000}, default_size_bytes=10) as origin:
        assert (await fetch(origin.url + "/big?v=1"))[1] == body_of("/big?v=1", 700_000)
        assert (await fetch(origin.url + "/big?v=1", Test_Body_Size="5"))[1] == body_of(
            "/big?v=1", 5
        )
        assert (await fetch(origin.url + "/other"))[1] == body_of("/other", 10)
        assert origin.requests == 3


async def test_it_validates_answers_head_and_refuses_the_rest():
    async with Origin(max_age_s=7) as origin:
        head, body = await fetch(origin.url + "/a", "HEAD")
        assert (head.content_length, body) == (4096, b"")
        assert head.headers["Cache-Control"] == "public, max-age=7"
        assert (await fetch(origin.url + "/a", If_None_Match=head.headers["ETag"]))[0].status == 304
        assert (await fetch(origin.url + "/b", If_None_Match=head.headers["ETag"]))[0].status == 200
        assert (await fetch(origin.url + "/a", "POST"))[0].status == 405
        assert (await fetch(origin.url + "/a", Test_Body_Size="-1"))[0].status == 400


async def test_a_taken_port_is_named():
    async with Origin() as first:
        port = int(first.url.rpartition(":")[2])
        with pytest.raises(InputError, match=f"{port}: Address already in use"):
            await Origin(port=port).__aenter__()
