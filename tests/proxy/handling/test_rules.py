"""What `[[rules]]` do to real requests."""

import pytest

from tests.proxy.rig import FRESH, not_modified, response

HOUR = {"lifetime": {200: "1h"}}


def echo(asked):
    return response(FRESH, "Vary: Cookie", body=f"{asked.target} {asked['Cookie']}".encode())


async def test_ignored_parameters_leave_the_key_and_the_request_but_not_the_log(rig):
    origin, cache = await rig.pair(echo, rules=[{"ignore_query": ["utm_*", "gclid"]}])
    await cache.get("/a?utm_source=x&page=2&gclid")
    assert (await cache.get("/a?page=2&utm_medium=y")).hit
    assert (await cache.get("/a?page=2", "Range: bytes=0-1")).hit
    assert not (await cache.get("/a?page=3&utm_medium=y")).hit
    await cache.get("/a?utm_source=x")
    assert [asked.target for asked in origin.requests] == ["/a?page=2", "/a?page=3", "/a"]
    assert cache.accesses[1].target == "/a?page=2&utm_medium=y"


async def test_stripped_cookies_reach_neither_vary_nor_the_origin(rig):
    origin, cache = await rig.pair(echo, rules=[{"strip_cookies": ["_ga*"]}])
    await cache.get("/", "Cookie: _ga=1; _ga_X=2")
    assert (await cache.get("/")).hit
    await cache.get("/", "Cookie: _ga=1; lang=de", "Cookie: _ga_X=2", "Cookie: my_ga=3")
    assert (await cache.get("/", "Cookie: lang=de; my_ga=3; _ga=9")).hit
    assert [asked["Cookie"] for asked in origin.requests] == [None, "lang=de; my_ga=3"]


@pytest.mark.parametrize(
    "lines",
    [["Cookie: a=1; sid=2"], ["Cookie: a=1", "Cookie: sid=2"], ["Cookie: a=1,sid =2"]],
)
async def test_a_bypassing_cookie_neither_reads_nor_fills(rig, lines):
    rules = [HOUR, {"bypass_cookies": ["sid"], "name": "members"}]
    _, cache = await rig.pair(lambda asked: response(body=b"%r" % asked["Cookie"]), rules=rules)
    own = await cache.get("/", *lines)
    assert own.cache == ["fwd=bypass", "detail=rule-bypass-cookies", "rule=members"]
    assert (await cache.get("/")).body == b"None"
    assert (await cache.get("/", *lines)).body == own.body
    assert (await cache.get("/", "Cookie: not_sid=1; a=sid")).hit


async def test_a_later_rule_wins_key_by_key(rig):
    rules = [
        {"ignore_query": ["v"], **HOUR},
        {"host": "*.test", "path": "/admin/*", "bypass": True},
        {"path": "/admin/*.css", "bypass": False, "lifetime": {200: 5}},
    ]
    origin, cache = await rig.pair(response(), rules=rules)
    assert (await cache.get("/admin/?v=1")).cache == ["fwd=bypass", "detail=rule-bypass", "rule=2"]
    assert origin.requests[0].target == "/admin/"
    await cache.get("/admin/x/a.css?v=1")
    assert (await cache.get("/admin/x/a.css?v=2")).cache == ["hit", "ttl=5"]
    await cache.get("/admin/", host="other.example")
    assert (await cache.get("/admin/", host="other.example")).cache == ["hit", "ttl=3600"]


@pytest.mark.parametrize(
    "lines",
    [
        [],
        ["Cache-Control: s-maxage=1"],
        ["Cache-Control: no-cache, max-age=0, must-revalidate"],
        ["CDN-Cache-Control: max-age=9999"],
        ["Expires: 0", "Pragma: no-cache"],
        [FRESH, "Age: 500"],
    ],
)
@pytest.mark.parametrize("status", ["200 OK", "404 Not Found", "302 Found"])
async def test_a_lifetime_overrides_the_origins(rig, lines, status):
    rules = [{"lifetime": {status[:3]: "1m"}}]
    _, cache = await rig.pair(response(*lines, status=status), rules=rules)
    await cache.get()
    rig.clock.advance(59)
    assert (await cache.get()).cache == ["hit", "ttl=1"]
    rig.clock.advance(1)
    assert not (await cache.get()).hit


async def test_a_lifetime_holds_after_a_304(rig):
    def script(asked):
        return (not_modified if asked["If-None-Match"] else response)('ETag: "1"')

    _, cache = await rig.pair(script, rules=[HOUR])
    await cache.get()
    rig.clock.advance(3600)
    assert "fwd-status=304" in (await cache.get()).cache
    assert (await cache.get()).cache == ["hit", "ttl=3600"]


