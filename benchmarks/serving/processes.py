"""The servers under test and their origin, as child processes on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

SIZES = {"256": 256, "4k": 4096, "8k": 8192, "100k": 100 * 1024, "1m": 2**20, "2m": 2**21}
"""The origin's objects: any path under /NAME/ has that size. Those of 8k vary by encoding."""
HUGE_BYTES = 2**30

_ROUTINE = re.compile(r"\S+ (INFO|WARNING) ")
_NGINX = """
daemon off; master_process off; worker_processes 1; pid {home}/pid; error_log {home}/error.log;
events {{ worker_connections 12000; }}
http {{
    access_log off; sendfile on; keepalive_requests 100000000;
    client_body_temp_path {home}/body; proxy_temp_path {home}/proxy; fastcgi_temp_path {home}/fcgi;
    uwsgi_temp_path {home}/uwsgi; scgi_temp_path {home}/scgi;
    {site}
}}
"""
_NGINX_ORIGIN = """
    open_file_cache max=16;
    server {{
        listen 127.0.0.1:{port} backlog=4096; root {home};
        location = /huge {{ expires 1y; }}
        location = /huge-chunked {{ alias {home}/huge; expires 1y; ssi on; ssi_types *; }}
        location ^~ /brief/ {{
            try_files /4k =404; etag off; add_header Last-Modified "";
            add_header Cache-Control "max-age=2";
        }}
        location ^~ /8k/ {{
            try_files /8k =404; add_header Cache-Control "public, max-age=31536000";
            add_header Vary Accept-Encoding;
        }}
        location ~ ^/(\\w+)/ {{
            try_files /$1 =404; add_header Cache-Control "public, max-age=31536000";
        }}
    }}
"""
_NGINX_CACHE = """
    proxy_cache_path {home}/cache levels=1:2 keys_zone=cache:200m inactive=1d use_temp_path=off;
    upstream origin {{ server 127.0.0.1:{origin_port}; keepalive 128; keepalive_requests 1000000; }}
    server {{
        listen 127.0.0.1:{port} backlog=4096 {ssl}; {log}
        location / {{
            proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_cache cache; add_header X-Cache $upstream_cache_status;
        }}
    }}
"""

# Varnish would otherwise pass every request that has a cookie, and fold the two variants into one.
_VCL = """
vcl 4.1;
backend origin {{ .host = "127.0.0.1"; .port = "{origin_port}"; }}
sub vcl_recv {{ return (hash); }}
"""


