"""Finds the files that a user's paths stand for: globs, folders, and the members of archives."""

import glob
import io
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

from flashemu.parsing.errors import InputError
from loadgen.traces.text.source import CHUNK_BYTES, STANDARD_INPUT, Source

_COMPRESSED = re.compile(r"\.(?:gz|bz2|xz|zst)$")
_ROTATED = re.compile(r"(.*?)(?:\.(\d{1,4})|[-._](\d{4}-?\d\d-?\d\d[\d._T-]*))?", re.DOTALL)
_ZIP = re.compile(rb"PK(?:\x03\x04|\x05\x06)")
_TAR = re.compile(rb".{257}ustar[\0 ]", re.DOTALL)
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}

Member = tuple[str, Iterator[bytes]]
"""A name within an archive, and the bytes, which must be read before the next member's."""


class TracePath(NamedTuple):
    path: Path
    named: bool
    """The user named this very file. Any other was found, and may turn out to be no log."""


def find_files(paths: Iterable[Path]) -> list[TracePath]:
    """Each file once, in an order that does not depend on the order given."""
    files: dict[object, TracePath] = {}
    for path in paths:
        for each in _expanded(path):
            identity = _identity(each.path)
            if each.named or identity not in files:
                files[identity] = each
    return sorted(files.values(), key=lambda each: _oldest_first(str(each.path)))


def log_name(name: str) -> str:
    """A file's name without its folder and without what rotation adds to it."""
    return re.sub(r"[\d._-]+", ".", _COMPRESSED.sub("", os.path.basename(name))).strip(".")


def _expanded(path: Path) -> list[TracePath]:
    is_glob = not os.path.lexists(path) and re.search(r"[*?[]", str(path))
    if path == STANDARD_INPUT or not (is_glob or os.path.isdir(path)):
        return [TracePath(path, named=True)]
    tops = glob.glob(os.path.expanduser(path), recursive=True) if is_glob else [str(path)]
    found = [file for top in tops for file in _files_under(top)]
    if not found:
        raise InputError(f"{path}: " + ("no file matches it" if is_glob else "it holds no file"))
    return [TracePath(Path(file), named=False) for file in sorted(found)]


def _files_under(top: str) -> Iterator[str]:
    """Regular files only, since reading a pipe or a device might never end."""
    if os.path.isfile(top):
        yield top
    for folder, folders, names in os.walk(top):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        paths = (os.path.join(folder, name) for name in names if not _is_hidden(name))
        yield from filter(os.path.isfile, paths)


def _is_hidden(name: str) -> bool:
    parts = [part for part in name.split("/") if part not in (".", "..")]
    return any(part.startswith(".") or part == "__MACOSX" for part in parts)


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return path
    return status.st_dev, status.st_ino


def _oldest_first(name: str) -> tuple[object, ...]:
    """`a.log.2.gz`, `a.log.1`, `a.log`; and `part-9` before `part-10`."""
    match = _ROTATED.fullmatch(_COMPRESSED.sub("", name))
    assert match
    stem, generation, date = match.groups()
    padded = re.sub(r"\d+", lambda digits: digits[0].zfill(20), stem)
    return padded, -int(generation or -1), date is None, date, name


def archive_members(source: Source, path: Path | None) -> Iterator[Member] | None:
    """None if it is no archive. `path` is the file that the source came from, if there is one."""
    if _ZIP.match(source.head):
        seekable = path and path != STANDARD_INPUT and path.is_file() and not source.compressed
        return _zip_members(source, path if seekable else None)
    return _tar_members(source) if _TAR.match(source.head) else None


def _zip_members(source: Source, path: Path | None) -> Iterator[Member]:
    with ExitStack() as stack:
        try:
            file: Path | IO[bytes]
            if path:
                file = path
            else:
                # Its table of contents is at the end.
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(source.chunks)
            archive = stack.enter_context(zipfile.ZipFile(file))
        except (zipfile.BadZipFile, OSError, NotImplementedError, UnicodeError) as error:
            raise InputError(f"it is a zip archive that cannot be opened ({error})") from None
        if _OFFICE_MEMBERS & set(archive.namelist()):
            raise InputError("it is a spreadsheet or a document: save the sheet as CSV")
        for member in sorted(archive.infolist(), key=lambda each: _oldest_first(each.filename)):
            if not member.filename.endswith("/") and not _is_hidden(member.filename):
                yield member.filename, _unzipped(archive, member)


def _unzipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    try:
        with archive.open(member) as file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk
    except NotImplementedError as error:
        raise InputError(f"cannot unpack it ({error}); unzip it first") from None
    except RuntimeError:
        raise InputError("it is encrypted; unzip it first") from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, ValueError) as error:
        raise InputError(f"its zip data is damaged ({error})") from None


def _tar_members(source: Source) -> Iterator[Member]:
    stream = io.BufferedReader(_Stream(source.chunks))
    try:
        with tarfile.open(fileobj=stream, mode="r|", bufsize=CHUNK_BYTES) as archive:
            for member in archive:
                file = archive.extractfile(member) if member.isfile() else None
                if file and not _is_hidden(member.name):
                    yield member.name.removeprefix("./"), _untarred(file)
    except tarfile.TarError as error:
        raise InputError(f"its tar data is damaged ({error})") from None
    # A checksum of the compressed data comes after the archive's last member.
    while stream.read(CHUNK_BYTES):
        pass
    if source.truncated:
        raise InputError("its compressed data is cut short")


def _untarred(file: IO[bytes]) -> Iterator[bytes]:
    try:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
    except tarfile.TarError as error:
        raise InputError(f"its tar data is damaged ({error})") from None


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
