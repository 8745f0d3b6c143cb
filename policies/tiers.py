"""A memory tier in front of any flash policy, for the simulator and the proxy alike.

Memory costs no wear, so a missed object waits there, in LRU order, until it shows what it is worth.
The flash policy hears of every request and still makes every decision about flash. This layer only
chooses when to ask it:

    the object                                  is put to the flash policy
    is too large for memory, whole or in slices at its miss
    keeps being hit in memory                   at its 4th request, and again at the 8th, 16th…
    must leave memory, and was requested again  as it leaves
    must leave memory, and was requested once   as it leaves, if such objects tend to come back
    is fresh for less than a minute             never

An object is in one tier at a time. Like a policy, the layer touches no storage: it returns changes,
and the driver carries them out in order.
"""

import math
from array import array
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from policies.base import Bypass, Decision, Policy, PolicyStatus
from policies.names import SliceName

SHORT_LIVED_S = 60.0
"""What is fresh or retained for less would be written over a thousand times a day."""
USUAL_OVERHEAD_BYTES = 3072
"""What the proxy charges for an object with ordinary header fields, besides its body."""

_COPY_SHARE = 1 / 8
"""Left to the driver, for copies of the busiest objects on flash."""
_LARGEST_SHARE = 1 / 4
"""A larger object would push out too many others, so it is kept only in room that is free."""
_USES_TO_PROVE = 4
_OFFERS_PER_RETURN = 32
"""So holding back untried objects costs about one miss for every 32 of them, at worst."""
_GHOST_SLOTS = 2**18 - 5
"""A prime, since keys need not be well mixed."""


class Tier(StrEnum):
    MEMORY = "memory"
    FLASH = "flash"


class Evict(NamedTuple):
    key: int


class Promote(NamedTuple):
    """Write an object from memory to flash, and report the outcome to `on_promoted`."""

    key: int
    retention_s: float


Changes = Sequence[Evict | Promote]


class Placement(NamedTuple):
    tier: Tier
    retention_s: float = math.inf
    changes: Changes = ()


_IN_MEMORY = Placement(Tier.MEMORY)


@dataclass(slots=True)
class Resident:
    """An object in memory, with what the flash policy will need to know of it."""

    size_bytes: int
    name: str
    delay_s: float
    useful_until_s: float
    short_lived: bool
    came_back: bool
    charged_bytes: int = 0
    uses: int = 1
    next_offer_at: int = _USES_TO_PROVE
    promoting: bool = False


