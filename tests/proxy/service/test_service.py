import asyncio
import dataclasses
import logging
import socket

import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.nand import NandDevice
from flashemu.parsing.errors import InputError
from flashemu.settings import NandSettings
from policies.base import PolicyError, PolicyStatus
from policies.classic.lru import Lru
from policies.plan import Catalogue, with_plan
from policies.settings import PolicySettings
from proxy.service.image import image_place
from proxy.service.learned_state import LearnedState
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings
from proxy.settings import ProxySettings
from tests.proxy.support import SMALL_LRU, cache_in, soon
from tests.support import FakeClock


class Learner(Lru):
    """Learns how many misses it has seen."""

    misses = 0
    unreachable = False

    def on_miss(self, *arguments, **options):
        self.misses += 1
        return super().on_miss(*arguments, **options)

    def status(self):
        return PolicyStatus(target_unreachable=self.unreachable)

    def save(self):
        return b"%d" % self.misses

    def restore(self, saved, now_s):
        if not saved.isdigit():
            raise PolicyError("not a count")
        self.misses = int(saved)


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setattr("proxy.service.service.build_policy", Learner)
    return tmp_path / "cache.flash.state"


async def test_downtime_counts_in_full_after_the_clock_was_set_back(tmp_path):
    clock, policy = FakeClock(), dataclasses.replace(SMALL_LRU, retention_s=100.0)
    async with cache_in(tmp_path, policy, clock=clock) as cache:
        await cache.get("/a")
        clock.advance(-3600)
        assert await cache.get("/a")
    clock.advance(101)
    async with cache_in(tmp_path, policy, clock=clock) as cache:
        assert (await cache.metrics())["stored_objects"] == 0


async def test_capacity_and_curve_come_from_the_image_unless_given(tmp_path):
    made = dataclasses.replace(SMALL_LRU, curve=NAMED_CURVES["flat"])
    async with cache_in(tmp_path, made):
        pass
    async with cache_in(tmp_path, PolicySettings(name="lru")) as cache:
        await cache.get("/a")
        metrics = await cache.metrics()
    assert (metrics["capacity_bytes"], metrics['damage_total{source="host"}']) == (2**22, 4096)
    with pytest.raises(InputError, match="was made with --capacity"):
        async with cache_in(tmp_path, PolicySettings(name="lru", capacity_bytes=2**23)):
            pass


async def test_a_lifetime_spreads_wear_over_the_physical_device(tmp_path):
    curve = NAMED_CURVES["flat"]
    policy = PolicySettings(capacity_bytes=2**22, curve=curve, lifetime_s=1e6)
    async with cache_in(tmp_path, policy) as cache:
        budget = (await cache.metrics())["damage_budget_per_second"]
        device_bytes = cache.service.device.stats().device_bytes
    assert device_bytes > 1.2 * 2**22
    assert budget == pytest.approx(curve.rated_cycles * device_bytes / 1e6)


async def test_what_dare_auto_learned_outlives_a_restart(tmp_path, caplog):
    policy = PolicySettings(capacity_bytes=2**22, miss_target=0.3, warm_up_requests=50)
    clock = FakeClock()
    async with cache_in(tmp_path, policy, clock=clock) as cache:
        assert (await cache.metrics())["warming_up"] == 1
        for number in range(120):
            clock.advance(1)
            await cache.get(f"/{number % 10}")
        assert (await cache.metrics())["warming_up"] == 0
    async with cache_in(tmp_path, policy, clock=clock) as cache:
        assert (await cache.metrics())["warming_up"] == 0
    assert "afresh" not in caplog.text


async def test_learned_state_is_saved_after_five_minutes_and_at_the_end(tmp_path, state):
    async with cache_in(tmp_path) as cache:
        await cache.get("/a")
        assert not state.exists()
        cache.clock.advance(300)
        await soon(state.exists, "the state is saved")
        assert state.read_bytes() == b"1"
        await cache.get("/b")
    async with cache_in(tmp_path) as cache:
        assert cache.service.policy.misses == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache.flash", state.name]


