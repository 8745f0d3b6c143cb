import random
import re
from fnmatch import fnmatchcase

import pytest

from flashemu.parsing.errors import InputError
from proxy.config.layers import from_file
from proxy.config.merge import Configuration
from proxy.http import globs
from proxy.http.rules import Rules
from proxy.service.settings import ServiceSettings
from proxy.settings import Rule


def treatment(*rules, site=b"http://a.test", target=b"/"):
    return Rules([Rule(**rule) for rule in rules]).treatment(site, target)


def test_globs_agree_with_the_standard_librarys():
    rng = random.Random(1)
    pieces = ["a", "b", ".", "/", "*", "*", "?", "[ab]", "[!a]", "[a-c]", "[c-a]", "+"]
    matches = 0
    for _ in range(600):
        glob = "".join(rng.choices(pieces, k=rng.randint(1, 5)))
        expression = re.compile(globs.expression([glob]))
        for _ in range(20):
            text = "".join(rng.choices("abc./+", k=rng.randint(0, 6)))
            assert bool(expression.fullmatch(text.encode())) == fnmatchcase(text, glob), glob
            matches += fnmatchcase(text, glob)
    assert matches > 500


def test_many_stars_do_not_make_a_long_path_slow():
    assert not treatment(
        {"path": "*a*a*a*a*a*b", "bypass": True}, target=b"/" + b"a" * 30_000
    ).bypass


@pytest.mark.parametrize(
    ("rule", "site", "target", "matches"),
    [
        ({"host": "A.test"}, b"https://a.test.:8443", b"/", True),
        ({"host": "*.a.test"}, b"http://a.test", b"/", False),
        ({"host": "[::1]"}, b"http://[::1]:81", b"/", True),
        ({"path": "/café/*"}, b"http://a", b"/caf%C3%A9/x", True),
        ({"path": "/caf%C3%A9/*"}, b"http://a", "/café/x".encode(), True),
        ({"path": "/[.]*"}, b"http://a", b"/.git/x", True),
        ({"path": "/logo.*"}, b"http://a", b"/logo.png", True),
        ({"path": "/my files/*"}, b"http://a", b"/my%20files/x", True),
        ({"path": "/a%7Cb%24"}, b"http://a", b"/a|b$", True),
        ({"path": "*.css"}, b"http://a", b"/account?x.css", False),
        ({"path": "/a"}, b"http://a", b"/a?b", True),
        ({"path": "/a"}, b"http://a", b"/a%0A", False),
    ],
)
def test_what_a_rule_matches(rule, site, target, matches):
    assert bool(treatment({**rule, "bypass": True}, site=site, target=target).bypass) == matches


@pytest.mark.parametrize(
    ("target", "key"),
    [
        (b"/a?", b"/a?"),
        (b"/a?b=%7e&&a", b"/a?b=%7e&&a"),
        (b"/a?utm%5Fid=1&x=utm_id", b"/a?x=utm_id"),
        (b"/a?utm_id=1&", b"/a"),
        (b"/a?UTM_id=1&xutm_id", b"/a?UTM_id=1&xutm_id"),
    ],
)
def test_only_the_named_parameters_leave_a_target(target, key):
    assert treatment({"ignore_query": ["utm_*"]}).target(target) == key


def test_a_cookie_that_both_lists_name_goes_by_the_later_rule_or_else_bypasses():
    together = treatment({"strip_cookies": ["*"], "bypass_cookies": ["sid"]})
    assert together.bypass_for(b"sid=2")
    assert together.cookie(b"a=1; sid=2") == b"sid=2"
    stripped_later = treatment({"bypass_cookies": ["sid"]}, {"strip_cookies": ["*"]})
    assert stripped_later.cookie(b"a=1; sid=2") is None


@pytest.mark.parametrize(
    ("accepted", "offered"),
    [
        (b"gzip, deflate, br, zstd", b"br, gzip"),
        (b"gzip, br;q=0.000", b"gzip"),
        (b"gzip;q=0.001", b"gzip"),
        (b"zstd, identity;q=0", b"zstd, identity;q=0"),
    ],
)
def test_the_origin_is_offered_only_codings_that_the_client_accepts(accepted, offered):
    assert treatment({"normalize_encoding": ["br", "gzip"]}).accept_encoding(accepted) == offered


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('lifetime = "1h"', "lifetime: must be a table by status"),
        ('lifetime = { ok = "1h" }', "lifetime: 'ok' is not a status"),
        ('lifetime = { 206 = "1h" }', "lifetime: a response with status 206 is never stored"),
        ('lifetime = { 200 = "soon" }', "lifetime: 'soon'"),
        ('path = "admin"', "path: 'admin' is not a path"),
        ('path = "/find?q=*"', "matches only the path"),
        ('path = ["/a/*", "/b/*"]', "path: takes one value, not a list"),
        ("host = []", "host: takes one value, not a list"),
        ('path = "/a/*, /b/*"', "write a rule for each"),
        ('path = "/a/* /b/*"', "write a rule for each"),
        ('path = "*.{css,js}"', "write a rule for each"),
        ('path = "/(a|b)/*"', "write a rule for each"),
        ('path = "/a/* "', "ends with a space"),
        ('path = "/admin/.*"', "regular expression"),
        ("path = '*\\.css'", "regular expression"),
        ('path = "*.css$"', "regular expression"),
        ('path = "/[^a]*"', "regular expression"),
        ('host = ".a.test"', "is not a host"),
        ('host = "[a.test"', "is not a host"),
        ('bypass_cookies = ["wp_.*"]', "regular expression"),
        ('bypass_cookies = ["^wp"]', "regular expression"),
        ('ignore_query = ["a|b"]', "is not one name"),
        ('bypass_cookies = ["\\u200bid"]', "is not one name"),
        ('host = "a.test:80"', "no scheme or port"),
        ('ignore_query = "a, b"', "is not one name"),
        ('normalize_encoding = "yes"', "must be true, false, or a list"),
        ('strip_cookie = ["a"]', "did you mean strip_cookies?"),
    ],
)
def test_a_bad_rule_is_refused_with_its_place(tmp_path, line, complaint):
    file = tmp_path / "cache.toml"
    file.write_text(f'origin = "http://a"\n[[rules]]\nlifetime.200 = 5\n[[rules]]\n{line}\n')
    with pytest.raises(InputError, match=rf"cache.toml: rules\[2\].*{re.escape(complaint)}"):
        Configuration([from_file(ServiceSettings, file)]).validated(ServiceSettings)


def test_a_rule_in_an_unknown_code_page_is_refused_and_a_comment_is_not(tmp_path):
    file = tmp_path / "cache.toml"
    file.write_bytes('[[rules]]\npath = "/a/*"  # café'.encode("cp1252"))
    assert from_file(ServiceSettings, file).values == {"rules": [{"path": "/a/*"}]}
    file.write_bytes('[[rules]]\npath = "/帳號/*"'.encode("gbk"))
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        from_file(ServiceSettings, file)
