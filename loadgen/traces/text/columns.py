"""Finds the columns of a table, or the members of a JSON object, by their usual names.

A name alone can mislead: `status` may hold HIT and MISS, `time` a duration, and `host` the client.
So a column takes a role only if its first values bear the name out.
"""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence

from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import is_missing, is_number, read_number
from flashemu.parsing.units import parse_size
from loadgen.traces.options import NO_COLUMN, Role, TimeUnit
from loadgen.traces.report import ReadReport, quoted
from loadgen.traces.text.dates import is_date, is_time_of_day
from loadgen.traces.text.fields import Layout, split_request_line

# In order of preference, in lower case and without punctuation.
_NAMES = {
    Role.KEY: """requesturi requesturl clientrequesturi urloriginal urlfull fullurl url csuri
        csuristem uri clientrequestpath requestpath urlpath uripath httppath httpurl path reqpath
        xenvoyoriginpath xenvoyoriginalpath
        requesttarget target cachekey objectkey key objectid objid object objectname obj
        requestline httprequest request req resource contentid itemid fileid filename file page
        item content id name""",
    Role.TIME: """timestamp timeiso8601 edgestarttimestamp startutc msec timelocal datetime time
        ts unixtime epoch epochtime eventtime starttime arrivaltime accesstime clocktime logtime
        timegenerated arrival date when t""",
    Role.DATE: "date day logdate",
    Role.SIZE: """objectsize objsize size bodybytessent responsebodysize httpresponsebodybytes
        edgeresponsebodybytes bodybytes bodysize responsesize responsebytes respbytes respsize
        downstreamcontentsize edgeresponsebytes scbytes bytessent sentbytes bytesout bytes
        filesize contentsize valuesize contentlength responselength sccontentlen nbytes length
        len bytestransferred transfersize responsebodybytes resheaderscontentlength""",
    Role.METHOD: """method requestmethod httpmethod csmethod clientrequestmethod reqmethod verb
        operation op""",
    Role.STATUS: """status statuscode scstatus httpstatus httpstatuscode responsestatus
        responsecode edgeresponsestatus downstreamstatus elbstatuscode respstatus httpcode response
        code""",
    Role.HOST: """cshost httphost requesthost reqhost clientrequesthost vhost virtualhost urldomain
        servername authority domain host""",
    Role.QUERY: "csuriquery querystring querystr requestquery urlquery uriquery query args",
}
_RANKS = {
    role: {name: rank for rank, name in enumerate(names.split())} for role, names in _NAMES.items()
}
_TIME_UNITS = {
    name: unit
    for unit, names in {
        TimeUnit.SECONDS: "s sec secs seconds",
        TimeUnit.MILLISECONDS: "ms millis milliseconds",
        TimeUnit.MICROSECONDS: "us µs usec micros microseconds",
        TimeUnit.NANOSECONDS: "ns nsec nanos nanoseconds",
    }.items()
    for name in names.split()
}
_SIZE_UNITS = {"b", "byte", "bytes", "kb", "kib", "mb", "mib", "gb", "gib"}
_SUFFIXES = {Role.TIME: {*_TIME_UNITS, "utc", "gmt", "iso"}, Role.SIZE: _SIZE_UNITS}
# A member nested under one of these describes something other than the response.
_OTHER_PARTY = re.compile(r"(?i)header|upstream|origin\b|client\b|user|source|agent|log\.|tls")
_CLIENT = re.compile(r"(?i)client|remote|addr|(?:\b|_)ip\b")
_ADDRESS = re.compile(r"[\d.]+|[\da-f]*:[\da-f:.]*:[\da-f.]*")
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
_STATUS_TITLE = re.compile("(?i)status|code|result")
# An origin's 304, or its silence on a hit, says nothing of what the client was sent.
_OTHER_STATUS = re.compile("(?i)upstream|origin|backend|cache|target")
_HOSTS_PER_ADDRESS = 10
_MOST_TITLES_LISTED = 8
_CHECKED_VALUES = 200

