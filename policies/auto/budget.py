"""An allowance that accrues: of damage under --lifetime, of bytes under --write-budget."""

import math

RESERVE = 0.02
"""The share of a budget that is left for bursts. With none, writes would be refused at random."""


class Budget:
    def __init__(self, per_s: float, balance: float = 0.0) -> None:
        self.per_s = per_s
        self.balance = balance
        """What may be spent at once."""
        self._accrued_until_s = math.inf
        self._corrected = False
        # Faded sums: the policy's own writes, and what the driver charged on top of them.
        self._spent = self._surcharge = 0.0

    def set_rate(self, per_s: float) -> None:
        """The driver's balance may jump with it, which is no surcharge."""
        self.per_s, self._corrected = per_s, False

    def accrue(self, now_s: float) -> float:
        """Returns the balance."""
        self.balance += self.per_s * max(now_s - self._accrued_until_s, 0.0)
        self._accrued_until_s = now_s
        return self.balance

    def spend(self, amount: float) -> None:
        self.balance -= amount
        self._spent += amount

    def correct(self, balance: float, now_s: float) -> None:
        """Take the driver's figure. From the second on, the difference is headers and cleaning."""
        expected = self.accrue(now_s)
        if self._corrected:
            self._surcharge += expected - balance
        self.balance, self._corrected = balance, True

    def fade(self, kept: float) -> None:
        self._spent *= kept
        self._surcharge *= kept

    def affordable_per_s(self, horizon_s: float, age_s: float) -> float:
        """The rate of the policy's writes that brings the balance to the reserve in `horizon_s`."""
        reserve = RESERVE * self.per_s * (age_s + horizon_s)
        overhead = max(1 + self._surcharge / self._spent, 1.0) if self._spent else 1.0
        spare = self.balance - reserve
        # A large balance, such as the allowance for a first fill, is not spent on what comes first.
        extra_per_s = min(spare / horizon_s, max(self.per_s, spare / (2 * age_s)))
        return (self.per_s + extra_per_s) / overhead
