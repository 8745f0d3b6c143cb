import asyncio
import gc
import json
import ssl
import types
from contextlib import asynccontextmanager

import aiohttp
import pytest
import trustme

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configuration_model, configure
from policies.base import PolicyError
from proxy.service.reloadable import NEED_A_RESTART, RELOADED, values
from proxy.service.service import Service
from tests.proxy.rig import FRESH, Cache, response, until
from tests.proxy.support import Cache as Admin

ALWAYS = 'listen = "0"\nadmin = "0"\nflash = "flash"\n'


@asynccontextmanager
async def started(rig, text):
    """The cache has `reload(text)`, which returns the status and the answer."""
    file = rig.directory / "cache.toml"

    def write(text):
        file.write_text(ALWAYS + 'capacity = "4MiB"\n' * ("capacity" not in text) + text)

    def read():
        return configure(ServingFlags(config=file), CacheFlags(), DeviceFlags(), {})

    async def reload(text, **options):
        write(text)
        reply = await admin.admin("/reload", "POST", **options)
        return reply.status, json.loads(reply.text)

    write(text)
    setup = read()
    service = Service(setup.service, setup.policy, setup.device, rig.clock, read)
    async with service, aiohttp.ClientSession() as session:
        admin = Admin(service, session, None, rig.clock)
        cache = Cache(rig, service.server, service.device, service.policy, None, [])
        cache.service, cache.reload, cache.metrics = service, reload, admin.metrics
        yield cache


def test_every_key_is_either_reloaded_or_named_as_needing_a_restart():
    keys = {key for key, _ in values(configuration_model()(origin=["http://a"]))}
    assert keys == RELOADED | NEED_A_RESTART
    assert not RELOADED & NEED_A_RESTART


def reachable_from(root):
    """Everything that an object holds, short of code and the event loop."""
    seen, queue = {}, [root]
    beyond = type | types.ModuleType | types.FunctionType | asyncio.AbstractEventLoop | Cache
    while queue:
        if id(each := queue.pop()) not in seen and not isinstance(each, beyond | asyncio.Future):
            seen[id(each)] = each
            queue += gc.get_referents(each)
    return seen.values()


async def test_no_part_keeps_the_old_value_of_a_limit_or_a_timeout(rig):
    origin = await rig.origin(response(FRESH))
    defaults = dict(values(configuration_model()(origin=[origin.url])))
    keys = sorted(key for key in RELOADED if "." in key)

    def marked(offset):
        return {key: int(defaults[key] or 1000) + offset for key in keys}

    def text(offset):
        lines = (f"{key} = {value}\n" for key, value in marked(offset).items())
        return f'origin = "{origin.url}"\npolicy = "lru"\n' + "".join(lines)

    async with started(rig, text(37)) as cache:
        client = await cache.connect()
        await client.get()

        def old_values_held():
            numbers = {each for each in reachable_from(cache.server) if type(each) in (int, float)}
            return {key for key, value in marked(37).items() if value in numbers}

        assert old_values_held() == set(keys)
        assert sorted((await cache.reload(text(39)))[1]["changed"]) == keys
        await until(lambda: not origin.tasks)
        assert old_values_held() == set()
        client.leave()


async def test_open_connections_follow_new_routes_and_rules_and_nothing_is_forgotten(rig):
    finish = asyncio.Event()
    old = await rig.origin(
        lambda r: [finish] * (r.target == "/slow") + [response(FRESH, body=b"old")]
    )
    new = await rig.origin(response(FRESH, body=b"new"))
    async with started(rig, f'origin = "{old.url}"') as cache:
        client = await cache.connect()
        await client.get("/a")
        slow = await cache.begin("/slow")
        await until(lambda: len(old.requests) == 2)
        answer = await cache.reload(f'origin = "{new.url}"\n[[rules]]\nignore_query = "v"')
        assert answer == (200, {"changed": ["rules", "origin"], "needs_restart": []})
        joined = await cache.begin("/slow")
        finish.set()
        assert [(await each.response()).body for each in (slow, joined)] == [b"old", b"old"]
        assert (await client.get("/a?v=1")).hit
        assert (await client.get("/b")).body == b"new"
        assert await cache.server.purge("/a?v=2") == 1
        await until(lambda: not old.tasks)


@pytest.mark.parametrize(
    ("fault", "result", "cause"),
    [
        ("rules = [", "bad_configuration", "is not valid TOML"),
        ("timeouts.idle = 'soon'", "bad_configuration", "cache.toml: timeouts.idle"),
        ("miss_target = 0.2", "bad_configuration", "miss_target does not apply to lru"),
        (
            "routes = [{host = 'a', upstreams = [{url = 'https://localhost', ca_file = 'no'}]}]",
            "bad_certificate",
            "ca_file",
        ),
    ],
)
async def test_a_bad_file_changes_nothing_and_says_why(rig, caplog, fault, result, cause):
    origin = await rig.origin(response())
    good = f'origin = "{origin.url}"\npolicy = "lru"\n'
    async with started(rig, good) as cache:
        status, answer = await cache.reload(f"{good}default_lifetime = 60\n{fault}")
        assert status == 400
        assert cause in answer["error"]
        assert answer["error"] in caplog.text
        assert "detail=no-lifetime" in (await cache.get()).cache
        metrics = await cache.metrics()
        assert metrics[f'reloads_total{{result="{result}"}}'] == metrics["last_reload_failed"] == 1
        assert (await cache.reload(f"{good}default_lifetime = 60"))[0] == 200
        assert "stored" in (await cache.get()).cache
        assert (await cache.metrics())["last_reload_failed"] == 0


