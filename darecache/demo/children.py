"""Runs `darecache origin` and `darecache serve` as children that never outlive their block."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from flashemu.parsing.errors import InputError

_GRACE_S = 5.0


@contextmanager
def child(command: str, *flags: str) -> Iterator[dict[str, str]]:
    """Yields the addresses that the command prints once it listens, on ports of its choosing."""
    # The settings of a real deployment must not reach the demo, nor its flash image be touched.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("DARECACHE_")}
    arguments = [command, "--json", "--listen", "127.0.0.1:0", *flags]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "darecache", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
        ) as process,
    ):
        try:
            announcement = process.stdout.readline() if process.stdout else b""
            if not announcement:
                process.wait()
                log.seek(0)
                raise InputError(f"the demo's `darecache {command}` did not start:\n{log.read()}")
            yield json.loads(announcement)
        finally:
            process.terminate()
            try:
                process.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                process.kill()
