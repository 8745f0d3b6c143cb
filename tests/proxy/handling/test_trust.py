"""What a cookie, a forwarder or an origin's clock says is believed only as far as is safe."""

import asyncio

import pytest
from pydantic import ValidationError

from proxy.http.dates import format_date
from proxy.settings import ProxySettings
from tests.proxy.rig import CLOSE, FRESH, not_modified, response

MEMBER = "Cookie: member=yes"
OLD = "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT"
TRUSTING = {
    "trusted_forwarders": ["127.0.0.1"],
    "trusted_fields": ["X-Forwarded-Host", "x-forwarded-prefix", "X-User", "X-Forwarded-For"],
}
STRANGER = {"local_addr": ("127.0.0.2", 0)}


def members_only(*lines):
    def script(asked):
        if not asked["Cookie"]:
            return response(body=b"log in", status="403 Forbidden")
        return not_modified() if asked["If-Modified-Since"] else response(*lines, body=b"secret")

    return script


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        ([OLD], {}),
        ([OLD, "Cache-Control: stale-while-revalidate=99"], {}),
        ([], {"default_lifetime": "1h"}),
    ],
)
@pytest.mark.parametrize("asking", [[], ["Cache-Control: max-stale"]])
async def test_a_file_behind_a_cookie_gets_no_guessed_freshness(rig, lines, settings, asking):
    _, cache = await rig.pair(members_only(*lines), **settings)
    assert (await cache.get("/", MEMBER)).cache[1] == ("stored" if lines else "detail=cookie")
    assert (await cache.get("/", *asking)).status == 403


async def test_it_is_revalidated_for_each_member_and_is_no_stand_in_for_a_dead_origin(rig):
    origin, cache = await rig.pair(members_only(OLD), stale_if_error="1h")
    await cache.get("/", MEMBER)
    answer = await cache.get("/", MEMBER)
    assert (answer.body, answer.cache) == (b"secret", ["fwd=stale", "fwd-status=304"])
    origin.script = [CLOSE]
    assert (await cache.get()).status == 502


async def test_a_validation_that_brings_nothing_new_writes_nothing(rig):
    origin, cache = await rig.pair(members_only(OLD))

    async def stored_after_a_use():
        rig.clock.advance(5)
        await cache.get("/", MEMBER)
        (held,) = cache.device.contents()
        return cache.device.get(held.key, rig.clock(), 0)[0]

    assert await stored_after_a_use() == await stored_after_a_use()
    origin.script = not_modified("X-New: 1")
    assert b"X-New" in await stored_after_a_use()


async def test_a_visitor_who_waits_behind_a_member_asks_for_itself(rig):
    gate, script = asyncio.Event(), members_only(OLD)
    _, cache = await rig.pair(lambda asked: [gate, script(asked)])
    clients = [await cache.begin("/", MEMBER), await cache.begin("/")]
    gate.set()
    assert [(await client.response()).status for client in clients] == [200, 403]


@pytest.mark.parametrize(
    ("line", "settings"), [(FRESH, {}), (OLD, {"guess_lifetime_with_cookie": True})]
)
async def test_the_origin_or_the_operator_may_allow_freshness_under_a_cookie(rig, line, settings):
    _, cache = await rig.pair(response(line), **settings)
    await cache.get("/", MEMBER)
    assert (await cache.get()).hit


@pytest.mark.parametrize(
    ("lines", "settings", "said"),
    [
        ([FRESH], {}, "detail=origin-clock-behind"),
        ([FRESH, "Age: 150"], {}, "detail=stale-by-age"),
        (["Cache-Control: max-age=0"], {}, "detail=no-lifetime"),
        ([FRESH], {"ignore_origin_clock": True}, "stored"),
        ([FRESH, "Age: 150"], {"ignore_origin_clock": True}, "detail=stale-by-age"),
    ],
)
async def test_a_response_that_is_stale_on_arrival_says_why(rig, lines, settings, said):
    date = "Date: " + format_date(int(rig.clock()) - 150).decode()
    _, cache = await rig.pair(response(date, *lines), **settings)
    assert (await cache.get()).cache[1] == said


def links(*lines):
    return lambda a: response(FRESH, *lines, body=f"{a['X-Forwarded-Host']} {a['X-User']}".encode())


async def test_listed_fields_reach_the_origin_from_a_trusted_forwarder_alone(rig):
    sent = ["X-Forwarded-Host: www.test", "X-Forwarded-Prefix: /app", "X-User: ann"]
    never = ["X-Forwarded-Port: 1", "X_User: eve", "X.Forwarded.Host: eve", "X_Real_IP: 1.2.3.4"]
    origin, cache = await rig.pair(response(), **TRUSTING)
    await cache.get("/", *sent, *never, method="POST")
    await (await cache.connect(**STRANGER)).get("/", *sent, *never, method="POST")
    trusted, stranger = origin.requests
    assert [line for line in trusted.lines if line in sent + never] == sent
    assert not set(stranger.lines) & set(sent + never)
    assert [asked["X-Forwarded-Host"] for asked in origin.requests] == ["www.test", "site.test"]


async def test_a_response_to_listed_fields_is_served_only_for_the_same_values(rig):
    origin, cache = await rig.pair(links(), **TRUSTING)
    asking = {
        b"evil.test None": ["X-Forwarded-Host: evil.test"],
        b"site.test None": [],
        b"site.test ann": ["X-User: ann"],
    }
    for client_address in ("10.0.0.1", "10.0.0.2"):
        for body, lines in asking.items():
            assert (await cache.get("/", f"X-Forwarded-For: {client_address}", *lines)).body == body
    assert (len(origin.requests), await cache.server.purge("/")) == (3, 3)


@pytest.mark.parametrize("lines", [[], ["Vary: X-Forwarded-Host"]])
async def test_a_stranger_can_neither_fill_nor_read_a_forwarders_variant(rig, lines):
    _, cache = await rig.pair(links(*lines), **TRUSTING)
    stranger = await cache.connect(**STRANGER)
    for _ in range(2):
        assert (await stranger.get("/", "X-Forwarded-Host: www.test")).body == b"site.test None"
        assert (await cache.get("/", "X-Forwarded-Host: www.test")).body == b"www.test None"


async def test_a_clients_connection_field_cannot_erase_what_a_forwarder_says_of_it(rig):
    origin, cache = await rig.pair(response(), **TRUSTING)
    await cache.get("/", "Connection: X-Forwarded-For", "X-Forwarded-For: 10.0.0.1")
    assert origin.requests[0]["X-Forwarded-For"] == "10.0.0.1, 127.0.0.1"


@pytest.mark.parametrize("name", ["X-Forwarded-*", "X_User", "", "Host"])
def test_a_trusted_field_must_be_one_forwarding_field(name):
    with pytest.raises(ValidationError, match="field"):
        ProxySettings(routes=[{"upstreams": ["http://a"]}], trusted_fields=[name])