async def test_an_objective_that_the_policy_refuses_changes_nothing(rig, monkeypatch):
    def refuse(*_):
        raise PolicyError("--miss-target contradicts the plan")

    origin = await rig.origin(response())
    async with started(rig, text := f'origin = "{origin.url}"\n') as cache:
        monkeypatch.setattr(cache.policy, "set_objective", refuse)
        status, answer = await cache.reload(f"{text}default_lifetime = 60\nmiss_target = 0.2")
        assert status == 400
        assert answer["error"].endswith("cache.toml: miss_target contradicts the plan")
        assert (await cache.metrics())['reloads_total{result="bad_objective"}'] == 1
        assert "detail=no-lifetime" in (await cache.get()).cache


async def test_a_key_that_needs_a_restart_is_named_until_it_is_put_back(rig):
    first = 'origin = "http://127.0.0.1:1"\npolicy = "lru"\n'
    second = first.replace("lru", "dare-auto") + 'miss_target = 0.2\nwrite_budget = "1GB/day"\n'
    async with started(rig, first) as cache:
        for changed in (["default_lifetime"], []):
            _, answer = await cache.reload(second + 'capacity = "8MiB"\ndefault_lifetime = 5')
            assert answer["changed"] == changed
            assert {*answer["needs_restart"]} == {
                "policy",
                "miss_target",
                "write_budget",
                "capacity",
            }
        assert (await cache.metrics())['restart_needed{key="capacity"}'] == 1
        assert (await cache.reload(first))[1]["needs_restart"] == []
        assert 'restart_needed{key="capacity"}' not in await cache.metrics()


async def test_the_objective_and_the_rate_of_the_budget_change(rig):
    text = 'origin = "http://127.0.0.1:1"\nmiss_target = {}\nwrite_budget = "{}GB/day"'
    async with started(rig, text.format(0.2, 1)) as cache:
        await cache.reload(text.format(0.4, 3))
        assert (await cache.metrics())["miss_target_ratio"] == 0.4
        before_bytes = cache.device.budget_remaining_bytes(rig.clock())
        later_bytes = cache.device.budget_remaining_bytes(rig.clock() + 86_400)
        assert later_bytes - before_bytes == pytest.approx(3e9, rel=0.001)


async def test_a_renewed_certificate_is_used_and_a_broken_one_is_not(rig):
    origin, file = await rig.origin(response(FRESH)), rig.directory / "site.pem"

    def issue():
        authority, trusting = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(trusting)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(file)
        return trusting

    trusts_first, text = issue(), f'origin = "{origin.url}"\ntls.cert_file = "site.pem"'
    async with started(rig, text) as cache:
        earlier = await cache.connect(ssl=trusts_first)
        await earlier.get()
        trusts_second = issue()
        assert (await cache.reload(text))[0] == 200
        file.write_text("half written")
        assert (await cache.reload(text))[0] == 400
        later = await cache.connect(ssl=trusts_second)
        for client in (earlier, later):
            assert (await client.get()).hit
            client.leave()


async def test_a_reload_is_guarded_as_a_purge_is_and_can_change_the_token(rig):
    text = 'origin = "http://127.0.0.1:1"\nadmin_token = "{}"'
    one, two = ({"Authorization": f"Bearer {token}"} for token in ("one", "two"))
    async with started(rig, text.format("one")) as cache:
        attempts = [{}, one | {"Origin": "http://a.test"}, one, one, two]
        answers = [await cache.reload(text.format("two"), headers=each) for each in attempts]
        assert [status for status, _ in answers] == [401, 403, 200, 401, 200]


@pytest.mark.parametrize("cookies", ["bypass_cookies", "strip_cookies"])
async def test_a_request_that_fetches_again_after_a_reload_keeps_its_rules(rig, cookies):
    answers = asyncio.Event()
    origin = await rig.origin(lambda asked: [answers, response(body=f"{asked['Cookie']}".encode())])
    text = f'origin = "{origin.url}"\n'
    async with started(rig, text) as cache:
        clients = [await cache.begin("/", f"Cookie: user={name}") for name in ("ann", "bob")]
        await cache.reload(f'{text}[[rules]]\nlifetime.200 = "1h"\n{cookies} = ["user"]')
        answers.set()
        assert [(await each.response()).body for each in clients] == [b"user=ann", b"user=bob"]
        assert (await cache.get()).body == b"None"


async def test_a_request_that_fetches_again_after_a_reload_keeps_its_route(rig):
    answers = asyncio.Event()
    old, new = await rig.origin([answers, response(body=b"old")]), await rig.origin(response())
    async with started(rig, f'origin = "{old.url}"') as cache:
        clients = [await cache.begin(), await cache.begin()]
        await cache.reload(f'origin = "{new.url}"')
        answers.set()
        assert [(await each.response()).body for each in clients] == [b"old", b"old"]


async def test_a_certificate_that_would_fail_the_restart_it_needs_is_refused(rig):
    async with started(rig, text := 'origin = "http://127.0.0.1:1"\n') as cache:
        status, answer = await cache.reload(text + 'tls.cert_file = "absent.pem"')
        assert (status, "absent.pem" in answer["error"]) == (400, True)
