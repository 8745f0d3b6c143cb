"""Users are not mixed up."""

import asyncio

import pytest

from tests.proxy.rig import FRESH, not_modified, response, until


async def test_no_cookie_is_remembered_for_the_next_client(rig):
    origin = await rig.origin(response("Set-Cookie: who=alice"))
    cache = await rig.cache(origin.url.replace("127.0.0.1", "localhost"))
    assert [(await cache.get())["Set-Cookie"] for _ in range(2)] == ["who=alice"] * 2
    assert [asked["Cookie"] for asked in origin.requests] == [None, None]


@pytest.mark.parametrize(
    ("lines", "field"),
    [
        (["Cache-Control: private, max-age=100"], "Cookie"),
        ([FRESH, "Set-Cookie: a=b"], "Cookie"),
        ([FRESH, "Vary: Cookie"], "Cookie"),
        (["Cache-Control: no-cache", 'ETag: "a"'], "Cookie"),
        ([FRESH], "Authorization"),
    ],
)
async def test_a_waiter_never_gets_another_users_response(rig, lines, field):
    gate = asyncio.Event()
    origin, cache = await rig.pair(lambda a: [gate, response(*lines, body=a[field].encode())])
    users = ["alice", "bob", "carol"]
    clients = [await cache.begin("/", f"{field}: {user}") for user in users]
    assert cache.counters.origin_requests == 1
    gate.set()
    assert [(await client.response()).body.decode() for client in clients] == users
    assert len(origin.requests) == 3


async def test_an_authorised_request_neither_gets_nor_spoils_the_anonymous_response(rig):
    _, cache = await rig.pair(lambda a: response(FRESH, body=str(a["Authorization"]).encode()))
    asking = [[], ["Authorization: alice"], []]
    answers = [await cache.get("/", *lines) for lines in asking]
    assert [(a.body, a.hit) for a in answers] == [(b"None", 0), (b"alice", 0), (b"None", 1)]


async def test_an_authorised_response_marked_public_is_shared(rig):
    _, cache = await rig.pair(response(f"{FRESH}, public"))
    await cache.get("/", "Authorization: alice")
    assert (await cache.get("/", "Authorization: bob")).hit


async def test_with_the_opt_in_a_cookie_still_goes_only_to_its_own_client(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair([gate, response(FRESH, "Set-Cookie: a=b")], store_set_cookie=True)
    first, waiter = await cache.begin(), await cache.begin()
    gate.set()
    answers = [await first.response(), await waiter.response(), await cache.get()]
    assert [answer["Set-Cookie"] for answer in answers] == ["a=b", None, None]
    assert answers[2].hit


@pytest.mark.parametrize("opt_in", [False, True])
async def test_a_cookie_on_a_304_goes_only_to_its_own_client(rig, opt_in):
    origin, cache = await rig.pair(response(FRESH, 'ETag: "a"'), store_set_cookie=opt_in)
    await cache.get()
    rig.clock.advance(101)
    gate = asyncio.Event()
    origin.script = [gate, not_modified("Set-Cookie: a=b")]
    first, waiter = await cache.begin(), await cache.begin()
    await until(lambda: len(origin.requests) == 2)
    origin.script = not_modified()
    gate.set()
    answers = [await first.response(), await waiter.response(), await cache.get()]
    assert [answer["Set-Cookie"] for answer in answers] == ["a=b", None, None]


async def test_the_host_is_part_of_the_key(rig):
    _, cache = await rig.pair(lambda a: response(FRESH, body=a["X-Forwarded-Host"].encode()))
    hosts = ["a.test", "b.test", "a.test:81"]
    assert [(await cache.get(host=host)).body.decode() for host in hosts * 2] == hosts * 2
    assert (await cache.get(host="A.TEST:80")).hit


async def test_two_urls_with_one_hash_are_told_apart(rig, monkeypatch):
    monkeypatch.setattr("proxy.store.content.xxh3_64_intdigest", lambda url: 7)
    _, cache = await rig.pair(lambda asked: response(FRESH, body=asked.target.encode()))
    targets = ["/a", "/b", "/b", "/a"]
    assert [(await cache.get(target)).body.decode() for target in targets] == targets


async def test_naming_a_varying_field_in_connection_cannot_poison_its_variant(rig):
    _, cache = await rig.pair(lambda a: response(FRESH, "Vary: X-L", body=str(a["X-L"]).encode()))
    assert (await cache.get("/", "X-L: de", "Connection: X-L")).body == b"None"
    assert (await cache.get("/", "X-L: de")).body == b"de"


CLAIMS = [
    "X-Forwarded-For: 192.0.2.1",
    "X-Forwarded-Proto: https",
    "X-Real-IP: 192.0.2.1",
    "X-Forwarded-Host: evil.test",
    "X_Forwarded_Port: 1",
    "Forwarded: host=evil.test",
    "X-Original-URL: /admin",
]


async def test_a_clients_forwarding_fields_are_not_believed(rig):
    origin, cache = await rig.pair(response(FRESH))
    await cache.get("/", *CLAIMS)
    asked = origin.requests[0]
    assert not set(CLAIMS) & set(asked.lines)
    assert (asked["X-Forwarded-For"], asked["X-Forwarded-Proto"]) == ("127.0.0.1", "http")


async def test_a_trusted_forwarder_names_the_client_and_the_scheme_which_is_keyed(rig):
    origin, cache = await rig.pair(response(FRESH), trusted_forwarders=["127.0.0.0/8"])
    await cache.get("/", *CLAIMS)
    asked = origin.requests[0]
    assert asked["X-Forwarded-For"] == "192.0.2.1, 127.0.0.1"
    assert (asked["X-Forwarded-Proto"], asked["X-Forwarded-Host"]) == ("https", "site.test")
    assert [(await cache.get("/", *lines)).hit for lines in (CLAIMS, [])] == [True, False]


async def test_the_values_that_select_a_variant_are_not_written_to_flash(rig):
    _, cache = await rig.pair(response(FRESH, "Vary: Cookie", body=b"the-body"))
    await cache.get("/", "Cookie: the-secret")
    await cache.stop()
    image = cache.image.read_bytes()
    assert b"the-body" in image
    assert b"the-secret" not in image
