"""A seeded script of operations, and a process that runs it until it is killed."""

import itertools
import os
import random
import sys
from typing import NamedTuple

from flashemu.nand import NandDevice
from flashemu.settings import NandSettings

CRASH_SETTINGS = NandSettings(
    capacity_bytes=384 * 1024, page_bytes=512, pages_per_block=16, over_provisioning=0.1
)


class Operation(NamedTuple):
    kind: str
    key: int
    meta: bytes
    body: bytes


def operations(seed, keys, largest_bytes):
    draw = random.Random(seed)
    while True:
        kind = draw.choice(["put"] * 7 + ["amend", "amend", "trim"])
        body = draw.randbytes(draw.randrange(largest_bytes))
        yield Operation(kind, draw.randrange(keys), draw.randbytes(30), body)


def apply(operation, model, device=None):
    kind, key, meta, body = operation
    if kind == "put":
        if device:
            device.put(key, meta, body, 1e6, 0.0)
        model[key] = meta, body
    elif kind == "trim":
        if device:
            device.trim(key)
        model.pop(key, None)
    elif (device is None or device.amend(key, meta, 0.0)) and key in model:
        model[key] = meta, model[key][1]


if __name__ == "__main__":
    victim = NandDevice(CRASH_SETTINGS, sys.argv[1])
    # More than a pipe holds, so it cannot finish before it is killed.
    for each in itertools.islice(operations(int(sys.argv[2]), 100, 6000), 200_000):
        apply(each, {}, victim)
        os.write(sys.stdout.fileno(), b".")
