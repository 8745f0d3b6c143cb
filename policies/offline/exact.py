"""The least damage among the schedules with the fewest misses, by integer programming.

One binary a request says whether it hits, and the capacity limits those. A stay is a run of one
object's requests served by one write; the hits determine the stays, and the stays the damage. One
solve finds the most hits, and another the least damage with that many.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from flashemu.damage import DamageCurve
from policies.base import PolicyError
from policies.offline.requests import Flags, Floats, Requests
from policies.offline.schedule import Outcomes

MOST_REQUESTS = 500
MOST_REQUESTS_OF_MIXED_SIZES = 150
_TIME_LIMIT_S = 120
_LARGEST_COEFFICIENT = 1e7
_USE_THE_BOUND = (
    "Use --policy dare, or the offline lower bound on damage that `darecache compare` draws"
)


class _Stay(NamedTuple):
    first: int
    last: int
    damage: float
    needs_misses: tuple[int, ...] = ()
    """Requests that must be misses for the stay to cost this little."""


def least_damage(
    requests: Requests,
    curve: DamageCurve,
    capacity_bytes: float,
    largest_bytes: float,
    bypass: bool,
) -> Outcomes:
    count = len(requests)
    most = MOST_REQUESTS_OF_MIXED_SIZES if np.ptp(requests.sizes_bytes) else MOST_REQUESTS
    if count > most:
        raise PolicyError(
            f"dare-exact takes at most {MOST_REQUESTS} requests, or {MOST_REQUESTS_OF_MIXED_SIZES} "
            f"when sizes differ, and this trace has {count:,}. {_USE_THE_BOUND}"
        )
    storable = requests.sizes_bytes <= largest_bytes
    stays: list[_Stay] = []
    for first in range(count):
        skipped = [_Stay(first, first, 0.0)]
        stays += _stays_from(first, requests, curve, bypass) if storable[first] else skipped

    # The columns are the requests, then the stays.
    is_request = np.arange(count + len(stays)) < count
    limits = _consistency(requests, stays)
    if math.isfinite(capacity_bytes):
        limits.append(_room(requests, storable, capacity_bytes, bypass, len(is_request)))
    chosen = _choose(-is_request.astype(float), limits, is_request, np.ones_like(is_request))
    limits.append(LinearConstraint(1.0 * is_request, lb=chosen[:count].sum()))

    # Damages span many decades and the solver's tolerances are absolute, so they are scaled by the
    # best schedule so far, and again if that turns out to have been far from the least.
    damages = np.append(np.zeros(count), [stay.damage for stay in stays])
    previous = math.inf
    while 0 < (total := damages[chosen].sum()) < previous / 1000:
        allowed = damages <= total
        scaled = allowed * damages * (_LARGEST_COEFFICIENT / total)
        chosen, previous = _choose(scaled, limits, is_request, allowed), total
    missed = ~chosen[:count]
    return Outcomes(missed, missed & storable, np.full(count, count))


def _stays_from(
    first: int, requests: Requests, curve: DamageCurve, bypass: bool
) -> Iterator[_Stay]:
    """Every stay that can start here, at the damage that `assign_retentions` will give it."""
    same = np.flatnonzero(requests.keys == requests.keys[first]).tolist()
    times_s = [*requests.times_s[same].tolist(), math.inf]
    start, longest_s = same.index(first), curve.longest_retention_s
    tied_before = tuple(same[place] for place in range(start) if times_s[place] == times_s[start])
    # Hits that share a timestamp with the next miss fall to that miss's write.
    covered, retention_s = None, 0.0
    for end in range(start, len(same)):
        if times_s[end] >= times_s[start] + longest_s:
            return
        if times_s[end + 1] > times_s[end]:
            covered = end
            retention_s = min(times_s[end] + requests.slot_s - times_s[start], longest_s)
        unwritten = bypass and covered in (None, start)
        needs_misses = tied_before if covered == start else ()
        if unwritten:
            yield _Stay(first, same[end], 0.0, needs_misses)
        if needs_misses or not unwritten:
            yield _Stay(first, same[end], int(requests.sizes_bytes[first]) * curve.at(retention_s))


def _consistency(requests: Requests, stays: list[_Stay]) -> list[Any]:
    """A request hits or starts a stay; and it ends a stay or the next for its object hits."""
    count = len(requests)
    cells = [(index, index) for index in range(count)]
    cells += [(count + i, hit) for i, hit in enumerate(requests.following.tolist()) if hit < count]
    rows = 2 * count
    for column, stay in enumerate(stays, start=count):
        cells += [(stay.first, column), (count + stay.last, column)]
        for request in stay.needs_misses:
            cells += [(rows, column), (rows, request)]
            rows += 1
    matrix = sparse.csr_array((np.ones(len(cells)), tuple(np.array(cells).T)))
    return [LinearConstraint(matrix, 1.0 * (np.arange(rows) < 2 * count), 1)]


def _room(
    requests: Requests, storable: Flags, capacity_bytes: float, bypass: bool, columns: int
) -> Any:
    """After each request, the objects kept for later hits fit, beside any that it must write."""
    count = len(requests)
    unit = int(np.gcd.reduce(requests.sizes_bytes)) or 1
    sizes = storable * requests.sizes_bytes // unit
    held = np.zeros((count, count))
    for index, hit in enumerate(requests.following.tolist()):
        if hit < count:
            held[index + (not bypass) : hit, hit] = sizes[index]
    matrix = sparse.csr_array(held)
    matrix.resize(count, columns)
    return LinearConstraint(matrix, ub=capacity_bytes // unit - (not bypass) * sizes)


def _choose(costs: Floats, limits: list[Any], binary: Flags, allowed: Flags) -> Flags:
    result = milp(
        costs,
        constraints=limits,
        integrality=binary.astype(int),
        bounds=Bounds(0, allowed.astype(float)),
        options={"mip_rel_gap": 0, "time_limit": _TIME_LIMIT_S},
    )
    if not result.success:
        raise PolicyError(f"dare-exact found no proven optimum: {result.message} {_USE_THE_BOUND}")
    return np.asarray(result.x > 0.5)