STATUS = re.compile(r"\s*(?:\w+/)?(\d{3}|0)(?:[.,]0+| \D*)?\s*")


def mostly(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    given = list(itertools.islice(itertools.filterfalse(is_missing, texts), _CHECKED_VALUES))
    return 2 * sum(bool(test(text)) for text in given) > len(given)


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).lower())


def time_unit_of(title: str) -> TimeUnit | None:
    words = _words(title)
    return _TIME_UNITS.get(words[-1]) if len(words) > 1 else None


def size_unit_of(title: str) -> int:
    unit = (_words(title) or [""])[-1]
    return parse_size(f"1{unit}") if unit in _SIZE_UNITS and not unit.startswith("b") else 1


def _rank(role: Role, title: str) -> int | None:
    """How well a title names a role; the least is the best."""
    parent, dot, member = title.rpartition(".")
    spellings = [_words(title)]
    if role in _SUFFIXES and spellings[0] and spellings[0][-1] in _SUFFIXES[role]:
        spellings.append([word for word in spellings[0][:-1] if word != "in"])
    of_request = role is Role.SIZE and "req" in parent.lower() and "resp" not in member.lower()
    if dot and not of_request and not _OTHER_PARTY.search(parent + dot):
        spellings.append(_words(member))
    ranks = (_RANKS[role].get("".join(words)) for words in spellings)
    return next((rank for rank in ranks if rank is not None), None)


def _same_title(title: str, wanted: str) -> bool:
    return title.strip().casefold() == wanted.casefold()


def header_score(cells: Sequence[str], mapping: Mapping[Role, str]) -> int:
    """How many cells are known titles; 0 for a row that holds data."""
    known = sum(
        any(_rank(role, cell) is not None for role in Role)
        or any(_same_title(cell, wanted) for wanted in mapping.values())
        for cell in cells
    )
    return 0 if known and holds_data(cells) else known


def holds_data(cells: Sequence[str]) -> bool:
    return any(is_number(cell) or is_date(cell) or cell.startswith("/") for cell in cells)


def names_key(title: str) -> bool:
    return _rank(Role.KEY, title) is not None


def is_timestamp(text: str) -> bool:
    """A date, or a number large enough to count from 1970."""
    return read_number(text) > 6e8 or read_number(text, ",") > 6e8 or is_date(text)


def _counts_rows(values: Sequence[str]) -> bool:
    if len(values) < 3 or not values[0].isdecimal() or len(values[0]) > 20:
        return False
    return all(value == str(row) for row, value in enumerate(values, start=int(values[0])))


