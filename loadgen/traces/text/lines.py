"""Turns bytes into numbered lines, whatever their encoding and line ends."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from flashemu.parsing.errors import InputError
from flashemu.parsing.textfile import sniff_encoding
from loadgen.traces.report import MAX_LINE_CHARACTERS, ReadReport, Skip
from loadgen.traces.text.source import Source, require_uncompressed

_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# The five bytes that Windows-1252 leaves undefined stay distinct, as in Latin-1.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROL_SHARE = 0.02
_RECENT_LINES = 200


class Lines(NamedTuple):
    """A batch of lines, none of them blank."""

    numbers: Sequence[int]
    texts: list[str]
    ended: bool = True
    """False for a last line that has no line end. It is a batch of its own."""

    def pairs(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.texts, strict=True)

    def part(self, start: int, stop: int | None = None) -> "Lines":
        return Lines(self.numbers[start:stop], self.texts[start:stop])


def joined(batches: Sequence[Lines]) -> Lines:
    return Lines(
        [number for lines in batches for number in lines.numbers],
        [text for lines in batches for text in lines.texts],
    )


def read_lines(source: Source, encoding: str | None, report: ReadReport) -> Iterator[Lines]:
    unended = returns = ""
    for chunk in _decoded(source, encoding, report):
        text = unended + returns + chunk
        if "\0" in text:
            text = re.sub("\0+", "\0", text)
        if not report.lines:
            _require_text(text)
        # A line feed may yet follow; CR CR LF is what writing CR LF in text mode on Windows gives.
        returns = text[-2:][len(text[-2:].rstrip("\r")) :]
        if "\r" in text:
            text = re.sub("\r\r?\n|\r", "\n", text.removesuffix(returns))
        *texts, unended = text.split("\n")
        # Enough is kept to show that a line is too long, however long it goes on.
        unended = unended[: MAX_LINE_CHARACTERS + 1]
        yield _numbered(texts, "\0" in text, report)
    if returns:
        yield _numbered([unended], "\0" in unended, report)
    elif unended:
        last = _numbered([unended], "\0" in unended, report)
        if source.truncated and last.texts:
            report.skip(Skip.CUT, last.numbers[0], last.texts[0])
        else:
            yield last._replace(ended=False)


def _decoded(source: Source, given: str | None, report: ReadReport) -> Iterator[str]:
    encoding = given or sniff_encoding(source.head)
    try:
        "".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {encoding!r} is not a text encoding") from None
    guessed = given is None and encoding.startswith("utf-8")
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if guessed else "strict")
    for chunk in source.chunks:
        if guessed:
            require_uncompressed(chunk)
        try:
            text = decoder.decode(chunk)
        except UnicodeError as error:
            before = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            line = report.lines + before.count(b"\n") + 1
            raise InputError(f"line {line} is not {encoding}; give the right --encoding") from None
        if not text.isascii():
            if _ESCAPED_BYTE.search(text):
                report.remark("text that is not UTF-8 is read as Windows-1252 (see --encoding)")
                text = text.translate(_AS_WINDOWS_1252)
            # Files that were joined keep their byte-order marks.
            text = text.replace("\ufeff", "")
        yield text.replace("\x1a", "")
    if half_character := decoder.getstate()[0]:
        yield half_character.decode("latin-1")


def _require_text(head: str) -> None:
    if len(_CONTROL.findall(head)) > _MOST_CONTROL_SHARE * len(head) + 2:
        raise InputError("it is binary, and not in the oracleGeneral format")


def _numbered(texts: list[str], has_zeros: bool, report: ReadReport) -> Lines:
    numbers = range(report.lines + 1, report.lines + 1 + len(texts))
    report.lines += len(texts)
    short = max(map(len, texts), default=0) <= MAX_LINE_CHARACTERS
    if short and not has_zeros and all(map(str.strip, texts)):
        return Lines(numbers, texts)
    kept = {}
    for number, line in zip(numbers, texts, strict=True):
        # A crash, or rotation by truncation, leaves zeros where a line was being written.
        lost, _, text = line.rpartition("\0")
        if len(line) > MAX_LINE_CHARACTERS:
            report.skip(Skip.TOO_LONG, number, line)
        elif lost:
            report.skip(Skip.MALFORMED, number, line)
        elif text.strip():
            kept[number] = text
        else:
            report.skip(Skip.EMPTY, number)
    return Lines(list(kept), list(kept.values()))


def without_truncated_line(
    batches: Iterable[Lines], shape: Callable[[str], int], report: ReadReport
) -> Iterator[Lines]:
    """Drop a last line that has no line end and is of a smaller `shape` than those before it."""
    recent: list[str] = []
    for lines in batches:
        if lines.texts and not lines.ended:
            shapes = {shape(text) for text in recent}
            last = shape(lines.texts[0])
            if last not in shapes and last < max(shapes, default=0):
                report.skip(Skip.CUT, lines.numbers[0], lines.texts[0])
                continue
            report.remark(
                f"line {lines.numbers[0]}, the last, has no line end; it is read as whole"
            )
        if lines.texts:
            recent = (recent + lines.texts[-_RECENT_LINES:])[-_RECENT_LINES:]
            yield lines
