import dataclasses
import random
import re
from pathlib import Path

import pytest

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configuration_model, configure
from flashemu.parsing.errors import InputError
from proxy.config.keys import dotted, plain_keys
from tests.proxy.support import ROOT

FIXTURES = Path(__file__).with_name("fixtures")
ORIGIN = 'origin = "http://origin.test"\n'


@pytest.fixture
def setup_from(tmp_path):
    def build(text=ORIGIN, environment=None, cache=None, **flags):
        path = tmp_path / "cache.toml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        serving = ServingFlags(config=path, **flags)
        return configure(serving, CacheFlags(**cache or {}), DeviceFlags(), environment or {})

    return build


@pytest.fixture
def refusal(setup_from, tmp_path):
    def message(*arguments, **options):
        with pytest.raises(InputError) as caught:
            setup_from(*arguments, **options)
        return str(caught.value).replace(f"{tmp_path}/", "")

    return message


def test_a_version_1_file_keeps_its_meaning():
    flags = ServingFlags(config=FIXTURES / "version-1.toml")
    setup = configure(flags, CacheFlags(), DeviceFlags(), {})
    service, proxy = setup.service, setup.service.for_proxy()
    assert (str(proxy.listen), str(service.admin)) == ("127.0.0.1:8088", "127.0.0.1:9188")
    assert (service.admin_token, service.admin_hosts) == ("s3cret", ("cache.internal",))
    assert service.flash == FIXTURES / "state/cache.flash"
    assert service.access_log == FIXTURES / "access.jsonl"
    assert (proxy.name, proxy.default_lifetime, proxy.timeouts.drain) == ("edge", 300, 5)
    assert proxy.limits.object_size == 8 * 2**20
    assert [str(network) for network in proxy.trusted_forwarders] == ["10.0.0.0/8"]
    images, rest = proxy.routes
    assert (images.host, images.prefix, images.preserve_host) == ("*.example.com", "/images/", True)
    assert [upstream.cost for upstream in images.upstreams] == [1, 4]
    assert rest.upstreams[0].url == "https://www.example.com"
    assert (setup.policy.name, setup.policy.miss_target) == ("dare-auto", 0.2)
    assert (setup.device.capacity_bytes, setup.device.curve.spec) == (64 * 2**20, "nand")
    assert setup.device.over_provisioning == 0.15
    assert setup.device.retention_levels_s == (3600, 86_400, 30 * 86_400)


def test_an_origin_is_enough_and_both_listeners_stay_on_loopback():
    setup = configure(ServingFlags(origin=["http://origin.test"]), CacheFlags(), DeviceFlags(), {})
    assert str(setup.service.listen) == "127.0.0.1:8080"
    assert str(setup.service.admin) == "127.0.0.1:9180"
    assert (setup.policy.name, setup.policy.warm_up_requests) == ("dare-auto", 1000)
    assert (setup.device.capacity_bytes, setup.device.curve) == (None, None)


def test_the_environment_wins_over_the_file_and_flags_over_both(setup_from):
    text = ORIGIN + 'listen = 1\nadmin = 1\nname = "file"\n[timeouts]\ndrain = 1\nidle = 1\n'
    environment = {"DARECACHE_LISTEN": "2", "DARECACHE_ADMIN": "2", "DARECACHE_TIMEOUTS_IDLE": "2"}
    service = setup_from(text, environment, admin="3", assignments=["timeouts.connect=3s"]).service
    assert (service.name, service.listen.port, service.admin.port) == ("file", 2, 3)
    assert (service.timeouts.drain, service.timeouts.idle, service.timeouts.connect) == (1, 2, 3)


def test_a_flag_can_turn_off_what_the_file_turns_on(setup_from):
    text = ORIGIN + "preserve_host = true\n"
    assert setup_from(text).service.for_proxy().routes[0].preserve_host
    assert not setup_from(text, preserve_host=False).service.for_proxy().routes[0].preserve_host


def test_an_objective_in_a_flag_displaces_another_in_the_file(setup_from):
    policy = setup_from(ORIGIN + "miss_target = 0.2\n", cache={"lifetime": "1d"}).policy
    assert (policy.miss_target, policy.lifetime_s) == (None, 86_400)


def test_origin_replaces_only_the_route_for_everything(setup_from):
    text = (FIXTURES / "version-1.toml").read_text()
    routes = setup_from(text, origin=["http://a.test", "http://b.test"]).service.for_proxy().routes
    assert [route.prefix for route in routes] == ["/images/", "/"]
    assert [upstream.url for upstream in routes[1].upstreams] == ["http://a.test", "http://b.test"]


