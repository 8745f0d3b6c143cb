"""The example site in deploy/django, under gunicorn, behind its example configuration."""

import json
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from http.cookies import SimpleCookie
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest

from tests.proxy.support import ROOT, clean_environment, eventually, fetch, scrape, serving
from tests.support import free_port, run_json, running

SITE = ROOT / "deploy/django"
PREPARE = """
from django.contrib.auth.hashers import PBKDF2PasswordHasher
from django.contrib.auth.models import User
from django.core.management import call_command
from news.models import Article

call_command("migrate", run_syncdb=True)
password = PBKDF2PasswordHasher().encode("secret", "salt" * 8)
for name in ("ann", "bob"):
    User.objects.create(username=name, password=password)
    Article.objects.create(title=f"News {len(Article.objects.all()) + 1}", text="Text. " * 100)
"""


class Browser:
    """Keeps one connection, and its cookies."""

    def __init__(self, url, **cookies):
        self.url, self.cookies = url, cookies
        self.connection = HTTPConnection(url.removeprefix("http://"), timeout=60)

    def ask(self, path, form=None):
        headers = {"Cookie": "; ".join(f"{name}={text}" for name, text in self.cookies.items())}
        if form is not None:
            headers |= {"Origin": self.url, "Content-Type": "application/x-www-form-urlencoded"}
        self.connection.request("POST" if form else "GET", path, form and urlencode(form), headers)
        reply = self.connection.getresponse()
        for line in reply.headers.get_all("Set-Cookie", ()):
            self.cookies |= {name: each.value for name, each in SimpleCookie(line).items()}
        self.cookies = {name: text for name, text in self.cookies.items() if text}
        hit = "; hit" in reply.headers["Cache-Status"]
        return SimpleNamespace(status=reply.status, text=reply.read().decode(), hit=hit)

    def submit(self, page, action=None, **form):
        token = re.search(r'csrfmiddlewaretoken" value="(\w+)"', self.ask(page).text)[1]
        return self.ask(action or page, form | {"csrfmiddlewaretoken": token})

    def log_in(self, name):
        return self.submit("/accounts/login/", username=name, password="secret")


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    database, port = tmp_path_factory.mktemp("news") / "news.sqlite3", free_port()
    environment = clean_environment(NEWS_SECRET_KEY="test", NEWS_DATABASE=database)
    options = {"cwd": SITE, "env": environment | {"HOME": str(database.parent)}}
    subprocess.run([sys.executable, "manage.py", "shell", "-c", PREPARE], check=True, **options)
    gunicorn = [sys.executable, "-m", "gunicorn", "-b", f"127.0.0.1:{port}", "news.wsgi"]
    with running(gunicorn, port, **options):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="module")
def cache(origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    file = shutil.copy(SITE / "darecache.toml", folder / "darecache.toml")
    with serving("--config", file, "--origin", origin, "--capacity", "8MiB") as cache:
        cache.file = file
        yield cache


@pytest.fixture
def browser(cache):
    made = []
    yield lambda url=cache.listen, **cookies: made.append(Browser(url, **cookies)) or made[-1]
    for each in made:
        each.connection.close()


def test_login_fails_unless_the_host_is_preserved(origin, browser):
    with serving("--origin", origin, "--capacity", "8MiB") as plain:
        assert browser(plain.listen).log_in("ann").status == 403


def test_anonymous_pages_hit_despite_tracking(browser):
    browser(_ga="1").ask("/articles/2/?utm_source=mail")
    visitor = browser(_ga="2", _ga_X1="3")
    visitor.ask("/accounts/login/")
    assert "csrftoken" in visitor.cookies
    assert visitor.ask("/articles/2/?utm_source=web&utm_medium=x").hit


def test_users_see_only_their_own_pages_and_an_edit_purges_what_shows_it(cache, browser):
    ann, bob, visitor = browser(_ga="1"), browser(_ga="2"), browser(_ga="3")
    assert [ann.log_in("ann").status, bob.log_in("bob").status] == [302, 302]
    pages = ["/articles/", "/articles/1/", "/articles/2/"]
    for page in pages * 2:
        seen = [re.findall(r"Logged in as (\w+)", b.ask(page).text) for b in (ann, visitor, bob)]
        assert seen == [["ann"], [], ["bob"]]

    assert ann.ask("/edit/1/", {"title": "Forged", "text": "No token."}).status == 403
    assert ann.submit("/edit/1/", title="Corrected", text="Now right.").status == 302
    after = [visitor.ask(page) for page in pages]
    assert [reply.hit for reply in after] == [False, False, True]
    assert ["Corrected" in reply.text for reply in after] == [True, True, False]
    assert run_json("purge", "--tag", "article-2", cache.admin)["purged"] == 1
    assert not visitor.ask("/articles/2/").hit

    assert bob.submit("/articles/", "/accounts/logout/").status == 302
    assert bob.ask("/articles/1/").hit
    assert bob.ask("/edit/1/").status == 302


def test_reloads_under_load_fail_no_request(cache, browser):
    done, example = threading.Event(), cache.file.read_text()

    def browse(page):
        visitor, statuses = browser(), []
        visitor.connection.connect()
        first = visitor.connection.sock
        while not done.wait(0.002):
            statuses.append(visitor.ask(page).status)
        assert visitor.connection.sock is first
        return statuses

    with ThreadPoolExecutor() as threads:
        load = [threads.submit(browse, page) for page in ["/articles/1/", "/accounts/login/"] * 2]
        try:
            for number in range(1, 11):
                cache.file.write_text(f"{example}\n[timeouts]\nupstream = {30 + number}\n")
                if number % 2:
                    reply = fetch(f"{cache.admin}/reload", "POST")
                    assert json.loads(reply.body)["changed"] == ["timeouts.upstream"]
                else:
                    cache.process.send_signal(signal.SIGUSR2)
                eventually(
                    lambda n=number: scrape(cache.admin)['reloads_total{result="applied"}'] == n,
                    "it has reloaded",
                )
        finally:
            done.set()
    assert all(set(each.result()) == {200} for each in load)
