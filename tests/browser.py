"""Headless Chromium, driven through the WebDriver protocol."""

import json
import os
import subprocess
from contextlib import contextmanager

from tests.proxy.support import eventually, fetch
from tests.support import free_port, require_tool, running

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--disable-dev-shm-usage",
    # Nothing outside can be reached, and other.test stands for somebody else's site.
    "--host-resolver-rules=MAP other.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, url):
        self.url = url

    def call(self, path, method="POST", **parameters):
        body = json.dumps(parameters) if method == "POST" else None
        reply = fetch(self.url + path, method, body)
        assert reply.status == 200, reply.body
        return json.loads(reply.body)["value"]

    def open(self, url):
        self.call("/url", url=url)

    def evaluate(self, expression):
        return self.call("/execute/sync", script=f"return {expression}", args=[])

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map((each) => each.textContent)")

    def wait_for(self, selector, text):
        eventually(lambda: text in "".join(self.texts(selector)), f"{selector} shows {text!r}")

    def emulate(self, command, **parameters):
        self.call("/goog/cdp/execute", cmd=f"Emulation.{command}", params=parameters)

    def resize(self, width, height=900):
        self.emulate(
            "setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )

    def prefer(self, scheme):
        self.emulate(
            "setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}]
        )

    def errors(self):
        return [entry["message"] for entry in self.call("/se/log", type="browser")]


@contextmanager
def chromium(profile):
    flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    wanted = {
        "goog:chromeOptions": {"binary": require_tool("chromium"), "args": flags},
        "goog:loggingPrefs": {"browser": "WARNING"},
    }
    port = free_port()
    with running([require_tool("chromedriver"), f"--port={port}"], port, stdout=subprocess.DEVNULL):
        driver = Browser(f"http://127.0.0.1:{port}/session")
        session = driver.call("", capabilities={"alwaysMatch": wanted})["sessionId"]
        browser = Browser(f"{driver.url}/{session}")
        try:
            yield browser
        finally:
            browser.call("", "DELETE")