async def test_the_loop_turns_between_the_slices_of_a_save(state):
    turns = []

    class Sliced(Learner):
        def save_in_slices(self):
            for _ in range(3):
                asyncio.get_running_loop().call_soon(turns.append, None)
                yield b"%d" % len(turns)

    await LearnedState(state.with_suffix(""), Sliced(SMALL_LRU)).save()
    assert state.read_bytes() == b"012"


async def test_state_that_cannot_be_used_is_set_aside(tmp_path, state, caplog):
    async with cache_in(tmp_path):
        pass
    state.write_bytes(b"from a later release")
    async with cache_in(tmp_path) as cache:
        assert not await cache.get("/a")
    assert "not a count" in caplog.text
    assert (tmp_path / f"{state.name}.unused").read_bytes() == b"from a later release"


async def test_undoing_a_change_of_policy_takes_the_old_state_back(tmp_path):
    async def is_warm(name, requests=0):
        policy = PolicySettings(name=name, capacity_bytes=2**22, warm_up_requests=50)
        async with cache_in(tmp_path, policy, clock=clock) as cache:
            for number in range(requests):
                clock.advance(1)
                await cache.get(f"/{number % 10}")
            return not (await cache.metrics())["warming_up"]

    clock = FakeClock()
    assert await is_warm("dare-auto", requests=120)
    assert not await is_warm("dare-delta")
    assert await is_warm("dare-delta", requests=120)
    assert await is_warm("dare-auto")
    assert await is_warm("dare-delta")


async def test_a_failed_save_keeps_the_last_good_state(tmp_path, state, caplog):
    async with cache_in(tmp_path) as cache:
        await cache.get("/a")
    (tmp_path / f"{state.name}.new").mkdir()
    async with cache_in(tmp_path) as cache:
        await cache.get("/b")
    assert "cannot save" in caplog.text
    assert state.read_bytes() == b"1"


async def test_a_new_image_does_not_inherit_an_old_ones_state(tmp_path, state):
    state.write_bytes(b"7")
    async with cache_in(tmp_path) as cache:
        assert cache.service.policy.misses == 0


async def test_a_policy_that_learns_nothing_leaves_anothers_state_alone(tmp_path):
    async with cache_in(tmp_path):
        (tmp_path / "cache.flash.state").write_bytes(b"7")
    async with cache_in(tmp_path):
        pass
    assert (tmp_path / "cache.flash.state").read_bytes() == b"7"


@pytest.mark.usefixtures("state")
async def test_an_unreachable_target_is_logged_once_and_so_is_its_return(tmp_path, caplog):
    caplog.set_level(logging.INFO, "darecache.service")
    async with cache_in(tmp_path) as cache:
        cache.service.policy.unreachable = True
        await soon(lambda: "cannot be reached" in caplog.text, "it is logged")
        assert (await cache.metrics())["target_unreachable"] == 1
        cache.service.policy.unreachable = False
        await soon(lambda: "within reach again" in caplog.text, "its return is logged")
    assert caplog.text.count("cannot be reached") == 1


@pytest.mark.parametrize(
    ("name", "misses", "unused"), [("/x", 100, 1), ("/x", 99, 0), ("/7", 100, 0)]
)
async def test_a_plan_that_names_none_of_the_traffic_is_logged(
    tmp_path, caplog, name, misses, unused
):
    settings = PolicySettings(name="dare-delta", capacity_bytes=2**22, miss_price=1e4)
    async with cache_in(tmp_path, with_plan(settings, Catalogue.of([1.0], 1, 1), [name])) as cache:
        for number in range(misses):
            await cache.get(f"/{number}")
        assert cache.service.policy.status().plan_unused == unused
        if unused:
            await soon(lambda: "--plan names none" in caplog.text, "it is logged")
    assert caplog.text.count("--plan names none") == unused


