"""Opening, creating and locking an image, and reading its fixed parts."""

import errno
import fcntl
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from flashemu.disk.ledger import DiskAccount
from flashemu.image import layout
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_size
from flashemu.records import BlockRecord, Totals
from flashemu.settings import NandSettings, NandSpec

# `is_in_use` holds the lock for an instant, which must not turn a starting proxy away.
_LOCK_TRIES = 5
_LOCK_PAUSE_S = 0.02


@dataclass(frozen=True)
class SavedState:
    checkpoint: layout.Checkpoint
    blocks: list[BlockRecord | None]
    """None where a record is damaged."""
    damaged_checkpoints: int
    account: DiskAccount


def stored_settings(path: Path | str) -> NandSpec | None:
    """An image's settings, even while it is in use. None if there is no file, or an empty one."""
    if not os.path.exists(path):
        return None
    with reading(Path(path)) as descriptor:
        return read_spec(descriptor, Path(path)) if os.fstat(descriptor).st_size else None


@contextmanager
def reading(path: Path) -> Iterator[int]:
    descriptor = _open(path, os.O_RDONLY)
    try:
        yield descriptor
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    finally:
        os.close(descriptor)


def claim(path: Path, settings: NandSettings) -> tuple[int, NandSpec, bool]:
    """An image's locked descriptor, and whether it had to be made. A refusal changes nothing."""
    existed = os.path.exists(path)
    if not existed:
        layout.encode_header(settings.resolved())
    descriptor = _open(path, os.O_RDWR | os.O_CREAT)
    try:
        _lock(descriptor, path)
        # Reading ahead makes pages of up to 2 MiB, which a small write would then dirty whole.
        advise(descriptor, "RANDOM")
        is_new = not os.fstat(descriptor).st_size
        if not is_new:
            spec = settings.laid_over(read_spec(descriptor, path), str(path))
            _require_whole(descriptor, path, spec)
            _reserve(descriptor, path, spec)
            _repair_header(descriptor)
        else:
            spec = settings.resolved()
            _format(descriptor, path, spec, existed)
    except BaseException as error:
        os.close(descriptor)
        if isinstance(error, OSError):
            raise InputError(f"cannot use {path}: {error.strerror}") from error
        raise
    return descriptor, spec, is_new