def tool(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        sys.exit(f"{name} is not installed (Debian: apt-get install nginx-light varnish wrk).")
    return path


def pinned(core: int | None, command: Sequence[object]) -> list[str]:
    return [*([] if core is None else ["taskset", "-c", str(core)]), *map(str, command)]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen
    port: int
    admin_port: int = 0
    home: Path | None = None
    certificate: Path | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.certificate else 'http'}://127.0.0.1:{self.port}"

    def cpu_s(self) -> float:
        """Processor time so far, with that of its children."""
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        stats = [Path(f"/proc/{each}/stat").read_text() for each in (pid, *children)]
        ticks = sum(int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def disk_read_bytes(self) -> int:
        counts = Path(f"/proc/{self.process.pid}/io").read_text()
        return int(counts.partition("\nread_bytes:")[2].split()[0])

    def memory_bytes(self) -> int:
        """The process's own resident memory, without the page cache."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) * 1024


@contextmanager
def listening(command: Sequence[object], port: int, **options) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options) as child:
        try:
            deadline_s = time.monotonic() + 60
            while not _accepts(port):
                if child.poll() is not None or time.monotonic() > deadline_s:
                    sys.exit(f"{' '.join(child.args)} did not start")
                time.sleep(0.05)
            yield child
        finally:
            child.terminate()
            try:
                child.wait(30)
            except subprocess.TimeoutExpired:
                child.kill()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _new_home(scratch: Path) -> tuple[Path, int]:
    port = free_port()
    home = scratch / str(port)
    home.mkdir()
    return home, port


def _certificate(home: Path) -> Path:
    """A new one for 127.0.0.1, in one file with its key."""
    path = home / "tls.pem"
    command = [tool("openssl"), "req", "-x509", "-nodes", "-subj", "/CN=bench"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "-"]
    path.write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    return path


@contextmanager
def _nginx(
    home: Path, port: int, site: str, core: int | None, certificate: Path | None = None
) -> Iterator[Server]:
    (home / "nginx.conf").write_text(_NGINX.format(home=home, site=site))
    # As root, nginx would hand its cache directory to a user who cannot reach it.
    user = ["-g", "user root;"] if os.geteuid() == 0 else []
    command = [tool("nginx"), "-e", home / "error.log", "-c", home / "nginx.conf", *user]
    with listening(pinned(core, command), port) as process:
        yield Server(process, port, home=home, certificate=certificate)


@contextmanager
def origin(scratch: Path, core: int | None) -> Iterator[Server]:
    home, port = _new_home(scratch)
    for name, size_bytes in SIZES.items():
        (home / name).write_bytes(os.urandom(size_bytes))
    with (home / "huge").open("wb") as sparse:
        sparse.truncate(HUGE_BYTES)
    with _nginx(home, port, _NGINX_ORIGIN.format(home=home, port=port), core) as server:
        yield server


@dataclass(frozen=True)
class Nginx:
    keeps_files_open: bool
    """Makes its hits a third faster, and does nothing for a miss."""
    tls: bool = False
    logs: bool = False
    name = "nginx"

    @contextmanager
    def running(self, scratch: Path, origin_port: int, core: int | None) -> Iterator[Server]:
        home, port = _new_home(scratch)
        ssl = "ssl" * self.tls
        log = f"access_log {home}/access.log combined buffer=64k;" * self.logs
        site = _NGINX_CACHE.format(home=home, port=port, origin_port=origin_port, ssl=ssl, log=log)
        site += "open_file_cache max=12000;" * self.keeps_files_open
        certificate = _certificate(home) if self.tls else None
        if certificate:
            site += f"ssl_certificate {certificate}; ssl_certificate_key {certificate};"
            site += "ssl_protocols TLSv1.3;"
        with _nginx(home, port, site, core, certificate) as server:
            yield server


class Varnish:
    name = "varnish"

    @contextmanager
    def running(self, scratch: Path, origin_port: int, core: int | None) -> Iterator[Server]:
        home, port = _new_home(scratch)
        command = [tool("varnishd"), "-F", "-j", "none", "-T", "none", "-n", home]
        (home / "cache.vcl").write_text(_VCL.format(origin_port=origin_port))
        command += ["-a", f"127.0.0.1:{port}", "-f", home / "cache.vcl", "-s", "malloc,2G"]
        command += ["-p", "http_gzip_support=off"]
        with listening(pinned(core, command), port, stderr=subprocess.DEVNULL) as process:
            yield Server(process, port)


@dataclass(frozen=True)
class Darecache:
    flags: Sequence[str] = ()
    tls: bool = False
    logs: bool = False
    config: str = ""
    name = "darecache"

    @contextmanager
    def running(self, scratch: Path, origin_port: int, core: int | None = None) -> Iterator[Server]:
        home, port = _new_home(scratch)
        admin_port = free_port()
        command = [sys.executable, "-m", "darecache", "serve", *self.flags]
        command += ["--origin", f"http://127.0.0.1:{origin_port}", "--flash", home / "image.flash"]
        command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin_port}"]
        certificate = _certificate(home) if self.tls else None
        if certificate:
            command += ["--set", f"tls.cert_file={certificate}"]
        if self.logs:
            command += ["--access-log", home / "access.log"]
        if self.config:
            (home / "darecache.toml").write_text(self.config)
            command += ["--config", home / "darecache.toml"]
        with (home / "log").open("w+") as log:
            try:
                with listening(pinned(core, command), admin_port, stderr=log) as process:
                    yield Server(process, port, admin_port, home, certificate)
            finally:
                log.seek(0)
                sys.stderr.writelines(line for line in log if not _ROUTINE.match(line))
                (home / "image.flash").unlink(missing_ok=True)
