"""Shell-style patterns as regular expressions that can be joined into larger ones."""

import re
from collections.abc import Iterable

_PIECE = re.compile(rb"\[!?[^\]]+\]|.", re.DOTALL)
_RANGE_OR_BYTE = re.compile(rb"(.)-(.)|.", re.DOTALL)


def expression(globs: Iterable[str], any_byte: bytes = rb"[\s\S]") -> bytes:
    """Matches what any of `globs` does, and captures nothing. Wildcards match only `any_byte`."""
    return b"(?:%b)" % (b"|".join(_translate(glob.encode(), any_byte) for glob in globs) or b"(?!)")


def _translate(glob: bytes, any_byte: bytes) -> bytes:
    between_stars = [b""]
    for piece in _PIECE.findall(glob):
        if piece == b"*":
            between_stars.append(b"")
        elif piece == b"?":
            between_stars[-1] += any_byte
        elif len(piece) > 1:
            between_stars[-1] += _lookahead_for_set(piece[1:-1]) + any_byte
        else:
            between_stars[-1] += re.escape(piece)
    first, *rest = between_stars
    if not rest:
        return first
    # The earliest place for each inner part is as good as any, so a client's text is never
    # searched twice for it.
    inner = b"".join(b"(?>%b*?%b)" % (any_byte, part) for part in rest[:-1])
    return b"%b%b%b*%b" % (first, inner, any_byte, rest[-1])


def _lookahead_for_set(members: bytes) -> bytes:
    negated = members.startswith(b"!") and len(members) > 1
    listed: list[int] = []
    for member in _RANGE_OR_BYTE.finditer(members[negated:]):
        listed += range(member[1][0], member[2][0] + 1) if member[1] else member[0]
    one_of = b"[%b]" % b"".join(rb"\x%02x" % byte for byte in listed) if listed else b"(?!)"
    return (b"(?!%b)" if negated else b"(?=%b)") % one_of
