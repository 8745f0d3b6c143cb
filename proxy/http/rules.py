"""The operator's `[[rules]]`: which of them a request matches, and what they make of it.

`Rules.treatment` and the methods of `Treatment` are pure functions of a few bytes. `Rules.apply`
puts a request through them.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

from proxy.http import globs
from proxy.http.messages import Request, without
from proxy.http.urls import host_of
from proxy.outcomes import Exclusion, KeptOut
from proxy.settings import Rule

_MAY_READ_OTHERWISE = re.compile(rb"[%;\\]|/[./]")
_SEPARATORS = re.compile(rb"[/\\]+")
_REFUSED = re.compile(rb"q=0(\.0*)?")
_REMEMBERED = 1024
_REMEMBERED_PATHS = 8192
_LONGEST_REMEMBERED_BYTES = 128


class Treatment:
    """What the rules that match a request say, taken together: a later one wins key by key."""

    def __init__(self, matching: Sequence[tuple[int, Rule]], is_ambiguous: bool = False) -> None:
        said: dict[str, Any] = {}
        position: dict[str, int] = {}
        for number, rule in matching:
            for key, value in rule:
                if value is not None:
                    said[key], position[key] = value, number
        names = {number: rule.name or str(number) for number, rule in matching}

        def kept_out(key: str, why: Exclusion) -> KeptOut | None:
            return KeptOut(why, names[position[key]]) if said.get(key) else None

        self.lifetimes_s: dict[int, float] = said.get("lifetime", {})
        self.stale_if_error_s: float | None = said.get("stale_if_error")
        self.without_lifetime = kept_out("lifetime", Exclusion.LIFETIME)
        self.bypass = kept_out("bypass", Exclusion.BYPASS)
        """Set if every request goes round the cache, whatever its cookies."""
        if is_ambiguous and self.bypass is None:
            self.bypass = KeptOut(Exclusion.AMBIGUOUS_PATH)
        self._bypass_for_cookie = kept_out("bypass_cookies", Exclusion.BYPASS_COOKIES)

        ignored = said.get("ignore_query")
        self._is_ignored = re.compile(globs.expression(ignored)).fullmatch if ignored else None
        stripped, bypassing = (
            globs.expression(said.get(key, ()), any_byte) + rb"[ \t]*(?![^=;,])"
            for key, any_byte in (("strip_cookies", rb"[^=;]"), ("bypass_cookies", rb"[^=;,\s]"))
        )
        # A cookie that both lists name goes by the later rule, and within one rule it bypasses.
        strips_first = position.get("strip_cookies", 0) > position.get("bypass_cookies", 0)
        if not strips_first:
            stripped = b"(?!%b)%b" % (bypassing, stripped)
        self._strip = re.compile(rb";[ \t]*+%b[^;]*" % stripped).sub
        # Some origins also take a comma or a space to end a cookie.
        self._find_bypassing = re.compile(rb"[;,\s]%b" % bypassing).search
        self._strips_cookies = bool(said.get("strip_cookies"))
        self._codings: tuple[bytes, ...] = tuple(
            map(str.encode, said.get("normalize_encoding", ()))
        )

    def target(self, target: bytes) -> bytes:
        """The target for the key and the origin. What remains keeps its order and spelling."""
        if self._is_ignored is None or b"?" not in target:
            return target
        path, _, query = target.partition(b"?")
        if not query:
            return target
        kept = []
        for parameter in query.split(b"&"):
            name = parameter.partition(b"=")[0]
            if not self._is_ignored(unquote_to_bytes(name) if b"%" in name else name):
                kept.append(parameter)
        rest = b"&".join(kept)
        if len(rest) == len(query):
            return target
        return b"%b?%b" % (path, rest) if rest else path

    def cookie(self, cookie: bytes) -> bytes | None:
        """The Cookie field for `Vary` and the origin, or None if nothing is left of it."""
        if not self._strips_cookies:
            return cookie
        return self._strip(b"", b";" + cookie).strip(b"; \t") or None

    def bypass_for(self, cookie: bytes) -> KeptOut | None:
        """Why a request neither reads nor fills, given what is left of its Cookie field."""
        if self.bypass is None and self._bypass_for_cookie and self._find_bypassing(b";" + cookie):
            return self._bypass_for_cookie
        return self.bypass

    def accept_encoding(self, accepted: bytes | None) -> bytes | None:
        """The Accept-Encoding field for `Vary` and the origin."""
        if not self._codings:
            return accepted
        if accepted is not None and len(accepted) > _LONGEST_REMEMBERED_BYTES:
            return _narrowed(accepted, self._codings)
        return _narrowed_remembered(accepted or b"", self._codings)


class Rules:
    """False if there are none."""

    def __init__(self, rules: Sequence[Rule] = ()) -> None:
        self._rules = list(enumerate(rules, start=1))
        self._match_remembered = lru_cache(_REMEMBERED_PATHS)(self._match)
        self._for_site = lru_cache(_REMEMBERED)(self._select_for_site)
        # Clients choose the host, so hosts that match the same rules share what is compiled.
        self._for_numbers = lru_cache(_REMEMBERED)(self._compile)
        self._hosts = [re.compile(_host_expression(rule.host)) for rule in rules]

    def __bool__(self) -> bool:
        return bool(self._rules)

    def _select_for_site(self, site: bytes) -> "_RulesOfHost":
        host = host_of(site).removesuffix(b".")
        pairs = zip(self._rules, self._hosts, strict=True)
        return self._for_numbers(tuple(n for (n, _), its in pairs if its.fullmatch(host)))

    def _compile(self, numbers: tuple[int, ...]) -> "_RulesOfHost":
        return _RulesOfHost([self._rules[number - 1] for number in numbers])

    def treatment(self, site: bytes, target: bytes) -> Treatment:
        """It depends on the host and the path alone."""
        path = target.partition(b"?")[0]
        if len(path) > _LONGEST_REMEMBERED_BYTES:
            return self._match(site, path)
        return self._match_remembered(site, path)

    def _match(self, site: bytes, path: bytes) -> Treatment:
        of_host = self._for_site(site)
        if of_host.for_every_path is not None:
            return of_host.for_every_path
        if _MAY_READ_OTHERWISE.search(path):
            return of_host.for_unusual(path)
        return of_host.for_matches(of_host.match(path).groups())

    def apply_for_lookup(self, request: Request) -> KeptOut | None:
        """Rewrite the target and the headers, which is all that a hit needs of `apply`."""
        treatment, headers = self.treatment(request.site, request.target), request.headers
        if (target := treatment.target(request.target)) is not request.target:
            request.received_target, request.target = request.target, target
        if (accepted := treatment.accept_encoding(headers.get(b"accept-encoding"))) is not None:
            headers[b"accept-encoding"] = accepted
        if (sent := headers.get(b"cookie")) is None:
            return treatment.bypass
        if b", " in sent:
            # It may have come in several lines, which only a semicolon can join.
            sent = b"; ".join(_lines(request, b"cookie"))
        if (kept := treatment.cookie(sent)) is None:
            del headers[b"cookie"]
            return treatment.bypass
        if kept != sent:
            headers[b"cookie"] = kept
        return treatment.bypass_for(kept)

    def apply(self, request: Request) -> KeptOut | None:
        """Rewrite a request in place, and say why it bypasses. A second call changes nothing."""
        kept_out = self.apply_for_lookup(request)
        for name in (b"Accept-Encoding", b"Cookie"):
            lower = name.lower()
            value, lines = request.headers.get(lower), _lines(request, lower)
            if value != (b", ".join(lines) if lines else None):
                others = without(request.fields, (lower,))
                request.fields = others if value is None else [*others, (name, value)]
        return kept_out


class _RulesOfHost:
    """Tries all their paths in one expression, which has an empty group for each that matches."""

    def __init__(self, rules: Sequence[tuple[int, Rule]]) -> None:
        self._rules = rules
        paths = [globs.expression([unquote(rule.path)]) for _, rule in self._rules]
        self.match: Any = re.compile(b"".join(rb"(?:(?=%b\Z)()|)" % path for path in paths)).match
        self.for_matches = lru_cache(_REMEMBERED)(self._combine)
        is_uniform = all(rule.path in ("*", "/*") for _, rule in self._rules)
        self.for_every_path = Treatment(self._rules) if is_uniform else None

    def _combine(self, groups: tuple[bytes | None, ...], is_ambiguous: bool = False) -> Treatment:
        pairs = zip(self._rules, groups, strict=True)
        return Treatment([rule for rule, group in pairs if group is not None], is_ambiguous)

    def for_unusual(self, path: bytes) -> Treatment:
        """Origins differ on whether `/static/../account` is under `/static/`.

        Where that decides which rules match, either guess could store a private page.
        """
        decoded = unquote_to_bytes(path)
        as_written, resolved = self.match(decoded).groups(), self.match(_resolved(decoded)).groups()
        if as_written == resolved:
            return self.for_matches(resolved)
        both = tuple(a if a == b else None for a, b in zip(as_written, resolved, strict=True))
        return self.for_matches(both, True)


def _host_expression(host: str) -> bytes:
    is_ipv6 = host.startswith("[") and ":" in host
    return re.escape(host.encode()) if is_ipv6 else globs.expression([host])


def _resolved(path: bytes) -> bytes:
    """Without dot segments, repeated slashes and the parameters of segments."""
    segments: list[bytes] = []
    name = b""
    for segment in _SEPARATORS.split(path):
        name = segment.partition(b";")[0]
        if name == b"..":
            del segments[-1:]
        elif name not in (b"", b"."):
            segments.append(name)
    ending = [b""] if name in (b"", b".", b"..") else []
    return b"/" + b"/".join(segments + ending)


def _narrowed(accepted: bytes, codings: tuple[bytes, ...]) -> bytes:
    """Those of `codings` that a client accepts (RFC 9110 §12.5.3)."""
    accepts: dict[bytes, bool] = {}
    for member in accepted.lower().translate(None, b" \t").split(b","):
        coding, _, weight = member.partition(b";")
        coding = b"gzip" if coding == b"x-gzip" else coding
        accepts[coding] = accepts.get(coding, True) and not _REFUSED.fullmatch(weight)
    if usable := [coding for coding in codings if accepts.get(coding, accepts.get(b"*"))]:
        return b", ".join(usable)
    return b"identity" if accepts.get(b"identity", accepts.get(b"*", True)) else accepted


_narrowed_remembered = lru_cache(_REMEMBERED)(_narrowed)


def _lines(request: Request, lower_name: bytes) -> list[bytes]:
    return [value for name, value in request.fields if name.lower() == lower_name]
