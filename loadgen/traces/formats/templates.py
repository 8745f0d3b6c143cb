"""Turns an nginx `log_format` or an Apache `LogFormat` string into a pattern for its lines.

Apache's directives are first given the names of nginx's variables. A value then runs up to the
character that follows it in the format, unless its variable is known to have a shape of its own.
"""

import re
from typing import NamedTuple

from flashemu.parsing.errors import InputError
from loadgen.traces.options import Role

# For each role, in order of preference.
_VARIABLES = {
    Role.KEY: "request request_uri uri document_uri",
    Role.TIME: "msec time_iso8601 time_local time",
    Role.DATE: "date",
    Role.SIZE: "body_bytes_sent bytes_sent sent_http_content_length upstream_response_length",
    Role.METHOD: "request_method",
    Role.STATUS: "status first_status",
    Role.HOST: "host http_host server_name ssl_server_name http_x_forwarded_host",
    Role.QUERY: "args query_string",
}
_APACHE_DIRECTIVES = {
    "a": "remote_addr",
    "h": "remote_addr",
    "u": "remote_user",
    "r": "request",
    "m": "request_method",
    "U": "uri",
    "q": "args",
    ">s": "status",
    "s": "first_status",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "V": "host",
    "v": "server_name",
}
_COUNT = r"\d++|-"
_SHAPES = {
    "time_local": r"\d\d/\w++/\d{4}:[\d:.]++ [+-]\d{4}",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[+-]\d\d:?\d\d)?",
    "msec": r"\d++(?:\.\d++)?",
    "status": r"\d{1,3}|-",
    "first_status": r"\d{1,3}|-",
    "body_bytes_sent": _COUNT,
    "bytes_sent": _COUNT,
    "remote_addr": r"[\w.:%-]*",
    "is_args": r"\??",
}
_BARE_REQUEST = r"\S++ \S++(?: HTTP/[\d.]++)?|-"
# What nginx writes for a request that passed several proxies, or went to several upstreams.
_LIST = r"\S*+(?:(?:(?<=,) | : )\S++)*+"
_FREE_TEXT = re.compile("http_(?!host$|x_forwarded_host$)|sent_http_|cookie_|remote_user")
_MOST_FREE_TEXTS = 3  # each multiplies the work of refusing a line that does not fit

_NGINX_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|([A-Za-z_]\w*))")
_APACHE_DIRECTIVE = re.compile(r"%%|%([<>]?)!?[\d,]*(?:\{([^}]*)\})?([<>]?)(\^\w\w|[A-Za-z])")
_STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NGINX_LINE = re.compile(rf"log_format\s+\S+\s+(?:escape=\w+\s+)?((?:{_STRING}\s*)+);?")
_APACHE_LINE = re.compile(r'(?:LogFormat|CustomLog\s+\S+)\s+("(?:[^"\\]|\\.)*")(?:\s+\S+)?')
_NGINX_STRINGS = re.compile(r"((?:'(?:[^'\\]|\\.)*'\s*)+);?")
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|#.*")


class _Variable(NamedTuple):
    name: str
    shape: str | None = None


class LinePattern(NamedTuple):
    """A regular expression whose groups are named for their roles."""

    regex: re.Pattern[str]
    request_lines: bool = False
    """The key is `GET /path HTTP/1.1`."""


def compile_template(text: str) -> LinePattern:
    """`text` is the format's string, or the whole directive as the configuration has it."""
    text = _unquoted(text.strip())
    parts = _nginx_parts(text) if _NGINX_VARIABLE.search(text) else _apache_parts(text)
    roles = _roles([part.name for part in parts if isinstance(part, _Variable)])
    request_lines = "request" in roles
    pieces, free_texts = [], 0
    for place, part in enumerate(parts):
        if isinstance(part, str):
            pieces.append(re.escape(part))
            continue
        following = parts[place + 1 :]
        shape = part.shape or _SHAPES.get(part.name)
        is_free = _FREE_TEXT.match(part.name) and _next_character(following) == " "
        if shape is None and is_free and free_texts < _MOST_FREE_TEXTS:
            shape, free_texts = r".{0,600}?", free_texts + 1
        shape = shape or _shape(part.name, following)
        role = roles.pop(part.name, None)
        pieces.append(f"(?P<{role}>{shape})" if role else f"(?:{shape})")
    # Fields that were later added to the end of a format do no harm.
    ending = r"(?!\S)" if isinstance(parts[-1], _Variable) else ""
    return LinePattern(re.compile("".join(pieces) + ending), request_lines)


