import json
import re
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.proxy.support import clean_environment, eventually, fetch, is_listening, serving
from tests.support import DARECACHE, assert_refused, free_port, run_cli, running

RESPONSE = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=999\r\nContent-Length: 4\r\n\r\nbody"


@pytest.fixture
def origin():
    """A listening socket, which the test answers when it chooses."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(90)
        yield listener


def url_of(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def held_request(origin, url):
    """Yields the client's future response, and the origin's end of the fetch that it waits for."""
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(fetch, url)
        with origin.accept()[0] as upstream:
            upstream.recv(65_536)
            yield reply, upstream


def wait_until_closed(url):
    eventually(lambda: not is_listening(urlsplit(url).port), "the listener closes")


def test_it_says_where_everything_is_and_a_restart_still_hits(tmp_path, origin):
    port = free_port()
    command = [*DARECACHE, "serve", "--origin", url_of(origin), "--listen", port, "--admin", "0"]
    environment = clean_environment(XDG_CACHE_HOME=tmp_path)
    options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    with running([*command, "--capacity", "4MiB", "--policy", "dare-delta"], **options) as process:
        first_line = process.stdout.readline()
        listen, admin = re.fullmatch(
            r"darecache listening on (\S+), admin on (\S+)\n", first_line
        ).groups()
        assert fetch(f"{admin}/healthz").body == b"ok\n"
        with held_request(origin, f"{listen}/a") as (reply, upstream):
            upstream.sendall(RESPONSE)
            assert reply.result().body == b"body"
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        (image,) = (tmp_path / "darecache").glob("*.flash")
        rest = process.stdout.read()
        assert str(image) in rest
        assert "dare-delta, miss target 0.2\n" in rest
    with running([*command, "--json"], **options) as process:
        assert json.loads(process.stdout.readline())["capacity_bytes"] == 4 * 2**20
        assert "; hit" in fetch(f"{listen}/a").headers["Cache-Status"]


def test_sigterm_finishes_requests_under_way_and_takes_no_more(origin):
    with serving("--origin", url_of(origin), "--capacity", "4MiB") as cache:
        with held_request(origin, f"{cache.listen}/a") as (reply, upstream):
            cache.process.terminate()
            wait_until_closed(cache.listen)
            assert fetch(f"{cache.admin}/healthz").status == 503
            upstream.sendall(RESPONSE)
            assert reply.result().body == b"body"
        assert cache.process.wait(60) == 0
        assert cache.process.stdout.read() == ""
    assert not Path(cache.flash).parent.exists()


@pytest.mark.parametrize("impatience", ["timeout", "second Ctrl-C"])
def test_a_stuck_request_does_not_keep_it_running(tmp_path, origin, impatience):
    drain = "0.1" if impatience == "timeout" else "1h"
    flags = ["--origin", url_of(origin), "--capacity", "4MiB", "--flash", tmp_path / "a.flash"]
    flags += ["--set", f"timeouts.drain={drain}", "--set", "timeouts.upstream=1h"]
    with serving(*flags) as cache, held_request(origin, f"{cache.listen}/a"):
        cache.process.send_signal(signal.SIGINT)
        if impatience != "timeout":
            wait_until_closed(cache.listen)
            cache.process.send_signal(signal.SIGINT)
        assert cache.process.wait(60) == (0 if impatience == "timeout" else -signal.SIGINT)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--policy", "fif"], "only in simulation"),
        (["--flash", "missing/a.flash"], "missing/a.flash"),
        (["--admin", "TAKEN"], "already in use"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(tmp_path, origin, flags, cause):
    flags = [str(origin.getsockname()[1]) if each == "TAKEN" else each for each in flags]
    usual = ["--origin", url_of(origin), "--listen", free_port(), "--admin", "0"]
    environment = clean_environment(XDG_CACHE_HOME=tmp_path / "cache")
    assert_refused(run_cli("serve", *usual, *flags, env=environment, cwd=tmp_path), cause)
    assert list(tmp_path.iterdir()) == []


def test_check_binds_nothing_and_writes_nothing(tmp_path, origin):
    taken = origin.getsockname()[1]
    flags = ["--origin", url_of(origin), "--listen", taken, "--flash", tmp_path / "a.flash"]
    done = run_cli("serve", *flags, "--check", "--json", env=clean_environment())
    assert (done.returncode, json.loads(done.stdout)) == (0, {"valid": True})
    assert list(tmp_path.iterdir()) == []
