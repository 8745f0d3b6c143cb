"""Real clients on large files: Chromium seeks, curl resumes, and twenty viewers watch at once.

nginx is the origin, and its log says what each cost. Needs ffmpeg, the development dependencies
and 8 GB of disk. Further arguments go to `darecache serve`.
"""

import hashlib
import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.serving.processes import Darecache, Server, free_port, listening, tool
from darecache.output import print_table
from flashemu.parsing.units import format_size
from tests.browser import chromium
from tests.support import nginx_command

_MIB = 2**20
_DOWNLOAD_MIB = 2048
_VIEWERS, _WATCHED_MIB, _PLAYED_MIB_PER_S = 20, 60, 4
_PAGE = "<!doctype html><video src=/film.mp4 muted preload=auto></video>"
_SEEK = """
    const [share, done] = arguments, video = document.querySelector("video");
    if (!video.readyState) await new Promise((go) => (video.onloadedmetadata = go));
    video.currentTime = share * video.duration;
    await new Promise((go) => (video.onseeked = go));
    const canvas = new OffscreenCanvas(64, 36).getContext("2d");
    canvas.drawImage(video, 0, 0, 64, 36);
    done([...canvas.getImageData(0, 0, 64, 36).data]);
"""


def _make_site(site: Path) -> None:
    site.mkdir()
    ffmpeg, clip = [tool("ffmpeg"), "-loglevel", "error"], site / "clip.mp4"
    noise = ["-f", "lavfi", "-i", "testsrc2=s=640x360:d=10,noise=alls=60:allf=t"]
    rate = ["-preset", "ultrafast", "-g", "25", "-b:v", "4M", "-maxrate", "4M", "-bufsize", "4M"]
    subprocess.run([*ffmpeg, *noise, *rate, clip], check=True)
    loops = ["-stream_loop", str(200_000_000 // clip.stat().st_size)]
    subprocess.run([*ffmpeg, *loops, "-i", clip, "-c", "copy", site / "film.mp4"], check=True)
    (site / "index.html").write_text(_PAGE)
    with (site / "download").open("wb") as file:
        file.writelines(os.urandom(_MIB) for _ in range(_DOWNLOAD_MIB))


def _frames(url: str, scratch: Path) -> list[object]:
    """A new profile each time, so that the browser's own cache is empty."""
    with chromium(tempfile.mkdtemp(dir=scratch)) as browser:
        browser.open(f"{url}/index.html")
        script = f"(async function () {{{_SEEK}}})(...arguments)"
        return [browser.call("/execute/async", script=script, args=[s]) for s in (0.5, 0.9, 0.2)]


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


def _resumed_download(url: str, scratch: Path) -> bytes:
    path, curl = scratch / "received", [tool("curl"), "-sS", "--fail", "--noproxy", "*"]
    with subprocess.Popen([*curl, f"{url}/download", "-o", path]) as broken_off:
        while broken_off.poll() is None and not (path.exists() and path.stat().st_size > 7e8):
            time.sleep(0.01)
        broken_off.kill()
    subprocess.run([*curl, "-C", "-", f"{url}/download", "-o", path], check=True)
    digest = _digest(path)
    path.unlink()
    return digest


def _watch(port: int, window_bytes: int, number: int) -> bytes:
    time.sleep(number / _VIEWERS)
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.connect()
    if window_bytes:
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window_bytes)
    connection.request("GET", f"/film.mp4?{window_bytes}", headers={"Range": "bytes=0-"})
    response, seen = connection.getresponse(), hashlib.sha1()
    for _ in range(_WATCHED_MIB):
        seen.update(response.read(_MIB))
        time.sleep(1 / _PLAYED_MIB_PER_S)
    connection.close()
    return seen.digest()


def _trials(cache: Server, origin_url: str, scratch: Path) -> Iterator[tuple[str, Callable]]:
    """Each with a function that says whether the client got the right bytes."""
    with (scratch / "site/film.mp4").open("rb") as film:
        watched = hashlib.sha1(film.read(_WATCHED_MIB * _MIB)).digest()

    def twenty_viewers(window_bytes: int) -> bool:
        with ThreadPoolExecutor(_VIEWERS) as pool:
            return set(pool.map(partial(_watch, cache.port, window_bytes), range(_VIEWERS))) == {
                watched
            }

    yield f"{_VIEWERS} viewers stop after {_WATCHED_MIB} MiB", partial(twenty_viewers, 0)
    # On loopback the kernel lets a viewer's socket take in many megabytes that it never plays.
    yield "the same, with 1 MiB receive buffers", partial(twenty_viewers, _MIB)
    frames, digest = _frames(origin_url, scratch), _digest(scratch / "site/download")
    for turn in ("first", "second"):
        yield f"Chromium seeks, {turn} time", lambda: _frames(cache.url, scratch) == frames
    for turn in ("first", "second"):
        yield f"curl resumes, {turn} time", lambda: _resumed_download(cache.url, scratch) == digest


def main() -> int:
    rows, port, asked = [], free_port(), set()
    with tempfile.TemporaryDirectory(prefix="darecache-bench-") as folder:
        scratch = Path(folder)
        _make_site(scratch / "site")
        log = scratch / "sent.log"
        site = f"""log_format sent '$body_bytes_sent $request_uri$http_range';
            types {{ text/html html; video/mp4 mp4; }}
            server {{ listen 127.0.0.1:{port}; root {scratch}/site; expires 1d; sendfile on;
                access_log {log} sent; }}"""
        darecache = Darecache(["--capacity", "3GiB", *sys.argv[1:]])
        with (
            listening(nginx_command(scratch, site), port),
            darecache.running(scratch, port) as cache,
        ):
            for trial, is_right in _trials(cache, f"http://127.0.0.1:{port}", scratch):
                os.truncate(log, 0)
                verdict = "yes" if is_right() else "NO"
                time.sleep(1)
                sent_bytes = again_bytes = 0
                for size, name in map(str.split, log.read_text().splitlines()):
                    sent_bytes += int(size)
                    again_bytes += int(size) * (name in asked)
                    asked.add(name)
                sizes = (sent_bytes, again_bytes, cache.memory_bytes())
                rows.append((trial, verdict, *map(format_size, sizes)))
    print_table(rows, ("", "Right bytes", "From the origin", "Fetched twice", "Cache's memory"))
    return int(any(row[1] == "NO" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
