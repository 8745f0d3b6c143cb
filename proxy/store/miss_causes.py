"""Why objects left the store, remembered in a fixed 4 MiB so that misses can be explained."""

from array import array

from proxy.outcomes import MissCause

_SLOTS = 2**19
_CAUSES = tuple(MissCause)
_CAUSE_BITS = 0b111


class MissCauseTable:
    """Each key has one slot, which it shares with others: the latest to leave is the one kept."""

    def __init__(self) -> None:
        self._slots = array("Q", bytes(8 * _SLOTS))

    def note(self, key: int, cause: MissCause) -> None:
        self._slots[key % _SLOTS] = key & ~_CAUSE_BITS | _CAUSES.index(cause)

    def cause(self, key: int) -> MissCause:
        slot = self._slots[key % _SLOTS]
        return _CAUSES[slot & _CAUSE_BITS] if slot ^ key <= _CAUSE_BITS else MissCause.NEVER_SEEN
