import json

import pytest

from flashemu.parsing.errors import InputError
from proxy.admin.purge_request import parse_purge
from proxy.fetching.purge_order import PurgeOrder, Selector


@pytest.mark.parametrize(
    ("body", "order"),
    [
        ({"tag": "a b"}, (Selector.TAG, ("a b",), None, False)),
        ({"tag": ["a", "b"], "host": "A.test:443"}, (Selector.TAG, ("a", "b"), "a.test", False)),
        ({"soft": True, "prefix": "http://a/b"}, (Selector.PREFIX, ("/b",), "a", True)),
    ],
)
def test_what_a_body_asks_for(body, order):
    assert parse_purge(json.dumps(body).encode()) == PurgeOrder(*order)


@pytest.mark.parametrize(
    "body",
    [
        *({"tag": tag} for tag in ("", [], 7, [None], "a\nb", " a", "\ud800", "a" * 1025)),
        {"tag": ["a"] * 1025},
        {"tag": "a", "url": "/"},
        {"tag": "a", "host": "http://a/"},
        {"url": "/", "host": "a"},
        {"url": "/", "soft": "yes"},
        {"soft": True},
    ],
)
def test_a_body_that_is_unclear_is_refused(body):
    with pytest.raises(InputError):
        parse_purge(json.dumps(body).encode())
