"""The test origin's bodies: a function of target and size, so any client can check any byte."""

import functools
import hashlib

SIZE_HEADER = "Test-Body-Size"
"""On a request, the size wanted. On a response, the size sent: it marks a body as checkable."""

# A prime, so that a block which a cache moved by a power of two never lands on equal bytes.
_PERIOD = 1_048_573
_TAG_BYTES = 8


@functools.cache
def _noise() -> bytes:
    return hashlib.shake_128(b"darecache test origin").digest(_PERIOD) * 2


class Body:
    """A tag unique to the target, then fixed noise from an offset that the tag chooses."""

    def __init__(self, target: str) -> None:
        name = target.encode(errors="surrogateescape")
        self.tag = hashlib.blake2b(name, digest_size=_TAG_BYTES).digest()
        self._shift = int.from_bytes(self.tag, "little")

    def part(self, start: int, stop: int) -> bytes:
        pieces = [self.tag[start:stop]]
        for offset in range(max(start, _TAG_BYTES), stop, _PERIOD):
            first = (self._shift + offset) % _PERIOD
            pieces.append(_noise()[first : first + min(_PERIOD, stop - offset)])
        return b"".join(pieces)


def body_of(target: str, size_bytes: int) -> bytes:
    return Body(target).part(0, size_bytes)
