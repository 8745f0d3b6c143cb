"""Finds the site's name among the fields that people add to a log's lines."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from flashemu.parsing.numbers import is_missing

Place = TypeVar("Place")

_DOMAIN = re.compile(r"(?:localhost|(?:[\w-]++\.)++[a-z][a-z\d-]++)\.?(?::\d++)?", re.IGNORECASE)
_ANY_HOST = re.compile(r"(?:[\w.-]++|\[[\da-f:]++\])(?::\d++)?", re.IGNORECASE)
# Robots ask for a bare address, and on a quiet site they are most of the traffic.
_LEAST_DOMAIN_SHARE = 0.1
_LEAST_HOST_SHARE = 0.9


def is_domain(text: str) -> bool:
    return _DOMAIN.fullmatch(text) is not None


def host_place(columns: Mapping[Place, Sequence[str]], lines: int) -> Place | None:
    """The first of the columns, taken from so many lines, that holds the names of sites."""
    for place, values in columns.items():
        given = [value for value in values if not is_missing(value)]
        domains = sum(map(is_domain, given))
        hosts = sum(_ANY_HOST.fullmatch(value) is not None for value in given)
        if domains > _LEAST_DOMAIN_SHARE * lines and hosts >= _LEAST_HOST_SHARE * len(given):
            return place
    return None
