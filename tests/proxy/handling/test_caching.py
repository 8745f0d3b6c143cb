import pytest

from proxy.http.dates import format_date
from tests.proxy.rig import CLOSE, FRESH, chunk, head, not_modified, response, until

TAG = 'ETag: "v1"'


def validating(*lines, body=b"body", then=()):
    def script(asked):
        if asked["If-None-Match"] == '"v1"':
            return not_modified(TAG, *then)
        return response(TAG, *lines, body=body)

    return script


async def test_a_second_request_is_a_hit_and_cache_status_says_so(rig):
    origin, cache = await rig.pair(validating(FRESH), policy={"retention_s": 60})
    first = await cache.get()
    rig.clock.advance(10)
    second = await cache.get()
    assert first["Cache-Status"] == "darecache; fwd=uri-miss; stored; retention=60"
    assert second["Cache-Status"] == "darecache; hit; ttl=90"
    assert (first["Age"], second["Age"], second.body) == (None, "10", b"body")
    assert len(origin.requests) == 1
    assert cache.results() == {"hit": 1, "miss": 1}


@pytest.mark.parametrize(
    ("lines", "asking", "detail"),
    [
        (["Cache-Control: max-age=100, no-store"], [], "no-store"),
        (["Cache-Control: max-age=100", "Cache-Control: private"], [], "private"),
        ([FRESH, "Set-Cookie: a=b"], [], "set-cookie"),
        ([FRESH, "Vary: *"], [], "vary-star"),
        ([FRESH, "CDN-Cache-Control: no-store"], [], "no-store"),
        ([], [], "no-lifetime"),
        ([FRESH], ["Authorization: secret"], "authorization"),
        ([FRESH], ["Cache-Control: no-store"], "request-no-store"),
    ],
)
async def test_cache_status_says_why_nothing_was_stored(rig, lines, asking, detail):
    origin, cache = await rig.pair(response(*lines))
    assert (await cache.get("/", *asking)).cache == ["fwd=uri-miss", f"detail={detail}"]
    assert not (await cache.get()).hit
    assert len(origin.requests) == 2


@pytest.mark.parametrize("size", [4, 50_000])
async def test_a_hit_needs_both_freshness_and_retention(rig, size):
    _, cache = await rig.pair(response(FRESH, body=b"x" * size), policy={"retention_s": 30})
    assert [(await cache.get()).hit for _ in range(2)] == [False, True]
    rig.clock.advance(30)
    assert (await cache.get()).cache[0] == "fwd=uri-miss"
    assert cache.misses() == {"never_seen": 1, "expired": 1}
    assert cache.counters.expiries == 1


async def test_retention_ends_when_a_response_can_be_of_no_more_use(rig):
    _, cache = await rig.pair(response("Cache-Control: max-age=100, stale-if-error=50"))
    assert (await cache.get()).cache[-1] == "retention=150"


@pytest.mark.parametrize("size", [4, 50_000, 600_000])
async def test_a_304_refreshes_an_entry_without_rewriting_its_body(rig, size):
    body = b"x" * size
    origin, cache = await rig.pair(validating(FRESH, "X-A: old", body=body, then=["X-A: new"]))
    await cache.get()
    rig.clock.advance(101)
    confirmed, hit = await cache.get(), await cache.get()
    assert confirmed.cache == ["fwd=stale", "fwd-status=304"]
    assert (confirmed.status, confirmed.body, confirmed["X-A"]) == (200, body, "new")
    assert (hit.hit, hit.body, hit["X-A"], hit["Via"]) == (True, body, "new", "1.1 darecache")
    assert (cache.device.stats().writes, len(origin.requests)) == (1, 2)


async def test_a_304_for_some_other_version_refreshes_nothing(rig):
    origin, cache = await rig.pair(response(FRESH, TAG, body=b"old"))
    await cache.get()
    rig.clock.advance(101)
    origin.script = lambda asked: (
        not_modified('ETag: "v2"') if asked["If-None-Match"] else response(FRESH, body=b"new")
    )
    assert (await cache.get()).body == b"new"


