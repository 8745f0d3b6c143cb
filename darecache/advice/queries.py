"""Finds the query parameters that split one object into many URLs.

A log does not show bodies, so the evidence is size: URLs that differ only in some parameters, and
whose responses all have one size, are very likely one object.
"""

import fnmatch
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import unquote

from policies.names import request_target

_TRACKING = (
    *("utm_*", "gclid", "gbraid", "wbraid", "dclid", "gad_source", "srsltid", "_ga", "_gl"),
    *("fbclid", "igshid", "msclkid", "twclid", "ttclid", "yclid", "mc_cid", "mc_eid", "_hsenc"),
    *("_hsmi", "mkt_tok", "pk_campaign", "mtm_*"),
)
_GRANTS_ACCESS = re.compile(
    r"(?i)sig|token|auth|secret|passw|credential|hmac|jwt|sess|nonce|x-amz-|x-goog-"
    r"|^(?:sid|key|api_?key|expires|policy|md5|key-pair-id)$"
)
_LEAST_SHARE = 0.005
"""Of all requests, that must be saved."""
_SIZE_TOLERANCE = 0.002
_LEAST_AGREEMENT = 0.9
_LEAST_URLS_PER_OBJECT = 5
"""A version, as in `?v=7`, gives an object a few URLs, and must stay in the key."""
_MOST_FINDINGS = 4
_MOST_CANDIDATES = 12
_STRETCHES, _URLS_PER_STRETCH = 10, 5000


class Kind(Enum):
    TRACKING = auto()
    SAME_SIZE = auto()
    ACCESS = auto()
    """A signature or a session, which the origin must go on seeing."""


@dataclass(frozen=True)
class Split:
    kind: Kind
    parameters: Sequence[str]
    """Globs for tracking, and otherwise plain names."""
    path: str
    """The one path that it splits, or else the folder of them all."""
    is_one_path: bool
    example: str
    request_share: float
    """Of all requests, those that miss only because of it, in a cache of any size."""


class _Url(NamedTuple):
    path: str
    query: tuple[tuple[str, str], ...]
    size_bytes: int
    name: str

    def without(self, names: frozenset[str]) -> "_Url":
        return self._replace(query=tuple(pair for pair in self.query if pair[0] not in names))


def find_splits(names: Sequence[str], sizes: Sequence[int], requests: int) -> list[Split]:
    urls = [_url(names[key], sizes[key]) for key in _some_keys(len(names))]
    requests_per_url = requests / len(names)
    in_all = len(urls) * requests_per_url
    with_query = {url.path for url in urls if url.query}
    sizes_tell = len({url.size_bytes for url in urls}) > 1 or urls[0].size_bytes > 1
    urls = [url for url in urls if url.path in with_query]
    splits = []

    def take(kind: Kind, shown: Sequence[str], ignored: frozenset[str]) -> None:
        nonlocal urls
        groups = _groups(urls, ignored)
        merged = [group for group in groups if len(group) > 1]
        if _saved(merged) >= _LEAST_SHARE * in_all:
            paths = sorted({request_target(group[0].path) for group in merged})
            crowd = max(merged, key=len)
            example = max(crowd, key=lambda url: len(url.query)).name
            share = _saved(merged) / in_all
            path = paths[0] if len(paths) == 1 else _common_folder(paths[0], paths[-1])
            splits.append(Split(kind, shown, path, len(paths) == 1, example, share))
        urls = [group[0].without(ignored) for group in groups]

    present = {name for url in urls for name, _ in url.query}
    tracking = {glob: found for glob in _TRACKING if (found := fnmatch.filter(present, glob))}
    take(Kind.TRACKING, list(tracking), frozenset().union(*tracking.values()))
    for _ in range(_MOST_FINDINGS * sizes_tell):
        savings = {each: _sure_saving(urls, each) for each in _candidates(urls)}
        best = max(savings, key=lambda each: (savings[each], -len(each)), default=None)
        if best is None or savings[best] < _LEAST_SHARE * in_all:
            break
        kind = Kind.ACCESS if any(map(_GRANTS_ACCESS.search, best)) else Kind.SAME_SIZE
        take(kind, sorted(best), best)
    return splits


def _common_folder(first: str, last: str) -> str:
    folder = first[: first.rfind("/") + 1]
    return folder if last.startswith(folder) else _common_folder(folder[:-1], last)


def _some_keys(count: int) -> Iterator[int]:
    """Keys count objects as they first appear, so a run of them is a stretch of the log."""
    step = max(_URLS_PER_STRETCH, -(-count // _STRETCHES))
    for start in range(0, count, step):
        yield from range(start, min(start + _URLS_PER_STRETCH, count))


def _url(name: str, size_bytes: int) -> _Url:
    path, _, query = name.partition("?")
    pairs = (part.partition("=") for part in query.split("&") if part)
    return _Url(path, tuple((unquote(key), value) for key, _, value in pairs), size_bytes, name)


def _groups(urls: Sequence[_Url], ignored: frozenset[str]) -> list[list[_Url]]:
    groups: defaultdict[object, list[_Url]] = defaultdict(list)
    for url in urls:
        groups[url.path, *(pair for pair in url.query if pair[0] not in ignored)].append(url)
    return list(groups.values())


def _saved(groups: Sequence[Sequence[_Url]]) -> int:
    return sum(len(group) - 1 for group in groups)


def _candidates(urls: Sequence[_Url]) -> list[frozenset[str]]:
    """Each common parameter, and those that change together, such as a time and its checksum."""
    uses = Counter(name for url in urls for name, _ in url.query)
    values = Counter(name for name, _ in {pair for url in urls for pair in url.query})
    restless = {name for name in uses if values[name] > max(1, uses[name] // 20)}
    together = Counter(frozenset(restless.intersection(dict(url.query))) for url in urls)
    alone = [frozenset({name}) for name, _ in uses.most_common(_MOST_CANDIDATES)]
    return alone + [each for each, _ in together.most_common(_MOST_CANDIDATES) if len(each) > 1]


def _sure_saving(urls: Sequence[_Url], ignored: frozenset[str]) -> int:
    """How many URLs ignoring these would merge; none unless the sizes bear it out."""
    merged = [group for group in _groups(urls, ignored) if len(group) > 1]
    agreeing = 0
    for group in merged:
        usual_bytes = statistics.median_low(url.size_bytes for url in group)
        alike = (abs(url.size_bytes / usual_bytes - 1) <= _SIZE_TOLERANCE for url in group)
        agreeing += sum(alike) - 1
    saved = _saved(merged)
    in_crowds = _saved([group for group in merged if len(group) >= _LEAST_URLS_PER_OBJECT])
    return saved if agreeing >= _LEAST_AGREEMENT * saved and 2 * in_crowds >= saved else 0
