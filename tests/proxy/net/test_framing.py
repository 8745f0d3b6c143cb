"""What proxy/net/framing.py assumes of aiohttp's parsers, which an upgrade may change."""

import re
from importlib.metadata import requires
from pathlib import Path

import aiohttp.http_parser
import pytest

import proxy
from proxy.http.messages import Peer
from proxy.net.framing import RequestReader, ResponseReader
from tests.proxy.rig import chunk, head, request

PEER = Peer("127.0.0.1", False, b"http", b"127.0.0.1:80")


def test_only_one_module_uses_aiohttps_internals_and_its_version_is_bounded():
    internal = re.compile(r"aiohttp\.(http|streams|base_protocol|web_protocol|_)")
    sources = Path(proxy.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if internal.search(path.read_text())] == ["framing.py"]
    assert any(need.startswith("aiohttp") and "<" in need for need in requires("darecache"))


@pytest.fixture(autouse=True, params=["", "Py"], ids=["default", "pure-python"])
def parsers(request, monkeypatch):
    """aiohttp falls back to parsers in Python where it has no wheel."""
    for name in ("HttpRequestParser", "HttpResponseParser"):
        monkeypatch.setattr(
            f"proxy.net.framing.{name}", getattr(aiohttp.http_parser, name + request.param)
        )


async def test_what_follows_an_upgrade_is_kept_for_the_tunnel():
    reader = RequestReader(PEER, 1024)
    raw = request("/", "Connection: upgrade", "Upgrade: websocket")
    assert reader.next_request(raw + b"early").wants_websocket
    assert reader.take_unread() == b"early"


@pytest.mark.parametrize("step", [1, 7, 100, 1000])
async def test_requests_end_in_the_same_places_however_the_bytes_arrive(step):
    raw = request("/a") + request("/b", method="PUT", body=request("/inner")) + request("/c")
    raw += request("/d", "Transfer-Encoding: chunked", method="PUT") + chunk(b"xy") + chunk(b"")
    reader, found, in_body = RequestReader(PEER, 1024), [], False
    for offset in range(0, len(raw), step):
        data = raw[offset : offset + step]
        while True:
            if in_body:
                piece, ended = reader.read_body(data)
                found[-1][1] += piece
                if in_body := not ended:
                    break
            elif asked := reader.next_request(data):
                found.append([asked.target, b""])
                in_body = asked.body_bytes != 0
            else:
                break
            data = b""
    assert found == [[b"/a", b""], [b"/b", request("/inner")], [b"/c", b""], [b"/d", b"xy"]]


@pytest.mark.parametrize("step", [1, 7, 1000])
@pytest.mark.parametrize(
    "raw",
    [
        head("Content-Length: 4") + b"body",
        head("Transfer-Encoding: chunked") + chunk(b"bo") + chunk(b"dy") + b"0\r\nT: 1\r\n\r\n",
    ],
)
async def test_responses_end_in_the_same_places_however_the_bytes_arrive(raw, step):
    reader = ResponseReader(1024)
    for _ in range(2):
        parsed, body, ends = None, b"", []
        for offset in range(0, len(raw), step):
            data = raw[offset : offset + step]
            if parsed is None:
                if (parsed := reader.read_head(data, "GET")) is None:
                    continue
                data = parsed[1]
            piece, ended = reader.read_body(data)
            body, ends = body + piece, [*ends, ended]
        assert (len(parsed[0].fields), body, reader.reusable) == (1, b"body", True)
        assert ends.index(True) == len(ends) - 1
