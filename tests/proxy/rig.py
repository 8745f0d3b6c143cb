"""A scripted origin and a literal client, on real sockets, and the cache between them.

Neither uses an HTTP library, so that a test sees exactly the bytes that were sent.
"""

import asyncio
import inspect
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from policies.registry import build_policy
from policies.settings import PolicySettings
from proxy.server import CacheServer
from proxy.settings import ProxySettings
from proxy.upstream.addresses import system_look_up
from tests.support import FakeClock

FRESH = "Cache-Control: max-age=100"
PATIENCE_S = 30


@dataclass
class Message:
    first_line: str
    lines: list[str]
    body: bytes = b""
    whole: bool = True

    def all(self, name):
        pairs = (line.partition(":") for line in self.lines)
        return [value.strip() for key, _, value in pairs if key.lower() == name.lower()]

    def __getitem__(self, name):
        return ", ".join(self.all(name)) if self.all(name) else None

    @property
    def status(self):
        return int(self.first_line.split()[1])

    @property
    def method(self):
        return self.first_line.split()[0]

    @property
    def target(self):
        return self.first_line.split(" ")[1]

    @property
    def cache(self):
        """The nearest cache's parameters in Cache-Status."""
        return self["Cache-Status"].rpartition(", ")[2].split("; ")[1:]

    @property
    def hit(self):
        return "hit" in self.cache


async def read_head(reader):
    first_line, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")[:-2]
    return Message(first_line, lines)


async def read_body(reader, message, until_close):
    body = bytearray()
    try:
        if message["Transfer-Encoding"] == "chunked":
            while size := int(await reader.readuntil(b"\r\n"), 16):
                body += (await reader.readexactly(size + 2))[:-2]
            await reader.readexactly(2)
        elif message["Content-Length"]:
            body += await reader.readexactly(int(message["Content-Length"]))
        elif until_close:
            body += await reader.read()
    except (asyncio.IncompleteReadError, ConnectionError):
        message.whole = False
    message.body = bytes(body)
    return message


def head(*lines, status="200 OK"):
    return "\r\n".join([f"HTTP/1.1 {status}", *lines, "", ""]).encode("latin-1")


def response(*lines, body=b"body", status="200 OK"):
    return head(*lines, f"Content-Length: {len(body)}", status=status) + body


def not_modified(*lines):
    return head(*lines, status="304 Not Modified")


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def request(target="/", *lines, method="GET", host="site.test", body=None, version="1.1"):
    lines = [*([f"Host: {host}"] if host else []), *lines]
    if body is not None:
        lines.append(f"Content-Length: {len(body)}")
    text = "\r\n".join([f"{method} {target} HTTP/{version}", *lines, "", ""])
    return text.encode("latin-1") + (body or b"")


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.002)


CLOSE = object()


@dataclass
class Origin:
    """`script` is the response, or a function from the request to it.

    A response is bytes, or a list of steps: bytes to send, an Event to wait for, or CLOSE.
    """

    script: object
    requests: list[Message] = field(default_factory=list)
    connections: int = 0
    sent_bytes: int = 0
    tasks: set = field(default_factory=set)
    url: str = ""

    async def serve(self, reader, writer):
        self.connections += 1
        self.tasks.add(asyncio.current_task())
        try:
            with suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
                while await self._answer(reader, writer):
                    pass
        finally:
            self.tasks.discard(asyncio.current_task())
            writer.close()

    async def _answer(self, reader, writer):
        asked = await read_head(reader)
        if inspect.iscoroutinefunction(self.script):
            self.requests.append(asked)
            return await self.script(asked, reader, writer)
        self.requests.append(await read_body(reader, asked, until_close=False))
        steps = self.script(asked) if callable(self.script) else self.script
        for step in [steps] if isinstance(steps, bytes) else steps:
            if step is CLOSE:
                return False
            if isinstance(step, asyncio.Event):
                await step.wait()
            else:
                writer.write(step)
                self.sent_bytes += len(step)
                await writer.drain()
        return True


