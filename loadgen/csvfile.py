"""Writes CSV files that are safe to open in a spreadsheet, and never half there."""

import bz2
import csv
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from flashemu.parsing.errors import InputError

# A sign before one plain word, as in -123 or @name, can call no function and start no program.
_FORMULA = re.compile(r"[=\t\r]|[-+@](?![\w.-]*\Z)")

RowWriter = Callable[[Iterable[Sequence[object]]], None]


def escape_formula(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _compressing(file: IO[bytes], suffix: str) -> IO[bytes]:
    match suffix:
        case ".gz":
            return cast("IO[bytes]", gzip.GzipFile("", "wb", 6, file, mtime=0))
        case ".bz2":
            return bz2.BZ2File(file, "wb")
        case ".xz":
            return lzma.LZMAFile(file, "wb", preset=1)
        case ".zst":
            import zstandard

            return zstandard.ZstdCompressor(write_checksum=True).stream_writer(file)
        case _:
            return file


@contextmanager
def csv_file(path: Path, headers: Sequence[str]) -> Iterator[RowWriter]:
    """Compressed as its suffix says. It takes the place of any old file only once it is whole."""
    # A pipe or a device is written where it is, and a link is followed.
    in_place = path.exists() and not path.is_file()
    target = path if in_place else path.resolve()
    draft = path if in_place else target.with_name(f".darecache-{os.getpid()}-{id(path)}.part")
    try:
        with ExitStack() as stack:
            file = _compressing(stack.enter_context(draft.open("wb")), path.suffix)
            text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
            writer = csv.writer(stack.enter_context(text), lineterminator="\n")
            writer.writerow(headers)
            yield writer.writerows
        if not in_place:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()
