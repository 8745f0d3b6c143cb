"""The image format, version 1, as docs/internals/formats.md describes it. No I/O here."""

import dataclasses
import json
import struct
from dataclasses import dataclass

import numpy as np
from xxhash import xxh3_64_intdigest

from flashemu.damage_spec import parse_curve
from flashemu.disk.ledger import DiskAccount
from flashemu.parsing.errors import InputError
from flashemu.records import BlockRecord, Extent, Stored, Totals
from flashemu.settings import Cleaning, NandSpec

MAGIC = b"DAREflsh"
VERSION = 1

HEADER_BYTES = 16_384
CHECKPOINT_BYTES = 4096
CHECKPOINTS_AT = 2 * HEADER_BYTES
BLOCK_RECORDS_AT = CHECKPOINTS_AT + 2 * CHECKPOINT_BYTES
BLOCK_RECORD_BYTES = 32
ENTRY_BYTES = 64
EMPTY_ENTRY = bytes(ENTRY_BYTES)
MOST_META_BYTES = 2**16 - 1

FIRST, LAST = 1, 2
"""An entry's flags: its extent holds the metadata; its extent ends the body."""

_SETTINGS = (
    "capacity_bytes",
    "curve",
    "page_bytes",
    "pages_per_block",
    "over_provisioning",
    "metadata_space",
    "cleaning",
    "retention_levels_s",
    "endurance_cycles",
    "latencies_s",
)
_CHECK = struct.Struct("<Q")
_HEADER = struct.Struct("<8sII")
_CHECKPOINT = struct.Struct("<3Q6d8Q")
_ACCOUNT = struct.Struct("<2Q2d2Q")
_ACCOUNT_VERSION = 1
_BLOCK_RECORD = struct.Struct("<dQII")
_ENTRY = struct.Struct("<QQdQQIIIHH")
ENTRY_DTYPE = np.dtype(
    [
        ("key", "<u8"),
        ("serial", "<u8"),
        ("deadline_s", "<f8"),
        ("offset", "<u8"),
        ("checksum", "<u8"),
        ("block", "<u4"),
        ("position", "<u4"),
        ("body_bytes", "<u4"),
        ("meta_bytes", "<u2"),
        ("flags", "<u2"),
        ("check", "<u8"),
    ]
)


@dataclass(frozen=True)
class Checkpoint:
    sequence: int
    closed: bool
    file_bytes: int
    totals: Totals


def slots_at(spec: NandSpec) -> int:
    return _aligned(BLOCK_RECORDS_AT + spec.blocks * BLOCK_RECORD_BYTES)


def table_at(spec: NandSpec) -> int:
    return _aligned(slots_at(spec) + spec.blocks * spec.slot_bytes)


def is_intact(record: bytes) -> bool:
    """Whether a record ends in the checksum of the rest of it."""
    return _checked(record[: -_CHECK.size]) == record


def encode_header(spec: NandSpec) -> bytes:
    fields = {name: getattr(spec, name) for name in _SETTINGS}
    text = json.dumps(fields | {"curve": spec.curve.spec}).encode()
    header = _checked(_HEADER.pack(MAGIC, VERSION, len(text)) + text)
    if len(header) > HEADER_BYTES:
        raise InputError("--damage: the curve has too many terms to store in an image")
    return header


def header_version(data: bytes) -> int | None:
    """None if `data` does not start as a header does."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        return None
    return int(_HEADER.unpack_from(data)[1])


def decode_header(data: bytes) -> NandSpec | None:
    if header_version(data) != VERSION:
        return None
    end = _HEADER.size + _HEADER.unpack_from(data)[2]
    if not is_intact(data[: end + _CHECK.size]):
        return None
    try:
        fields = json.loads(data[_HEADER.size : end])
        fields["curve"] = parse_curve(fields["curve"])
        fields["cleaning"] = Cleaning(fields["cleaning"])
        for name in ("retention_levels_s", "latencies_s"):
            fields[name] = tuple(fields[name])
        return NandSpec(**{name: fields[name] for name in _SETTINGS})
    except (ValueError, TypeError, KeyError):
        return None


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    *head, totals = dataclasses.astuple(checkpoint)
    return _checked(_CHECKPOINT.pack(*head, *totals))


def decode_checkpoint(data: bytes) -> Checkpoint | None:
    if not is_intact(data[: _CHECKPOINT.size + _CHECK.size]):
        return None
    sequence, closed, file_bytes, *totals = _CHECKPOINT.unpack_from(data)
    return Checkpoint(sequence, bool(closed), file_bytes, Totals(*totals))


def encode_account(sequence: int, account: DiskAccount) -> bytes:
    """It follows a checkpoint directly, where a reader that does not know of it never looks."""
    return _checked(_ACCOUNT.pack(_ACCOUNT_VERSION, sequence, *dataclasses.astuple(account)))


def decode_account(checkpoint: bytes) -> tuple[int, DiskAccount] | None:
    """With its sequence number."""
    data = checkpoint[_CHECKPOINT.size + _CHECK.size :][: _ACCOUNT.size + _CHECK.size]
    version, sequence, *fields = _ACCOUNT.unpack_from(data)
    is_sound = version == _ACCOUNT_VERSION and is_intact(data)
    return (sequence, DiskAccount(*fields)) if is_sound else None


def encode_block_record(record: BlockRecord) -> bytes:
    return _checked(_BLOCK_RECORD.pack(*record))


def decode_block_record(data: bytes) -> BlockRecord | None:
    """Zeros are a block that was never used."""
    if is_intact(data) or not any(data):
        return BlockRecord(*_BLOCK_RECORD.unpack_from(data))
    return None


def encode_entry(key: int, stored: Stored, extent: Extent, offset: int, first: bool) -> bytes:
    deadline_s, size_bytes, serial, _, _, _ = stored
    block, position, meta_bytes, body_bytes, checksum, _ = extent
    flags = FIRST * first | LAST * (offset + body_bytes == size_bytes)
    return _checked(
        _ENTRY.pack(
            key,
            serial,
            deadline_s,
            offset,
            checksum,
            block,
            position,
            body_bytes,
            meta_bytes,
            flags,
        )
    )


def _checked(data: bytes) -> bytes:
    return data + _CHECK.pack(xxh3_64_intdigest(data))


def _aligned(offset: int) -> int:
    return -(-offset // 4096) * 4096