def test_the_environment_can_name_the_file():
    environment = {"DARECACHE_CONFIG": str(FIXTURES / "version-1.toml")}
    assert (
        configure(ServingFlags(), CacheFlags(), DeviceFlags(), environment).service.name == "edge"
    )


def test_every_key_but_routes_and_rules_has_a_variable(setup_from):
    model = configuration_model()
    assert set(model.model_fields) - {path[0] for path, _ in plain_keys(model)} == {
        "routes",
        "rules",
    }
    service = setup_from("", {"DARECACHE_ORIGIN": "http://a.test, http://b.test"}).service
    assert [upstream.url for upstream in service.origin] == ["http://a.test", "http://b.test"]


def test_a_curve_is_found_beside_the_file(setup_from, tmp_path):
    (tmp_path / "part.csv").write_text("retention,endurance\n60,9000\n3600,1000\n")
    assert setup_from(ORIGIN + 'damage = "part.csv"\n').device.curve.rated_cycles == 1000


def test_every_cache_flag_and_device_flag_is_a_key():
    flags = {each.name for group in (CacheFlags, DeviceFlags) for each in dataclasses.fields(group)}
    assert flags <= set(configuration_model().model_fields)


def test_no_two_keys_share_a_variable():
    names = ["_".join(path) for path, _ in plain_keys(configuration_model())]
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(setup_from, encoding):
    text = ORIGIN + "# café\nmiss-target = 0.25\n"
    assert setup_from(text.replace("\n", "\r\n").encode(encoding)).policy.miss_target == 0.25


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("capacty = 1", "capacty: no such key; did you mean capacity?"),
        ("Listen = 1", "Listen: no such key; did you mean listen?"),
        ("verison = 1", "verison: no such key; did you mean version?"),
        ("[timeout]\ndrain = 1", "timeout: no such key; did you mean timeouts?"),
        ("[limits]\nvarients = 1", "limits.varients: no such key; did you mean variants?"),
        ("drain = 1", "drain: no such key; did you mean drain, which goes under [timeouts]?"),
        (
            "[[routes]]\nupstreams = ['http://a.test']\ncapacity = 1",
            "routes[1].capacity: no such key; did you mean capacity, which goes at the top",
        ),
        (
            "[[routes]]\nupstreams = ['http://a.test', {url = 'http://b.test', cots = 2}]",
            "routes[1].upstreams[2].cots: no such key; did you mean cost?",
        ),
        ("[[routes]]\nupstreams = ['ftp://a.test']", "routes[1].upstreams[1]: 'ftp://a.test' is"),
        ("[[routes]]\nhost = 'a.test'", "routes[1]: needs the key upstreams"),
        ("[[routes]]\nupstreams = []", "routes[1].upstreams: must not be empty"),
        ("capacity = 'lots'", "capacity: 'lots' is not a size"),
        ("miss_target = 20", "miss_target must be above 0 and at most 1"),
        ("miss_target = 'low'", "miss_target: must be a valid number"),
        ("miss_target = true", "miss_target: takes a value, not true or false"),
        ("miss_target = 0.1\nmiss-target = 0.2", "miss-target: given twice"),
        ("cleaning = 'lazy'", "cleaning: must be 'greedy', 'fifo' or 'cost-benefit'"),
        ("over_provisioning = 0", "over_provisioning must be from 0.03 to 4"),
        ("limits = 5", "limits: must be a table"),
        ("[flash]\nsize = 1", "flash: takes a value, not a table"),
        ("flash = ''", "flash: '' is not a file name"),
        ("[timeouts]\nidle = 0", "timeouts.idle: must be greater than 0"),
        ("version = 2", "version: 2 is newer than this darecache"),
        ("version = '1'", "version: must be a whole number"),
    ],
)
def test_an_error_names_the_file_and_the_key(refusal, text, expected):
    assert refusal(ORIGIN + text).startswith(f"cache.toml: {expected}")


def test_bad_syntax_names_the_line(refusal):
    assert re.fullmatch(r"cache.toml is not valid TOML: .*line 2.*", refusal(ORIGIN + "listen = ="))


