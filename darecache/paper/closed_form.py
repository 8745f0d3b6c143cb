"""What the large-cache model gives without simulation."""

from typing import NamedTuple

from scipy.optimize import brentq

from flashemu.damage import NAMED_CURVES, QUADRATIC, DamageCurve
from loadgen.workloads.zipf import zipf_rates
from policies.plan import Catalogue, solve
from policies.settings import PolicySettings, RetentionLaw

TRADE_OFF_ALPHA = 0.85
TRADE_OFF_CURVES = ("linear", "quadratic", "cubic")
TRADE_OFF_OBJECTS = (200, 500, 1000)
_REFERENCE_CASES = (
    (200, 0.65, 0.48),
    (200, 0.95, 0.66),
    (1000, 0.65, 0.48),
    (1000, 0.85, 0.30),
    (1000, 0.85, 0.50),
    (1000, 0.95, 0.66),
)


class LargeCache(NamedTuple):
    """Damage per request at one miss ratio."""

    curve: str
    objects: int
    zipf: float
    miss_ratio: float
    exponential: float
    printed_objective: float
    fixed: float
    one_retention: float


def one_retention_s(catalogue: Catalogue, miss_ratio: float) -> float:
    """The retention that gives this miss ratio when every object has it."""
    rates = catalogue.rates_per_s
    allowed_per_s = miss_ratio * rates.sum()
    longest_s = len(rates) / allowed_per_s
    return float(brentq(lambda t: (rates / (1 + rates * t)).sum() - allowed_per_s, 0, longest_s))


def large_cache(
    objects: int, alpha: float, miss_ratio: float, curve: DamageCurve = QUADRATIC
) -> LargeCache:
    catalogue = Catalogue.of(zipf_rates(alpha, objects))

    def optimum(law: RetentionLaw, *, printed: bool = False) -> float:
        settings = PolicySettings(curve=curve, miss_target=miss_ratio, retention_law=law)
        return solve(catalogue, settings, printed=printed).damage_per_request

    return LargeCache(
        curve.spec,
        objects,
        alpha,
        miss_ratio,
        optimum(RetentionLaw.EXPONENTIAL),
        optimum(RetentionLaw.EXPONENTIAL, printed=True),
        optimum(RetentionLaw.FIXED),
        miss_ratio * curve.at(one_retention_s(catalogue, miss_ratio)),
    )


def reference_table() -> list[LargeCache]:
    return [large_cache(*case) for case in _REFERENCE_CASES]


def trade_offs() -> list[LargeCache]:
    return [
        large_cache(objects, TRADE_OFF_ALPHA, twentieths / 20, NAMED_CURVES[curve])
        for curve in TRADE_OFF_CURVES
        for objects in TRADE_OFF_OBJECTS
        for twentieths in range(1, 19)
    ]
