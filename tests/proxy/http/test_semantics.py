import gc
import random

import pytest
from pydantic import ValidationError

from proxy.http.dates import format_date, parse_date
from proxy.http.messages import Head, Peer, Request, headers_by_name
from proxy.http.ranges import requested_ranges
from proxy.http.reuse import Reuse, reuse, usable_on_error
from proxy.http.storing import Arrival, Freshness, StoringRules
from proxy.http.validation import is_not_modified
from proxy.http.vary import variant_of
from proxy.service.gc_pauses import short_collections
from proxy.settings import ProxySettings

NOW_S = 1_700_000_000


def fields(*lines):
    return [tuple(line.encode("latin-1").split(b": ", 1)) for line in lines]


def asking(*lines):
    peer = Peer("127.0.0.1", False, b"http", b"")
    return Request("GET", b"http://a", b"/", fields(*lines), headers_by_name(fields(*lines)), peer)


def judged(*lines, status=200, delay_s=0):
    head = Head.of(status, b"", fields('ETag: "a"', *lines))
    return StoringRules().evaluate(asking(), head, Arrival(NOW_S, NOW_S, delay_s))


def date(offset_s):
    return format_date(NOW_S + offset_s).decode()


@pytest.mark.parametrize(
    ("lines", "lifetime_s"),
    [
        (["Cache-Control: MAX-AGE=005"], 5),
        (['Cache-Control: max-age="5"'], 5),
        (["Cache-Control: max-age=5, s-maxage=9", f"Expires: {date(99)}"], 9),
        (['Cache-Control: x="a, max-age=9", max-age=5, max-age=7'], 5),
        (["Cache-Control: max-age=-5", f"Expires: {date(99)}"], 0),
        (["Cache-Control: max-age=" + "9" * 5000], 2**31),
        (["Cache-Control: max-age=5, no-cache"], 0),
        ([f"Expires: {date(99)}", f"Date: {date(9)}"], 90),
        (["Expires: 0", f"Last-Modified: {date(-999)}"], 0),
        ([f"Last-Modified: {date(-(10**8))}"], 86_400),
        (["CDN-Cache-Control: max-age=7", "Cache-Control: no-store"], 7),
        (["CDN-Cache-Control: public", f"Expires: {date(99)}"], 0),
        (["CDN-Cache-Control: max-age=7, &&", "Cache-Control: max-age=5"], 5),
        (['CDN-Cache-Control: max-age="7"', "Cache-Control: max-age=5"], 5),
        (["Cache-Control: max-age=5, no-store, must-understand"], 5),
    ],
)
def test_freshness_lifetime(lines, lifetime_s):
    assert judged(*lines).lifetime_s == lifetime_s


@pytest.mark.parametrize(
    ("lines", "age_s"),
    [
        (["Age: 30"], 32),
        (["Age: 30, 0"], 32),
        (["Age: -30"], 2),
        (["Age: 3.5"], 2),
        ([f"Date: {date(-50)}", "Age: 30"], 50),
        ([f"Date: {date(50)}"], 2),
    ],
)
def test_initial_age(lines, age_s):
    assert NOW_S - judged(*lines, delay_s=2).age_zero_s == age_s


@pytest.mark.parametrize(
    ("directives", "age_s", "use"),
    [
        ({}, 99, Reuse.FRESH),
        ({}, 100, Reuse.STALE_WHILE_REVALIDATING),
        ({}, 110, Reuse.TOO_STALE),
        ({b"max-age": b"50"}, 60, Reuse.CLIENT_REFUSES),
        ({b"min-fresh": b"50"}, 60, Reuse.CLIENT_REFUSES),
        ({b"max-stale": b"50"}, 150, Reuse.STALE_ACCEPTED),
        ({b"max-stale": b"50"}, 151, Reuse.TOO_STALE),
        ({b"max-stale": b""}, 10**6, Reuse.STALE_ACCEPTED),
    ],
)
def test_reuse(directives, age_s, use):
    assert reuse(Freshness(0, 100, 10, 0, False, False, True), directives, age_s) is use


@pytest.mark.parametrize("directive", ["must-revalidate", "proxy-revalidate", "s-maxage=5"])
def test_a_client_cannot_have_stale_what_the_origin_forbids(directive):
    freshness = judged(f"Cache-Control: max-age=5, {directive}")
    assert reuse(freshness, {b"max-stale": b""}, NOW_S + 6) is Reuse.TOO_STALE
    assert not usable_on_error(freshness, {b"stale-if-error": b"99"}, NOW_S + 6)


