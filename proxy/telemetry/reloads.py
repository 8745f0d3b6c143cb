"""What has become of the reloads of the configuration."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple


class ReloadResult(StrEnum):
    APPLIED = "applied"
    BAD_CONFIGURATION = "bad_configuration"
    BAD_CERTIFICATE = "bad_certificate"
    BAD_OBJECTIVE = "bad_objective"


class Reloaded(NamedTuple):
    """Keys whose value differs from the one that was in force."""

    changed: list[str]
    needs_restart: list[str]


@dataclass(slots=True)
class ReloadRecord:
    totals: dict[ReloadResult, int] = field(default_factory=lambda: dict.fromkeys(ReloadResult, 0))
    last_failed: bool = False
    needs_restart: list[str] = field(default_factory=list)

    def count(self, result: ReloadResult) -> None:
        self.totals[result] += 1
        self.last_failed = result is not ReloadResult.APPLIED