def advise(descriptor: int, advice: str, at: int = 0, size_bytes: int = 0) -> None:
    """`posix_fadvise`, where there is one. A size of 0 means the rest of the file."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, at, size_bytes, getattr(os, f"POSIX_FADV_{advice}"))


def is_in_use(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(descriptor, fcntl.LOCK_UN)
    return False


def read_headers(descriptor: int) -> list[bytes]:
    size = layout.HEADER_BYTES
    return [os.pread(descriptor, size, copy * size) for copy in range(2)]


def read_spec(descriptor: int, path: Path) -> NandSpec:
    headers = read_headers(descriptor)
    for header in headers:
        if (version := layout.header_version(header) or 0) > layout.VERSION:
            raise InputError(
                f"{path} is a version {version} image, newer than the version {layout.VERSION} "
                "that this darecache reads: upgrade darecache, or use a new file"
            )
        if spec := layout.decode_header(header):
            return spec
    if not any(header.startswith(layout.MAGIC) for header in headers):
        raise InputError(f"{path} is not a flash image")
    raise InputError(f"{path} is damaged: neither copy of its header passes its checksum")


def read_state(descriptor: int, path: Path, spec: NandSpec) -> SavedState:
    _require_whole(descriptor, path, spec)
    checkpoint, damaged_checkpoints = _read_checkpoint(descriptor)
    records = _read_records(
        descriptor, layout.BLOCK_RECORDS_AT, layout.BLOCK_RECORD_BYTES, spec.blocks
    )
    blocks = [layout.decode_block_record(data) for data in records]
    return SavedState(checkpoint, blocks, damaged_checkpoints, _read_account(descriptor))


def write_all(descriptor: int, data: bytes | memoryview, at: int) -> None:
    written = os.pwrite(descriptor, data, at)
    while written < len(data):
        written += os.pwrite(descriptor, data[written:], at + written)


def _read_checkpoint(descriptor: int) -> tuple[layout.Checkpoint, int]:
    """The one that counts, and how many are damaged."""
    raw = _read_records(descriptor, layout.CHECKPOINTS_AT, layout.CHECKPOINT_BYTES, 2)
    intact = [found for data in raw if (found := layout.decode_checkpoint(data))]
    blank = layout.Checkpoint(0, False, 0, Totals())
    latest = max(intact, key=lambda found: found.sequence, default=blank)
    return latest, sum(map(any, raw)) - len(intact)


def _read_account(descriptor: int) -> DiskAccount:
    """The later copy, or a new account for an image that has none."""
    raw = _read_records(descriptor, layout.CHECKPOINTS_AT, layout.CHECKPOINT_BYTES, 2)
    intact = [found for data in raw if (found := layout.decode_account(data))]
    return max(intact, key=lambda found: found[0], default=(0, DiskAccount()))[1]


def _read_records(descriptor: int, at: int, size: int, count: int) -> list[bytes]:
    data = os.pread(descriptor, size * count, at).ljust(size * count, b"\0")
    return [data[start : start + size] for start in range(0, len(data), size)]


def _open(path: Path, flags: int) -> int:
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        descriptor = os.open(path, flags | os.O_NONBLOCK, 0o600)
    except OSError as error:
        verb = "read" if flags == os.O_RDONLY else "write"
        raise InputError(f"cannot {verb} {path}: {error.strerror}") from error
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise InputError(f"{path} is not a flash image: it is not a regular file")
    return descriptor


def _lock(descriptor: int, path: Path) -> None:
    for _ in range(_LOCK_TRIES):
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(_LOCK_PAUSE_S)
    raise InputError(f"{path} is in use by another process; give each its own file")


def _require_whole(descriptor: int, path: Path, spec: NandSpec) -> None:
    checkpoint, _ = _read_checkpoint(descriptor)
    # After a power loss the table may be shorter than the last checkpoint says.
    needed = max(layout.table_at(spec), checkpoint.file_bytes if checkpoint.closed else 0)
    size = os.fstat(descriptor).st_size
    barely_begun = size == len(layout.encode_header(spec))
    if size < needed and not barely_begun:
        raise InputError(f"{path} is cut short: it has {size:,} bytes of at least {needed:,}")


def _format(descriptor: int, path: Path, spec: NandSpec, existed: bool) -> None:
    try:
        write_all(descriptor, layout.encode_header(spec), 0)
        _reserve(descriptor, path, spec)
        _repair_header(descriptor)
        os.fsync(descriptor)
    except BaseException:
        os.ftruncate(descriptor, 0)
        if not existed:
            path.resolve().unlink()
        raise


def _repair_header(descriptor: int) -> None:
    """Write the intact copy over one that is damaged or missing."""
    headers = read_headers(descriptor)
    for copy, header in enumerate(headers):
        if layout.decode_header(header) is None:
            write_all(descriptor, headers[1 - copy], copy * layout.HEADER_BYTES)


def _reserve(descriptor: int, path: Path, spec: NandSpec) -> None:
    """Take the disk space now, so that a full disk is an error at start-up and not later."""
    size, status = layout.table_at(spec), os.fstat(descriptor)
    missing = size - status.st_blocks * 512
    if missing <= 0 and status.st_size >= size:
        return
    disk = os.fstatvfs(descriptor)
    free = disk.f_bavail * disk.f_frsize
    if missing > free:
        raise InputError(
            f"no space for {path}: an image of capacity {format_size(spec.capacity_bytes)} "
            f"takes {format_size(size)}, and the disk has {format_size(free)} free"
        )
    # The length first and in one step, so that a kill cannot leave a file that looks cut short.
    if status.st_size < size:
        os.ftruncate(descriptor, size)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
