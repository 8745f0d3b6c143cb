"""Access logs whose lines fit a pattern: those of known servers, and the user's own."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from loadgen.traces.formats.hosts import host_place
from loadgen.traces.formats.templates import LinePattern, compile_template
from loadgen.traces.options import Role
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.fields import Fields, Layout
from loadgen.traces.text.lines import Lines

_ABSOLUTE_REQUEST = re.compile(r"(\S++ )https?://([^/?\s]++)(/.*)")
# A name after the request, or the one that `option httpslog` gives as SNI/version/cipher.
_TRAILING_HOST = re.compile(r'HTTP/[\d.]++"(?: [^\s"]++)*? "?([\w.-]++)(?:/TLS\S*+|"?)$')
_CAPTURES = r"(?:\{(?P<host>[^}]*+)\} )?(?:\{[^}]*+\} )?"

_ELB = (
    "$time_iso8601 $balancer $client $target $in_s $target_s $out_s $status $target_status "
    '$received $bytes_sent "$request"'
)
_ENVOY = '[$time_iso8601] "$request" $status $flags '
_ENVOY_END = '$received $body_bytes_sent $ms $upstream_ms "$forwarded" "$agent" "$id" "$host"'
_NPM_END = (
    '$status - $request_method $scheme $host "$request_uri" [Client $client] [Length $bytes_sent]'
)

AWS_LOAD_BALANCER = [compile_template(_ELB), compile_template(f"$scheme {_ELB}")]
ENVOY = [
    compile_template(_ENVOY + _ENVOY_END),
    # Istio's, since 1.9 and before it.
    compile_template(f'{_ENVOY}$details $termination "$failure" {_ENVOY_END}'),
    compile_template(f'{_ENVOY}"$policy" "$failure" {_ENVOY_END}'),
]
NGINX_PROXY_MANAGER = [
    compile_template(f"[$time_local] $cache_status $upstream_status {_NPM_END}"),
    compile_template(f"[$time_local] {_NPM_END}"),
]
# The bucket stands for the host, and the object's size for the bytes that were sent of it.
S3 = [
    compile_template(
        '$owner $host [$time_local] $client $requester $id $operation $key "$request" '
        "$status $error $sent $body_bytes_sent"
    )
]
HAPROXY = [
    LinePattern(
        re.compile(
            r"[^[]*+(?:\[[\da-f:.]++\][^[]*+){0,2}"
            r"\[(?P<time>\d\d/\w++/[\d:.]++)\] \S++ \S++ [-+\d/]++ "
            r"-?(?P<status>\d++) \+?(?P<size>\d++) .{3,600}? \S{4} [+\d/]++ [\d/]++ "
            rf'{_CAPTURES}"(?P<key>[^"]*+)"'
        ),
        request_lines=True,
    )
]
SQUID = [
    LinePattern(
        re.compile(
            r"\s*+(?P<time>\d++(?:\.\d++)?)\s++-?\d++\s++\S++\s++\w++/(?P<status>\d{1,3})\s++"
            r"(?P<size>\d++|-)\s++(?P<method>\S++)\s++(?P<key>\S++(?: ++\S++)*?)\s++\S++\s++"
            r"(?:[A-Z_]++|-)/\S*+(?:\s|$)"
        )
    )
]


@dataclass(frozen=True)
class AccessLog:
    description: str
    roles: Sequence[Role]
    row: Callable[[str], Sequence[str] | None]
    """A line's fields in the order of `roles`, if it fits the format."""
    shape: Callable[[str], int]
    layout: Layout
    report: ReadReport
    amend: Callable[[Fields], Fields] = lambda fields: fields

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        for lines in batches:
            numbers, found = lines.numbers, list(map(self.row, lines.texts))
            if None in found or "\n#" in "\n".join(["", *lines.texts]):
                numbers, found = self._without_misfits(lines, found)
            if rows := list(filter(None, found)):
                columns = dict(zip(self.roles, zip(*rows, strict=True), strict=True))
                yield self.amend(Fields(numbers, columns, self.layout))

    def _without_misfits(
        self, lines: Lines, found: list[Sequence[str] | None]
    ) -> tuple[list[int], list[Sequence[str] | None]]:
        rows: dict[int, Sequence[str] | None] = {}
        for (number, line), row in zip(lines.pairs(), found, strict=True):
            if line.startswith("#"):
                self.report.skip(Skip.HEADING, number, line)
            elif row:
                rows[number] = row
            else:
                self.report.skip(Skip.MALFORMED, number, line)
        return list(rows), list(rows.values())


def pattern_log(
    description: str, patterns: Sequence[LinePattern], sample: Lines, report: ReadReport
) -> AccessLog:
    """Reads by whichever of the patterns fits the most lines of the sample."""
    regex, request_lines = max(
        patterns, key=lambda each: sum(map(bool, map(each.regex.match, sample.texts)))
    )

    def row(line: str) -> Sequence[str] | None:
        match = regex.match(line)
        return match.groups("") if match else None

    def shape(line: str) -> int:
        return row(line) is not None

    roles = list(map(Role, regex.groupindex))
    if Role.STATUS not in roles:
        report.remark("the format has no status, so errors and redirects count as objects too")
    return AccessLog(description, roles, row, shape, Layout(request_lines=request_lines), report)


def _trailing_host(line: str) -> str:
    match = _TRAILING_HOST.search(line)
    return match[1] if match else ""


def _with_trailing_host(log: AccessLog) -> AccessLog:
    at = log.roles.index(Role.HOST)

    def row(line: str) -> Sequence[str] | None:
        found = log.row(line)
        return (*found[:at], _trailing_host(line), *found[at + 1 :]) if found else None

    return replace(log, row=row)


def with_hosts_from_urls(log: AccessLog, sample: Lines) -> AccessLog:
    """For load balancers, which log some requests by their whole URL, and headers as `a|b`."""
    captured: defaultdict[int, list[str]] = defaultdict(list)
    url_hosts = set()
    rows = [dict(zip(log.roles, row, strict=True)) for row in map(log.row, sample.texts) if row]
    for row in rows:
        for index, value in enumerate(row.get(Role.HOST, "").split("|")):
            captured[index].append(value)
        if url := _ABSOLUTE_REQUEST.match(row[Role.KEY]):
            url_hosts.add(url[2])
    place = host_place(captured, len(rows))
    if place is not None:
        log.report.remark(f"captured header {place + 1} is taken as the host")
    elif Role.HOST in log.roles:
        trailing = [_trailing_host(line) for line in sample.texts if log.row(line)]
        if (place := host_place({0: trailing}, len(rows))) is not None:
            log.report.remark("the name at the end of the line is taken as the host")
            log = _with_trailing_host(log)
    # HAProxy logs the URL of an HTTP/2 request, but only the path of the same one in HTTP/1.
    usual_host = url_hosts.pop() if len(url_hosts) == 1 else ""

    def split(request: str, captures: str) -> tuple[str, str]:
        if url := _ABSOLUTE_REQUEST.match(request):
            return url[1] + url[3], url[2]
        headers = captures.split("|")
        return request, headers[place] if place is not None and place < len(headers) else usual_host

    def amend(fields: Fields) -> Fields:
        requests = fields.columns[Role.KEY]
        captures = fields.columns.get(Role.HOST) or [""] * len(requests)
        keys, hosts = zip(*map(split, requests, captures), strict=True)
        return fields.with_column(Role.KEY, keys).with_column(Role.HOST, hosts)

    return replace(log, amend=amend)
