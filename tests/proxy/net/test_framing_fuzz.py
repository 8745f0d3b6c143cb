"""Seeded messages, whole and mangled, read by our readers and by llhttp on its own.

`FUZZ_CASES=300000 pytest tests/proxy/net/test_framing_fuzz.py` searches for longer.
"""

import os
import random
from contextlib import suppress
from dataclasses import dataclass, field

import aiohttp.http_parser
import httptools
import pytest

from proxy.http.messages import Peer, RefusalError
from proxy.net.framing import FramingError, RequestReader, ResponseReader

CASES = int(os.environ.get("FUZZ_CASES", 2500))
PEER = Peer("127.0.0.1", False, b"http", b"127.0.0.1:80")
NEXT_REQUEST = b"GET /next HTTP/1.1\r\nHost: a\r\n\r\n"
NEXT_RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nnext"
PLAIN_CHUNKED = [b" chunked", b"chunked", b" Chunked", b"\t CHUNKED "]
ODD_CHUNKED = [b" chunked\t", b" chunked,", b" ,chunked", b" , chunked , ", b"\r\n chunked"]
OTHER_LINES = [
    *(b"X-A: 1", b"x-b:", b"X-C:\t\xe9 b ", b"Keep-Alive: timeout=5", b"Proxy-Connection: close"),
    *(b"Connection: keep-alive", b"Connection: x-z, Close", b"Connection: upgrade"),
    b"Upgrade: h2c",
]
SPLICES = [
    *(bytes([byte]) for byte in b'\r\n\t ,;:="0f-+\x00\x0b\x0c\x7f\x85\xa0'),
    *(b"\r\n", b"\r\n ", b"\r\n\r\n", b"0\r\n\r\n", b"chunked", b"9" * 20, b"0" * 20),
    *(b"\r\nContent-Length: 3", b"\r\nTransfer-Encoding: chunked", b"\r\nTransfer-Encoding:"),
    *(b"\r\nTransfer-Encoding : chunked", b"\r\nConnection\t: close"),
]


@pytest.fixture(autouse=True, params=["", "Py"], ids=["default", "pure-python"])
def parsers(request, monkeypatch):
    for name in ("HttpRequestParser", "HttpResponseParser"):
        monkeypatch.setattr(
            f"proxy.net.framing.{name}", getattr(aiohttp.http_parser, name + request.param)
        )


@dataclass
class Read:
    fields: list = field(default_factory=list)
    body: bytes = b""
    whole: bool = False


def message(chance, first_line, spellings):
    """A well-formed message and its body."""
    pieces = [
        chance.choice([b"x", b"0\r\n\r\n", NEXT_REQUEST, chance.randbytes(17)])
        for _ in range(chance.randrange(4))
    ]
    body = sent = b"".join(pieces)
    lines = chance.sample(OTHER_LINES, chance.randrange(4))
    if chance.random() < 0.4:
        lines.append(b"Content-Length:" + chance.choice([b" %d", b"%03d", b" %d "]) % len(body))
    else:
        lines.append(b"Transfer-Encoding:" + chance.choice(spellings))
        sizes = [b"%x", b"%04X", b"%x;a=b", b'%x;a="b;\\"";c']
        sent = b"".join(b"%b\r\n%b\r\n" % (chance.choice(sizes) % len(p), p) for p in pieces)
        sent += chance.choice([b"0\r\n\r\n", b"00;a\r\n\r\n", b"0\r\nT: 1\r\nU:\r\n\r\n"])
    chance.shuffle(lines)
    return b"\r\n".join([first_line, *lines, b"", sent]), body


def a_request(chance):
    return message(chance, b"POST /a?b HTTP/1.1\r\nHost: a", PLAIN_CHUNKED)


def a_response(chance, spellings=PLAIN_CHUNKED + ODD_CHUNKED):
    return message(chance, b"HTTP/1.1 200 OK", spellings)


def mangled(chance, raw):
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(raw))
        raw = raw[:at] + chance.choice([b"", *SPLICES]) + raw[at + chance.randrange(3) :]
    return raw


