"""Sizes for generated objects, drawn without regard to popularity."""

from enum import StrEnum

import numpy as np

_LOGNORMAL_SIGMA = 1.5
_PARETO_SHAPE = 1.5
_LARGEST_BYTES = 2**62


class SizeLaw(StrEnum):
    FIXED = "fixed"
    UNIFORM = "uniform"
    LOGNORMAL = "lognormal"
    PARETO = "pareto"


def draw_sizes(law: SizeLaw, mean_bytes: int, objects: int, seed: int) -> list[int]:
    # A stream of its own, so that the law of sizes leaves a seed's requests as they were.
    random = np.random.default_rng([seed, 1])
    match law:
        case SizeLaw.FIXED:
            return [mean_bytes] * objects
        case SizeLaw.UNIFORM:
            shares = random.uniform(0, 2, objects)
        case SizeLaw.LOGNORMAL:
            shares = random.lognormal(-(_LOGNORMAL_SIGMA**2) / 2, _LOGNORMAL_SIGMA, objects)
        case SizeLaw.PARETO:
            shares = (1 + random.pareto(_PARETO_SHAPE, objects)) * (1 - 1 / _PARETO_SHAPE)
    sizes: list[int] = (
        np.rint(shares * mean_bytes).clip(1, _LARGEST_BYTES).astype(np.int64).tolist()
    )
    return sizes
