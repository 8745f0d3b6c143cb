"""What a user can say about a trace that its contents do not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from flashemu.parsing.errors import InputError


class TraceFormat(StrEnum):
    COMBINED = "combined"
    SQUID = "squid"
    HAPROXY = "haproxy"
    ENVOY = "envoy"
    S3 = "s3"
    AWS_LOAD_BALANCER = "alb"
    NGINX_PROXY_MANAGER = "npm"
    W3C = "w3c"
    JSONL = "jsonl"
    CSV = "csv"
    TIME_ID_SIZE = "time-id-size"
    IDS = "ids"
    ORACLE_GENERAL = "oracleGeneral"


class Role(StrEnum):
    """What a column holds."""

    KEY = "key"
    TIME = "time"
    DATE = "date"
    SIZE = "size"
    METHOD = "method"
    STATUS = "status"
    HOST = "host"
    QUERY = "query"


class TimeUnit(StrEnum):
    DAYS = "d"
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


NO_COLUMN = "none"
PARTIAL_STATUSES = frozenset({206, 304})
"""Responses that show a request for an object, but not its size."""

_FORMATS = {each.lower(): each for each in TraceFormat} | {
    "common": TraceFormat.COMBINED,
    "clf": TraceFormat.COMBINED,
    "cloudfront": TraceFormat.W3C,
    "elb": TraceFormat.AWS_LOAD_BALANCER,
    "istio": TraceFormat.ENVOY,
    "json": TraceFormat.JSONL,
    "tsv": TraceFormat.CSV,
}


@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    """None, or nothing, leaves a matter to detection."""

    format: TraceFormat | None = None
    template: str | None = None
    """An nginx `log_format` or Apache `LogFormat` string, in place of `format`."""
    columns: Mapping[Role, str] = field(default_factory=dict)
    """A column's title, its position from 1, or `NO_COLUMN`."""
    encoding: str | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    keep_statuses: frozenset[int] = frozenset()
    """Those of `PARTIAL_STATUSES` to keep, for objects whose size a 200 shows."""
    drop_query: bool = False
    most_requests: int | None = None


def parse_format(text: str) -> TraceFormat:
    if text.lower() not in _FORMATS:
        raise InputError(
            f"{text!r} is not a trace format: use {', '.join(TraceFormat)}, or an nginx "
            "log_format or Apache LogFormat string in single quotes"
        )
    return _FORMATS[text.lower()]


def parse_columns(text: str) -> dict[Role, str]:
    columns: dict[Role, str] = {}
    for pair in text.split(","):
        name, _, column = (part.strip() for part in pair.partition("="))
        name = "key" if name.lower() == "id" else name.lower()
        if name not in list(Role) or not column:
            raise InputError(
                f"cannot use {pair!r}: write ROLE=TITLE or ROLE=POSITION, as in time=ts,key=3; "
                f"the roles are {', '.join(Role)}"
            )
        if Role(name) in columns:
            raise InputError(f"{name} is given twice")
        columns[Role(name)] = column
    return columns


def parse_statuses(text: str) -> frozenset[int]:
    known = {str(status) for status in (200, *PARTIAL_STATUSES)}
    statuses = {status.strip() for status in text.split(",")}
    if not statuses <= known:
        raise InputError(f"only 206 and 304 can be kept beside 200, not {min(statuses - known)!r}")
    return frozenset(map(int, statuses)) & PARTIAL_STATUSES
