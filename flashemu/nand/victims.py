"""Chooses the block to clean: to gain room, to shed load, or to level wear."""

from enum import Enum, auto
from typing import NamedTuple, assert_never

import numpy as np
from numpy.typing import NDArray

from flashemu.nand.blocks import Blocks
from flashemu.records import BlockState
from flashemu.settings import Cleaning

# Past these, moving a block's contents gains so little that dropping them is the lesser harm.
_LEAST_GARBAGE_SHARE = 0.01
_MOST_SLOT_SHARE = 0.87

_TICK_S = 1e-6
"""Added to a block's age for each block sealed since, in case the clock stands still."""

# A block is worn when it leads the mean by both of these.
_WORN_LEAD_SHARE = 0.1
_WORN_LEAD_FILLS = 10


class CleaningReason(Enum):
    RECLAIM = auto()
    SHED = auto()
    LEVEL = auto()


class Victim(NamedTuple):
    block: int
    purpose: CleaningReason


def choose_victim(blocks: Blocks, now_s: float, stuck: bool) -> Victim | None:
    """None if no sealed block is free of readers, or if only readers keep the device full."""
    sealed = blocks.in_state(BlockState.SEALED)
    least_garbage = _LEAST_GARBAGE_SHARE * len(sealed)
    candidates = _unpinned(blocks, sealed)
    if not len(candidates):
        return None
    shares = blocks.live_shares(candidates)
    age = blocks.seals - np.asarray(blocks.sealed_at)[candidates]
    full = (1 - shares).sum() < least_garbage
    if full and (1 - blocks.live_shares(sealed)).sum() >= least_garbage + 1:
        return None
    if full or stuck or _is_crowded_by_metadata(blocks):
        return Victim(int(candidates[age.argmax()]), CleaningReason.SHED)
    # With no erased block in hand, the emptiest is the likeliest to fit in the open ones.
    cleaning = blocks.spec.cleaning if blocks.free else Cleaning.GREEDY
    if cleaning is Cleaning.GREEDY:
        best = shares.argmin()
    elif cleaning is Cleaning.FIFO:
        best = age.argmax()
    elif cleaning is Cleaning.COST_BENEFIT:
        # Room gained counts for as long as it is likely to stay gained: the block's age, but no
        # longer than until the block would have freed itself.
        age_s = np.maximum(now_s - np.asarray(blocks.sealed_s)[candidates], 0) + age * _TICK_S
        left_s = np.asarray(blocks.last_deadline_s)[candidates] - now_s
        best = ((1 - shares) / (shares + 1e-9) * np.minimum(age_s, left_s)).argmax()
    else:
        assert_never(cleaning)
    return Victim(int(candidates[best]), CleaningReason.RECLAIM)


def choose_levelling(blocks: Blocks, now_s: float) -> tuple[int, int] | None:
    """A little-worn block whose contents sit still, and a worn, erased one to rest under them."""
    damage = np.asarray(blocks.damage)
    erased = blocks.in_state(BlockState.ERASED)
    worn = int(erased[damage[erased].argmax()])
    mean = float(damage.mean())
    lead = max(_WORN_LEAD_SHARE * mean, _WORN_LEAD_FILLS * blocks.damage_per_fill())
    if damage[worn] <= mean + lead:
        return None
    sealed = _unpinned(blocks, blocks.in_state(BlockState.SEALED))
    still = sealed[blocks.seals - np.asarray(blocks.sealed_at)[sealed] > 2 * blocks.count]
    left_s = np.maximum(np.asarray(blocks.last_deadline_s)[still] - now_s, 0)
    cost = blocks.spec.curve.over(left_s) * np.asarray(blocks.live_bodies)[still]
    # Contents that expire before long will give their block back unaided.
    lasting = left_s > 4 * (now_s - np.asarray(blocks.sealed_s)[still])
    # The move itself wears the worn block, so it must be cheap beside the gap that it closes.
    cheap = 8 * cost < damage[worn] - damage[still]
    still = still[lasting & cheap & (damage[still] < mean)]
    return (int(still[damage[still].argmin()]), worn) if len(still) else None


def _unpinned(blocks: Blocks, among: NDArray[np.intp]) -> NDArray[np.intp]:
    if not blocks.pins:
        return among
    pinned = np.zeros(blocks.count, dtype=np.bool_)
    pinned[list(blocks.pins)] = True
    return among[~pinned[among]]


def _is_crowded_by_metadata(blocks: Blocks) -> bool:
    live_bytes = int(np.asarray(blocks.live_bytes).sum())
    slots_bytes = (blocks.good - blocks.spec.WORKING_BLOCKS) * blocks.slot_bytes
    most_share = max(_MOST_SLOT_SHARE, 1 / (1 + blocks.spec.over_provisioning))
    return live_bytes > most_share * slots_bytes