def test_two_objectives_in_one_file_are_both_pointed_to(refusal):
    message = refusal(ORIGIN + "miss_target = 0.2\nlifetime = '5y'")
    assert "cache.toml: miss_target" in message
    assert "cache.toml: lifetime" in message


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"listen": "nowhere"}, "--listen: 'nowhere' is not an address"),
        ({"origin": ["example.com"]}, "--origin: 'example.com' is not an HTTP URL"),
        ({"cache": {"capacity": "lots"}}, "--capacity: 'lots' is not a size"),
        ({"assignments": ["drain"]}, "--set drain: write KEY=VALUE"),
        ({"assignments": ["timeout.drain=1"]}, "--set timeout.drain: no such key; did you mean t"),
        ({"assignments": ["listen=1"], "listen": "2"}, "--set listen: already given by --listen"),
        ({"assignments": ["tls.key_file=k"]}, "--set tls.key_file: needs the key cert_file"),
        ({"environment": {"DARECACHE_CAPACITY": "x"}}, "DARECACHE_CAPACITY: 'x' is not a size"),
        (
            {"environment": {"DARECACHE_MIS_TARGET": "0.1"}},
            "DARECACHE_MIS_TARGET: no such variable; did you mean DARECACHE_MISS_TARGET?",
        ),
        ({"assignments": ["routes.host=a"]}, "--set routes.host: only a configuration file"),
        ({"environment": {"DARECACHE_ROUTES": "a"}}, "DARECACHE_ROUTES: only a configuration file"),
        ({"environment": {"DARECACHE_PORT": "80"}}, "DARECACHE_PORT: no such variable"),
    ],
)
def test_an_error_names_the_flag_or_variable_that_won(refusal, options, expected):
    assert refusal(ORIGIN + "capacity = '1MiB'\n", **options).startswith(expected)


def test_a_cache_with_no_upstream_is_refused(refusal):
    assert refusal("").startswith("nothing to cache: give --origin URL")


def test_a_bad_token_is_not_repeated(refusal, setup_from):
    assert "sesame" not in refusal(environment={"DARECACHE_ADMIN_TOKEN": "open sesame"})
    assert "sesame" not in repr(setup_from(admin_token="sesame"))


def test_empty_variables_and_those_of_kubernetes_are_passed_over(setup_from):
    environment = {
        "DARECACHE_ADMIN_TOKEN": "",
        "DARECACHE_SERVICE_HOST": "10.0.0.1",
        "DARECACHE_SERVICE_PORT_HTTP": "8080",
        "DARECACHE_ADMIN_PORT": "tcp://10.0.0.1:9180",
        "DARECACHE_PORT_8080_TCP_PROTO": "tcp",
    }
    assert setup_from(environment=environment).service.admin_token is None


def test_one_slip_of_the_finger_is_traced_to_its_key(refusal):
    draw = random.Random(1)
    keys = [dotted(path) for path, _ in plain_keys(configuration_model())]
    for key in draw.sample([key for key in keys if len(key) > 7], 20):
        at = draw.choice([i for i, letter in enumerate(key) if letter != "."])
        slip = key[:at] + "q" + key[at + 1 :]
        if slip != key:
            assert refusal(f"{ORIGIN}{slip} = 1").rstrip("?").split()[-1] in key.split(".")


def test_any_value_for_any_key_is_taken_or_refused_by_name(setup_from):
    draw = random.Random(2)
    keys = [dotted(path) for path, _ in plain_keys(configuration_model())] + ["routes"]
    values = ["-1", "0", "nan", "inf", "1e400", "true", "''", '"\\u0000"', "[]", "[[1]]", "{}"]
    values += ["2020-01-01", "9" * 30, "[{}]", "'~nobody-here/x'"]
    for _ in range(120):
        key = draw.choice(keys)
        text = ("" if key == "origin" else ORIGIN) + f"{key} = {draw.choice(values)}"
        try:
            setup_from(text).service.for_proxy()
        except InputError as error:
            message = str(error)
            assert "cache.toml" in message or key in ("plan", "origin"), (text, message)


def test_the_manuals_examples_for_a_site_are_valid(setup_from):
    manual = (ROOT / "docs/site.md").read_text()
    logins, sites = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert setup_from(logins).service.rules[0].bypass_cookies == ("sessionid",)
    assert len(setup_from(sites).service.routes) == 2


@pytest.mark.parametrize("page", ["configuration.md", "deployment.md"])
def test_the_manuals_examples_are_valid(setup_from, page):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(setup_from(example).service.for_proxy().routes[0].upstreams) == 2
