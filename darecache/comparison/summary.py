"""A comparison in words, rows and JSON, for the terminal and the report alike."""

import dataclasses
import math
from dataclasses import dataclass

from darecache.comparison.flags import serve_command, tuning_flags
from darecache.comparison.results import NOMINAL_OBJECT_BYTES, Comparison
from darecache.comparison.runs import Outcome
from darecache.comparison.study import DEFAULT_HIT_SHARE
from flashemu.damage import Polynomial
from flashemu.parsing.units import format_duration, format_size
from flashemu.wear import format_daily_bytes, format_life, per_day

BASELINE = "tuned baseline"
BOUND = "offline bound"
HEADERS = ("policy", "miss", "byte miss", "written", "gain", "life", "to disk", "damage", "space")
TERMINAL_COLUMNS = 6
"""The others are left to the report, so that the table fits 80 characters."""
_TERMS = (
    "A write's retention is how long the flash must keep it, and its damage is the wear that it "
    "causes. LRU is the conventional policy, which evicts what was used longest ago."
)
FOR_OPERATORS = (
    "This comparison gives up hits to study wear. To choose a size and settings for a real site, "
    "run darecache advise on its logs."
)


def _times(factor: float) -> str:
    return f"{factor:,.0f}x" if 100 <= factor < 1e6 else f"{factor:.3g}x"


