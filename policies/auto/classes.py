"""The two axes of everything learned: the class of a request, and the time since it.

A request is classed by how often its object was requested before, and by how many requests ago.
Neither depends on the clock, so a class means the same at any traffic rate.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

UNSEEN_COUNT = 0.4
"""Added to every count, so that an object never seen before still has a rate."""

_LEVELS = 16
CLASSES = _LEVELS * _LEVELS

# From 60 µs to 12 years. The 1% keeps whole-second gaps just inside a rung, not just outside.
AGES_S: Floats = 1.01 * 2.0 ** (np.arange(-28, 58) / 2)
"""Bin i holds the ages from AGES_S[i − 1], or zero, up to AGES_S[i]."""
WIDTHS_S: Floats = np.diff(AGES_S, prepend=0.0)
STARTS_S: Floats = AGES_S - WIDTHS_S
BINS = len(AGES_S)


def class_of(count: float, gap_level: int) -> int:
    """From log₂ of the count of earlier requests, and the last gap's number of digits in base 4."""
    often = int(count + 0.5).bit_length()
    return min(often, _LEVELS - 1) * _LEVELS + min(gap_level, _LEVELS - 1)


def classes_of(counts: Floats, gaps: NDArray[Any]) -> Ints:
    """`class_of`, for each count and gap."""
    often, lately = np.frexp(counts + 0.5)[1], (np.frexp(gaps)[1] + 1) // 2
    levels = np.minimum(often, _LEVELS - 1) * _LEVELS + np.minimum(lately, _LEVELS - 1)
    return np.asarray(levels, dtype=np.int64)


def bins_of(ages_s: Floats) -> Ints:
    """The last bin also takes whatever is older."""
    rungs = 2 * np.log2(np.maximum(ages_s, AGES_S[0] / 1.2) / AGES_S[0]) + 1
    return np.asarray(np.minimum(rungs, BINS - 1), dtype=np.int64)


def typical_counts(classes: Ints) -> Floats:
    return np.asarray(UNSEEN_COUNT + 0.75 * (2.0 ** (classes // _LEVELS) - 1))
