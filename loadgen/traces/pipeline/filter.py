"""The rules for which requests are kept, the same for every text format."""

import itertools
import operator
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import ROUNDED_BY_SPREADSHEET, is_missing
from loadgen.traces.options import Role, TraceOptions
from loadgen.traces.pipeline.objects import Objects
from loadgen.traces.report import ReadReport, Skip, quoted
from loadgen.traces.text.bulk_numbers import NumberColumn
from loadgen.traces.text.columns import STATUS, mostly, size_unit_of
from loadgen.traces.text.dates import Dates
from loadgen.traces.text.fields import Fields, split_request_line
from loadgen.traces.text.sizes import SizeReader
from loadgen.traces.text.times import TimeReader

_USUAL_VERSIONS = {" HTTP/1.0", " HTTP/1.1", " HTTP/2.0", " HTTP/3.0"}


class Requests(NamedTuple):
    """A batch of kept requests, in the order of the file."""

    lines: NDArray[np.int64]
    times_s: NDArray[np.float64]
    objects: Objects
    sizes: NDArray[np.int64]
    """0 where the response does not show the object's size."""


def _status(text: str) -> int | None:
    match = STATUS.fullmatch(text)
    return int(match[1]) if match else 0 if is_missing(text) else None


def _site(host: str) -> str:
    return "" if host == "-" else host.lower().removesuffix(":80").removesuffix(":443")


