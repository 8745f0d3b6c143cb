"""Runs the services of docker-compose.yml as local processes, with their own command lines.

Every address is first rewritten to a free port on loopback, and every volume to a directory.
"""

import json
import re
import shutil
import socket
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.proxy.support import ROOT, clean_environment, eventually, is_listening
from tests.support import DARECACHE, free_port, require_tool, running

TOKEN = "s3cret"
SHARDS = ("shard1", "shard2", "shard3")


def compose_services(*profiles, **variables):
    """The services as a real Compose binary understands the file."""
    binary = shutil.which("docker-compose", path=Path(sys.executable).parent)
    binary = binary or shutil.which("docker-compose") or pytest.skip("Compose is not installed")
    command = [binary, *(f"--profile={each}" for each in profiles), "config", "--format=json"]
    environment = clean_environment(COMPOSE_DISABLE_ENV_FILE=1, **variables)
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["services"]


class Stack(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.services = compose_services("shards", DARECACHE_ADMIN_TOKEN=TOKEN)
        self.ports = defaultdict(self._reserved_port)
        self.processes = {}

    def _reserved_port(self):
        """Linux lets a server bind it while we hold it, and meanwhile gives it to nobody else."""
        if sys.platform != "linux":
            return free_port()
        holder = self.enter_context(socket.socket())
        holder.bind(("127.0.0.1", 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return holder.getsockname()[1]

    def url(self, name, port):
        return f"http://127.0.0.1:{self.ports[name, port]}"

    def up(self, *names):
        """Start services, and wait until their own health checks pass."""
        for name in names:
            service = self.services[name]
            program = DARECACHE if "build" in service else [require_tool(name)]
            words = [word for word in service["command"] if word != name or "build" in service]
            if "--loop" in words:
                words += ["--duration", "2m"]
            self._mount_volumes(name)
            variables = service.get("environment", {}).items()
            environment = clean_environment(**{k: self._local(name, v) for k, v in variables})
            command = [*program, *(self._local(name, word) for word in words)]
            with open(self.directory / f"{name}.log", "a") as output:
                process = running(command, env=environment, stdout=output, stderr=output)
                self.processes[name] = self.enter_context(process)
        for name in names:
            eventually(lambda name=name: self.is_healthy(name), f"{name} is healthy")

    def output(self, name):
        return (self.directory / f"{name}.log").read_text()

    def wait_for_output(self, name, text):
        eventually(lambda: text in self.output(name), f"{name} says {text!r}")

    def is_healthy(self, name):
        assert self.processes[name].poll() is None, self.output(name)
        check = self.services[name]["healthcheck"]
        if check.get("disable"):
            return True
        _, program, *words = check["test"]
        program = sys.executable if program == "python" else require_tool(program)
        command = [program, *(self._local(name, word) for word in words)]
        if not is_listening(int(re.search(r"127\.0\.0\.1:(\d+)", command[-1])[1])):
            return False
        environment = clean_environment(no_proxy="127.0.0.1")
        return subprocess.run(command, env=environment, capture_output=True).returncode == 0

    def _mount_volumes(self, name):
        for volume in self.services[name].get("volumes", []):
            target = Path(self._local(name, volume["target"]))
            target.mkdir(parents=True, exist_ok=True)
            for file in Path(volume["source"]).iterdir() if volume["type"] == "bind" else ():
                text = file.read_text()
                text = _REWRITES.get(file.name, lambda _, text: text)(self, text)
                (target / file.name).write_text(self._local(name, text))

    def _local(self, name, text):
        def address(found):
            host = name if found[1] in ("0.0.0.0", "127.0.0.1") else found[1]
            assert host in self.services, f"{found[0]} is not a service"
            return f"127.0.0.1:{self.ports[host, int(found[2])]}"

        for volume in self.services[name].get("volumes", []):
            pattern = rf"(?:^|(?<==)){volume['target']}"
            text = re.sub(pattern, f"{self.directory / name}{volume['target']}", text)
        return re.sub(r"([\w.]+):(\d{4})\b", address, text)

    def _prometheus_without_dns(self, text):
        config = yaml.safe_load(text)
        config["global"]["scrape_interval"] = "500ms"
        for job in config["scrape_configs"]:
            for lookup in job.pop("dns_sd_configs", ()):
                job["static_configs"] = [
                    {"targets": [f"{name}:{lookup['port']}"], "labels": {"__meta_dns_name": name}}
                    for name in lookup["names"]
                ]
        return yaml.safe_dump(config).replace("$1:9180", "$1")

    def _haproxy_without_dns(self, text):
        def check_port(found):
            return f"{found[1]} port {self.ports[found[2], int(found[3])]}"

        text = re.sub(r"(server (\w+) .*) port (\d+)", check_port, text)
        return re.sub(r"^resolvers system\n.*| resolvers system", "", text, flags=re.MULTILINE)


_REWRITES = {
    "prometheus.yml": Stack._prometheus_without_dns,
    "haproxy.cfg": Stack._haproxy_without_dns,
}