class Columns:
    """Which column has which role. `samples` holds the first values under each title."""

    def __init__(
        self, titles: Sequence[str], samples: Sequence[Sequence[str]], mapping: Mapping[Role, str]
    ) -> None:
        self._titles = titles
        self._samples = samples
        self.places = {
            role: self._mapped(role, wanted)
            for role, wanted in mapping.items()
            if wanted.lower() != NO_COLUMN
        }
        for role in Role:
            if role not in mapping and (place := self._found(role)) is not None:
                self.places[role] = place
        if Role.TIME not in self.places and Role.DATE in self.places:
            self.places[Role.TIME] = self.places.pop(Role.DATE)
        if Role.KEY not in self.places:
            raise InputError(
                f"no column is known to name the object; say which with --columns key=TITLE. "
                f"{self._listing()}"
            )

    def layout(self, report: ReadReport, comma_separated: bool = False) -> Layout:
        titles = {role: self._titles[self.places[role]] for role in Role if role in self.places}
        used = ", ".join(f"{role}={title}" for role, title in titles.items())
        others = [title for title in self._titles if title and title not in titles.values()]
        if len(others) > _MOST_TITLES_LISTED:
            others[_MOST_TITLES_LISTED:] = [f"and {len(others) - _MOST_TITLES_LISTED} more"]
        report.remark(f"columns: {used}" + f"; not used: {', '.join(others)}" * bool(others))
        request_lines = mostly(split_request_line, self._samples[self.places[Role.KEY]])
        return Layout(titles, request_lines, comma_separated)

    def _listing(self) -> str:
        return "The columns are " + ", ".join(map(quoted, self._titles[:40]))

    def _mapped(self, role: Role, wanted: str) -> int:
        places = [place for place, title in enumerate(self._titles) if _same_title(title, wanted)]
        if len(places) > 1:
            raise InputError(f"--columns {role}={wanted}: two have that title; give its position")
        if places:
            return places[0]
        if re.fullmatch("[0-9]{1,6}", wanted) and 1 <= int(wanted) <= len(self._titles):
            return int(wanted) - 1
        raise InputError(f"--columns {role}={wanted}: there is no such column. {self._listing()}")

    def _found(self, role: Role) -> int | None:
        free = [place for place in range(len(self._titles)) if place not in self.places.values()]
        ranks = {place: _rank(role, self._titles[place]) for place in free}
        named = [
            (self._penalty(role, place), rank, place)
            for place, rank in ranks.items()
            if rank is not None and self._fits(role, place)
        ]
        if not named:
            return next((place for place in free if self._shows(role, place)), None)
        best = min(named)[2]
        for _, _, place in named:
            twin = _same_title(self._titles[place], self._titles[best])
            if twin and self._samples[place] != self._samples[best]:
                raise InputError(
                    f"columns {best + 1} and {place + 1} are both called "
                    f"{quoted(self._titles[best])}; choose with --columns {role}=POSITION"
                )
        return best

    def _shows(self, role: Role, place: int) -> bool:
        """Whether its values give a column away, under a title that is not a usual one."""
        title, values = self._titles[place], self._samples[place]
        match role:
            case Role.TIME:
                return mostly(
                    is_timestamp if re.search("(?i)time|date", title) else is_date, values
                )
            case Role.METHOD:
                return "GET" in values and mostly(_METHODS.__contains__, values)
            case Role.STATUS:
                named = _STATUS_TITLE.search(title) and not _OTHER_STATUS.search(title)
                return bool(named) and "200" in values and mostly(STATUS.fullmatch, values)
            case _:
                return False

    def _penalty(self, role: Role, place: int) -> int:
        """Outranks the name: an empty column is a last resort, and a date beats a duration."""
        values = self._samples[place]
        if all(map(is_missing, values)):
            return 3
        if role is Role.KEY:
            # A request line brings the method with it.
            return 0 if mostly(split_request_line, values) else 1 + _counts_rows(values)
        if role is not Role.TIME or mostly(is_time_of_day, values):
            return 0
        if mostly(is_date, values):
            return 0 if mostly(lambda text: ":" in text, values) else 1
        return 0 if mostly(is_timestamp, values) else 2

    def _fits(self, role: Role, place: int) -> bool:
        title, values = self._titles[place].lower(), self._samples[place]
        match role:
            case Role.KEY:
                # Beside a key, `request` is as often a row's number.
                return not (title.startswith("req") and mostly(is_number, values))
            case Role.DATE:
                time = self.places.get(Role.TIME)
                return time is not None and mostly(is_time_of_day, self._samples[time])
            case Role.METHOD:
                known = "method" in title and not all(map(is_missing, values))
                return known or any(value.upper() == "GET" for value in values)
            case Role.STATUS:
                return mostly(STATUS.fullmatch, values)
            case Role.HOST:
                return title != "host" or self._holds_sites(values)
            case _:
                return True

    def _holds_sites(self, hosts: Sequence[str]) -> bool:
        if any(_CLIENT.search(title) for title in self._titles):
            return True
        distinct = set(hosts)
        addresses = sum(_ADDRESS.fullmatch(host) is not None for host in distinct)
        names_user = any(title.lower() in ("logname", "ident", "user") for title in self._titles)
        return not names_user and addresses <= max(1, len(distinct) // _HOSTS_PER_ADDRESS)