class RequestFilter:
    def __init__(
        self, options: TraceOptions, report: ReadReport, dates: Dates, requests_before: int
    ) -> None:
        """`dates` and the count of requests carry over from the trace's earlier files."""
        self._options = options
        self._report = report
        self._times = TimeReader(options, report, dates)
        self._size_reader = SizeReader()
        self._roles: set[Role] | None = None
        self._has_status = False
        self._requests = requests_before

    def keep(self, fields: Fields) -> Requests | None:
        if not fields.numbers:
            return None
        self._check_roles(fields)
        if fields.layout.request_lines:
            fields = self._split_request_lines(fields)
        if "" in fields.columns[Role.KEY]:
            fields = self._only(fields, Role.KEY, bool, Skip.NO_KEY)
        fields = self._only(fields, Role.STATUS, lambda s: _status(s) is not None, Skip.BAD_STATUS)
        fields = self._only(fields, Role.METHOD, lambda m: m.upper() == "GET", Skip.METHOD)
        for text, count in Counter(fields.columns.get(Role.STATUS, ())).items():
            self._report.statuses[_status(text) or 0] += count
        statuses = {200, *self._options.keep_statuses}
        fields = self._only(fields, Role.STATUS, lambda s: _status(s) in statuses, Skip.STATUS)
        if not fields.numbers:
            return None

        if Role.DATE in fields.columns:
            pairs = zip(fields.columns[Role.DATE], fields.columns[Role.TIME], strict=True)
            fields = fields.with_column(Role.TIME, [f"{date} {time}" for date, time in pairs])
        sizes, partial = self._sizes(fields), self._partial(fields)
        times_s = self._times.read(fields) if self._report.has_times else np.zeros(len(sizes))
        kept = np.ones(len(sizes), dtype=np.bool_)
        for reason, role, faulty in (
            (Skip.BAD_TIME, Role.TIME, np.isnan(times_s)),
            (Skip.BAD_SIZE, Role.SIZE, (sizes < 0) & ~partial),
            (Skip.NO_SIZE, Role.SIZE, (sizes == 0) & ~partial),
        ):
            rows = np.flatnonzero(faulty & kept)
            if len(rows):
                example = fields.columns[role][rows[0]]
                self._report.skip(reason, fields.numbers[rows[0]], example, len(rows))
                kept[rows] = False
        if not kept.all():
            fields = fields.where(kept.tolist())
        count = len(fields.numbers)
        if not self._report.has_times:
            times_s[kept] = np.arange(self._requests, self._requests + count)
        self._requests += count
        if isinstance(fields.numbers, range):
            lines = np.arange(fields.numbers.start, fields.numbers.stop)
        else:
            lines = np.array(fields.numbers, dtype=np.int64)
        sizes = np.where(partial, 0, sizes)
        return Requests(lines, times_s[kept], self._objects(fields), sizes[kept])

    def unused_option(self) -> str | None:
        """The complaint about an option that had nothing to act on."""
        if self._options.keep_statuses and not self._has_status:
            return "--keep-status does not apply: it records no statuses"
        return self._times.unused_option()

    def _check_roles(self, fields: Fields) -> None:
        self._has_status |= Role.STATUS in fields.columns
        roles = {Role.TIME, Role.SIZE} & set(fields.columns)
        if self._roles is None:
            self._roles = roles
            self._report.has_sizes = Role.SIZE in roles
            self._report.has_times = Role.TIME in roles
            hint = " (see --columns)" if fields.layout.titles else ""
            if Role.TIME not in roles:
                self._report.remark(f"no times: requests come one a second{hint}")
            if Role.SIZE not in roles:
                cause = "no column has a known title for them" if hint else "its format has none"
                self._report.warn(
                    f"no sizes: each object has size 1, or --object-size, since {cause}{hint}"
                )
            keys = fields.columns[Role.KEY]
            if mostly(ROUNDED_BY_SPREADSHEET.fullmatch, keys):
                raise InputError(
                    f"line {fields.numbers[0]}: the id {quoted(keys[0])} was rounded by a "
                    "spreadsheet; export it with every digit"
                )
        elif roles != self._roles:
            role = min(roles ^ self._roles)
            raise InputError(
                f"line {fields.numbers[0]}: only part of the file has a {role} column; "
                f"split the file there, or give --columns {role}=none"
            )

    def _split_request_lines(self, fields: Fields) -> Fields:
        lines = fields.columns[Role.KEY]
        targets = [
            line[4:-9].rstrip() if line[:5] == "GET /" and line[-9:] in _USUAL_VERSIONS else ""
            for line in lines
        ]
        methods = ["GET"] * len(lines)
        for row in itertools.compress(itertools.count(), map(operator.not_, targets)):
            methods[row], targets[row] = split_request_line(lines[row]) or ("", lines[row])
        fields = fields.with_column(Role.METHOD, methods).with_column(Role.KEY, targets)
        if "" not in methods:
            return fields
        first = methods.index("")
        self._report.skip(Skip.JUNK_REQUEST, fields.numbers[first], lines[first], methods.count(""))
        return fields.where(list(map(bool, methods)))

    def _only(
        self, fields: Fields, role: Role, passes: Callable[[str], bool], otherwise: Skip
    ) -> Fields:
        texts = fields.columns.get(role, ())
        failing = {text for text in set(texts) if not passes(text)}
        if not failing:
            return fields
        kept = [text not in failing for text in texts]
        first = kept.index(False)
        self._report.skip(otherwise, fields.numbers[first], texts[first], kept.count(False))
        return fields.where(kept)

    def _sizes(self, fields: Fields) -> NDArray[np.int64]:
        if Role.SIZE not in fields.columns:
            return np.ones(len(fields.numbers), dtype=np.int64)
        unit_bytes = size_unit_of(fields.layout.titles.get(Role.SIZE, ""))
        return self._size_reader.read(fields.columns[Role.SIZE], unit_bytes)

    def _partial(self, fields: Fields) -> NDArray[np.bool_]:
        if not self._options.keep_statuses or Role.STATUS not in fields.columns:
            return np.zeros(len(fields.numbers), dtype=np.bool_)
        return np.array([_status(text) != 200 for text in fields.columns[Role.STATUS]])

    def _objects(self, fields: Fields) -> Objects:
        names = fields.columns[Role.KEY]
        if isinstance(names, NumberColumn) and Role.QUERY not in fields.columns:
            return names.values
        if self._options.drop_query:
            names = [name.partition("?")[0] or name for name in names]
        elif Role.QUERY in fields.columns:
            names = [
                name if query in ("", "-") or "?" in name else f"{name}?{query.removeprefix('?')}"
                for name, query in zip(names, fields.columns[Role.QUERY], strict=True)
            ]
        sites = {host: _site(host) for host in set(fields.columns.get(Role.HOST, ()))}
        if not any(sites.values()):
            return names
        return [
            (sites[host], name) if sites[host] and name.startswith("/") else name
            for host, name in zip(fields.columns[Role.HOST], names, strict=True)
        ]
