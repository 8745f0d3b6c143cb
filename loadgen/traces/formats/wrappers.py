"""What containers and log daemons put around each line that a server writes."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from loadgen.traces.formats.jsonl import read_object
from loadgen.traces.report import MAX_LINE_CHARACTERS, ReadReport, Skip
from loadgen.traces.text.lines import Lines

_MESSAGE_MEMBERS = ("log", "MESSAGE", "message", "textPayload", "msg", "line", "_raw", "body")
_COLOUR = r"(?:\x1b\[[\d;]*+m)*+"
_TIMESTAMP = r"\d{4}-\d\d-\d\dT[\d:.,]++(?:Z|[+-]\d\d:?\d\d)"
_SYSLOG_TIME = (
    rf"(?:\w{{3}} [ \d]?\d \d\d:\d\d:\d\d(?:\.\d++)?|{_TIMESTAMP}"
    # journalctl's short-full, short-unix and short-monotonic.
    r"|\w{3} \d{4}-\d\d-\d\d [\d:]{8} \S++|\d{10}\.\d{6}|\[ *+\d++\.\d{6}\])"
)
_CRI = re.compile(rf"{_TIMESTAMP} (stdout|stderr) ([FP])(?::\S*+)?(?: |$)")


class Piece(NamedTuple):
    text: str
    unfinished: bool = False
    """Container runtimes cut a long line into pieces of 16 KiB."""
    stream: object = None
    service: str | None = None
    """Who wrote it, by a name that replicas share."""


@dataclass(frozen=True)
class Wrapper:
    description: str
    piece: Callable[[str], Piece | None]
    """What a line holds, or None if it is not wrapped in this way."""
    is_certain: Callable[[str], object] = lambda _: False
    """Whether a line is wrapped in this way beyond doubt, whatever it holds."""
    is_json: bool = False

    def unwrapped(self, batches: Iterable[Lines], report: ReadReport) -> Iterator[Lines]:
        """A line that is not wrapped passes as it is."""
        begun: dict[object, str] = {}
        for lines in batches:
            numbers, texts = [], []
            for number, line in lines.pairs():
                text, unfinished, stream, service = self.piece(line) or Piece(line)
                if service and "GET" in text:
                    report.services.add(service)
                if begun:
                    text = begun.pop(stream, "") + text
                if len(text) > MAX_LINE_CHARACTERS and not unfinished:
                    report.skip(Skip.TOO_LONG, number, text)
                elif unfinished:
                    begun[stream] = text[: MAX_LINE_CHARACTERS + 1]
                    report.skip(Skip.CONTINUED, number)
                elif text and not text.isspace():
                    numbers.append(number)
                    texts.append(text)
                else:
                    report.skip(Skip.EMPTY, number)
            yield Lines(numbers, texts, lines.ended)


def _json_piece(line: str) -> Piece | None:
    members = read_object(line) or {}
    for name in _MESSAGE_MEMBERS:
        text = members.get(name)
        if isinstance(text, list) and name == "MESSAGE":
            text = _journal_bytes(text)
        if isinstance(text, str):
            # Docker keeps the line's end, though some who pass its records on remove it.
            unfinished = name == "log" and len(text) >= 4096 and not text.endswith("\n")
            return Piece(text.rstrip("\r\n"), unfinished, members.get("stream") == "stderr")
    return None


def _journal_bytes(codes: list[object]) -> str | None:
    """journald writes a message that is not printable UTF-8 as an array of bytes."""
    try:
        return bytes(int(str(code)) for code in codes).decode(errors="backslashreplace")
    except ValueError:
        return None


def _is_docker_or_journal(line: str) -> bool:
    names = (read_object(line) or {}).keys()
    return names >= {"log", "stream"} or names >= {"MESSAGE", "__REALTIME_TIMESTAMP"}


def _cri_piece(line: str) -> Piece | None:
    match = _CRI.match(line)
    return Piece(line[match.end() :], match[2] == "P", match[1]) if match else None


def _prefix(description: str, pattern: str, certain: str = "(?!)") -> Wrapper:
    prefix = re.compile(pattern)

    def piece(line: str) -> Piece | None:
        match = prefix.match(line)
        if not match:
            return None
        return Piece(line[match.end() :], service=match.groupdict().get("service"))

    return Wrapper(description, piece, re.compile(certain).match)


_SYSLOG = (
    # RFC 5424, and then RFC 3164 as daemons and journalctl write it.
    r"(?:\d++ )?<\d++>1 (?:\S++ ){5}(?:-|(?:\[(?:[^]\\]++|\\.)*+\])++)(?: |$)"
    rf"|(?:<\d++>)?{_SYSLOG_TIME} (?:\S*[^\s:] )?"
    r"(?P<service>[A-Za-z_/][^\s:[]*+)[^\s:]*+:(?: |$)"
    rf"|(?:<\d++>)?{_SYSLOG_TIME} \S++ [\da-f]{{12}}\[\d++\]: "
)
_KUBECTL = r"\[pod/\S++ "

WRAPPERS = (
    Wrapper("JSON records", _json_piece, _is_docker_or_journal, is_json=True),
    Wrapper("a Kubernetes log", _cri_piece, _CRI.match),
    _prefix("kubectl's output", _KUBECTL, _KUBECTL),
    _prefix("syslog", _SYSLOG, _SYSLOG),
    _prefix(
        "Compose's output",
        rf"{_COLOUR}(?=[\w.@-]++ ++\|)(?P<service>[\w.@-]+?)(?:[-_]\d++|\.\d++\.[\w.@-]++)? ++"
        rf"\|{_COLOUR} ?{_COLOUR}",
        rf"{_COLOUR}[A-Za-z][\w.-]*[-_]\d++ ++\|[^|]*+$",
    ),
    _prefix("grep's output", r"(?P<service>[^\s:]*)[._]log(?:[.-]\d[\d-]*+)?(?:\.gz)?:"),
    _prefix("timestamped lines", rf"{_TIMESTAMP}[ \t]"),
)
