"""Common and Combined logs: `client ident user [time] "request" status size`.

People add fields all around these, so the format is read more loosely than a template could.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from flashemu.parsing.errors import InputError
from loadgen.traces.formats.access_logs import AccessLog
from loadgen.traces.formats.hosts import host_place, is_domain
from loadgen.traces.options import NO_COLUMN, Role
from loadgen.traces.report import ReadReport, quoted
from loadgen.traces.text.fields import Layout
from loadgen.traces.text.lines import Lines

_ROLES = (Role.HOST, Role.TIME, Role.KEY, Role.STATUS, Role.SIZE)

_START = re.compile(
    # Apache's vhost_combined, and nginx's $host, put the site before the client's address.
    # A proxy that hides its client puts `unknown` there.
    r"(?:(?!unknown )([\w.-]++:\d++|\[[\da-f:]++\]:\d++|(?=[\d.]*+[A-Za-z_-])[\w.-]++)"
    r" (?:[\w-]++(?:\.[\w-]++)++|localhost|[\da-f]*+:[\da-f:.]++) \S++ \S++ (?=\[))?"
    r".*?\[(\d{1,4}[/-][^\][]{8,40})\]"
)
_ANSWER = r'"\s++"?(\d{3}|-)"?\s++"?(\d++|-)"?(?:\s|$)'
_REST = re.compile(r'(?:[^"]*+"[^"]*+"){0,4}?[^"]*+"((?:[^"\\]++|\\.)*+)' + _ANSWER)
# Old servers did not escape quotes. A second `] "` is a line that broke into this one.
_UNESCAPED_REST = re.compile(r' "([A-Z]++ (?:(?!" \d{3} |\] ").)*?)' + _ANSWER)
# Nearly every line has no site, no extra field before the size and no escape: a quicker match.
_USUAL = re.compile(
    r'()[^ \[]++ - [^ \[]++ \[(\d\d/[^\][]{8,40}+)\] "([^"\\]*+)" (\d{3}) (\d++|-)(?: |$)'
)

_DOMAIN = r"(?:[\w-]++\.)++[a-z]{2,}+(?::\d++)?"
_LABELLED_HOST = re.compile(
    # Not within a quoted field, where a client could have put it.
    r'^(?:[^"]|"[^"]*+")*?(?:[ \t|]"?(?:v?host|http_host|server_name|sn|site|domain)[=:] ?"?'
    # A scheme marks it too, as in $scheme://$host, and so do bars around it.
    rf"|(?:(?:^|[ \t|])https?://|\|)(?={_DOMAIN}(?:[\s|]|$)))"
    r'([^\s",;|]++)'
)
_FIELD = r'(?:"(?:[^"\\]++|\\.)*+"|\[[^]]*+\]|(?:\S++(?<=,) )*+\S++)'
_NEXT_FIELD = re.compile(rf"\s*+({_FIELD})")
_REFERRER = re.compile(r'"(?:-?"|\w++://)')
# In the user's place, `jane.doe` is a person.
_PUBLIC_DOMAIN = re.compile(r"^www\.|^[^@]*\.(?:com|org|net|edu|gov)$")
_ADDRESS = re.compile(r"[\d.]++,?|[\da-f]*+:[\da-f:.]++,?")


def combined_row(line: str) -> Sequence[str] | None:
    """The host if it stands first, the time, the request, the status and the size."""
    if usual := _USUAL.match(line):
        return usual.groups()
    start = _START.match(line)
    if start is None:
        return None
    rest = _REST.match(line, start.end())
    if rest is None or rest.start(1) != start.end() + len(' "'):
        rest = _UNESCAPED_REST.match(line, start.end()) or rest
    return start.groups("") + rest.groups() if rest else None


def combined_log(sample: Lines, mapping: Mapping[Role, str], report: ReadReport) -> AccessLog:
    """Of `--columns`, only `host` applies."""
    wanted = mapping.get(Role.HOST)
    host_field = _given_host(wanted) if wanted else _find_host(sample.texts, report)

    def row_with_host(line: str) -> Sequence[str] | None:
        row = combined_row(line)
        host = host_field.search(line) if row and host_field else None
        return (host[1].strip('"[]') if host else "", *row[1:]) if row else None

    row = row_with_host if wanted or host_field else combined_row
    layout = Layout(request_lines=True)
    return AccessLog("a Common or Combined log", _ROLES, row, _shape, layout, report)


def _shape(line: str) -> int:
    after_time = re.sub(r"\\.", "", line.partition("]")[2])
    return after_time.count('"') + (combined_row(line) is not None)


def _field_at(index: int) -> re.Pattern[str]:
    return re.compile(rf"^\s*+(?:{_FIELD}\s++){{{index}}}({_FIELD})")


def _given_host(wanted: str) -> re.Pattern[str] | None:
    if wanted.lower() == NO_COLUMN:
        return None
    if not re.fullmatch("[1-9][0-9]?", wanted):
        raise InputError(f"--columns host={wanted}: in this log give a position, or {NO_COLUMN}")
    return _field_at(int(wanted) - 1)


def _find_host(texts: Sequence[str], report: ReadReport) -> re.Pattern[str] | None:
    """A pattern for the field that names the site, unless there is none or it stands first."""
    rows = {line: row for line in texts if (row := combined_row(line))}
    if 2 * sum(bool(row[0]) for row in rows.values()) > len(rows):
        return None
    # Two logs may have been joined, and in the other lines the first field is then the client.
    rows = {line: row for line, row in rows.items() if not row[0]}
    columns: defaultdict[int, list[str]] = defaultdict(list)
    for line, (_, time, *_) in rows.items():
        for index, value in _added_fields(line, time).items():
            columns[index].append(value)
    labelled = [match[1] for match in map(_LABELLED_HOST.search, rows) if match]
    if 2 * len(labelled) > len(rows):
        pattern, values, where = _LABELLED_HOST, labelled, "a labelled field"
    elif (place := host_place(dict(sorted(columns.items())), len(rows))) is not None:
        pattern, values, where = _field_at(place), columns[place], f"field {place + 1}"
    else:
        return None
    example = quoted(next(filter(is_domain, values), values[0]))
    report.remark(f"{where}, as in {example}, is taken as the host (see --columns host=)")
    return pattern


def _added_fields(line: str, time: str) -> dict[int, str]:
    """By position, without those that may hold some other name: client, user, referrer, agent."""
    fields = _NEXT_FIELD.findall(line)
    if f"[{time}]" not in fields:
        return {}
    at = fields.index(f"[{time}]")
    addresses = [index for index in range(at) if _ADDRESS.fullmatch(fields[index].split()[0])]
    client = addresses[0] if addresses else max(0, at - 3)
    others = {client}
    if not _PUBLIC_DOMAIN.search(" ".join(fields[client + 2 : client + 3])):
        others.add(client + 2)
    request = next((i for i in range(at + 1, len(fields)) if " /" in fields[i]), at)
    after_size = [field for field in fields[request + 3 : request + 6] if field.startswith('"')]
    referrer_is_second = len(after_size) == 3 and _REFERRER.match(after_size[1])
    if len(after_size) > 1 and fields[request + 3] == after_size[0] and not referrer_is_second:
        others |= {request + 3, request + 4}
    return {i: field.strip('"[]') for i, field in enumerate(fields) if i not in others}
