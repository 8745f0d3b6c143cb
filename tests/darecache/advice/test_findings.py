import random
import tomllib

import pytest

from darecache.advice.findings import find_obstacles
from loadgen.simulation.sampling import Sampler
from proxy.http.rules import Rules
from proxy.settings import Rule
from tests.loadgen.traces.samples import combined, read


def findings(folder, request, count=300, **answer):
    """For ordinary traffic with so many requests mixed in."""
    draw = random.Random(1)
    requests = [(f"/page/{n % 40}", 1000 + 37 * (n % 40)) for n in range(1000)]
    lines = [combined(time_s, *each) for time_s, each in enumerate(requests)]
    lines += [combined(time_s, *request(draw), **answer) for time_s in range(count)]
    trace = read(folder, "\n".join(lines) + "\n")
    return find_obstacles(trace.names, Sampler(trace, 0), trace.report)


def after(rule, target):
    rules = Rules([Rule(**keys) for keys in tomllib.loads(rule)["rules"]])
    treatment = rules.treatment(b"http://site", target.encode())
    return treatment.target(target.encode()).decode()


def test_tracking_is_found_and_its_rule_spares_other_parameters(tmp_path):
    def request(draw):
        return f"/item?id={draw.randrange(3)}&utm_source=a&gclid={draw.random()}", draw.randrange(
            1, 999
        )

    (finding,) = findings(tmp_path, request)
    assert "22.8%" in finding.text
    assert after(finding.rule, "/item?id=1&utm_term=b&gclid=7") == "/item?id=1"


@pytest.mark.parametrize("query", ["cb={0}", "t={0}&check={1}", "x[]={0}"])
def test_a_cache_buster_is_known_by_its_sizes_and_ruled_out_only_where_it_was_seen(tmp_path, query):
    def request(draw):
        n, width = draw.randrange(5), draw.choice([100, 200])
        return f"/img/{n}.png?w={width}&{query.format(draw.random(), draw.random())}", 9 * width + n

    (finding,) = findings(tmp_path, request)
    assert after(finding.rule, f"/img/1.png?w=100&{query.format(1, 2)}") == "/img/1.png?w=100"
    assert after(finding.rule, f"/api?{query.format(1, 2)}") == f"/api?{query.format(1, 2)}"


@pytest.mark.parametrize(
    "request_of",
    [
        lambda draw: (f"/post?id={(n := draw.randrange(90))}", 5000 + 41 * n),
        lambda draw: (f"/js/{(n := draw.randrange(50))}.js?v={draw.randrange(2)}", 700 + n),
    ],
    ids=["an id", "a version"],
)
def test_a_parameter_that_chooses_the_content_is_left_alone(tmp_path, request_of):
    assert findings(tmp_path, request_of) == []


@pytest.mark.parametrize("query", ["X-Amz-Signature={0}&X-Amz-Date={0}", "PHPSESSID={0}"])
def test_a_signature_is_pointed_out_but_gets_no_rule(tmp_path, query):
    (finding,) = findings(tmp_path, lambda draw: (f"/a.pdf?{query.format(draw.random())}", 800))
    assert "signature or a session" in finding.text
    assert finding.rule is None


def test_frequent_404s_and_changing_sizes_get_rules_that_the_proxy_accepts(tmp_path):
    (missing,) = findings(tmp_path, lambda _: ("/gone", 9), status=404)
    (changing,) = findings(tmp_path, lambda draw: ("/", draw.randrange(1, 10**6)))
    assert Rule(**tomllib.loads(missing.rule)["rules"][0]).lifetime == {404: 60}
    assert Rule(**tomllib.loads(changing.rule)["rules"][0]).normalize_encoding


def test_urls_that_never_repeat_are_pointed_out(tmp_path):
    (finding,) = findings(tmp_path, lambda draw: (f"/{draw.random()}", 9), count=1000)
    assert finding.text.startswith("50% of the requests")


@pytest.mark.parametrize("target", ["/a|b.js?r={}", "/a.js?r|s={}", "/a.js?r;s={}"])
def test_no_rule_is_offered_that_the_proxy_would_refuse(tmp_path, target):
    (finding,) = findings(tmp_path, lambda draw: (target.format(draw.random()), 800))
    assert finding.rule is None