async def test_a_changed_response_replaces_the_stale_one(rig):
    origin, cache = await rig.pair(validating(FRESH))
    await cache.get()
    rig.clock.advance(101)
    origin.script = response(FRESH, body=b"new")
    assert [(await cache.get()).body for _ in range(2)] == [b"new", b"new"]
    assert cache.misses() == {"never_seen": 1, "stale": 1}
    assert cache.device.stats().objects == 1


async def test_a_conditional_miss_fills_the_cache_and_is_answered_304(rig):
    origin, cache = await rig.pair(validating(FRESH, "Content-Type: text/plain"))
    answers = [await cache.get("/", 'If-None-Match: "x", W/"v1"') for _ in range(2)]
    assert [(a.status, a["ETag"], a["Content-Type"]) for a in answers] == [(304, '"v1"', None)] * 2
    assert (await cache.get("/", 'If-None-Match: "v2"')).body == b"body"
    assert len(origin.requests) == 1


async def test_preconditions_meant_for_the_origin_go_to_it(rig):
    origin, cache = await rig.pair(validating(FRESH))
    await cache.get()
    origin.script = response(status="412 Precondition Failed")
    assert (await cache.get("/", 'If-Match: "v0"')).status == 412


async def test_stale_while_revalidate_answers_at_once_and_refreshes_behind(rig):
    origin, cache = await rig.pair(response("Cache-Control: max-age=10, stale-while-revalidate=50"))
    await cache.get()
    rig.clock.advance(20)
    origin.script = response(FRESH, body=b"new")
    stale = await cache.get()
    assert (stale.body, stale.cache) == (b"body", ["hit", "ttl=-10"])
    await until(lambda: cache.device.stats().writes == 2)
    assert (await cache.get()).body == b"new"


@pytest.mark.parametrize("failure", [[CLOSE], response(status="503 Unavailable")])
async def test_stale_if_error_stands_in_only_within_its_window(rig, failure):
    origin, cache = await rig.pair(response("Cache-Control: max-age=10, stale-if-error=50", TAG))
    await cache.get()
    origin.script = failure
    rig.clock.advance(20)
    assert (await cache.get()).body == b"body"
    rig.clock.advance(50)
    assert (await cache.get()).status in (502, 503)
    assert cache.results()["stale"] == 1


@pytest.mark.parametrize(("directive", "status"), [("public", 200), ("must-revalidate", 502)])
async def test_the_operators_stale_if_error_yields_to_the_origins_word(rig, directive, status):
    origin, cache = await rig.pair(response(f"{FRESH}, {directive}"), stale_if_error="1h")
    await cache.get()
    origin.script = [CLOSE]
    rig.clock.advance(200)
    assert (await cache.get()).status == status


async def test_the_default_lifetime_serves_only_an_origin_that_states_none(rig):
    lines = {"/silent": [], "/stated": ["Cache-Control: max-age=0"]}
    _, cache = await rig.pair(lambda asked: response(*lines[asked.target]), default_lifetime="1m")
    for target in lines:
        await cache.get(target)
    assert [(await cache.get(target)).hit for target in lines] == [True, False]


async def test_heuristic_freshness_is_a_tenth_of_the_time_since_modification(rig):
    now = int(rig.clock())
    _, cache = await rig.pair(response(f"Last-Modified: {format_date(now - 1000).decode()}"))
    await cache.get()
    assert (await cache.get()).cache == ["hit", "ttl=100"]


@pytest.mark.parametrize(("ignored", "fetches"), [(False, 3), (True, 1)])
async def test_a_client_may_demand_validation_unless_the_operator_objects(rig, ignored, fetches):
    origin, cache = await rig.pair(validating(FRESH), ignore_client_refresh=ignored)
    for lines in ([], ["Cache-Control: max-age=0"], ["Pragma: no-cache"]):
        assert (await cache.get("/", *lines)).body == b"body"
    assert len(origin.requests) == fetches


async def test_only_if_cached_never_reaches_the_origin(rig):
    origin, cache = await rig.pair(response(FRESH))
    assert (await cache.get("/", "Cache-Control: only-if-cached")).status == 504
    assert not origin.requests