def _unquoted(text: str) -> str:
    joined = text.replace("\\\n", "")
    if joined.startswith("log_format"):
        joined = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", joined).strip()
    for directive in (_NGINX_LINE, _APACHE_LINE, _NGINX_STRINGS):
        if match := directive.fullmatch(joined):
            text = "".join(string[1:-1] for string in re.findall(_STRING, match[1]))
            break
    else:
        if text.startswith(("log_format", "LogFormat")):
            raise InputError("its quotes do not pair up; give the whole directive, or its string")
    escapes = {"t": "\t", "n": ""}
    return re.sub(r"""\\([tn"'\\])""", lambda match: escapes.get(match[1], match[1]), text)


def _nginx_parts(text: str) -> list[str | _Variable]:
    parts: list[str | _Variable] = []
    start = 0
    for match in _NGINX_VARIABLE.finditer(text):
        parts += [text[start : match.start()], _Variable((match[1] or match[2]).lower())]
        start = match.end()
    return [part for part in (*parts, text[start:]) if part]


def _apache_parts(text: str) -> list[str | _Variable]:
    parts: list[str | _Variable] = []
    start = 0
    for match in _APACHE_DIRECTIVE.finditer(text):
        parts += [text[start : match.start()], *_apache_directive(match)]
        start = match.end()
    return [part for part in (*parts, text[start:]) if part]


def _apache_directive(match: re.Match[str]) -> list[str | _Variable]:
    before, argument, after, letter = match.groups("")
    if not letter:
        return ["%"]
    if letter == "t":
        return _apache_time(re.sub("^(?:begin|end):?", "", argument))
    if letter in ("i", "o"):
        prefix = "http_" if letter == "i" else "sent_http_"
        return [_Variable(prefix + argument.lower().replace("-", "_"))]
    name = _APACHE_DIRECTIVES.get(before + after + letter) or _APACHE_DIRECTIVES.get(letter, "")
    return [_Variable(name)]


def _apache_time(spelling: str) -> list[str | _Variable]:
    if not spelling:
        return ["[", _Variable("time_local"), "]"]
    if spelling in ("sec", "msec", "usec", "%s"):
        return [_Variable("msec")]
    if spelling.endswith("_frac"):
        return [_Variable("", r"\d++")]
    words = [re.escape(word) for word in re.split("%.", spelling)]
    shape = r" ?[\w:/+-]+?".join(words) + r"(?!\w)"
    has_clock, has_day = re.search("%[HIRTX]", spelling), re.search("%[DFdex]", spelling)
    return [_Variable("time" if has_clock else "date" if has_day else "", shape)]


def _roles(names: list[str]) -> dict[str, Role]:
    """The variable that each role is read from."""
    found = {
        role: name
        for role, known in _VARIABLES.items()
        for name in reversed(known.split())
        if name in names
    }
    if Role.KEY not in found:
        raise InputError(
            "the format has nothing that names the object: "
            "$request, $request_uri or $uri for nginx, %r or %U for Apache"
        )
    if found[Role.KEY] in ("request", "request_uri"):
        found.pop(Role.QUERY, None)
    if (date := found.pop(Role.DATE, None)) and found.get(Role.TIME) in ("time", None):
        found[Role.DATE if Role.TIME in found else Role.TIME] = date
    return {name: role for role, name in found.items()}


def _next_character(following: list[str | _Variable]) -> str:
    return next((part[0] for part in following if isinstance(part, str)), "")


def _shape(name: str, following: list[str | _Variable]) -> str:
    stop = _next_character(following)
    if following and isinstance(following[0], _Variable):
        # As in $host$request_uri and $uri$is_args$args.
        starts = "?" if following[0].name in ("is_args", "args", "query_string") else "/"
        return rf"[^{re.escape(stop + starts)}]*+" if name not in ("args", "query_string") else ""
    if stop == '"':
        return r'(?:[^"\\]++|\\.)*+'
    if stop not in ("", " "):
        return rf"[^{re.escape(stop)}]*+"
    if not following and name in _VARIABLES[Role.KEY].split():
        return ".*+"
    return _BARE_REQUEST if name == "request" else _LIST if stop else r"\S*+"
