import json

import pytest

from loadgen.traces.options import Role, TraceFormat
from loadgen.traces.report import Skip
from tests.loadgen.traces.formats.test_formats import FORMATS
from tests.loadgen.traces.samples import REQUESTS, combined, read, refusal, requests_of, skips

NOW = "2025-06-01T08:00:00.123456789Z"


def docker(text):
    return json.dumps({"log": text, "stream": "stdout", "time": NOW})


WRAPPERS = {
    "docker": lambda line: docker(f"{line}\n"),
    "journald": lambda line: json.dumps(
        {"__REALTIME_TIMESTAMP": "1748764800000000", "_PID": "9", "MESSAGE": line}
    ),
    "journald, as bytes": lambda line: json.dumps(
        {"__REALTIME_TIMESTAMP": "1748764800000000", "MESSAGE": list(line.encode())}
    ),
    "kubernetes": lambda line: f"{NOW} stdout F {line}",
    "kubectl": lambda line: f"[pod/web-5d/nginx] {line}",
    "compose": lambda line: f"web-1   | {line}",
    "compose in colour": lambda line: f"\x1b[36mweb_1   |\x1b[0m {line}",
    "syslog": lambda line: f"Jun  1 08:00:00 edge.lan server[41]: {line}",
    "journalctl, full": lambda line: f"Sun 2025-06-01 08:00:00 UTC edge.lan server[41]: {line}",
    "journalctl, monotonic": lambda line: f"[ 1234.123456] edge.lan server[41]: {line}",
    "rsyslog": lambda line: f"2025-06-01T08:00:00.123456+02:00 edge server: {line}",
    "rfc 5424": lambda line: f'<134>1 {NOW} edge server 41 - [meta a="b\\]"] {line}',
    "syslog inside docker": lambda line: docker(f"<134>Jun  1 08:00:00 server[1]: {line}\n"),
}
ONLY_AROUND_LOGS = {
    "docker logs -t": lambda line: f"{NOW} {line}",
    "compose logs -t": lambda line: f"proxy  | {NOW} {line}",
    "a log shipper": lambda line: json.dumps({"id": "4", "@timestamp": NOW, "message": line}),
}
LOGS = [
    *("combined", "squid", "iis", "json of nginx", "s3", "envoy", "classic load balancer"),
    *("haproxy with captures", "nginx proxy manager"),
]


def wrapped(wrapper, text):
    return "".join(f"{(WRAPPERS | ONLY_AROUND_LOGS)[wrapper](x)}\n" for x in text.splitlines())


@pytest.mark.parametrize("wrapper", [*WRAPPERS, *ONLY_AROUND_LOGS])
def test_every_format_is_read_inside_every_wrapper(tmp_path, wrapper):
    for name in LOGS + ["csv", "time id size"] * (wrapper in WRAPPERS):
        assert requests_of(read(tmp_path, wrapped(wrapper, FORMATS[name]))) == REQUESTS, name


@pytest.mark.parametrize("noise", ["[notice] worker started", '{"level":"info","name":"db"}'])
@pytest.mark.parametrize("name", ["combined", "json of nginx"])
def test_other_output_may_outnumber_the_requests(tmp_path, name, noise):
    text = wrapped("compose", f"{noise}\n" * 200 + FORMATS[name])
    assert requests_of(read(tmp_path, text)) == REQUESTS


@pytest.mark.parametrize(
    ("prefixes", "warns"),
    [
        (["shop-1 |", "blog-1 |"], True),
        (["Jun  1 08:00:00 edge shop[1]:", "Jun  1 08:00:00 edge blog[2]:"], True),
        (["shop.log:", "blog.log:"], True),
        (["shop.log:", "shop.log.1:"], False),
        (["shop-1 |", "shop-2 |"], False),
        (["shop.1.k3x@one |", "shop.2.p9q@two |"], False),
        (["Jun  1 08:00:00 one shop[1]:", "Jun  1 08:00:00 two shop[2]:"], False),
    ],
)
def test_services_without_hosts_are_not_merged_in_silence(tmp_path, prefixes, warns):
    trace = read(tmp_path, "".join(f"{each} {combined(0, '/', 5)}\n" for each in prefixes))
    assert any("read as one site" in each for each in trace.report.warnings) == warns


def test_a_line_that_the_runtime_cut_in_pieces_is_joined(tmp_path):
    key = "/" + "x" * 20_000
    line = combined(0, key, 7)
    start, end = line[:16_384], line[16_384:]
    for text in (
        f"{docker(start)}\n{docker(end + chr(10))}\n",
        f"{NOW} stdout P {start}\n{NOW} stderr F oops\n{NOW} stdout F {end}\n",
    ):
        trace = read(tmp_path, text)
        assert requests_of(trace) == [(0, key, 7)]
        assert skips(trace)[Skip.CONTINUED] == (1, 1)


def test_a_named_format_or_column_applies_inside_the_wrapper(tmp_path):
    text = wrapped("docker", FORMATS["combined"])
    assert requests_of(read(tmp_path, text, format=TraceFormat.COMBINED)) == REQUESTS
    assert "no such column" in refusal(tmp_path, text, columns={Role.KEY: "log"})
    text = wrapped("kubernetes", FORMATS["json"])
    assert requests_of(read(tmp_path, text, columns={Role.KEY: "key"})) == REQUESTS


def test_positions_count_from_the_start_of_a_syslog_line(tmp_path):
    text = wrapped("syslog", "0 /a 5\n3 /b 6\n")
    columns = {Role.TIME: "6", Role.KEY: "7", Role.SIZE: "8"}
    assert requests_of(read(tmp_path, text, columns=columns)) == [(0, "/a", 5), (3, "/b", 6)]


def test_a_format_string_may_describe_the_prefix_itself(tmp_path):
    text = f"{NOW} edge nginx: /a 5\n"
    trace = read(tmp_path, text, template="$time_iso8601 $hostname nginx: $uri $bytes_sent")
    assert requests_of(trace) == [(0, "/a", 5)]


def test_an_unknown_format_in_a_wrapper_is_refused_with_the_inner_line(tmp_path):
    message = refusal(tmp_path, wrapped("docker", "served /a to someone quickly\n" * 3))
    assert "'served /a to someone quickly'" in message
    assert "log_format" in message


def test_a_records_own_fields_win_over_the_line_that_it_carries(tmp_path):
    record = {"message": combined(0, "/old", 1), "url": "/a", "size": 5, "time": 1}
    assert requests_of(read(tmp_path, json.dumps(record) + "\n")) == [(0, "/a", 5)]