def cut_up(chance, raw):
    cuts = sorted(chance.sample(range(1, len(raw)), chance.choice([1, 4, len(raw) - 1])))
    return [raw[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


def read_request(reader, pieces):
    """The first request, or None if it is refused; and whether the connection goes on."""
    read, request = Read(), None
    with suppress(RefusalError):
        for data in pieces:
            if request is None:
                if (request := reader.next_request(data)) is None:
                    continue
                read.fields, data = list(request.fields), b""
            body, read.whole = (b"", True) if request.body_bytes == 0 else reader.read_body(data)
            read.body += body
            if read.whole:
                return read, request.keep_alive
    return None, False


def read_response(reader, pieces):
    read, head = Read(), None
    with suppress(FramingError):
        for data in pieces:
            if head is None:
                if (parsed := reader.read_head(data, "GET")) is None:
                    continue
                head, data = parsed
                read.fields = list(head.fields)
            body, read.whole = reader.read_body(data)
            read.body += body
            if read.whole:
                return read, reader.reusable
    return None, False


class Llhttp:
    """The first message as the strict llhttp of httptools reads it, body and all."""

    def __init__(self, parser, raw):
        self.read, self._in_head = Read(), True
        try:
            parser(self).feed_data(raw)
        except httptools.HttpParserUpgrade:
            self.read.whole = False
        except httptools.HttpParserError:
            pass

    def on_header(self, name, value):
        if self._in_head:
            self.read.fields.append((name, value.strip(b" \t")))

    def on_headers_complete(self):
        self._in_head = False

    def on_body(self, body):
        self.read.body += b"" if self.read.whole else body

    def on_message_complete(self):
        self.read.whole = True


SIDES = pytest.mark.parametrize(
    ("make", "new_reader", "read", "following", "llhttp"),
    [
        (
            a_request,
            lambda: RequestReader(PEER, 1024),
            read_request,
            NEXT_REQUEST,
            httptools.HttpRequestParser,
        ),
        (
            a_response,
            lambda: ResponseReader(1024),
            read_response,
            NEXT_RESPONSE,
            httptools.HttpResponseParser,
        ),
    ],
    ids=["requests", "responses"],
)


@SIDES
async def test_every_valid_spelling_gives_the_body_and_leaves_the_reader_ready(
    make, new_reader, read, following, llhttp
):
    for seed in range(CASES // 5):
        chance, reader = random.Random(seed), new_reader()
        raw, body = make(chance)
        found, goes_on = read(reader, cut_up(chance, raw))
        assert found, raw
        assert (found.body, goes_on) == (body, b"Close" not in raw), raw
        if goes_on:
            assert read(reader, [following]) == read(new_reader(), [following]), raw


@SIDES
async def test_a_mangled_message_is_refused_or_read_as_llhttp_reads_it(
    make, new_reader, read, following, llhttp
):
    compared = refused = 0
    for seed in range(CASES):
        chance, reader = random.Random(seed), new_reader()
        raw = mangled(chance, make(chance)[0])
        found, goes_on = read(reader, [raw])
        assert read(new_reader(), cut_up(chance, raw))[0] == found, raw
        if found is None:
            refused += 1
            continue
        for name, value in found.fields:
            assert name.decode("ascii").isprintable(), raw
            assert not set(name) & set(b" :"), raw
            assert not set(value) & set(b"\r\n\0"), raw
            assert value == value.strip(), raw
        other = Llhttp(llhttp, raw).read
        if other.whole and b"\n " not in raw and b"\n\t" not in raw:
            compared += 1
            assert found.body == other.body, raw
            # A request loses the fields that its Connection names.
            hop_only = {b"upgrade", b"keep-alive"}
            kept = [pair for pair in other.fields if pair[0].lower() not in hop_only]
            assert [pair for pair in found.fields if pair[0].lower() not in hop_only] == kept, raw
        if goes_on and not (read is read_request and reader.take_unread()):
            assert read(reader, [following]) == read(new_reader(), [following]), raw
    assert min(compared, refused) > CASES // 20


@pytest.mark.parametrize("coding", [b"chunked;a=b", b'"chunked"', b"xchunked", b"gzip;q=1", b"br"])
async def test_a_coding_that_may_have_changed_the_bytes_is_not_taken_for_none(coding):
    with pytest.raises(FramingError):
        ResponseReader(1024).read_head(
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: %b\r\n\r\n" % coding, "GET"
        )


@pytest.mark.parametrize("endless", [b"1;" + b"a" * 2000, b"0\r\n" + b"T: 1\r\n" * 400])
async def test_chunk_lines_and_trailers_are_bounded(endless):
    reader = RequestReader(PEER, 1024)
    reader.next_request(b"PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n")
    with pytest.raises(RefusalError, match="too long"):
        reader.read_body(endless)
