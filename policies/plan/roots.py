"""Finds the price at which a monotone total, smooth or stepped, crosses a limit.

This is not scipy's root finder because a step needs the solutions on both of its sides, and
because a running cache should not pay for that import.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_LARGEST_PRICE = 1e200
_LOG_RANGE = math.log(_LARGEST_PRICE)
_PRICE_TOLERANCE = 1e-10
_TOTAL_TOLERANCE = 1e-11


class _Trial(NamedTuple, Generic[T]):
    log_price: float
    excess: float
    """In (−1, 1], and above 0 when the total is over the limit."""
    outcome: T


def bracket_root(
    attempt: Callable[[float], tuple[float, T]],
    limit: float,
    start: float,
    stride: float,
    *,
    falling: bool,
) -> tuple[T, T]:
    """Outcomes over and within the limit, at prices or totals too close to tell apart.

    `attempt` gives a price's total and outcome. The search leaves `start` by a factor of
    exp(`stride`) at first. If no price crosses the limit, the last outcome stands for both.
    """

    def trial(log_price: float) -> _Trial[T]:
        total, outcome = attempt(math.exp(log_price))
        return _Trial(log_price, (total - limit) / (total + limit), outcome)

    old = new = trial(math.log(min(max(start, 1 / _LARGEST_PRICE), _LARGEST_PRICE)))
    direction = 1 if (new.excess > 0) == falling else -1
    while (old.excess > 0) == (new.excess > 0):
        if direction * new.log_price >= _LOG_RANGE:
            return new.outcome, new.outcome
        log_price = direction * min(direction * new.log_price + stride, _LOG_RANGE)
        old, new = new, trial(log_price)
        stride *= 3

    # The Anderson–Björck method, with a halving whenever three steps fail to halve the bracket.
    old_excess = old.excess
    widths = [math.inf] * 3
    while abs(new.excess) > _TOTAL_TOLERANCE:
        width = old.log_price - new.log_price
        if abs(width) < _PRICE_TOLERANCE:
            break
        share = new.excess / (new.excess - old_excess)
        if abs(width) > widths[-3] / 2 or not 0 < share < 1:
            share = 0.5
        widths.append(abs(width))
        newest = trial(new.log_price + share * width)
        if (newest.excess > 0) != (new.excess > 0):
            old, old_excess = new, new.excess
        else:
            progress = 1 - newest.excess / new.excess
            old_excess *= progress if progress > 0 else 0.5
        new = newest
    return (new.outcome, old.outcome) if new.excess > 0 else (old.outcome, new.outcome)
