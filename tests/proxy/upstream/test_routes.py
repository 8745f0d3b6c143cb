import ssl

import pytest
import trustme

from flashemu.parsing.errors import InputError
from tests.proxy.rig import CLOSE, FRESH, response
from tests.support import free_port


def echo(asked):
    return response(body=asked.target.encode())


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


async def test_the_most_specific_host_and_then_the_longest_prefix_wins(rig):
    origin = await rig.origin(echo)
    places = [("*", "/"), ("*", "/img/big/"), ("*.a.test", "/"), ("w.a.test", "/img/")]
    routes = [
        {"host": host, "prefix": prefix, "upstreams": [f"{origin.url}/{number}"]}
        for number, (host, prefix) in enumerate(places)
    ]
    cache = await rig.cache(routes=routes)
    for host, target, number in [
        ("b.test", "/img/x", 0),
        ("b.test", "/img/big/x", 1),
        ("xa.test", "/x", 0),
        ("w.a.test", "/x", 2),
        ("W.a.test.:81", "/img/big/x", 3),
    ]:
        assert (await cache.get(target, host=host)).body.decode() == f"/{number}{target}"


async def test_no_request_can_choose_an_upstream_outside_the_routes(rig):
    routed, other = await rig.origin(echo), await rig.origin(echo)
    elsewhere = other.url.removeprefix("http://")
    cache = await rig.cache(routed.url)
    assert (await cache.get(other.url + "/x")).body == b"/x"
    assert (await cache.get("/x", host=elsewhere)).body == b"/x"
    assert (await cache.get(f"//{elsewhere}/x")).status == 200
    assert (await cache.get(f"@{elsewhere}/x")).status == 400
    narrow = await rig.cache(routes=[{"host": "a.test", "upstreams": [routed.url]}])
    assert (await narrow.get(other.url, host="a.test")).status == 404
    assert other.connections == 0


@pytest.mark.parametrize(
    "rest", ["../x", "%2e%2E/x", "a/../../x", "..%2fx", "..\\x", "..;a/x", "a//../../x", ".."]
)
@pytest.mark.parametrize(("prefix", "base"), [("/pub/", ""), ("/", "/base")])
async def test_a_path_cannot_climb_out_of_its_prefix_or_the_base_path(rig, prefix, base, rest):
    origin = await rig.origin(echo)
    cache = await rig.cache(routes=[{"prefix": prefix, "upstreams": [origin.url + base]}])
    assert (await cache.get(prefix + rest)).status == 400
    assert (await cache.get(prefix + "a/../b..c?../..")).status == 200


@pytest.mark.parametrize("preserve", [False, True])
async def test_the_upstream_gets_its_own_host_unless_the_route_preserves_it(rig, preserve):
    origin = await rig.origin(echo)
    cache = await rig.cache(routes=[{"upstreams": [origin.url], "preserve_host": preserve}])
    await cache.get()
    assert origin.requests[0]["Host"] == ("site.test" if preserve else origin.url[7:])


@pytest.mark.parametrize(
    ("location", "seen"),
    [
        ("{origin}/base/a?b", "http://site.test/a?b"),
        ("{origin}/base", "http://site.test/"),
        ("/base/a/", "/a/"),
        ("/basement", "/basement"),
        ("/base//evil.test", "/base//evil.test"),
        ("http://other.test/base/a", "http://other.test/base/a"),
        ("a/", "a/"),
    ],
)
async def test_a_redirect_into_the_upstream_points_back_here(rig, location, seen):
    origin = await rig.origin(None)
    origin.script = response("Location: " + location.format(origin=origin.url), status="301 Moved")
    cache = await rig.cache(origin.url + "/base/")
    assert (await cache.get())["Location"] == seen