@dataclass
class Client:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    def send(self, data):
        self.writer.write(data)

    async def head(self):
        return await asyncio.wait_for(read_head(self.reader), PATIENCE_S)

    async def body(self, message):
        return await asyncio.wait_for(read_body(self.reader, message, True), PATIENCE_S)

    async def response(self, method="GET"):
        message = await self.head()
        if method == "HEAD" or message.status in (204, 304) or message.status < 200:
            return message
        return await self.body(message)

    async def get(self, target="/", *lines, **options):
        self.send(request(target, *lines, **options))
        return await self.response(options.get("method", "GET"))

    async def rest(self):
        """Whatever comes until the cache closes the connection."""
        with suppress(ConnectionError):
            return await asyncio.wait_for(self.reader.read(), PATIENCE_S)
        return b""

    def leave(self):
        self.writer.transport.abort()


@dataclass
class Cache:
    rig: "Rig"
    server: CacheServer
    device: NandDevice
    policy: object
    image: object
    accesses: list

    @property
    def counters(self):
        return self.server.counters

    def results(self):
        return {r.value: t.requests for r, t in self.counters.results.items() if t.requests}

    def misses(self):
        return {cause.value: count for cause, count in self.counters.misses.items() if count}

    async def connect(self, **options):
        client = Client(
            *await asyncio.open_connection(*self.server.address, limit=2**20, **options)
        )
        self.rig.stack.callback(client.leave)
        return client

    async def get(self, target="/", *lines, **options):
        client = await self.connect()
        try:
            return await client.get(target, *lines, **options)
        finally:
            client.leave()

    async def begin(self, target="/", *lines, **options):
        """A client whose request the cache has taken up."""
        client = await self.connect()
        client.send(request(target, *lines, **options))
        # A later connection's answer shows that the loop has been round for this one.
        probe = await self.connect()
        probe.send(request("*", "Max-Forwards: 0", method="OPTIONS"))
        await probe.response()
        probe.leave()
        return client

    async def stop(self):
        await self.server.drain()
        self.device.close()


class Rig:
    def __init__(self, directory):
        self.directory = directory
        self.stack = AsyncExitStack()
        self.clock = FakeClock()
        self._images = 0

    async def origin(self, script, tls=None):
        origin = Origin(script)
        server = await asyncio.start_server(
            origin.serve, "127.0.0.1", 0, ssl=tls, limit=2**20, backlog=512
        )
        port = server.sockets[0].getsockname()[1]
        origin.url = f"https://localhost:{port}" if tls else f"http://127.0.0.1:{port}"

        async def stop():
            server.close()
            for task in origin.tasks:
                task.cancel()
            await asyncio.gather(*origin.tasks, return_exceptions=True)

        origin.stop = stop
        self.stack.push_async_callback(stop)
        return origin

    async def cache(
        self, *upstreams, policy=None, capacity=4 * 2**20, image=None, nand=None, **settings
    ):
        """`policy` is a Policy, or settings for one."""
        self._images += 1
        image = image or self.directory / f"{self._images}.flash"
        device = NandDevice(
            NandSettings(capacity_bytes=capacity, **nand or {}), image, now_s=self.clock()
        )
        if policy is None or isinstance(policy, dict):
            chosen = {"name": "lru", "capacity_bytes": device.capacity_bytes, **(policy or {})}
            policy = build_policy(PolicySettings(**chosen))
        settings.setdefault("routes", [{"upstreams": list(upstreams)}])
        settings.setdefault("listen", "127.0.0.1:0")
        settings["timeouts"] = {"drain": 0, **settings.get("timeouts", {})}
        accesses = []
        self.stack.callback(device.close)
        journal = settings.pop("purge_journal", None)
        look_up = settings.pop("look_up", system_look_up)
        server = CacheServer(
            ProxySettings(**settings), device, policy, self.clock, accesses.append, journal, look_up
        )
        await self.stack.enter_async_context(server)
        return Cache(self, server, device, policy, image, accesses)

    async def pair(self, script, **settings):
        origin = await self.origin(script)
        return origin, await self.cache(origin.url, **settings)
