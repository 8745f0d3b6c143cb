"""Builds the Grafana dashboard. After a change, run: python deploy/grafana/dashboard.py"""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import (
    common,
    dashboard,
    heatmap,
    prometheus,
    stat,
    timeseries,
    xychart,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat
from grafana_foundation_sdk.models.xychart import SeriesMapping, XYShowMode

JSON_FILE = Path(__file__).with_name("dashboards") / "darecache.json"
SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
DAY_S = 86_400
YEAR_S = 365 * DAY_S
LONGEST_LIFE_YEARS = 1000


def metric(name: str) -> str:
    return f'darecache_{name}{{instance=~"$instance"}}'


def total_rate(name: str, by: str = "", window: str = "$__rate_interval") -> str:
    grouping = f" by ({by}) " if by else ""
    return f"sum{grouping}(rate({metric(name)}[{window}]))"


def miss_ratio(by: str = "", window: str = "$__rate_interval") -> str:
    requests = total_rate("cacheable_requests_total", window=window)
    return f"{total_rate('misses_total', by, window)} / scalar({requests})"


def query(expression: str, legend: str, letter: str = "A") -> prometheus.Dataquery:
    asked = prometheus.Dataquery().expr(expression).legend_format(legend)
    return asked.datasource(SOURCE).ref_id(letter)


def colours(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    levels = [model.Threshold(None, base), *(model.Threshold(*step) for step in steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(levels)


def words(texts: dict[str, str]) -> model.ValueMap:
    return model.ValueMap({key: model.ValueMappingResult(text) for key, text in texts.items()})


def figure(title: str, meaning: str, unit: str, expression: str) -> stat.Panel:
    undefined = model.DashboardSpecialValueMapOptions(
        model.SpecialValueMatch.NA_N, model.ValueMappingResult("none")
    )
    return (
        stat.Panel()
        .title(title)
        .description(meaning)
        .datasource(SOURCE)
        .unit(unit)
        .with_target(query(expression, title).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .mappings([model.SpecialValueMap(undefined)])
        .thresholds(colours("text"))
        .span(6)
        .height(4)
    )


def graph(title: str, meaning: str, unit: str, lines: dict[str, str]) -> timeseries.Panel:
    """`lines` maps each legend to its query."""
    legend = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(options.LegendDisplayMode.LIST)
        .placement(options.LegendPlacement.BOTTOM)
    )
    tooltip = (
        common.VizTooltipOptions()
        .mode(options.TooltipDisplayMode.MULTI)
        .sort(options.SortOrder.DESCENDING)
    )
    panel = timeseries.Panel().title(title).description(meaning).datasource(SOURCE).unit(unit)
    for letter, (name, expression) in zip("ABCD", lines.items(), strict=False):
        panel.with_target(query(expression, name, letter).range())
    return (
        panel.legend(legend)
        .tooltip(tooltip)
        .min(0)
        .fill_opacity(10)
        .show_points(options.VisibilityMode.NEVER)
        .span(12)
        .height(8)
    )


def stacked(panel: timeseries.Panel) -> timeseries.Panel:
    stacking = common.StackingConfig().mode(options.StackingMode.NORMAL)
    return panel.stacking(stacking).fill_opacity(50)


def dashed(panel: timeseries.Panel, name: str) -> timeseries.Panel:
    style = {"custom.lineStyle": {"fill": "dash", "dash": [10, 10]}, "custom.fillOpacity": 0}
    return panel.override_by_name(name, [model.DynamicConfigValue(*each) for each in style.items()])


def mean_target() -> str:
    """Instances that have no target are left out; if none has one, this is NaN."""
    target = metric("miss_target_ratio")
    return f"avg({target} > 0) or avg({target})"


def target_panels() -> list[Any]:
    state = f"max(2 * {metric('target_unreachable')} > 0 or {metric('warming_up')})"
    return [
        figure(
            "Miss ratio",
            "Share of cacheable requests that missed, over the time shown.",
            "percentunit",
            miss_ratio(window="$__range"),
        ).decimals(1),
        figure("Target", "The long-run miss ratio aimed at.", "percentunit", mean_target()),
        figure("Policy", "The worst state among the instances.", "none", state)
        .mappings([words({"0": "running", "1": "warming up", "2": "target unreachable"})])
        .thresholds(colours("green", (1, "blue"), (2, "red"))),
        figure("Requests", "Of every result.", "reqps", total_rate("requests_total")),
        dashed(
            graph(
                "Miss ratio against the target",
                "The target is a long-run average; a quiet spell may lie above it.",
                "percentunit",
                {"miss ratio": miss_ratio(), "target": mean_target()},
            ),
            "target",
        ),
        stacked(
            graph(
                "Requests by result",
                "Each request is counted once.",
                "reqps",
                {"{{result}}": total_rate("requests_total", "result")},
            )
        ),
    ]


def wear_panels() -> list[Any]:
    buckets = f"sum by (le) (increase({metric('retention_seconds_bucket')}[$__rate_interval]))"
    retentions = (
        heatmap.Panel()
        .title("Retentions chosen")
        .description("Writes, by how long the flash must retain them.")
        .datasource(SOURCE)
        .with_target(query(buckets, "{{le}}").format(PromQueryFormat.HEATMAP).range())
        .calculate(False)
        .color(heatmap.HeatmapColorOptions().scheme("Oranges").fill("dark-orange").steps(64))
        .y_axis(heatmap.YAxisConfig().unit("s"))
        .max_data_points(60)
        .height(8)
    )
    disk = graph(
        "Bytes a day to the real disk",
        "Bodies, headers, table, cleaning and learned state. Unspent budget carries over, so the "
        "line may pass the budget for a while.",
        "bytes",
        {
            "written": f"{total_rate('disk_written_bytes_total')} * {DAY_S}",
            "budget": f"sum({metric('write_budget_bytes_per_second')}) * {DAY_S}",
        },
    )
    curves = f"on (instance) group_left (curve) {metric('damage_curve_info')}"
    wear = graph(
        "Wear of the emulated flash",
        "Share of its endurance a year, at the rate of about the last day.",
        "percentunit",
        {"{{instance}}, {{curve}} curve": f"{metric('wear_per_year_ratio')} * {curves}"},
    )
    return [
        dashed(disk, "budget"),
        wear.axis_soft_max(1 / LONGEST_LIFE_YEARS),
        stacked(
            graph(
                "Bodies written to flash",
                "For the cache (host), and moved by cleaning.",
                "binBps",
                {"{{source}}": total_rate("written_bytes_total", "source")},
            )
        ).span(8),
        retentions.span(8),
        graph(
            "Write amplification",
            "Bytes programmed for each byte written, over the device's life.",
            "suffix:×",
            {"{{instance}}": metric("write_amplification_ratio")},
        ).span(8),
    ]


def life_panels() -> list[Any]:
    life = f"clamp_max({metric('projected_life_seconds')} / {YEAR_S}, {LONGEST_LIFE_YEARS})"
    endurance = metric("endurance_cycles")
    mean, most = metric("wear_mean_cycles"), metric("wear_max_cycles")
    return [
        figure(
            "Projected life",
            "Of the device that dies first, at the wear rate of about the last day.",
            "suffix: years",
            f"min({life})",
        )
        .mappings([words({"0": "dead", str(LONGEST_LIFE_YEARS): "over 1,000 years"})])
        .thresholds(colours("red", (30 / 365, "orange"), (1, "green"))),
        figure(
            "Endurance used",
            "Of the most worn device.",
            "percentunit",
            f"max({mean} / {endurance})",
        )
        .decimals(2)
        .thresholds(colours("green", (0.75, "orange"), (0.9, "red"))),
        figure(
            "Wear spread",
            "The most worn block over the mean. It nears 1 once every block has been used.",
            "suffix:×",
            f"max({most} / {mean})",
        ).decimals(2),
        figure(
            "Retired blocks",
            "Worn out; the capacity shrinks with them.",
            "short",
            f"sum({metric('retired_blocks')})",
        ).thresholds(colours("green", (1, "orange"))),
        graph(
            "Projected life",
            "Cut off at 1,000 years.",
            "suffix: years",
            {"{{instance}}": life},
        ),
        graph(
            "Wear of the blocks",
            "Share of their endurance that is used.",
            "percentunit",
            {
                "{{instance}} mean": f"{mean} / {endurance}",
                "{{instance}} most worn": f"{most} / {endurance}",
            },
        ).axis_soft_max(0.01),
    ]


def against_miss_ratio(title: str, meaning: str, unit: str, curve: str, now: str) -> xychart.Panel:
    """`curve` gives a series for each `miss_ratio` label, and `now` a single value."""
    # count_values turns the present miss ratio into a label, as the curve has it.
    place = f'count_values("miss_ratio", avg({metric("recent_miss_ratio")}))'
    to_number = {"conversions": [{"targetField": "miss_ratio", "destinationType": "number"}]}
    names = {"renameByName": {"Value #A": "predicted", "Value #B": "lately"}}
    panel = xychart.Panel().title(title).description(meaning).datasource(SOURCE)
    for letter, expression in (("A", curve), ("B", f"{place} * scalar({now})")):
        panel.with_target(query(expression, "", letter).format(PromQueryFormat.TABLE).instant())
    for name, settings in (("merge", {}), ("convertFieldType", to_number), ("organize", names)):
        panel.with_transformation(model.DataTransformerConfig(id_val=name, options=settings))
    logarithmic = {"type": "log", "log": 10}
    for field, settings in {
        "miss_ratio": {"unit": "percentunit", "custom.axisLabel": "miss ratio"},
        "predicted": {"unit": unit, "custom.scaleDistribution": logarithmic},
        "lately": {
            "unit": unit,
            "custom.scaleDistribution": logarithmic,
            "custom.pointSize.fixed": 12,
        },
    }.items():
        panel.override_by_name(
            field, [model.DynamicConfigValue(*each) for each in settings.items()]
        )
    return panel.mapping(SeriesMapping.AUTO).show(XYShowMode.POINTS).span(12).height(8)


def tradeoff_panels() -> list[Any]:
    def years(name: str, by: str = "") -> str:
        return f"clamp_max(min{by}({metric(name)}) / {YEAR_S}, {LONGEST_LIFE_YEARS})"

    return [
        against_miss_ratio(
            "Bytes a day at each miss ratio",
            "To flash, with cleaning, as dare-auto predicts from recent traffic.",
            "bytes",
            f"sum by (miss_ratio) ({metric('predicted_flash_bytes_per_second')}) * {DAY_S}",
            f"sum({metric('recent_flash_bytes_per_second')}) * {DAY_S}",
        ),
        against_miss_ratio(
            "Life at each miss ratio",
            "Of a new emulated device, cut off at 1,000 years.",
            "suffix: years",
            years("predicted_life_seconds", " by (miss_ratio) "),
            years("recent_life_seconds"),
        ),
    ]


def miss_panels() -> list[Any]:
    return [
        stacked(
            graph(
                "Misses by cause",
                "As a share of cacheable requests. Expired and bypassed misses were traded for "
                "wear; evicted ones call for capacity; stale ones for longer freshness.",
                "percentunit",
                {"{{cause}}": miss_ratio("cause")},
            )
        ),
        graph(
            "Why objects leave, or never arrive",
            "Objects a second.",
            "ops",
            {
                "retention expired": total_rate("expiries_total"),
                "evicted": total_rate("evictions_total"),
                "bypassed": total_rate("bypasses_total"),
                "purged": total_rate("purged_objects_total"),
            },
        ),
        graph(
            "Occupancy",
            "Stored bytes over the capacity.",
            "percentunit",
            {"{{instance}}": f"{metric('stored_bytes')} / {metric('capacity_bytes')}"},
        ).span(8),
        graph(
            "Price of a miss",
            "The damage that the policy will spend to avoid one.",
            "sci",
            {"{{instance}}": metric("miss_price")},
        ).span(8),
        graph(
            "Price of space",
            "Damage for a byte-second. Zero until the device fills.",
            "sci",
            {"{{instance}}": metric("space_price")},
        ).span(8),
    ]


def service_panels() -> list[Any]:
    latencies = total_rate("request_duration_seconds_bucket", "le")
    return [
        graph(
            "Latency",
            "From a request's header to the response's.",
            "s",
            {f"p{n}": f"histogram_quantile({n / 100}, {latencies})" for n in (50, 90, 99)},
        ).span(8),
        graph(
            "Origin",
            "Requests to upstreams, those that collapsing saved, and failures.",
            "reqps",
            {
                "requests": total_rate("origin_requests_total"),
                "collapsed": total_rate("collapsed_requests_total"),
                "failed: {{kind}}": total_rate("origin_errors_total", "kind"),
            },
        ).span(8),
        graph(
            "Bytes served",
            "Bodies sent to clients.",
            "binBps",
            {"{{result}}": total_rate("response_bytes_total", "result")},
        ).span(8),
    ]


def render() -> str:
    instances = (
        dashboard.QueryVariable("instance")
        .label("Instance")
        .datasource(SOURCE)
        .query("label_values(darecache_build_info, instance)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(model.VariableOption(selected=True, text="All", value="$__all"))
    )
    board = (
        dashboard.Dashboard("darecache")
        .uid("darecache")
        .tags(["darecache"])
        .refresh("10s")
        .time("now-30m", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Source").type("prometheus")
        )
        .with_variable(instances)
    )
    rows = {
        "Are we meeting the miss target?": target_panels(),
        "How fast are we wearing?": wear_panels(),
        "When does the device die?": life_panels(),
        "What would another target cost?": tradeoff_panels(),
        "Why do we miss?": miss_panels(),
        "How are clients and origins faring?": service_panels(),
    }
    for question, panels in rows.items():
        board.with_row(dashboard.Row(question))
        for panel in panels:
            board.with_panel(panel)
    built = json.loads(JSONEncoder().encode(board.build()))
    for number, panel in enumerate(built["panels"], start=1):
        panel["id"] = number
    return json.dumps(built, indent=2, sort_keys=True) + "\n"


if __name__ == "__main__":
    JSON_FILE.write_text(render())