@pytest.mark.parametrize("failure", [[CLOSE], response(status="503 Busy")])
async def test_the_cheapest_upstream_is_tried_first_and_the_next_if_it_fails(rig, failure):
    dear, cheap = await rig.origin(response(body=b"dear")), await rig.origin(response())
    cache = await rig.cache({"url": dear.url, "cost": 5}, cheap.url)
    assert (await cache.get()).body == b"body"
    cheap.script = failure
    assert (await cache.get()).body == b"dear"


async def test_an_unreachable_upstream_is_passed_over_even_for_a_post_and_then_shunned(rig):
    origin = await rig.origin(lambda asked: response(body=asked.body))
    cache = await rig.cache(f"http://127.0.0.1:{free_port()}", origin.url)
    assert [(await cache.get(method="POST", body=b"x")).body for _ in range(3)] == [b"x"] * 3
    assert cache.counters.origin_errors["connect"] == 1


async def test_chained_caches_keep_age_via_and_cache_status_right(rig):
    origin = await rig.origin(response(FRESH, "Age: 5"))
    parent = await rig.cache(origin.url, name="parent")
    edge = await rig.cache(routes=[{"upstreams": [parent.server.url], "preserve_host": True}])
    await parent.get("/other")
    await edge.get()
    assert origin.requests[1]["Via"] == "1.1 darecache, 1.1 parent"
    loop = origin.requests[1]["CDN-Loop"]
    assert [member.split(";")[0] for member in loop.split(", ")] == ["darecache", "parent"]
    rig.clock.advance(10)
    await edge.get("/other")
    rig.clock.advance(20)
    answer = await edge.get("/other")
    assert (answer["Age"], answer["Via"]) == ("35", "1.1 parent, 1.1 darecache")
    assert answer.all("Cache-Status") == ["parent; hit; ttl=85, darecache; hit; ttl=65"]


async def test_caches_of_one_name_may_be_chained_but_a_loop_is_refused(rig):
    port = free_port()
    second = await rig.cache(
        routes=[{"upstreams": [f"http://127.0.0.1:{port}"], "preserve_host": True}]
    )
    first = await rig.cache(
        listen=port, routes=[{"upstreams": [second.server.url], "preserve_host": True}]
    )
    answer = await first.get()
    assert (answer.status, answer["Via"]) == (508, "1.1 darecache, 1.1 darecache")


async def test_upstream_tls_is_verified_and_names_the_server(rig, authority, tmp_path):
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    authority.issue_cert("localhost").configure_cert(context)
    context.sni_callback = lambda _, name, __: names.append(name)
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    origin = await rig.origin(response(), tls=context)
    assert (await (await rig.cache({"url": origin.url, "ca_file": ca_file})).get()).status == 200
    assert names == ["localhost"]
    by_address = origin.url.replace("localhost", "127.0.0.1")
    for upstream in (origin.url, {"url": by_address, "ca_file": ca_file}):
        answer = await (await rig.cache(upstream)).get()
        assert (answer.status, answer.cache[-1]) == (502, "detail=origin-tls")


async def test_the_listener_speaks_tls(rig, authority, tmp_path):
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "c")
    origin, cache = await rig.pair(response(FRESH), tls={"cert_file": tmp_path / "c"})
    authority.configure_trust(context := ssl.create_default_context())
    client = await cache.connect(ssl=context)
    assert [(await client.get()).hit for _ in range(2)] == [False, True]
    assert origin.requests[0]["X-Forwarded-Proto"] == "https"


async def test_unusable_certificates_and_a_taken_port_name_their_cause(rig, tmp_path):
    origin, cache = await rig.pair(response())
    (tmp_path / "junk").write_text("junk")
    with pytest.raises(InputError, match="junk for TLS: not a PEM"):
        await rig.cache(origin.url, tls={"cert_file": tmp_path / "junk"})
    with pytest.raises(InputError, match="absent: No such file"):
        await rig.cache({"url": "https://localhost", "ca_file": tmp_path / "absent"})
    with pytest.raises(InputError, match=f"{cache.server.address}: Address already in use"):
        await rig.cache(origin.url, listen=cache.server.address)