async def test_each_variant_is_stored_apart_and_survives_a_restart(rig):
    origin, cache = await rig.pair(
        lambda asked: response(FRESH, "Vary: X-Lang", body=str(asked["X-Lang"]).encode())
    )
    asking = {b"None": [], b"de": ["X-Lang: de"], b"en": ["X-Lang: en"], b"": ["X-Lang:"]}
    first = [await cache.get("/", *lines) for lines in asking.values()]
    assert [answer.cache[0] for answer in first] == ["fwd=uri-miss", *["fwd=vary-miss"] * 3]
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    for body, lines in asking.items():
        answer = await cache.get("/", *lines)
        assert (answer.hit, answer.body) == (True, body)


async def test_past_the_limit_on_variants_the_oldest_gives_way(rig):
    _, cache = await rig.pair(response(FRESH, "Vary: X-N"), limits={"variants": 3})
    for number in range(5):
        await cache.get("/", f"X-N: {number}")
        rig.clock.advance(1)
    assert cache.device.stats().objects == 3
    assert [(await cache.get("/", f"X-N: {n}")).hit for n in (4, 3, 2, 0)] == [1, 1, 1, 0]


@pytest.mark.parametrize("size", [10, 700_000])
async def test_ranges_are_cut_from_the_stored_whole(rig, size):
    body = (b"0123456789" * size)[:size]
    _, cache = await rig.pair(response(FRESH, TAG, "Content-Type: a/b", body=body))
    await cache.get()
    part = await cache.get("/", "Range: bytes=2-")
    assert (part.status, part.body) == (206, body[2:])
    assert part["Content-Range"] == f"bytes 2-{size - 1}/{size}"
    beyond = await cache.get("/", f"Range: bytes={size}-")
    assert (beyond.status, beyond["Content-Range"]) == (416, f"bytes */{size}")
    assert (await cache.get("/", "Range: bytes=0-1", 'If-Range: "v0"')).body == body
    several = await cache.get("/", "Range: bytes=0-1, -2", 'If-Range: "v1"')
    boundary = several["Content-Type"].partition("boundary=")[2].encode()
    parts = several.body.split(b"\r\n--" + boundary)[1:]
    assert [part.rpartition(b"\r\n\r\n")[2] for part in parts] == [b"01", b"89", b"--\r\n"]


async def test_head_is_answered_from_the_store_with_the_bodys_length(rig):
    _, cache = await rig.pair(response(FRESH))
    client = await cache.connect()
    await client.get()
    answer = await client.get(method="HEAD")
    assert (answer.hit, answer["Content-Length"]) == (True, "4")
    assert (await client.get()).first_line == "HTTP/1.1 200 OK"


async def test_an_unsafe_method_invalidates_its_target_and_locations_on_the_same_host(rig):
    def script(asked):
        if asked.method == "GET":
            return response(FRESH, "Vary: X-N")
        return response("Location: b", "Content-Location: http://other.test/c", status="201 Made")

    _, cache = await rig.pair(script)
    names = [("/a", "X-N: 1"), ("/a", "X-N: 2"), ("/b",), ("/c",)]
    for name in names:
        await cache.get(*name)
    await cache.get("/c", host="other.test")
    await cache.get("/a", method="POST", body=b"x")
    assert [(await cache.get(*name)).hit for name in names] == [False, False, False, True]
    assert (await cache.get("/c", host="other.test")).hit
    assert cache.counters.invalidated == 3


async def test_a_failed_unsafe_method_invalidates_nothing(rig):
    origin, cache = await rig.pair(response(FRESH))
    await cache.get()
    origin.script = response(status="403 Forbidden")
    await cache.get(method="DELETE")
    assert (await cache.get()).hit


@pytest.mark.parametrize(
    "steps",
    [
        [head(FRESH, "Transfer-Encoding: chunked"), chunk(b"bo"), chunk(b"dy"), chunk(b"")],
        [head(FRESH), b"body", CLOSE],
    ],
)
async def test_a_body_of_unannounced_length_is_stored_with_its_length(rig, steps):
    _, cache = await rig.pair(steps)
    assert (await cache.get()).body == b"body"
    hit = await cache.get()
    assert (hit.hit, hit.body, hit["Content-Length"]) == (True, b"body", "4")


async def test_a_body_of_several_megabytes_is_stored_whole(rig):
    body = bytes(range(251)) * 12_000
    _, cache = await rig.pair(response(FRESH, body=body), capacity=8 * 2**20)
    first, second = await cache.get(), await cache.get()
    assert "stored" in first.cache
    assert second.hit
    assert first.body == second.body == body