class TieredPolicy:
    """With no memory, it passes everything on to the flash policy."""

    def __init__(
        self,
        flash: Policy,
        memory_bytes: int = 0,
        max_object_bytes: float = math.inf,
        usual_overhead_bytes: int = USUAL_OVERHEAD_BYTES,
    ) -> None:
        self.flash = flash
        self.memory_bytes = memory_bytes
        self.usual_overhead_bytes = usual_overhead_bytes
        self.largest_bytes = min(max_object_bytes, max(_LARGEST_SHARE * memory_bytes, 1))
        self.write_allowance: Callable[[float], float] | None = None
        """Set by a driver with a write budget: the bytes that are unspent at a given time."""
        self.used_bytes = 0
        self._max_object_bytes = max_object_bytes
        self._room_bytes = math.ceil((1 - _COPY_SHARE) * memory_bytes)
        self._residents: OrderedDict[int, Resident] = OrderedDict()
        self._arriving: dict[int, Resident] = {}
        self._ghosts = array("Q", bytes(8 * _GHOST_SLOTS if memory_bytes else 0))
        """Objects that memory dropped without offering them. Each slot keeps its latest."""
        self._offers_earned = 0

    def __contains__(self, key: int) -> bool:
        """Whether a request for the object is a hit in memory."""
        return key in self._residents or key in self._arriving

    def status(self) -> PolicyStatus:
        return self.flash.status()

    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
        renewal_s: float = math.inf,
        may_use_memory: bool = True,
    ) -> Placement | Bypass:
        """As `Policy.on_miss`. An object placed in memory takes no room until `on_arrived`.

        `renewal_s` is how soon its body or its header may have to be written again.
        """
        if self.memory_bytes:
            short_lived = _is_short_lived(useful_s, renewal_s)
            # One pass over a large file would empty memory, and have left it before the next.
            is_scan = type(name) is SliceName and name.whole_bytes > self.largest_bytes
            if may_use_memory and self._fits(size_bytes) and (short_lived or not is_scan):
                self.flash.on_memory_request(key, size_bytes, now_s, delay_s, False)
                self._arriving[key] = Resident(
                    size_bytes, name, delay_s, now_s + useful_s, short_lived, self._came_back(key)
                )
                return _IN_MEMORY
            if short_lived:
                self.flash.on_memory_request(key, size_bytes, now_s, delay_s, False)
                return Bypass.TOO_LARGE
        self._report_allowance(now_s)
        decision = self.flash.on_miss(key, size_bytes, now_s, name, delay_s, useful_s)
        if isinstance(decision, Bypass):
            return decision
        return Placement(Tier.FLASH, decision[0], self._evicted(decision[1]))

    def on_arrived(self, key: int, overhead_bytes: int, now_s: float) -> Changes:
        """The body of an object that was placed in memory is complete."""
        resident = self._arriving.pop(key)
        resident.charged_bytes = resident.size_bytes + overhead_bytes
        return self.put_back(key, resident, now_s)

    def on_hit(self, key: int, now_s: float) -> Changes:
        resident = self._residents.get(key)
        if resident is None:
            if arriving := self._arriving.get(key):
                arriving.uses += 1
                self.flash.on_memory_request(
                    key, arriving.size_bytes, now_s, arriving.delay_s, True
                )
            else:
                self.flash.on_hit(key, now_s)
            return ()
        if resident.promoting:
            self.flash.on_hit(key, now_s)
            return ()
        self._residents.move_to_end(key)
        self.flash.on_memory_request(key, resident.size_bytes, now_s, resident.delay_s, True)
        resident.uses += 1
        if resident.uses < resident.next_offer_at:
            return ()
        resident.next_offer_at = 2 * resident.uses
        decision = self._offer(key, resident, now_s)
        if isinstance(decision, Bypass):
            return ()
        retention_s, victims = decision
        if retention_s < SHORT_LIVED_S:
            # Memory holds it for that long at no cost.
            self.flash.on_removed(key, now_s)
            return self._evicted(victims)
        resident.promoting = True
        return [*self._evicted(victims), Promote(key, retention_s)]

    def on_promoted(self, key: int, written: bool, now_s: float) -> bool:
        """Returns whether the object is still stored, in either tier."""
        if written:
            self._release(key)
            return True
        self.flash.on_removed(key, now_s)
        if resident := self._residents.get(key):
            resident.promoting = False
        return resident is not None

    def on_renewed(
        self, key: int, overhead_bytes: int, now_s: float, useful_s: float, renewal_s: float
    ) -> Changes:
        """An object has a new header, and the same body."""
        resident = self._residents.get(key)
        if resident is None:
            return ()
        resident.useful_until_s = now_s + useful_s
        resident.short_lived = _is_short_lived(useful_s, renewal_s)
        growth_bytes = resident.size_bytes + overhead_bytes - resident.charged_bytes
        resident.charged_bytes += growth_bytes
        self.used_bytes += growth_bytes
        return self._make_room(now_s)

    def on_removed(self, key: int, now_s: float) -> Resident | None:
        """As `Policy.on_removed`. Returns what `put_back` needs, if the object was in memory."""
        self.flash.on_removed(key, now_s)
        self._arriving.pop(key, None)
        return self._release(key)

    def put_back(self, key: int, resident: Resident, now_s: float) -> Changes:
        resident.promoting = False
        self._residents[key] = resident
        self.used_bytes += resident.charged_bytes
        if resident.charged_bytes > self._room_bytes:
            self._residents.move_to_end(key, last=False)
        return self._make_room(now_s)

    def resize(self, capacity_bytes: float, now_s: float) -> Changes:
        """The capacity is that of flash."""
        return self._evicted(self.flash.resize(capacity_bytes, now_s))

    def _fits(self, size_bytes: int) -> bool:
        free_bytes = self._room_bytes - self.used_bytes - self.usual_overhead_bytes
        return size_bytes <= max(self.largest_bytes, min(free_bytes, self._max_object_bytes))

    def _make_room(self, now_s: float) -> Changes:
        changes: list[Evict | Promote] = []
        while self.used_bytes > self._room_bytes:
            key, resident = self._residents.popitem(last=False)
            self.used_bytes -= resident.charged_bytes
            if resident.promoting:
                continue
            decision: Decision = Bypass.TOO_FEW_USES
            if self._deserves_offer(key, resident):
                decision = self._offer(key, resident, now_s)
            if isinstance(decision, Bypass):
                changes.append(Evict(key))
            else:
                changes += [*self._evicted(decision[1]), Promote(key, decision[0])]
        return changes

    def _deserves_offer(self, key: int, resident: Resident) -> bool:
        if resident.short_lived:
            return False
        if resident.uses > 1 or resident.came_back:
            return True
        if self._offers_earned:
            self._offers_earned -= 1
            return True
        self._ghosts[key % _GHOST_SLOTS] = key or 1
        return False

    def _came_back(self, key: int) -> bool:
        if self._ghosts[key % _GHOST_SLOTS] != (key or 1):
            return False
        self._ghosts[key % _GHOST_SLOTS] = 0
        self._offers_earned += _OFFERS_PER_RETURN
        return True

    def _offer(self, key: int, resident: Resident, now_s: float) -> Decision:
        useful_s = resident.useful_until_s - now_s
        if resident.short_lived or useful_s < SHORT_LIVED_S:
            return Bypass.NOT_WORTH_WEAR
        self._report_allowance(now_s)
        return self.flash.on_offer(
            key, resident.size_bytes, now_s, resident.name, resident.delay_s, useful_s
        )

    def _report_allowance(self, now_s: float) -> None:
        if self.write_allowance is not None:
            self.flash.set_write_allowance(self.write_allowance(now_s), now_s)

    def _evicted(self, victims: Sequence[int]) -> list[Evict | Promote]:
        for victim in victims:
            # It may have been on its way from memory.
            self._release(victim)
        return [Evict(victim) for victim in victims]

    def _release(self, key: int) -> Resident | None:
        if resident := self._residents.pop(key, None):
            self.used_bytes -= resident.charged_bytes
        return resident


def _is_short_lived(useful_s: float, renewal_s: float) -> bool:
    return min(useful_s, renewal_s) < SHORT_LIVED_S
