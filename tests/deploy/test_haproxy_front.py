"""The shipped HAProxy configurations before a real cache, as curl sees them."""

import asyncio
import random
import re
from contextlib import ExitStack

import pytest
import trustme

from tests.proxy.conftest import rig  # noqa: F401
from tests.proxy.rig import FRESH, response, until
from tests.proxy.support import ROOT, clean_environment
from tests.support import free_port, require_tool, running

BODY = random.Random(0).randbytes(400_000)
FORGED = "203.0.113.9"
CLAIMS = ["Forwarded", "X-Real-IP", "X-Client-IP", "True-Client-IP", "X-Host", "X-Original-URL"]
CLAIMS += ["X-Rewrite-URL", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Port"]
TRUSTING = {"trusted_forwarders": ["127.0.0.1"], "trusted_fields": CLAIMS}


class Front:
    def __init__(self, rig):  # noqa: F811
        self.rig, self.https, self.http = rig, free_port(), free_port()
        self.ca_file, self.cert_file = rig.directory / "ca.pem", rig.directory / "site.pem"
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("site.test")
        certificate.private_key_and_cert_chain_pem.write_to_path(self.cert_file)
        self.url = f"https://site.test:{self.https}"

    def start(self, cache, config=ROOT / "deploy/haproxy/single.cfg"):
        environment = clean_environment(
            CERTIFICATE=self.cert_file,
            HTTPS_ADDRESS=f"127.0.0.1:{self.https}",
            HTTP_ADDRESS=f"127.0.0.1:{self.http}",
            CACHE_ADDRESS=cache.server.address,
        )
        command = [require_tool("haproxy"), "-db", "-f", config]
        stack = self.rig.stack.enter_context(ExitStack())
        stack.enter_context(running(command, self.http, env=environment))

    def start_sharded(self, cache):
        """The configuration for shards, with one, and nothing that needs DNS or an admin port."""
        text = (ROOT / "deploy/haproxy/haproxy.cfg").read_text()
        text = text.replace("0.0.0.0:8081", f"127.0.0.1:{self.http}")
        text = text.replace(":8404", f":{free_port()}")
        text = re.sub(r"(?m)^(resolvers .*\n.*| +(default-)?server .*)$", "", text)
        (config := self.rig.directory / "shards.cfg").write_text(
            f"{text}    server only {cache.server.address}\n"
        )
        self.start(cache, config)
        self.url = f"http://site.test:{self.http}"

    async def curl(self, url, *words, sent=None):
        """The head in lower case, and the body."""
        process = await asyncio.create_subprocess_exec(
            *(require_tool("curl"), "-q", "-si", "--noproxy", "*", "--cacert", self.ca_file),
            *("--connect-to", "::127.0.0.1:", *words, url),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        head, _, body = (await process.communicate(sent))[0].partition(b"\r\n\r\n")
        return head.decode().lower(), body


@pytest.fixture
def front(rig):  # noqa: F811
    return Front(rig)


async def test_http_2_and_1_1_over_tls_share_one_stored_copy(front):
    origin, cache = await front.rig.pair(
        lambda asked: response(FRESH, body=asked.body or BODY), **TRUSTING
    )
    front.start(cache)
    for flag, version, said in [
        ("--http2", "2", "stored"),
        ("--http2", "2", "hit"),
        ("--http1.1", "1.1", "hit"),
    ]:
        head, body = await front.curl(front.url + "/a?b", flag)
        assert head.startswith(f"http/{version} 200")
        assert (f"; {said};" in head, body) == (True, BODY)
    assert (await front.curl(front.url + "/a?b", "--http2", "-r", "5-9"))[1] == BODY[5:10]
    (asked,) = origin.requests
    assert (asked.target, asked["X-Forwarded-Proto"]) == ("/a?b", "https")
    upload = ("--http2", "--data-binary", "@-")
    assert (await front.curl(front.url, *upload, sent=BODY[::-1]))[1] == BODY[::-1]
    head, _ = await front.curl(f"http://site.test:{front.http}/a?b")
    assert head.startswith("http/1.1 308")
    assert "location: https://site.test" in head


async def test_a_client_that_leaves_haproxy_frees_the_origin(front, monkeypatch):
    async def script(asked, reader, writer):
        await reader.read()

    monkeypatch.setattr("proxy.client.connection._GRACE_S", 0)
    origin, cache = await front.rig.pair(script, timeouts={"upstream": "1h"})
    front.start(cache)
    await front.curl(front.url, "--http2", "--data", "x", "--max-time", "1")
    await until(lambda: origin.requests and not origin.tasks)


@pytest.mark.parametrize("start", [Front.start, Front.start_sharded])
async def test_no_claim_of_a_clients_gets_through(front, start):
    origin, cache = await front.rig.pair(response(), **TRUSTING)
    start(front, cache)
    names = [name.replace("-", joiner) for name in CLAIMS for joiner in "-_."]
    lines = [*(f"{name}: {FORGED}" for name in names), "Connection: X-Forwarded-For"]
    await front.curl(front.url, "--http1.1", *(f"-H{line}" for line in lines))
    (asked,) = origin.requests
    assert FORGED not in "".join(asked.lines)
    assert asked["X-Forwarded-For"] == "127.0.0.1, 127.0.0.1"
