import json
import signal
import socket
import subprocess

import pytest

from tests.support import (
    DARECACHE,
    assert_refused,
    free_port,
    nginx_command,
    require_tool,
    run_cli,
    run_json,
    running,
)


@pytest.fixture(scope="module")
def origin_port():
    port = free_port()
    with running([*DARECACHE, "origin", "--listen", f"127.0.0.1:{port}"], port):
        yield port


def test_workers_send_every_request_once(origin_port):
    flags = ["--requests", 3000, "--rate", 1e5, "--object-size", "100", "--workers", 2]
    result = run_json("load", f"http://127.0.0.1:{origin_port}", *flags)
    assert result["requests"] == result["verified_bodies"] == result["misses"] == 3000
    assert result["bytes_received"] == 300_000


def test_hits_in_nginx_are_counted(origin_port, tmp_path):
    port = free_port()
    cache = f"""
        keepalive_requests 20; proxy_cache_path cache keys_zone=zone:1m;
        server {{
            listen 127.0.0.1:{port};
            add_header X-Cache $upstream_cache_status;
            location / {{ proxy_cache zone; proxy_pass http://127.0.0.1:{origin_port}; }}
        }}"""
    with running(nginx_command(tmp_path, cache), port):
        flags = ["--objects", 10, "--requests", 400, "--rate", 1e5, "--connections", 1]
        result = run_json("load", f"http://127.0.0.1:{port}", *flags)
    assert (result["misses"], result["hits"], result["verified_bodies"]) == (10, 390, 400)


def test_the_origin_serves_a_traces_objects_at_their_sizes(tmp_path):
    trace, port = tmp_path / "trace.txt", free_port()
    trace.write_text("1 7 300\n2 8 5000\n3 7 300\n")
    with running([*DARECACHE, "origin", "--listen", f"127.0.0.1:{port}", "--trace", trace], port):
        curl = [require_tool("curl"), "-sf", "--noproxy", "*"]
        bodies = [subprocess.check_output([*curl, f"127.0.0.1:{port}/o/{id}"]) for id in (7, 8)]
    assert list(map(len, bodies)) == [300, 5000]


def test_a_taken_port_stops_the_origin(origin_port):
    assert_refused(run_cli("origin", "--listen", f"127.0.0.1:{origin_port}"), "already in use")


@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_ends_the_run_with_the_figures_so_far(workers):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        command = [*DARECACHE, "load", url, "--json", "--duration", "50", "--workers", workers]
        with running(command, stdout=subprocess.PIPE) as process:
            with server.accept()[0], server.accept()[0] as connection:
                assert connection.recv(4096).startswith(b"GET /o/")
                process.send_signal(signal.SIGINT)
                output, _ = process.communicate(timeout=20)
            assert process.returncode == 0
    assert json.loads(output)["elapsed_s"] < 20


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["127.0.0.1:1"], "not a URL"),
        (["http://127.0.0.1:99999"], "not a URL"),
        (["http://127.0.0.1:1", "--speed", "0"], "--speed"),
        (["http://127.0.0.1:1", "--workers", "4", "--connections", "2"], "as many --connections"),
        (["http://127.0.0.1:1", "--timeout", "soon"], "--timeout"),
        (["http://127.0.0.1:1", "--host", "a\r\nb"], "--host"),
    ],
)
def test_bad_input_is_refused_with_the_cause(arguments, cause):
    assert_refused(run_cli("load", *arguments), cause)
