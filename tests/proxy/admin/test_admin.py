import json
import math
import subprocess

import pytest

from flashemu.settings import NandSettings
from loadgen.origin.bodies import body_of
from policies.settings import PolicySettings
from proxy.admin.guard import is_loopback
from tests.proxy.support import ROOT, cache_in, samples_of
from tests.support import FakeClock, require_tool

BEARER = {"Authorization": "Bearer s3cret"}


@pytest.fixture
async def cache(tmp_path):
    async with cache_in(tmp_path) as running:
        yield running


@pytest.fixture
def off_loopback(monkeypatch):
    """Tests listen on loopback only, so the service is told that it does not."""
    monkeypatch.setattr("proxy.service.service.is_loopback", lambda _: False)


async def test_metrics_pass_promtool(cache):
    await cache.get("/a")
    text = (await cache.admin("/metrics")).text
    command = [require_tool("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


async def test_every_series_exists_from_the_start_whatever_is_requested(cache):
    before = await cache.metrics()
    for number in range(20):
        await cache.get(f"/{number}", Host=f"site{number}.test")
    await cache.purge(prefix="/")
    assert (await cache.metrics()).keys() == before.keys()


async def test_released_metrics_stay_and_all_are_in_the_manual(cache):
    text = (await cache.admin("/metrics")).text
    names = {line.split()[2] for line in text.splitlines() if line.startswith("# TYPE")}
    own = {name for name in names if not name.startswith("darecache_process_")}
    assert all(name.startswith("darecache_") for name in names)
    assert own == set((ROOT / "tests/proxy/admin/fixtures/metric-names.txt").read_text().split())
    manual = (ROOT / "docs/reference/metrics.md").read_text()
    assert [name for name in own if f"`{name.removeprefix('darecache_')}" not in manual] == []


async def test_metrics_tell_the_story_of_one_object(tmp_path):
    policy = PolicySettings(name="lru", capacity_bytes=2**22, retention_s=50)
    async with cache_in(tmp_path, policy) as cache:
        assert [await cache.get("/a") for _ in range(3)] == [False, True, True]
        cache.clock.advance(51)
        assert not await cache.get("/a")
        metrics = await cache.metrics()
    expected = {
        'requests_total{result="hit"}': 2,
        'requests_total{result="miss"}': 2,
        'response_bytes_total{result="hit"}': 2 * 4096,
        'request_duration_seconds_bucket{le="+Inf",result="hit"}': 2,
        "cacheable_requests_total": 4,
        'misses_total{cause="never_seen"}': 1,
        'misses_total{cause="expired"}': 1,
        "origin_requests_total": 2,
        "writes_total": 2,
        "expiries_total": 1,
        'written_bytes_total{source="host"}': 2 * 4096,
        'damage_total{source="host"}': 2 * 4096 * 50**2,
        'retention_seconds_bucket{le="30.0"}': 0,
        'retention_seconds_bucket{le="60.0"}': 2,
        'retention_seconds_bucket{le="300.0"}': 2,
        "retention_seconds_sum": 100,
        "stored_objects": 1,
        "stored_bytes": 4096,
        "capacity_bytes": 2**22,
    }
    assert {name: metrics[name] for name in expected} == expected
    assert math.isnan(metrics["miss_target_ratio"])


async def test_counters_restart_from_zero_while_wear_and_contents_carry_over(tmp_path):
    clock = FakeClock()
    async with cache_in(tmp_path, clock=clock) as cache:
        await cache.get("/a", Host="site.test")
        first = await cache.metrics()
    async with cache_in(tmp_path, clock=clock) as cache:
        second = await cache.metrics()
    assert (first["writes_total"], second["writes_total"]) == (1, 0)
    assert second['damage_total{source="host"}'] == 0
    assert second["wear_mean_cycles"] == pytest.approx(first["wear_mean_cycles"])
    assert second["wear_mean_cycles"] > 0
    assert second["stored_objects"] == 1


async def test_a_dead_device_is_reported_and_the_cache_stays_healthy(tmp_path, caplog):
    policy = PolicySettings(name="lru", capacity_bytes=2**18)
    async with cache_in(tmp_path, policy, NandSettings(endurance_cycles=1)) as cache:
        for number in range(300):
            await cache.get(f"/{number}", **{"Test-Body-Size": "16384"})
        health, metrics = await cache.admin("/healthz"), await cache.metrics()
        figures = json.loads((await cache.admin("/page/figures.json")).text)
    assert (health.status, health.text) == (200, "ok, but the flash device is dead\n")
    assert (metrics["device_dead"], metrics["projected_life_seconds"]) == (1, 0)
    assert figures["dead"]
    assert "worn out" in caplog.text or "dead" in caplog.text


@pytest.mark.parametrize(
    ("order", "gone"),
    [
        ({"url": "http://one.test/a"}, ["one.test/a"]),
        ({"url": "HTTPS://One.Test:443/a#top"}, ["one.test/a"]),
        ({"url": "http://one.test/a?x=1"}, ["one.test/a?x=1"]),
        ({"url": "http://one.test"}, ["one.test/"]),
        ({"url": "http://one.test/café au"}, ["one.test/caf%C3%A9%20au"]),
        ({"url": "http://two.test:81/a"}, ["two.test:81/a"]),
        ({"url": "http://two.test:82/a"}, []),
        ({"url": "/a"}, ["one.test/a", "two.test:81/a"]),
        ({"prefix": "http://one.test/a"}, ["one.test/a", "one.test/a?x=1", "one.test/a/b"]),
        ({"prefix": "/a/"}, ["one.test/a/b"]),
        ({"prefix": "http://two.test"}, ["two.test:81/a"]),
    ],
)
async def test_a_purge_removes_what_it_names_and_no_more(cache, order, gone):
    names = ["one.test/", "one.test/a", "one.test/a?x=1", "one.test/a/b", "two.test:81/a"]
    names.append("one.test/caf%C3%A9%20au")

    async def missed():
        parts = {name: name.partition("/") for name in names}
        return [
            n for n, (host, _, path) in parts.items() if not await cache.get(f"/{path}", Host=host)
        ]

    await missed()
    assert json.loads((await cache.purge(**order)).text) == {"purged": len(gone)}
    assert await missed() == gone


async def test_a_malformed_purge_removes_nothing(cache):
    await cache.get("/a")
    orders = [{}, {"url": ""}, {"prefix": ""}, {"url": 1}, {"url": "/a", "prefix": "/"}, ["/a"]]
    orders += [{"prefix": each} for each in ("a", "http://", "http://:80/", "/#a", "/\ud800")]
    orders += [{"url": each} for each in ("http://h:x/a", "http://[/a", "ftp://h/a")]
    for body in [*map(json.dumps, orders), "{", "[" * 5000, b"\xff"]:
        headers = {"Content-Type": "application/json"}
        reply = await cache.admin("/purge", "POST", data=body, headers=headers)
        assert (reply.status, list(json.loads(reply.text))) == (400, ["error"]), body
    assert (await cache.admin("/purge?url=/a")).status == 405
    assert await cache.get("/a")


async def test_every_refusal_is_json(cache):
    replies = [await cache.admin("/purge"), await cache.admin("/nothing")]
    replies.append(await cache.purge(url="/" + "a" * 70_000))
    assert [reply.status for reply in replies] == [405, 404, 413]
    assert replies[0].headers["Allow"] == "POST"
    assert [list(json.loads(reply.text)) for reply in replies] == [["error"]] * 3


async def test_the_public_listener_has_no_admin_routes(cache):
    await cache.get("/a")
    async with cache.session.post(f"{cache.service.listen_url}/purge", json={"prefix": "/"}):
        pass
    async with cache.session.get(f"{cache.service.listen_url}/metrics") as reply:
        assert await reply.read() == body_of("/metrics", 4096)
    assert await cache.get("/a")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "rebound.test:9180"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
async def test_what_a_web_page_could_send_purges_nothing(cache, headers, status):
    await cache.get("/a")
    assert (await cache.purge(headers, prefix="/")).status == status
    assert await cache.get("/a")


async def test_only_addresses_localhost_and_listed_names_are_answered(tmp_path):
    async with cache_in(tmp_path, admin_hosts=["Cache.Internal"]) as cache:
        for path in ("/", "/metrics", "/page/figures.json"):
            for host in ("localhost:1", "127.0.0.1", "[::1]:9180", "cache.internal.:9180"):
                assert (await cache.admin(path, headers={"Host": host})).status == 200
            for host in ("rebound.test", "127.0.0.1.rebound.test", "localhost.rebound.test"):
                assert (await cache.admin(path, headers={"Host": host})).status == 403


async def test_a_token_guards_purge_but_not_reading(tmp_path):
    async with cache_in(tmp_path, admin_token="s3cret") as cache:
        await cache.get("/a")
        for wrong in ("", "Bearer", "Bearer s3cre", "Bearer s3cret!", "Basic s3cret", "Bearer é"):
            reply = await cache.purge({"Authorization": wrong}, url="/a")
            assert (reply.status, reply.headers["WWW-Authenticate"][:6]) == (401, "Bearer")
        assert await cache.get("/a")
        assert samples_of((await cache.admin("/metrics")).text)["stored_objects"] == 1
        assert (await cache.purge(BEARER, url="/a")).status == 200
        assert not await cache.get("/a")


@pytest.mark.usefixtures("off_loopback")
async def test_off_loopback_purge_is_off_until_there_is_a_token(tmp_path, caplog):
    async with cache_in(tmp_path) as cache:
        assert (await cache.purge(BEARER, prefix="/")).status == 403
        assert (await cache.admin("/metrics", headers={"Host": "cache.test"})).status == 200
    assert "purge is off" in caplog.text
    async with cache_in(tmp_path, admin_token="s3cret", admin_hosts=["cache.test"]) as cache:
        assert (await cache.purge(prefix="/")).status == 401
        assert (await cache.purge(BEARER, prefix="/")).status == 200
        assert (await cache.admin("/metrics", headers={"Host": "other.test"})).status == 403


def test_the_address_of_every_interface_is_not_loopback():
    hosts = ["127.0.0.1", "127.8.8.8", "::1", "0.0.0.0", "::", "192.0.2.1"]
    assert [host for host in hosts if is_loopback(host)] == hosts[:3]


async def test_the_status_pages_history_is_bounded_and_covers_its_span(cache):
    for _ in range(2000):
        cache.clock.advance(1)
        cache.service.board.record()
    for span_s, covered_s in ((300, 300), (3600, 2000), (86_400, 2000)):
        history = json.loads((await cache.admin(f"/page/figures.json?span={span_s}")).text)[
            "history"
        ]
        assert history[-1][0] - history[0][0] == pytest.approx(covered_s, abs=2)
        assert len(history) < 200
    assert (await cache.admin("/page/figures.json?span=7")).status == 400