def test_the_three_date_formats_and_no_other():
    same = [b"Sun, 06 Nov 1994 08:49:37 GMT", b"Sunday, 06-Nov-94 08:49:37 GMT"]
    assert {parse_date(each) for each in [*same, b"Sun Nov  6 08:49:37 1994"]} == {784111777}
    wrong = [b"0", b"Sun, 31 Nov 1994 08:49:37 GMT", b"Sun, 06 Nov 1994 08:49:37 CET"]
    assert {parse_date(each) for each in wrong} == {None}


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (["Accept-Encoding: gzip, br"], ["Accept-Encoding: BR,gzip"], True),
        (["Accept-Encoding: gzip"], ["Accept-Encoding: gzip;q=0"], False),
        (["Accept-Encoding: "], [], False),
        (["A: 1", "A: 2"], ["A: 1,2"], True),
        (["A: 1,2"], ["A: 2,1"], False),
        (['A: "1, 2"'], ['A: "1,2"'], False),
        (["A: 1"], ["B: 1"], False),
    ],
)
def test_which_requests_select_the_same_variant(one, other, same):
    names = b"a,accept-encoding,b"
    assert (variant_of(asking(*one), names) == variant_of(asking(*other), names)) is same


def test_if_none_match_outranks_if_modified_since():
    head = Head.of(200, b"", fields('ETag: "a,b"', f"Last-Modified: {date(0)}"))
    since = f"If-Modified-Since: {date(0)}"
    assert is_not_modified(asking(since).headers, head)
    assert is_not_modified(asking('If-None-Match: "x", "a,b"').headers, head)
    assert not is_not_modified(asking(since, 'If-None-Match: "a"').headers, head)
    assert not is_not_modified(asking(f"If-Modified-Since: {date(-1)}").headers, head)


def test_no_field_value_breaks_a_rule_or_a_range_or_the_stored_form():
    chance = random.Random(1)
    words = [*'",;= -*\\\xff', "max-age", "bytes=", "0", "7", "9" * 40, "W/", date(0), ": "]
    names = [
        "Cache-Control",
        "CDN-Cache-Control",
        "Expires",
        "Date",
        "Age",
        "Vary",
        "Last-Modified",
    ]

    def junk():
        return "".join(chance.choices(words, k=chance.randint(0, 6))).strip()

    for _ in range(3000):
        lines = [f"{name}: {junk()}" for name in chance.sample(names, 3)]
        verdict = judged(*lines)
        assert not isinstance(verdict, Freshness) or verdict.lifetime_s >= 0
        head = Head.of(200, junk().encode(), fields(*lines))
        assert Head.parse(head.render(5)) == head
        spans = requested_ranges(asking(f"Range: bytes={junk()}").headers, head, 10)
        assert all(0 <= span.start < span.stop <= 10 for span in spans or ())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"routes": [{"upstreams": ["example.com"]}]}, "not an HTTP URL"),
        ({"routes": [{"upstreams": ["http://a:99999"]}]}, "not a URL"),
        ({"routes": [{"upstreams": ["http://u:p@a"]}]}, "password"),
        ({"routes": [{"upstreams": ["http://a/?q"]}]}, "query"),
        ({"routes": [{"upstreams": ["http://a"], "host": "a:80"}]}, "not a host"),
        ({"routes": [{"upstreams": ["http://a"], "prefix": "a"}]}, "not a path prefix"),
        ({"routes": [{"upstreams": ["http://a"]}] * 2}, "two routes"),
        ({"listen": "a:b"}, "not an address"),
        ({"name": "a\r\nb"}, "must be a letter"),
        ({"timeouts": {"idle": "soon"}}, "not a duration"),
        ({"limits": {"object_size": -1}}, "not a size"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        ProxySettings(**{"routes": [{"upstreams": ["http://a"]}], **settings})


def test_survivors_of_a_slow_collection_are_exempt_from_the_next(monkeypatch):
    monkeypatch.setattr("proxy.service.gc_pauses._LONGEST_PAUSE_S", -1)
    thresholds = gc.get_threshold()
    with short_collections():
        survivor = [[]]
        gc.collect()
        assert not any(each is survivor for each in gc.get_objects())
    assert (gc.get_freeze_count(), gc.get_threshold()) == (0, thresholds)
