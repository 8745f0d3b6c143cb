import math

import pytest

from flashemu.parsing.units import DAY_S, YEAR_S
from flashemu.wear import format_life, format_wear

READINGS = [
    (math.inf, "over 1,000 years", "under 0.1% a year"),
    (1.8e7 * YEAR_S, "over 1,000 years", "under 0.1% a year"),
    (154 * YEAR_S, "154 years", "0.65% a year"),
    (4.24 * YEAR_S, "4.2 years", "24% a year"),
    (YEAR_S, "1 year", "100% a year"),
    (12 * DAY_S, "12 days", "3,042% a year"),
    (1800, "under an hour", "1,752,000% a year"),
]


@pytest.mark.parametrize(("life_s", "life", "wear"), READINGS)
def test_life_and_wear_read_without_exponents(life_s, life, wear):
    assert (format_life(life_s), format_wear(life_s)) == (life, wear)
