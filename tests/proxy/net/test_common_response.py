"""The recogniser and the full parser agree on every response that the recogniser takes."""

import random
from dataclasses import replace

import aiohttp.http_parser
import pytest

from proxy.net.common_response import recognise_response
from proxy.net.framing import FramingError, ResponseReader
from tests.proxy.net.test_common_request import mangled

LIMIT_BYTES = 2048
NGINX = (
    "Server: nginx/1.22.1",
    "Date: Sun, 06 Nov 1994 08:49:37 GMT",
    "Content-Type: text/css; charset=utf-8",
    "Connection: keep-alive",
    'ETag: "5e-1000"',
    "Cache-Control: public, max-age=60",
    "Vary: Accept-Encoding",
)
FRAMINGS = ("Content-Length: 4", "content-length: 0", "Transfer-Encoding: chunked")
ODD_FIELDS = (
    *FRAMINGS,
    *("Content-Length: 4, 4", "Content-Length: +4", "Content-Length: " + "9" * 30),
    *("Transfer-Encoding: gzip, chunked", "Transfer-Encoding: odd", "Content-Encoding: gzip"),
    *("Connection: close", "Connection: Keep-Alive, Close", "Proxy-Connection: close"),
    *("Connection: upgrade", "Upgrade: h2c", "Keep-Alive: timeout=5", "Sec-WebSocket-Key1: a"),
    *("Set-Cookie: a=1", "Set-Cookie: b=2", "X-Empty:", "X-Colon: a: b", "X-Latin: \xe9"),
    "X-Long: " + "a" * 1900,
)
STATUSES = ("200 OK", "200 OK", "304 Not Modified", "204 x", "404 Not  Found", "599 ?")
ODD_STATUSES = ("200", "200 ", "103 Early Hints", "101 Switching", "999 High", "099 Low")
BODIES = (b"", b"body", b"4\r\nbody\r\n0\r\n\r\n", b"\nA: b\r\n\r\n")


def some_bytes(chance):
    fields = [*chance.sample(NGINX, chance.randint(0, 5)), chance.choice(FRAMINGS)]
    fields += chance.sample(ODD_FIELDS, chance.choice([0, 0, 1, 2]))
    chance.shuffle(fields)
    version = chance.choices(["1.1", "1.0", "2.0"], [16, 1, 1])[0]
    status = chance.choice(STATUSES * 3 + ODD_STATUSES)
    head = "\r\n".join([f"HTTP/{version} {status}", *fields, "", ""]).encode("latin-1")
    return mangled(chance, head) + chance.choice(BODIES)


def readings(reads, method):
    """All that a connection makes of these reads, up to the first that it refuses."""
    reader, found = ResponseReader(LIMIT_BYTES), []
    try:
        for data in reads:
            if parsed := reader.read_head(data, method):
                head, rest = parsed
                framing = reader.read_body(rest), reader.length, reader.reusable
                found.append((replace(head, fields=list(head.fields)), *framing))
                if not reader.reusable:
                    break
    except FramingError:
        found.append("refused")
    return found


@pytest.mark.parametrize("parser", ["HttpResponseParser", "HttpResponseParserPy"])
@pytest.mark.parametrize("seed", range(2))
async def test_a_connection_reads_the_same_with_and_without_the_recogniser(
    monkeypatch, parser, seed
):
    full_parser = getattr(aiohttp.http_parser, parser)
    monkeypatch.setattr("proxy.net.framing.HttpResponseParser", full_parser)
    chance, taken = random.Random(seed), []

    def watched(data, limit_bytes):
        taken.append(recognise_response(data, limit_bytes))
        return taken[-1]

    for _ in range(3000):
        reads = [some_bytes(chance) for _ in range(chance.randint(1, 3))]
        method = chance.choice(["GET", "GET", "HEAD"])
        monkeypatch.setattr("proxy.net.framing.recognise_response", watched)
        with_it = readings(reads, method)
        monkeypatch.setattr("proxy.net.framing.recognise_response", lambda *_: None)
        assert with_it == readings(reads, method), reads
    assert 300 < taken.count(None) < len(taken) - 300


@pytest.mark.parametrize("framing", FRAMINGS)
def test_what_real_origins_send_is_recognised(framing):
    raw = "\r\n".join(["HTTP/1.1 200 OK", *NGINX, framing, "", "\nA: b\r\n"]).encode()
    head, rest = recognise_response(raw, LIMIT_BYTES)
    assert (head.status, head.reason, rest) == (200, b"OK", b"\nA: b\r\n")
    assert len(head.headers) == len(NGINX) + 1