@dataclass(frozen=True)
class Summary:
    comparison: Comparison
    origin: str
    write_budget: str | None = None

    @property
    def outcomes(self) -> dict[str, Outcome]:
        """The rows of the table, by label."""
        found = self.comparison
        lead, *others = found.tuned
        rows = {
            lead.settings.name: lead,
            f"{lead.settings.name}, untuned": found.untuned,
            BASELINE: found.baseline,
            **{each.settings.name: each for each in others},
            "lru, longest": found.practice,
        }
        return {label: outcome for label, outcome in rows.items() if outcome}

    @property
    def command(self) -> str:
        return serve_command(self.comparison, self.origin, self.write_budget)

    def headline(self) -> str:
        found = self.comparison
        name, gain = found.lead.settings.name, found.gain(found.lead)
        curve = found.asked.curve.spec.partition(":")[0]
        at = f"At a {self._measure} of {found.lead.ratio(found.by_bytes):.3f} under {curve} damage"
        if gain is None:
            beyond = found.frontier.at(found.lead.ratio(found.by_bytes)) is None
            why = "the tuned baseline cannot miss so little" if beyond else "no gain can be stated"
            return f"{at}, {name} does damage of {found.lead.damage:.3g}; {why}."
        if round(gain, 2) == 1:
            return f"{at}, {name} wears the flash as much as the tuned baseline."
        verdict = f"{_times(gain)} less" if gain >= 1 else f"{_times(1 / gain)} more"
        return f"{at}, {name} wears the flash {verdict} than the tuned baseline."

    def rows(self) -> list[list[str]]:
        found = self.comparison
        labels: dict[tuple[str, ...], list[str]] = {}
        for label, outcome in self.outcomes.items():
            labels.setdefault(tuple(self.cells(outcome)), []).append(label)
        rows = [[" = ".join(same), *cells] for cells, same in labels.items()]
        bound = found.bound.get(found.target, math.inf)
        if math.isfinite(bound):
            point = found.frontier.at(found.target)
            gain = _times(point.damage / bound) if point and bound else "-"
            rows.append([BOUND, f"{found.target:.3f}", "", "", gain, "", "", f"{bound:.3g}", ""])
        return rows

    def cells(self, outcome: Outcome) -> list[str]:
        gain, daily_bytes = self.comparison.gain(outcome), self._disk_bytes_per_day(outcome)
        return [
            f"{outcome.miss_ratio:.3f}",
            f"{outcome.byte_miss_ratio:.3f}",
            self.size(outcome.bytes_written),
            "-" if gain is None else _times(gain),
            format_life(self.comparison.life_s(outcome)),
            "-" if daily_bytes is None else format_daily_bytes(daily_bytes),
            f"{outcome.damage:.3g}",
            self.size(outcome.space_bytes),
        ]

    def size(self, size_bytes: float) -> str:
        counted = self.comparison.counts_objects
        return f"{size_bytes:,.0f} objects" if counted else format_size(size_bytes)

    def explanations(self) -> list[str]:
        found = self.comparison
        lines = [_TERMS, self._tuning_goal(), self._baseline()]
        if found.asked.memory_bytes:
            lines.append(
                f"Every policy has a memory tier of {self.size(found.asked.memory_bytes)}. The "
                "tuned baseline has none, so each gain includes what the memory adds."
            )
        short = [each.settings.name for each in found.tuned if not found.reaches_target(each)]
        if short:
            names = ", ".join(short)
            lines.append(f"These came this near to the target, but did not reach it: {names}.")
        if found.life_s(found.lead) < (found.asked.lifetime_s or 0):
            lines.append("Over this workload, warm-up included, the lifetime asked for is not met.")
        practice = '"lru, longest" is LRU at the longest retention, as caches run today.'
        bound = " The offline bound is the least damage possible if the future were known."
        lines.append(practice + bound * bool(found.bound))
        lines += self._real_disk()
        device = f"a device of {self.size(max(found.device_bytes, found.asked.device_bytes or 0))}"
        lines.append(
            f"Life is how long {device} would last at this traffic's pace, under "
            f"{found.asked.curve.spec} damage and with no garbage collection. A row that needs "
            "more space gets a larger device."
        )
        if isinstance(found.asked.curve, Polynomial):
            lines.append(
                "That damage is the paper's model, which flatters short retentions. For real "
                "hardware give --damage nand (published endurance) or flat (an ordinary SSD)."
            )
        return lines

    def recommendation(self) -> str:
        chosen = self.comparison.chosen
        label = next(label for label, outcome in self.outcomes.items() if outcome is chosen)
        scaled = f" and objects of {format_size(NOMINAL_OBJECT_BYTES)} (see --object-size)"
        return (
            f"To serve at the chosen point ({label}), with your own --origin"
            f"{scaled * self.comparison.counts_objects}:"
        )

    def as_json(self) -> dict[str, object]:
        found = self.comparison
        return {
            "requests": found.requests,
            "objects": found.objects,
            "span_s": found.span_s,
            "curve": found.asked.curve.spec,
            "miss_target": found.target,
            "device_bytes": found.device_bytes,
            "gain": found.gain(found.lead),
            "chosen": self._point(found.chosen),
            "serve_command": self.command,
            "table": {label: self._point(outcome) for label, outcome in self.outcomes.items()},
            "policies": {name: list(map(self._point, each)) for name, each in found.curves.items()},
            "baseline": [dataclasses.asdict(point) for point in found.frontier.points],
            "bound": [{"miss_ratio": m, "damage": damage} for m, damage in found.bound.items()],
        }

    @property
    def _measure(self) -> str:
        return "byte miss ratio" if self.comparison.by_bytes else "miss ratio"

    def _tuning_goal(self) -> str:
        found = self.comparison
        aim = (
            f"Policies are tuned with hindsight to a {self._measure} of at most {found.target:.3g}"
        )
        if found.given:
            return f"{aim}, which is what {' '.join(tuning_flags(found.asked))} gave."
        if not found.asked.miss_target:
            aim += f" ({DEFAULT_HIT_SHARE:.0%} of LRU's hits; set another with --miss-target)"
        return f'{aim}; "untuned" was only told that target.' if found.untuned else f"{aim}."

    def _disk_bytes_per_day(self, outcome: Outcome) -> float | None:
        found = self.comparison
        return None if found.counts_objects else per_day(outcome.disk_bytes_written, found.span_s)

    def _real_disk(self) -> list[str]:
        found = self.comparison
        chosen, usual = map(self._disk_bytes_per_day, (found.chosen, found.practice))
        if chosen is None or usual is None:
            return []
        budget = " Every row but the baseline and the bound keeps to the write budget."
        return [
            f"With headers and tables, the real disk gets {format_daily_bytes(chosen)} at the "
            f'chosen point, and {format_daily_bytes(usual)} under "lru, longest".'
            + budget
            * bool(self.write_budget)
        ]

    def _baseline(self) -> str:
        gain = "A gain of 2x means half the tuned baseline's damage at the same miss ratio."
        if self.comparison.baseline is None:
            points = self.comparison.frontier.points
            reach = points[0].ratio(self.comparison.by_bytes) if points else 1.0
            return f"{gain} The baseline cannot go below {reach:.3f}."
        settings = self.comparison.baseline.settings
        cap = settings.max_object_bytes
        return (
            f"{gain} The baseline is a conventional cache with unlimited room and its best "
            f"settings: here, retain for {format_duration(settings.retention_s or 0)}, write from "
            f"request {settings.min_uses} on, "
            + (f"store nothing over {format_size(cap)}." if math.isfinite(cap) else "any size.")
        )

    def _point(self, outcome: Outcome) -> dict[str, object]:
        return {
            "policy": outcome.settings.name,
            "flags": tuning_flags(outcome.settings),
            "miss_ratio": outcome.miss_ratio,
            "byte_miss_ratio": outcome.byte_miss_ratio,
            "bytes_written": outcome.bytes_written,
            "disk_bytes_per_day": self._disk_bytes_per_day(outcome),
            "damage": outcome.damage,
            "gain": self.comparison.gain(outcome),
            "space_bytes": outcome.space_bytes,
            "projected_life_s": self.comparison.life_s(outcome),
        }
