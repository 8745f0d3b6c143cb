"""The bytes of a trace, decompressed, in chunks of bounded size."""

import bz2
import itertools
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Protocol

from flashemu.parsing.errors import InputError

STANDARD_INPUT = Path("-")
CHUNK_BYTES = 2**18
_MOST_LAYERS = 4


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class _Zstandard:
    """Gives zstandard the interface of zlib. It cannot limit its output, so it is fed in sips."""

    _SIP_BYTES = 512

    def __init__(self) -> None:
        import zstandard

        self._frame = zstandard.ZstdDecompressor(max_window_size=2**31).decompressobj()
        self._error = zstandard.ZstdError
        self.eof = False
        self.unused_data = self.unconsumed_tail = b""

    def decompress(self, data: bytes, max_length: int, /) -> bytes:
        output, fed = bytearray(), 0
        while fed < len(data) and len(output) < max_length and not self.eof:
            try:
                output += self._frame.decompress(data[fed : fed + self._SIP_BYTES])
            except self._error as error:
                raise OSError(str(error)) from None
            fed += self._SIP_BYTES
            self.eof = self._frame.eof
        self.unconsumed_tail = data[fed:]
        self.unused_data = self._frame.unused_data + self.unconsumed_tail
        return bytes(output)


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[], _Decompressor]]] = {
    "gzip": (rb"\x1f\x8b\x08", lambda: zlib.decompressobj(16 + zlib.MAX_WBITS)),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMADecompressor),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _Zstandard),
}
_OTHER_FILES = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"PAR1\x15": "a Parquet file: export it as CSV or JSON Lines",
    rb"\x04\x22\x4d\x18": "compressed with LZ4: pipe `lz4 -dc FILE` to --trace -",
    rb"\x1f\x9d\x90": "compressed with compress(1): pipe `zcat FILE` to --trace -",
    rb"(?i)\s*<(!doctype|html|\?xml)": "an HTML or XML document, not a trace",
    rb"version https://git-lfs": "a Git LFS pointer, not the file that it stands for",
}
_MIXED = "plain and compressed files are joined in it; name each file, or join them with `zcat -f`"
_COMPRESSED_AFTER_LINE = re.compile(
    rb"\n(?:%b)" % b"|".join(magic for magic, _ in _COMPRESSIONS.values())
)
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[\t\r\n -~]{12}")


def require_uncompressed(text: bytes) -> None:
    """`cat access.log*` puts the rotated, compressed logs after the plain ones."""
    if not text.isascii() and _COMPRESSED_AFTER_LINE.search(text):
        raise InputError(_MIXED)


def read_file(path: Path) -> Generator[bytes, None, None]:
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped in")
    try:
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


class Source:
    """`chunks` can be read once, and starts with `head`."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.truncated = False
        """Set when compressed data ends in mid-stream."""
        self.compressed = False
        for _ in range(_MOST_LAYERS):
            self.head = _gather(chunks)
            self.chunks = chunks = itertools.chain([self.head], chunks)
            kinds = [k for k, (magic, _) in _COMPRESSIONS.items() if re.match(magic, self.head)]
            if not kinds:
                break
            self.compressed = True
            chunks = self._decompressed(chunks, kinds[0])
        for magic, what in _OTHER_FILES.items():
            if re.match(magic, self.head, re.DOTALL):
                raise InputError(f"it is {what}")

    def _decompressed(self, chunks: Iterator[bytes], kind: str) -> Iterator[bytes]:
        # The standard file wrappers drop whatever follows a bzip2 or xz stream without a word.
        stream = None
        for data in chunks:
            # Streams may follow each other, with zeros as padding between them.
            while stream or (data := data.lstrip(b"\0")):
                if not stream and _TEXT.match(data):
                    raise InputError(_MIXED)
                stream = stream or _COMPRESSIONS[kind][1]()
                try:
                    output = stream.decompress(data, CHUNK_BYTES)
                except (OSError, zlib.error, lzma.LZMAError) as error:
                    raise InputError(f"its {kind} data is damaged ({error})") from None
                yield output
                if stream.eof:
                    data, stream = stream.unused_data, None
                    continue
                data = getattr(stream, "unconsumed_tail", b"")
                if not data and not output:
                    break
        self.truncated |= stream is not None


def _gather(chunks: Iterator[bytes]) -> bytes:
    head = bytearray()
    while len(head) < CHUNK_BYTES and (chunk := next(chunks, None)) is not None:
        head += chunk
    return bytes(head)