async def test_health_fails_while_draining(tmp_path):
    async with cache_in(tmp_path) as cache:
        assert (await cache.admin("/healthz")).status == 200
        await cache.service.server.drain()
        reply = await cache.admin("/healthz")
    assert (reply.status, reply.text) == (503, "draining\n")


@pytest.mark.parametrize("key", ["listen", "admin"])
async def test_a_taken_port_leaves_nothing_behind(tmp_path, key):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        keys = {key: str(taken.getsockname()[1]), "access_log": tmp_path / "log"}
        with pytest.raises(InputError, match=f"--{key}: cannot listen on .*already in use"):
            async with cache_in(tmp_path, **keys):
                pass
    assert list(tmp_path.iterdir()) == []


async def test_a_late_failure_removes_a_new_image_and_spares_an_old_one(tmp_path):
    async def fail():
        keys = {"access_log": tmp_path / "log", "tls": {"cert_file": tmp_path / "missing.pem"}}
        with pytest.raises(InputError, match=r"missing\.pem"):
            async with cache_in(tmp_path, **keys):
                pass

    await fail()
    assert list(tmp_path.iterdir()) == []
    async with cache_in(tmp_path) as cache:
        await cache.get("/a")
    await fail()
    async with cache_in(tmp_path) as cache:
        assert (await cache.metrics())["stored_objects"] == 1


async def test_a_check_finds_what_a_start_would(tmp_path):
    def check(policy=SMALL_LRU, **keys):
        keys = {"origin": ["http://origin.test"], "flash": tmp_path / "cache.flash"} | keys
        Service(ServiceSettings(**keys), policy).check()

    async with cache_in(tmp_path):
        check()
        with pytest.raises(InputError, match="was made with --capacity"):
            check(PolicySettings(capacity_bytes=2**23))
    with pytest.raises(PolicyError, match="unknown"):
        check(PolicySettings(name="lur"))
    with pytest.raises(InputError, match=r"missing\.pem"):
        check(tls={"cert_file": tmp_path / "missing.pem"})
    with pytest.raises(InputError, match="also the address of --listen"):
        check(listen="81", admin="81")
    with pytest.raises(InputError, match=r"--access-log: cannot write .* it is a directory"):
        check(access_log=tmp_path)
    with pytest.raises(InputError, match=r"--flash: cannot write .* there is no directory"):
        check(flash=tmp_path / "missing/cache.flash")


def test_a_check_looks_at_the_default_image(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with default_place(81) as place:
        NandDevice(NandSettings(capacity_bytes=2**22), place.path).close()
    settings = ServiceSettings(origin=["http://one.test"], listen="81")
    Service(settings, SMALL_LRU).check()
    with pytest.raises(InputError, match="was made with --capacity"):
        Service(settings, PolicySettings(capacity_bytes=2**23)).check()


async def test_the_access_log_cannot_be_the_image(tmp_path):
    with pytest.raises(InputError, match="is the flash image"):
        async with cache_in(tmp_path, access_log=tmp_path / "cache.flash"):
            pass


def default_place(port, origin="http://one.test"):
    return image_place(None, ProxySettings(listen=port, routes=[{"upstreams": [origin]}]))


def test_the_default_image_differs_by_port_and_by_origin(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    paths = []
    for arguments in ((81,), (81,), (82,), (81, "http://two.test")):
        with default_place(*arguments) as place:
            assert (place.path.parent, place.temporary_because) == (tmp_path / "darecache", None)
            paths.append(place.path)
    # A new name would orphan every user's image.
    assert paths[0] == paths[1] == tmp_path / "darecache/81-53158a61e7.flash"
    assert len(set(paths)) == 3
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("port", "because"), [(0, "port 0"), (81, "cannot be written")])
def test_with_no_lasting_place_the_image_is_temporary(tmp_path, monkeypatch, port, because):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with default_place(port) as place:
        place.path.touch()
        assert because in place.temporary_because
    assert not place.path.parent.exists()
