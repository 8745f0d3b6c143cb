"""What every report shares: the look of plots, a self-contained HTML page, and CSV files."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flashemu.parsing.errors import InputError
from loadgen.csvfile import csv_file, escape_formula

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#000000")

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; overflow-wrap: anywhere; } h2 { font-size: 1.25rem; margin-top: 2.2rem; }
img { max-width: 100%; height: auto; } figure { margin: 1rem 0; }
figcaption { color: #55606e; font-size: .9rem; }
.table { overflow-x: auto; } table { border-collapse: collapse; margin: .5rem 0; }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #dde2e8; text-align: left; }
th { border-bottom: 2px solid #9aa5b1; } td { vertical-align: top; }
.figures :is(th, td):not(:first-child) { text-align: right; font-variant-numeric: tabular-nums; }
pre { background: #f3f5f7; padding: .8rem 1rem; border-radius: 6px; white-space: pre-wrap;
      overflow-wrap: anywhere; }
"""


def new_plot(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its panels in reading order. It needs no display and no global state."""
    width = 8.0 if columns == 1 else 5.4 * columns
    figure = Figure(figsize=(width, 4.4 * rows), dpi=120, layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(rows * columns)]
    for panel in panels:
        panel.set_prop_cycle(color=COLOURS)
        panel.grid(color="#e4e8ec", linewidth=0.8)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plot_text(text: str) -> str:
    """A user's text for a title or label, where matplotlib would read `$…$` as mathematics."""
    return text.encode(errors="backslashreplace").decode().replace("$", r"\$")


class Page:
    """One HTML file with no outside assets. All that it is given is text, never markup."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(f"<ul>{_each('li', items)}</ul>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre><code>{escape(text)}</code></pre>")

    def table(
        self, headers: Sequence[str], rows: Iterable[Sequence[str]], *, figures: bool = True
    ) -> None:
        """With `figures`, every column after the first is aligned as numbers."""
        body = "".join(f"<tr>{_each('td', row)}</tr>" for row in rows)
        self._parts.append(
            f'<div class="table{" figures" * figures}"><table>'
            f"<thead><tr>{_each('th', headers)}</tr></thead><tbody>{body}</tbody></table></div>"
        )

    def plot(self, figure: Figure, caption: str) -> None:
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
            f'{base64.b64encode(_png(figure)).decode()}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def save(self, path: Path) -> None:
        head = (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head><body>"
        )
        text = "\n".join([head, *self._parts, "</body></html>\n"])
        _write(path, text.encode(errors="backslashreplace"))


def save_plot(figure: Figure, path: Path) -> None:
    _write(path, _png(figure))


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def _write(path: Path, data: bytes) -> None:
    try:
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with csv_file(path, headers) as write_rows:
        write_rows(
            [escape_formula(cell) if isinstance(cell, str) else cell for cell in row]
            for row in rows
        )
