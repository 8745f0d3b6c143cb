"""The exchange is not altered."""

import asyncio
import gzip

import pytest

from tests.proxy.rig import CLOSE, FRESH, chunk, head, read_body, request, response, until

OURS = ("Host", "Via", "CDN-Loop", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto")


async def test_a_compressed_body_stays_compressed(rig):
    packed = gzip.compress(b"text" * 100)
    origin, cache = await rig.pair(response(FRESH, "Content-Encoding: gzip", body=packed))
    assert [(await cache.get()).body for _ in range(2)] == [packed, packed]
    await cache.get("/up", "Content-Encoding: gzip", method="PUT", body=packed)
    assert origin.requests[-1].body == packed


async def test_a_target_is_neither_requoted_nor_normalised(rig):
    targets = ["/a%2fb", "/a%2Fb", "/a/b", "//a/./b/../c", "/%7E~?q=a+b%20&q={|}", "/a?", "/%zz"]
    targets += ["/caf%c3%a9", "/%E9", "/a;b=c", "/caf\xc3\xa9", "/\xe9?\x80\xff"]
    origin, cache = await rig.pair(lambda a: response(FRESH, body=a.target.encode("latin-1")))
    for target in targets * 2:
        assert (await cache.get(target)).body.decode("latin-1") == target
    assert [asked.target for asked in origin.requests] == targets


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_no_request_field_is_invented_folded_or_recoded(rig, method):
    lines = ["x-TWICE: 1", "X-Other: \xe9\xff", "x-twice: 2", "X-Empty: "]
    origin, cache = await rig.pair(response())
    await cache.get("/", *lines, method=method)
    assert [line for line in origin.requests[0].lines if not line.startswith(OURS)] == lines


async def test_response_fields_keep_their_bytes_their_order_and_their_lines(rig):
    lines = [FRESH, "link: <a>", "X-Name: \xe9\xff", "Link: <b>", "X-Big: " + "x" * 12_000, "E: "]
    _, cache = await rig.pair(response(*lines, status="200 Tr\xe8s bien"))
    for asking in ([], [], ["Range: bytes=x"]):
        answer = await cache.get("/", *asking)
        assert answer.first_line == "HTTP/1.1 200 Tr\xe8s bien"
        assert answer.lines[: len(lines)] == lines
        assert (answer["Content-Type"], answer["Server"]) == (None, None)


async def test_a_redirect_is_not_followed(rig):
    origin, cache = await rig.pair(response("Location: /there", status="302 Found"))
    answer = await cache.get()
    assert (answer.status, answer["Location"], len(origin.requests)) == (302, "/there", 1)


@pytest.mark.parametrize(("line", "length"), [("Content-Length: 1234", "1234"), ("X: y", None)])
async def test_a_forwarded_head_keeps_the_origins_length_and_has_no_body(rig, line, length):
    _, cache = await rig.pair(lambda a: head(FRESH, line) if a.method == "HEAD" else response())
    client = await cache.connect()
    answer = await client.get(method="HEAD")
    assert (answer["Content-Length"], answer["Transfer-Encoding"]) == (length, None)
    assert (await client.get()).body == b"body"


@pytest.mark.parametrize("status", ["204 No Content", "304 Not Modified"])
@pytest.mark.parametrize("framing", ["Content-Length: 5", "Transfer-Encoding: chunked", "X: y"])
async def test_stray_bytes_after_a_bodiless_status_reach_nobody(rig, status, framing):
    origin, cache = await rig.pair(head(FRESH, framing, status=status) + b"stray")
    client = await cache.connect()
    for _ in range(2):
        assert (await client.get()).first_line == f"HTTP/1.1 {status}"
    origin.script = response()
    assert (await client.get("/next")).first_line == "HTTP/1.1 200 OK"


async def test_a_second_response_behind_the_first_answers_no_later_request(rig):
    origin, cache = await rig.pair(response() + response(FRESH, body=b"planted"))
    assert [(await cache.get(f"/{n}")).body for n in range(2)] == [b"body", b"body"]
    assert origin.connections == 2


async def test_hop_by_hop_fields_stop_here_in_both_directions(rig):
    hops = ["Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5", "Upgrade: h2c", "TE: gzip"]
    hops += ["Proxy-Authorization: a", "Proxy-Authenticate: b", "Proxy-Connection: c"]
    origin, cache = await rig.pair(response(FRESH, *hops))
    for message in (await cache.get("/", *hops), await cache.get(), origin.requests[0]):
        assert not set(hops) & set(message.lines)


async def test_bodies_stream_in_both_directions(rig):
    heard, go_on = asyncio.Event(), asyncio.Event()

    async def script(asked, reader, writer):
        assert await reader.readexactly(8) == chunk(b"up1")
        heard.set()
        await read_body(reader, asked, until_close=False)
        writer.write(head("Transfer-Encoding: chunked") + chunk(asked.body))
        await go_on.wait()
        writer.write(chunk(b""))

    _, cache = await rig.pair(script)
    client = await cache.connect()
    client.send(request("/", "Transfer-Encoding: chunked", method="POST") + chunk(b"up1"))
    await heard.wait()
    client.send(chunk(b"up2") + chunk(b""))
    answer = await client.head()
    assert await client.reader.readexactly(8) == chunk(b"up2")
    go_on.set()
    assert (await client.body(answer)).whole


async def test_a_large_upload_arrives_whole_and_the_connection_goes_on(rig):
    body = bytes(range(251)) * 20_000
    origin, cache = await rig.pair(response())
    client = await cache.connect()
    client.send(request("/a", method="PUT", body=body) + request("/b"))
    assert [(await client.response()).status for _ in range(2)] == [200, 200]
    assert [(asked.target, asked.body) for asked in origin.requests] == [("/a", body), ("/b", b"")]


async def test_interim_responses_are_relayed(rig):
    async def script(asked, reader, writer):
        writer.write(head(status="100 Continue"))
        await read_body(reader, asked, until_close=False)
        writer.write(head("Link: <a>", status="103 Early Hints") + response(body=asked.body))

    _, cache = await rig.pair(script, buffer_uploads="never")
    client = await cache.connect()
    client.send(request("/", "Expect: 100-continue", "Content-Length: 2", method="PUT"))
    assert (await client.response()).status == 100
    client.send(b"hi")
    assert (await client.response())["Link"] == "<a>"
    assert (await client.response()).body == b"hi"


async def test_a_refusal_before_the_upload_ends_still_reaches_the_client(rig):
    async def script(asked, reader, writer):
        writer.write(response(status="413 Too Large"))
        await reader.read()

    _, cache = await rig.pair(script)
    client = await cache.connect()
    client.send(request("/", "Content-Length: 99999999", method="PUT") + b"x" * 500_000)
    answer = await client.response()
    assert (answer.status, answer["Connection"]) == (413, "close")


async def test_a_websocket_passes_through(rig):
    async def script(asked, reader, writer):
        writer.write(head("Upgrade: websocket", "Connection: Upgrade", status="101 OK") + b"hi ")
        while data := await reader.read(100):
            writer.write(data.upper())

    origin, cache = await rig.pair(script)
    client = await cache.connect()
    client.send(request("/", "Connection: keep-alive, Upgrade", "Upgrade: websocket") + b"early ")
    answer = await client.response()
    assert (answer.status, answer["Upgrade"], answer["Connection"]) == (101, "websocket", "Upgrade")
    client.send(b"late")
    assert await client.reader.readexactly(13) == b"hi EARLY LATE"
    assert origin.requests[0]["Upgrade"] == "websocket"
    client.writer.close()
    await until(lambda: not origin.tasks and not cache.counters.open_connections)


async def test_an_upgrade_to_anything_else_is_served_as_plain_http(rig):
    origin, cache = await rig.pair(lambda asked: response(body=asked.body))
    answer = await cache.get("/", "Connection: Upgrade", "Upgrade: h2c", method="POST", body=b"x")
    assert (answer.body, origin.requests[0]["Upgrade"]) == (b"x", None)


@pytest.mark.parametrize("method", ["BREW", "VERSION-CONTROL", "PLAY", "PROPFIND"])
async def test_any_method_passes_through_with_its_body(rig, method):
    origin, cache = await rig.pair(lambda asked: response(FRESH, body=asked.body))
    client = await cache.connect()
    client.send(request("/a") + request("/\xe9", method=method, body=b"tea") + request("/b"))
    assert [(await client.response()).body for _ in range(3)] == [b"", b"tea", b""]
    asked = [(asked.method, asked.target) for asked in origin.requests]
    assert asked == [("GET", "/a"), (method, "/\xe9"), ("GET", "/b")]


CHUNKED_UPLOAD = request("/", "Transfer-Encoding: chunked", method="PUT") + chunk(b"up")


@pytest.mark.parametrize(
    "raw",
    [
        CHUNKED_UPLOAD + chunk(b""),
        CHUNKED_UPLOAD + b"0\r\nX-Trailer: 1\r\n\r\n",
        request("/", "Connection: Upgrade", "Upgrade: h2c", method="PUT", body=b"up"),
        request("/", method="PUT", body=b"up") + b"\r\n",
    ],
    ids=["chunks", "trailer", "declined upgrade", "empty line"],
)
async def test_the_connection_goes_on_after_any_upload(rig, raw):
    origin, cache = await rig.pair(lambda asked: response(body=asked.body))
    client = await cache.connect()
    for _ in range(2):
        client.send(raw)
        answer = await client.response()
        assert (answer.body, answer["Connection"]) == (b"up", None)
    assert (await client.get("/next")).status == 200
    assert [asked["X-Trailer"] for asked in origin.requests] == [None] * 3


@pytest.mark.parametrize("behind", [request("/next"), b"G", b"\x00\x00"])
async def test_a_client_that_pipelines_behind_chunks_is_told_to_ask_again(rig, behind):
    origin, cache = await rig.pair(lambda asked: response(body=asked.body))
    client = await cache.connect()
    client.send(CHUNKED_UPLOAD + chunk(b"") + behind)
    answer = await client.response()
    assert (answer.body, answer["Connection"], await client.rest()) == (b"up", "close", b"")
    assert len(origin.requests) == 1


async def test_an_http_1_0_client_gets_no_chunks(rig):
    _, cache = await rig.pair([head("Transfer-Encoding: chunked"), chunk(b"body"), chunk(b"")])
    answer = await cache.get(version="1.0", host=None)
    assert (answer.body, answer["Transfer-Encoding"]) == (b"body", None)


async def test_an_http_1_0_client_may_keep_its_connection(rig):
    _, cache = await rig.pair(response(FRESH))
    client = await cache.connect()
    for _ in range(3):
        answer = await client.get("/", "Connection: keep-alive", version="1.0")
        assert answer["Connection"] == "keep-alive"


async def test_a_client_that_has_stopped_sending_gets_all_its_responses(rig):
    _, cache = await rig.pair(lambda asked: response(FRESH, body=asked.target.encode()))
    client = await cache.connect()
    client.send(request("/a") + request("/a") + request("/b"))
    client.writer.write_eof()
    assert [(await client.response()).body for _ in range(3)] == [b"/a", b"/a", b"/b"]
    assert await client.rest() == b""


async def test_an_origin_with_bare_line_feeds_is_understood(rig):
    _, cache = await rig.pair([b"HTTP/1.0 200 OK\nX-A: 1\n\nbody", CLOSE])
    answer = await cache.get()
    assert (answer["X-A"], answer.body, answer.whole) == ("1", b"body", True)


async def test_a_folded_response_field_goes_out_on_one_line(rig):
    _, cache = await rig.pair(response("X-A: one", " two"))
    assert (await cache.get())["X-A"].split() == ["one", "two"]
