"""Turns batches of requests into a forecast, and sets the pace of forgetting.

Later requests weigh more, so that old ones fade without being visited: a count is an object's score
divided by the present weight. The weight grows as a power of the number of requests, which suits a
history of any length, and on top of that by a factor e a month.
"""

import math
from dataclasses import dataclass

import numpy as np

from policies.auto import forecast
from policies.auto.classes import UNSEEN_COUNT, Floats, Ints, classes_of
from policies.auto.journal import Batch
from policies.auto.probes import Probes, Requests

_COUNT_FADE = 0.4
_EVIDENCE_FADE = 4.0
_RATE_FADE = 2.0
_LONGEST_LULL = 4.0
_OUTAGE_GAPS = 1_000
_OUTAGE_SPANS = 0.05
_LEAST_PULL = 0.02
_LEAST_GAP_S = 1e-9
_MONTH_S = 30 * 86_400.0
_WEEK_S = 7 * 86_400.0
_LEAST_MEMORY_REQUESTS = 1e6
_PROBES_PER_BATCH = 1_024
_PROBED_COUNT = 32.0
_LONG_BATCH = 4_096
_STUDIED_MISS_RATIO = 0.2
_LEAST_CHANCE = 1 / 16
_FIRST_REQUESTS = 32.0


@dataclass
class Traffic:
    weight: float = 1.0
    """What a request now adds to its object's score."""
    remembered: float = _FIRST_REQUESTS
    """The sum of all counts."""
    mean_gap_s: float = 1.0
    usual_gap_s: float = 1.0
    """A geometric mean, which a long silence cannot swamp."""
    timed_requests: int = 0
    """The requests on which `rate_per_s` rests."""
    miss_cost: float = 1.0
    """The mean cost of a miss."""

    @property
    def rate_per_s(self) -> float:
        return 1 / min(self.mean_gap_s, _LONGEST_LULL * self.usual_gap_s)

    @property
    def span_s(self) -> float:
        """The time that the counts cover: count ÷ span is an object's rate."""
        return self.remembered / self.rate_per_s


def ageing(requests: int, elapsed_s: float) -> float:
    """The exponent by which the past fades with time: 1 a month, and less on a quiet site."""
    return min(elapsed_s / _MONTH_S, requests / _LEAST_MEMORY_REQUESTS)


def chance_to_study(requests: int, miss_ratio: float) -> float:
    """A long run of hits has few decisions to inform, so only some of its batches are studied."""
    if requests < _LONG_BATCH:
        return 1.0
    return min(max(miss_ratio / _STUDIED_MISS_RATIO, _LEAST_CHANCE), 1.0)


class Learner:
    def __init__(self, most_probes: int, rng: np.random.Generator) -> None:
        self.traffic = Traffic()
        self.probes = Probes(most_probes)
        self._most_probes = most_probes
        self._rng = rng
        self._per_batch = min(_PROBES_PER_BATCH, most_probes // 4)
        self._timed_until_s: float | None = None
        self._untimed_requests = 0

    def advance(self, batch: Batch) -> float:
        """Update the traffic's averages, fade what came before, and return the time that passed."""
        traffic, count, times_s = self.traffic, len(batch), batch.times_s
        since_s = float(times_s[0]) if self._timed_until_s is None else self._timed_until_s
        self._timed_until_s = float(times_s[-1])
        elapsed_s = self._timed_until_s - since_s
        self._untimed_requests += count
        if elapsed_s > 0:
            # An outage or a hole in a log says nothing of the rate at which requests will come.
            longest_s = max(_OUTAGE_GAPS * traffic.mean_gap_s, _OUTAGE_SPANS * traffic.span_s)
            if traffic.timed_requests < _OUTAGE_GAPS:
                longest_s = elapsed_s
            busy_s = float(np.minimum(np.diff(times_s, prepend=since_s), longest_s).sum())
            self._time(self._untimed_requests, busy_s)
            self._untimed_requests = 0

        if batch.missed.any():
            pull = max(count / (batch.first_request + count - 1), _LEAST_PULL)
            miss_cost = float(batch.costs[batch.missed].mean())
            traffic.miss_cost += pull * (miss_cost - traffic.miss_cost)

        traffic.remembered += count
        fade = _COUNT_FADE / (1 + _COUNT_FADE) * count / traffic.remembered
        fade += ageing(count, elapsed_s)
        traffic.weight *= math.exp(fade)
        traffic.remembered *= math.exp(-fade)
        self.probes.fade(math.exp(-_EVIDENCE_FADE * fade))
        return elapsed_s

    def sample(self, batch: Batch, order: Ints, before: Traffic) -> tuple[Requests, Ints, Floats]:
        """The batch as its requests looked when they came, those to probe, and their luck.

        `order` sorts the batch by key, and then by time.
        """
        keys = batch.keys[order]
        ends = np.append(np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(keys))
        still_to_come = np.repeat(ends, np.diff(ends, prepend=0)) - np.arange(len(keys))
        counts = np.maximum(batch.scores[order] / before.weight - still_to_come, 0.0)
        span_s = before.span_s if before.timed_requests else self.traffic.span_s
        requests = Requests(
            keys,
            batch.times_s[order],
            classes_of(counts, batch.gaps[order]),
            (counts + UNSEEN_COUNT) / span_s,
            batch.gaps[order] == 0,
        )
        # Without this a few hot objects, about which there is little doubt, would take every probe.
        chances = np.minimum(_PROBED_COUNT / (counts + 1), 1.0)
        chances *= min(self._per_batch / chances.sum(), 1.0)
        # Drawn in order of arrival, so that a replay under other keys makes the same choices.
        draws = self._rng.random(len(keys))[order] / chances
        chosen = np.flatnonzero(draws < 1)
        return requests, chosen, draws[chosen]

    def forecast(self, expected: Floats) -> Floats:
        """`expected` is the probes' table, which is a slice of work in itself."""
        traffic = self.traffic
        return forecast.fit(self.probes.observed, expected, traffic.span_s, traffic.remembered)

    def resume(self, traffic: Traffic, observed: Floats, expected: Floats) -> None:
        """Go on from a saved state. Time spent stopped is not taken for a lack of requests."""
        self.traffic = traffic
        self.probes.observed, self.probes.closed_expected = observed, expected

    def restart(self) -> float:
        """Forget all but the rate of requests. Returns the factor by which to scale every score."""
        factor = _FIRST_REQUESTS / self.traffic.remembered
        self.traffic.remembered = _FIRST_REQUESTS
        self.probes = Probes(self._most_probes)
        return factor

    def _time(self, requests: int, elapsed_s: float) -> None:
        traffic = self.traffic
        traffic.timed_requests += requests
        pull = _RATE_FADE * requests / traffic.timed_requests
        pull = min(max(pull, min(elapsed_s / _WEEK_S, 0.1)), 1.0)
        gap_s = max(elapsed_s / requests, _LEAST_GAP_S)
        traffic.mean_gap_s += pull * (gap_s - traffic.mean_gap_s)
        traffic.usual_gap_s *= (gap_s / traffic.usual_gap_s) ** pull
