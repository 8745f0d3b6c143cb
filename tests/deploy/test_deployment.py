import json
import math
import re
import runpy
import subprocess
import tomllib
from urllib.parse import urlencode

import pytest
import yaml

from loadgen.origin.bodies import body_of
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings
from tests.deploy.stack import SHARDS, Stack, compose_services
from tests.proxy.support import ROOT, SMALL_LRU, cache_in, eventually, fetch, scrape
from tests.support import require_tool

DASHBOARD = ROOT / "deploy/grafana/dashboards/darecache.json"
ALERTS = ROOT / "deploy/prometheus/alerts.yml"


def promtool(*arguments):
    done = subprocess.run([require_tool("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def panel_queries():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    return [(panel["title"], each["expr"]) for panel in panels for each in panel.get("targets", ())]


# The classic schema is the one that every Grafana provisions from a file.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_dashboard_is_current():
    pytest.importorskip("grafana_foundation_sdk")
    render = runpy.run_path(str(ROOT / "deploy/grafana/dashboard.py"))["render"]
    assert DASHBOARD.read_text() == render(), "run: python deploy/grafana/dashboard.py"


def test_every_selector_on_the_dashboard_follows_the_instance():
    for title, expression in panel_queries():
        assert not re.search(r'darecache_\w+\b(?!\{instance=~"\$instance"\})', expression), title


def test_alert_rules_fire_when_they_should_and_only_then():
    promtool("check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    promtool("test", "rules", ALERTS.with_suffix(".test.yml"))


def test_alert_rules_use_metrics_that_exist():
    names = (ROOT / "tests/proxy/admin/fixtures/metric-names.txt").read_text().split()
    assert set(re.findall(r"darecache_\w+", ALERTS.read_text())) - set(names) == set()


def test_compose_up_gives_the_five_services():
    assert set(compose_services()) == {"origin", "proxy", "load", "prometheus", "grafana"}


def test_compose_pins_its_images_and_publishes_on_loopback_only():
    services = compose_services("shards")
    dockerfile = (ROOT / "Dockerfile").read_text()
    images = [each["image"] for each in services.values() if "build" not in each]
    for image in images + re.findall(r"^FROM (\S+)", dockerfile, re.MULTILINE):
        assert re.search(r":v?\d+\.\d+\.\d+", image), image
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}
    assert len({port["published"] for port in ports}) == len(ports)
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)


def test_each_cache_has_its_own_volume_and_no_default_token():
    services = compose_services("shards")
    caches = [services[name] for name in ("proxy", *SHARDS)]
    assert len({cache["volumes"][0]["source"] for cache in caches}) == len(caches)
    for cache in caches:
        assert cache["environment"]["DARECACHE_FLASH"].startswith(cache["volumes"][0]["target"])
        assert cache["environment"]["DARECACHE_ADMIN_TOKEN"] == ""


def test_grafana_opens_on_the_dashboard_and_has_no_account():
    grafana = compose_services()["grafana"]
    variables = grafana["environment"]
    assert variables["GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION"] == "true"
    assert variables["GF_AUTH_ANONYMOUS_ORG_ROLE"] == "Viewer"
    mounted = {
        f"{volume['target']}/{file.name}": file
        for volume in grafana["volumes"]
        for file in (ROOT / volume["source"]).iterdir()
    }
    assert mounted[variables["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]].samefile(DASHBOARD)
    provider = mounted["/etc/grafana/provisioning/dashboards/darecache.yml"].read_text()
    assert (
        f"{yaml.safe_load(provider)['providers'][0]['options']['path']}/darecache.json" in mounted
    )


def test_the_services_own_commands_feed_every_panel(tmp_path):
    with Stack(tmp_path) as stack:
        stack.up("origin", "proxy", "prometheus")
        stack.up("load")

        def values(expression):
            for variable, value in (
                ("$instance", ".+"),
                ("$__rate_interval", "1m"),
                ("$__range", "5m"),
            ):
                expression = expression.replace(variable, value)
            query = urlencode({"query": expression})
            answer = json.loads(fetch(f"{stack.url('prometheus', 9090)}/api/v1/query?{query}").body)
            assert answer["status"] == "success", answer
            return [float(series["value"][1]) for series in answer["data"]["result"]]

        eventually(
            lambda: values('increase(darecache_requests_total{result="hit"}[1m]) > 50'), "hits"
        )
        results = {(title, query): values(query) for title, query in panel_queries()}
        metrics = scrape(stack.url("proxy", 9180))
        assert stack.is_healthy("load")
    assert [panel for panel, found in results.items() if not found] == []
    # The stack sets no write budget, so that one line is rightly blank.
    blank = [query for (_, query), found in results.items() if all(map(math.isnan, found))]
    assert [query for query in blank if "write_budget" not in query] == []
    assert metrics['requests_total{result="error"}'] == 0


def test_the_image_is_built_from_every_file_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", "constraints.txt", "LICENSE", project["project"]["readme"]}
    needed.update(project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])
    copies = re.findall(r"^COPY (\w.*) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    assert set(" ".join(copies).split()) == needed
    assert set(re.findall(r"!(.+)", (ROOT / ".dockerignore").read_text())) == needed


async def test_the_manuals_parent_spares_the_origin_and_may_fail(tmp_path):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
    async with cache_in(tmp_path, name="parent") as parent:
        example = example.replace("http://parent.internal:8080", parent.service.listen_url)
        example = example.replace("http://origin.internal", parent.origin.url)
        keys = {"name": "edge", "listen": "0", "admin": "0", "flash": tmp_path / "edge.flash"}
        settings = ServiceSettings(**tomllib.loads(example), **keys)
        async with Service(settings, SMALL_LRU, clock=parent.clock) as edge:

            async def hits(target):
                url, headers = edge.listen_url + target, {"Host": "site.test"}
                async with parent.session.get(url, headers=headers) as response:
                    assert await response.read() == body_of(target, 4096)
                    entries = ", ".join(response.headers.getall("Cache-Status")).split(", ")
                return [(entry.partition(";")[0], "; hit" in entry) for entry in entries]

            assert await hits("/a") == [("parent", False), ("edge", False)]
            assert (await hits("/a"))[-1] == ("edge", True)
            await edge.server.purge("/a")
            assert await hits("/a") == [("parent", True), ("edge", False)]
            assert json.loads((await parent.purge(url="http://site.test/a")).text) == {"purged": 1}
            await parent.service.server.drain()
            assert await hits("/b") == [("edge", False)]
