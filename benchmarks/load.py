"""How many requests `darecache load` sends from one core, beside wrk on the same core.

nginx serves one body of the test origin from the other core, so every byte is verified.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from loadgen.origin.bodies import SIZE_HEADER, body_of
from tests.support import free_port, nginx_command, running

_SECONDS = 5
_SIZE_BYTES = 4096


def _pinned_nginx(folder: Path, port: int) -> list[str]:
    (folder / "o").mkdir()
    (folder / "o/1").write_bytes(body_of("/o/1", _SIZE_BYTES))
    site = f"""
        open_file_cache max=10; keepalive_requests 1000000;
        server {{
            listen 127.0.0.1:{port}; root {folder};
            add_header {SIZE_HEADER} {_SIZE_BYTES}; add_header Cache-Status "nginx; hit";
        }}"""
    return ["taskset", "-c", "0", *nginx_command(folder, site)]


def _on_other_core(*command: str) -> str:
    done = subprocess.run(
        ["taskset", "-c", "1", *command], capture_output=True, text=True, check=True, timeout=60
    )
    return done.stdout


def main() -> None:
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as folder, running(_pinned_nginx(Path(folder), port), port):
        report = _on_other_core("wrk", "-t1", "-c64", f"-d{_SECONDS}s", f"{url}/o/1")
        flags = f"--objects 1 --rate 1e6 --loop --duration {_SECONDS} --connections 64 --json"
        ours = json.loads(
            _on_other_core(sys.executable, "-m", "darecache", "load", url, *flags.split())
        )
    wrk_per_s = float(re.findall(r"Requests/sec:\s*([\d.]+)", report)[0])
    ours_per_s = ours["verified_bodies"] / ours["elapsed_s"]
    print(f"wrk             {wrk_per_s:9,.0f} requests a second")
    print(
        f"darecache load  {ours_per_s:9,.0f} verified a second, {ours_per_s / wrk_per_s:.2f}× wrk"
    )


if __name__ == "__main__":
    main()
