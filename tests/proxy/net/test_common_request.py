"""The recogniser and the full parser agree on every request that the recogniser takes."""

import random
from dataclasses import replace

import aiohttp.http_parser
import pytest

from proxy.http.messages import Peer, RefusalError
from proxy.net.common_request import recognise
from proxy.net.framing import RequestReader
from tests.proxy.rig import request

STRANGER = Peer("192.0.2.1", False, b"http", b"127.0.0.1:80")
FORWARDER = replace(STRANGER, trusted=True)
LIMIT_BYTES = 2048
CHROMIUM = (
    "Connection: keep-alive",
    'sec-ch-ua: "Chromium";v="131", "Not_A Brand";v="24"',
    "sec-ch-ua-mobile: ?0",
    "Upgrade-Insecure-Requests: 1",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)",
    "Accept: text/html,application/xml;q=0.9,*/*;q=0.8",
    "Referer: https://site.test/a?b=c",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Cookie: _ga=GA1.1.5; theme=dark",
    'If-None-Match: W/"a"',
    "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT",
    "Range: bytes=0-",
)
BEHIND_HAPROXY = ("accept: */*", "x-forwarded-for: 192.0.2.7", "x-forwarded-proto: https")
ODD_FIELDS = (
    *("Content-Length: 0", "content-length: 5", "Transfer-Encoding: chunked", "TE: trailers"),
    *("Connection: close", "Connection: Keep-Alive", "Connection: keep-alive, Cookie"),
    *("Connection: upgrade", "Upgrade: websocket", "Keep-Alive: timeout=5", "Expect: 100-continue"),
    *("Proxy-Connection: close", "Sec-WebSocket-Key1: a", "Content-Encoding: gzip"),
    *("Host: other.test", "HOST: a b", "Cookie: again", "X-Empty:", "X-Colon: a: b", "X_Under: 1"),
    *("X-Forwarded-Proto: https", "X-Forwarded-Proto: HTTPS", "X-Forwarded-Proto: http, https"),
    "X-Long: " + "a" * 1800,
)
TARGETS = ("/", "/a/b.css?v=1&w=%20", "//[a", "/a#b", "/\\{|}^`", "/%zz", "*", "http://a.test/b")
HOSTS = ("site.test", "site.test", "SITE.test:80", "[::1]:8080", "a/b", None)
SPLICES = (b"", b"\r", b"\n", b"\r\n", b"\r\n\r\n", b"\r\n ", b" ", b"\t", b":", b": ", b"\0", b",")


def some_bytes(chance):
    fields = chance.sample(CHROMIUM, chance.randint(0, 6))
    fields += chance.sample(ODD_FIELDS, chance.choice([0, 0, 1, 2]))
    fields += [f"{n}: 1" for n in range(chance.choice([0] * 30 + [95, 260]))]
    chance.shuffle(fields)
    raw = request(
        chance.choice(TARGETS),
        *fields,
        method=chance.choices(["GET", "HEAD", "POST", "get"], [12, 4, 1, 1])[0],
        host=chance.choice(HOSTS),
        version=chance.choices(["1.1", "1.0", "1.2"], [16, 1, 1])[0],
    )
    return mangled(chance, raw)


def mangled(chance, raw):
    for _ in range(chance.choice([0, 0, 1, 1, 2])):
        edges = [at + chance.randint(0, 2) for at, byte in enumerate(raw) if byte in b":\r"]
        at = chance.choice([chance.randrange(len(raw) + 1), chance.choice(edges)])
        splice = chance.choice([chance.choice(SPLICES), chance.randbytes(1)])
        raw = raw[:at] + splice + raw[at + chance.randint(0, 1) :]
    return raw


def readings(reads, peer):
    """All that a connection makes of these reads, up to its first refusal or body."""
    reader, found = RequestReader(peer, LIMIT_BYTES), []
    try:
        for data in reads:
            while asked := reader.next_request(data):
                found.append(replace(asked, fields=list(asked.fields)))
                data = b""
                if asked.body_bytes != 0 or not asked.keep_alive:
                    return found, reader.take_unread()
    except RefusalError as refusal:
        return found, refusal.status
    return found, reader.take_unread()


@pytest.mark.parametrize("parser", ["HttpRequestParser", "HttpRequestParserPy"])
@pytest.mark.parametrize("seed", range(2))
async def test_a_connection_reads_the_same_with_and_without_the_recogniser(
    monkeypatch, parser, seed
):
    monkeypatch.setattr("proxy.net.framing.HttpRequestParser", getattr(aiohttp.http_parser, parser))
    chance, taken = random.Random(seed), []

    def watched(data, peer):
        taken.append(recognise(data, peer))
        return taken[-1]

    for _ in range(3000):
        reads = [some_bytes(chance) for _ in range(chance.randint(1, 3))]
        peer = chance.choice([STRANGER, FORWARDER])
        monkeypatch.setattr("proxy.net.framing.recognise", watched)
        with_it = readings(reads, peer)
        monkeypatch.setattr("proxy.net.framing.recognise", lambda *_: None)
        assert with_it == readings(reads, peer), reads
    assert 300 < taken.count(None) < len(taken) - 300


@pytest.mark.parametrize("fields", [CHROMIUM, BEHIND_HAPROXY, ()])
@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_what_real_clients_send_is_recognised(fields, method):
    asked = recognise(request("/a?b", *fields, method=method), FORWARDER)
    scheme = b"https" if fields is BEHIND_HAPROXY else b"http"
    assert (asked.method, asked.url) == (method, scheme + b"://site.test/a?b")
    assert len(asked.headers) == len(fields) + 1
