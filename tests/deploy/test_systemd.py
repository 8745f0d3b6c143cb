import shlex
import signal
import socket
import subprocess
import sys

from tests.proxy.support import ROOT, clean_environment, eventually, fetch, scrape, serving
from tests.support import require_tool

UNIT = ROOT / "deploy/systemd/darecache.service"


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    """It also wants the program to exist, so this installation stands in for the system's."""
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("=darecache serve", f"={sys.executable} serve"))
    done = subprocess.run(
        [require_tool("systemd-analyze"), "verify", unit], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_the_units_commands_start_and_reload_a_cache(tmp_path):
    (file := tmp_path / "darecache.toml").write_text(
        'origin = "http://127.0.0.1:1"\ncapacity = "4MiB"'
    )
    lines = [line.partition("=") for line in UNIT.read_text().splitlines()]
    check, send_signal = (shlex.split(value) for key, _, value in lines if key == "ExecReload")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := f"\0darecache-test-{tmp_path.name}-{id(manager)}")
        manager.settimeout(60)
        environment = clean_environment(
            DARECACHE_CONFIG=file,
            DARECACHE_FLASH=tmp_path / "flash",
            NOTIFY_SOCKET=f"@{address[1:]}",
        )
        with serving(env=environment) as cache:
            assert manager.recv(100) == b"READY=1"
            assert fetch(f"{cache.admin}/healthz").status == 200
            subprocess.run([sys.executable, "-m", *check], env=environment, check=True)
            cache.process.send_signal(signal.Signals[f"SIG{send_signal[1].lstrip('-')}"])
            eventually(lambda: scrape(cache.admin)['reloads_total{result="applied"}'], "a reload")
        assert manager.recv(100) == b"STOPPING=1"
