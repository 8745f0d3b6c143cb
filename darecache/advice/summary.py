"""The advice in sentences, rows and JSON, for the terminal and the report alike."""

import dataclasses
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from darecache.advice.findings import Finding
from darecache.advice.runs import Estimate
from darecache.advice.study import (
    BYTE_HITS_GIVEN_UP,
    HITS_GIVEN_UP,
    ORDINARY_DRIVE,
    SMALLEST_ADVISED_BYTES,
    Advice,
    Point,
)
from flashemu.parsing.units import DAY_S, format_duration, format_size
from flashemu.wear import format_daily_bytes, format_life, per_day
from loadgen.traces.report import ReadReport

HEADERS = ("capacity", "hits", "LRU's", "from origin", "LRU's", "to disk", "LRU's")
TABLE_NOTE = (
    "Bytes are for a day, and * marks the size in the command. LRU is the conventional cache: it "
    "stores every response on the disk, and evicts the one that was used longest ago."
)
_DRIVE_BYTES = 10**12


@dataclass(frozen=True, kw_only=True)
class Summary:
    advice: Advice
    findings: Sequence[Finding]
    report: ReadReport
    requested_bytes: float
    origin: str
    write_budget: str | None
    keeps_partial: bool
    config: Path | None
    """A file of rules that the figures assume."""

    @property
    def wear_is_a_problem(self) -> bool:
        """For a conventional cache."""
        return self._is_over(self.advice.advised.lru)

    @property
    def command(self) -> str:
        words = ["darecache", "serve", "--origin", self.origin]
        if len(self.report.hosts) > 1:
            words.append("--preserve-host")
        if self.config:
            words += ["--config", str(self.config)]
        if self.write_budget:
            words += ["--write-budget", self.write_budget]
        return shlex.join(words + self.advice.advised.chosen.setup.flags())

    def opening(self) -> list[str]:
        point = self.advice.advised
        lru, chosen = point.lru, point.chosen
        both = (
            f"With {format_size(point.capacity_bytes)}, a conventional cache would "
            f"{self._does(lru)}. darecache would {self._does(chosen)}. Without a cache the origin "
            f"sends {self._daily(self.requested_bytes)} a day."
        )
        return [self._wear(), both, *self._choice()]

    def size(self) -> str:
        enough_bytes, advised = self.advice.enough_bytes, self.advice.advised
        enough = format_size(enough_bytes)
        gain = (
            f"adds at most {100 * HITS_GIVEN_UP:g} point of hits, and spares the origin at most "
            f"{BYTE_HITS_GIVEN_UP:.0%} of the bytes"
        )
        if enough_bytes != advised.capacity_bytes:
            text = f"You gave {format_size(advised.capacity_bytes)}. This log calls for {enough}"
        elif enough_bytes == SMALLEST_ADVISED_BYTES:
            text = f"Use {enough}, the least that is worth setting up"
        else:
            text = f"Use {enough}"
        image = format_size(advised.chosen.setup.image_bytes)
        memory_bytes = advised.chosen.setup.memory_bytes
        tier = f", and keeps up to {format_size(memory_bytes)} of responses in memory"
        return (
            f"{text}: a larger cache {gain}. The command below needs {image} of disk"
            f"{tier * bool(memory_bytes)}."
        )

    def rows(self) -> list[list[str]]:
        return [
            [
                format_size(point.capacity_bytes) + " *" * (point is self.advice.advised),
                *(f"{1 - each.miss_ratio:.1%}" for each in pair),
                *(self._daily(self.origin_bytes(each)) for each in pair),
                *(self._daily(each.disk_bytes_written) for each in pair),
            ]
            for point in self.advice.points
            for pair in [(point.chosen, point.lru)]
        ]

    def rules_note(self) -> str | None:
        if not any(finding.rule for finding in self.findings):
            return None
        return "The figures assume none of these rules. To use one, put it in a file for --config."

    def limits(self) -> list[str]:
        report, point = self.report, self.advice.advised
        limits = [
            "A log does not tell lifetimes or cacheability. These figures take every response to "
            "be cacheable and fresh for ever, so real hits will be fewer and writes may be more.",
            f"The log covers {format_duration(report.span_s)}, and both caches start empty."
            + " It is shorter than a day, so filling them weighs too much in the daily figures."
            * (report.span_s < DAY_S),
        ]
        if not report.has_times:
            limits.append("It has no times, so the daily figures assume one request a second.")
        if not report.has_sizes:
            limits.append("It has no sizes, so all bytes rest on --object-size (4KiB by default).")
        partial = report.statuses[206] + report.statuses[304]
        if partial >= 0.1 * report.requests and not self.keeps_partial:
            limits.append(
                f"Answers with 206 or 304, of which there are {partial:,}, are left out; "
                "--keep-status 206,304 adds them."
            )
        if point.sampled_share:
            share = point.sampled_share
            objects = "" if share == 1 else f"{100 * share:.2g}% of the objects and "
            limits.append(
                f"The figures are estimates, from {objects}some of the requests for the busiest "
                "ones. The other sizes are from smaller samples."
            )
        return limits

    def origin_bytes(self, estimate: Estimate) -> float:
        return estimate.byte_miss_ratio * self.requested_bytes

    def as_json(self) -> dict[str, object]:
        advised = self.advice.advised
        return {
            "summary": self.opening(),
            "requests": self.report.requests,
            "objects": self.report.objects,
            "span_s": self.report.span_s,
            "curve": advised.chosen.setup.curve.spec,
            "wear_is_a_problem": self.wear_is_a_problem,
            "budget_forces_misses": advised.misses_more,
            **self._point(advised),
            "enough_capacity_bytes": self.advice.enough_bytes,
            "sizes": list(map(self._point, self.advice.points)),
            "findings": list(map(dataclasses.asdict, self.findings)),
            "limits": self.limits(),
            "command": self.command,
        }

    def _point(self, point: Point) -> dict[str, object]:
        return {
            "capacity_bytes": point.capacity_bytes,
            "sampled_share": point.sampled_share,
            "recommended": self._figures(point.chosen),
            "lru": self._figures(point.lru),
        }

    def _figures(self, estimate: Estimate) -> dict[str, object]:
        return {
            "policy": estimate.setup.policy,
            "capacity_bytes": estimate.setup.capacity_bytes,
            "memory_bytes": estimate.setup.memory_bytes,
            "miss_ratio": estimate.miss_ratio,
            "byte_miss_ratio": estimate.byte_miss_ratio,
            "bytes_written": estimate.bytes_written,
            "disk_bytes_written": estimate.disk_bytes_written,
            "disk_bytes_per_day": per_day(estimate.disk_bytes_written, self.report.span_s),
            "origin_bytes_per_day": per_day(self.origin_bytes(estimate), self.report.span_s),
        }

    def _daily(self, size_bytes: float) -> str:
        return format_size(per_day(size_bytes, self.report.span_s))

    def _does(self, estimate: Estimate) -> str:
        return (
            f"write {self._daily(estimate.disk_bytes_written)} a day to the disk, hit on "
            f"{1 - estimate.miss_ratio:.1%} of the requests and fetch "
            f"{self._daily(self.origin_bytes(estimate))} a day from the origin"
        )

    @property
    def _drives(self) -> int:
        """How many ordinary SSDs the image takes."""
        return math.ceil(self.advice.advised.chosen.setup.image_bytes / _DRIVE_BYTES)

    @property
    def allowed_bytes_per_s(self) -> float:
        budget = self.advice.advised.chosen.setup.budget
        return budget.bytes_per_s if budget else self._drives * ORDINARY_DRIVE.bytes_per_s

    def _is_over(self, estimate: Estimate) -> bool:
        return estimate.disk_bytes_written > self.allowed_bytes_per_s * self.report.span_s

    def _life(self, estimate: Estimate) -> str:
        rated_bytes = self._drives * ORDINARY_DRIVE.drive_bytes
        return format_life(rated_bytes * self.report.span_s / max(1, estimate.disk_bytes_written))

    def _wear(self) -> str:
        lru, chosen = self.advice.advised.lru, self.advice.advised.chosen
        verdict = f"Wear is {'a' if self.wear_is_a_problem else 'no'} problem at this traffic:"
        if self.write_budget:
            budget = f"your budget of {format_daily_bytes(self.allowed_bytes_per_s * DAY_S)}"
            if self.wear_is_a_problem:
                return f"{verdict} a conventional cache would write more than {budget}."
            return f"{verdict} even a conventional cache would stay within {budget}."
        drive = (
            f"an ordinary SSD ({self._drives} TB, rated for {600 * self._drives:,} TB of writes)"
        )
        if not self.wear_is_a_problem:
            return f"{verdict} {drive} would last {self._life(lru)} under a conventional cache."
        text = (
            f"{verdict} {drive} would last {self._life(lru)} under a conventional cache, and "
            f"{self._life(chosen)} under darecache."
        )
        trade = (
            " To trade hits for a longer life, give your drive's rating: --write-budget 600TB/5y."
        )
        return text + trade * self._is_over(chosen)

    def _choice(self) -> list[str]:
        point = self.advice.advised
        lru, chosen = point.lru, point.chosen
        sentences = []
        if point.misses_more:
            sentences.append(
                "The write budget forces darecache to miss more than the conventional cache, "
                "which ignores it."
            )
        if lru.miss_ratio == 1:
            sentences.append("At this size no request hits, so the cache would not help.")
        elif chosen != point.default:
            is_same_policy = chosen.setup.policy == point.default.setup.policy
            choice = "has no memory tier" if is_same_policy else "runs LRU"
            sentences.append(
                f"The command {choice}, since on this log the default settings fall short of the "
                f"conventional cache in some respect: they would {self._does(point.default)}."
            )
        if self.write_budget and self._is_over(chosen):
            sentences.append(
                "A new cache may write its capacity once on top of the budget, and this log uses "
                "that. Afterwards darecache keeps to the budget, and may hit less."
            )
        return sentences
