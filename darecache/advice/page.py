"""The HTML report of `advise`."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, PercentFormatter

from darecache.advice.runs import Estimate
from darecache.advice.summary import HEADERS, TABLE_NOTE, Summary
from darecache.report import COLOURS, Page, new_plot
from flashemu.parsing.units import DAY_S, format_size, parse_size
from flashemu.wear import per_day


def save_report(summary: Summary, path: Path) -> None:
    page = Page(f"Caching advice for {Path(summary.report.source).name or 'these logs'}")
    for paragraph in summary.opening():
        page.paragraph(paragraph)

    page.heading("How large")
    page.paragraph(summary.size())
    page.plot(_hits(summary), "Requests that the cache answers by itself. Higher is better.")
    page.plot(
        _daily(summary, "from the origin", summary.origin_bytes),
        "What the origin must send. Lower is better.",
    )
    page.plot(
        _daily(summary, "written to the disk", lambda each: each.disk_bytes_written, limit=True),
        "What reaches the real disk, with headers and tables. Lower is better.",
    )
    unbroken = [[cell.replace(" ", "\N{NO-BREAK SPACE}") for cell in row] for row in summary.rows()]
    page.table(HEADERS, unbroken)
    page.paragraph(TABLE_NOTE)

    if summary.findings:
        page.heading("What defeats caching")
    for finding in summary.findings:
        page.paragraph(finding.text)
        if finding.rule:
            page.code(finding.rule)
    if note := summary.rules_note():
        page.paragraph(note)
    page.heading("What the log cannot tell")
    page.bullets(summary.limits())
    page.heading("How the log was read")
    page.bullets(note.strip() for note in summary.report.notes())
    page.heading("What to run")
    page.paragraph("Put your own site after --origin.")
    page.code(summary.command)
    page.save(path)


def _hits(summary: Summary) -> Figure:
    figure, panel = _plot(summary, lambda each: 1 - each.miss_ratio)
    panel.set(ylabel="hits", ylim=(0, 1.02))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    return _with_legend(figure)


def _daily(
    summary: Summary, label: str, total_bytes: Callable[[Estimate], float], *, limit: bool = False
) -> Figure:
    span_s = summary.report.span_s
    most_bytes = per_day(max(total_bytes(point.lru) for point in summary.advice.points), span_s)
    unit = format_size(most_bytes).split()[1]
    unit_bytes = parse_size(f"1{unit}")
    figure, panel = _plot(summary, lambda each: per_day(total_bytes(each), span_s) / unit_bytes)
    allowed_bytes = summary.allowed_bytes_per_s * DAY_S
    # Far above the curves, the line would only flatten them.
    if limit and allowed_bytes < 2 * most_bytes:
        name = "write budget" if summary.write_budget else "wears an SSD out in 5 years"
        panel.axhline(allowed_bytes / unit_bytes, color=COLOURS[6], linestyle=":", label=name)
    panel.set_ylabel(f"{unit} a day {label}")
    panel.set_ylim(bottom=0)
    return _with_legend(figure)


def _plot(summary: Summary, value: Callable[[Estimate], float]) -> tuple[Figure, Axes]:
    figure, (panel,) = new_plot()
    figure.set_figheight(3.6)
    points, advised = summary.advice.points, summary.advice.advised
    sizes = [point.capacity_bytes for point in points]
    panel.plot(sizes, [value(point.chosen) for point in points], marker="o", label="darecache")
    conventional = [value(point.lru) for point in points]
    panel.plot(sizes, conventional, marker="s", markersize=4, linestyle="--", label="LRU")
    name = f"advised: {format_size(advised.capacity_bytes)}"
    panel.axvline(advised.capacity_bytes, color=COLOURS[2], alpha=0.35, linewidth=6, label=name)
    panel.set(xlabel="capacity", xscale="log")
    ticks = [size for size in sizes if size.bit_count() == 1]
    panel.xaxis.set_major_locator(FixedLocator(ticks, nbins=8))
    panel.xaxis.set_minor_locator(NullLocator())
    panel.xaxis.set_major_formatter(lambda size, _: format_size(size).replace(".0", ""))
    return figure, panel


def _with_legend(figure: Figure) -> Figure:
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