@pytest.mark.parametrize(
    ("asked", "answered"),
    [
        ([], ["Cache-Control: private"]),
        ([], ["Cache-Control: no-store"]),
        ([], ["Cache-Control: no-store, must-understand"]),
        ([], ["Cache-Control: private", "CDN-Cache-Control: stale-if-error=0"]),
        ([], ["Cache-Control: no-store", "CDN-Cache-Control: no-cache"]),
        ([], ["Set-Cookie: a=1"]),
        ([], ["Content-Type: text/event-stream"]),
        (["Authorization: Basic eA=="], []),
        (["Authorization: Basic eA=="], ["Cache-Control: max-age=0, must-revalidate", "ETag: x"]),
    ],
)
async def test_no_rule_shares_what_is_private(rig, asked, answered):
    origin, cache = await rig.pair(response(*answered), rules=[{**HOUR, "stale_if_error": "1h"}])
    await cache.get("/", *asked)
    await origin.stop()
    assert (await cache.get()).status == 502


async def test_a_lifetime_does_not_answer_for_a_user_with_credentials(rig):
    _, cache = await rig.pair(response("Cache-Control: max-age=0, must-revalidate"), rules=[HOUR])
    await cache.get()
    assert not (await cache.get("/", "Authorization: Basic eA==")).hit


@pytest.mark.parametrize(
    "control", ["s-maxage=10", "max-age=10, must-revalidate, stale-if-error=1"]
)
async def test_stale_if_error_overrides_the_origins(rig, control):
    rules = [{"stale_if_error": "5m"}]
    origin, cache = await rig.pair(response(f"Cache-Control: {control}"), rules=rules)
    await cache.get()
    origin.script = response(status="503 Busy")
    rig.clock.advance(309)
    assert (await cache.get()).status == 200
    rig.clock.advance(1)
    assert (await cache.get()).status == 503


@pytest.mark.parametrize(
    "target", ["/static/../account", "/account/..%2Fstatic/a", "/account;.css", "//admin/a"]
)
async def test_a_path_that_origins_read_differently_gets_no_rules_lifetime(rig, target):
    rules = [{"path": "/static/*", **HOUR}, {"path": "*.css", **HOUR}]
    _, cache = await rig.pair(response(), rules=[*rules, {"path": "/admin/*", "bypass": True}])
    assert (await cache.get(target)).cache == ["fwd=bypass", "detail=rule-ambiguous-path"]
    assert "rule=3" in (await cache.get("/%61dmin/a")).cache
    assert "stored" in (await cache.get("/static/a//b%20c")).cache


async def test_spellings_of_accept_encoding_share_one_copy(rig):
    script = response(FRESH, "Vary: Accept-Encoding")
    origin, cache = await rig.pair(script, rules=[{"normalize_encoding": True}])
    for accepted in ("gzip", "gzip, deflate, br, zstd", "br;q=1.0, GZIP;q=0.8", "x-gzip", "*"):
        await cache.get("/", f"Accept-Encoding: {accepted}")
    for accepted in ("br", "gzip;q=0, *", "identity", ""):
        await cache.get("/", f"Accept-Encoding: {accepted}")
    assert (await cache.get()).hit
    assert [asked["Accept-Encoding"] for asked in origin.requests] == ["gzip", "identity"]


@pytest.mark.parametrize("host", [None, "site.test", "site.test:80"])
@pytest.mark.parametrize("prefix", [False, True])
async def test_a_purge_uses_the_key_of_a_lookup(rig, host, prefix):
    _, cache = await rig.pair(echo, rules=[{"host": "site.test", "ignore_query": ["utm_*"]}])
    for target in ("/a?utm_id=1", "/about"):
        await cache.get(target)
    await cache.get("/a", host="other.test")
    assert await cache.server.purge("/a?utm_id=2", host, prefix) == 1
    assert not (await cache.get("/a")).hit


async def test_invalidation_uses_the_key_of_a_lookup(rig):
    script = response(FRESH, "Location: /b?utm_id=3")
    _, cache = await rig.pair(script, rules=[{"ignore_query": ["utm_*"]}])
    await cache.get("/a")
    await cache.get("/b")
    await cache.get("/a?utm_id=1", method="POST", body=b"")
    assert cache.counters.invalidated == 2


async def test_a_lifetime_of_zero_is_named(rig):
    _, cache = await rig.pair(response(FRESH), rules=[{"lifetime": {200: 0}}])
    assert (await cache.get()).cache == ["fwd=uri-miss", "detail=rule-lifetime", "rule=1"]


async def test_a_lifetime_overrides_one_that_is_meant_for_this_cache_and_not_for_browsers(rig):
    lines = ["Cache-Control: no-store", "CDN-Cache-Control: max-age=5"]
    _, cache = await rig.pair(response(*lines), rules=[HOUR])
    await cache.get()
    rig.clock.advance(3000)
    assert (await cache.get()).hit
