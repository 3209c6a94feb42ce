"""A table, as text, HTML and Markdown. Labels stay text in each."""

import dataclasses
import html
import math
import re
import textwrap
from typing import Any

from rich.cells import cell_len

from ..results.tables import printable


class Best(str):
    """A cell that is printed in bold."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text. The first row is the header, and the first `labels` columns name the row."""

    title: str
    note: str
    rows: list[list[str]]
    labels: int = 1

    def _escaped(self, escape: Any, bold: str = "{}") -> list[list[str]]:
        return [
            [(bold if isinstance(c, Best) else "{}").format(escape(printable(c))) for c in row]
            for row in self.rows
        ]

    def as_text(self) -> str:
        rows = self._escaped(str)
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)
            ).rstrip()
            for row in [rows[0], ["-" * width for width in widths], *rows[1:]]
        ]
        return "\n".join([printable(self.title), *lines, *textwrap.wrap(printable(self.note), 100)])

    def as_html(self) -> str:
        header, *body = self._escaped(html.escape, "<b>{}</b>")
        head = "".join(f"<th>{cell}</th>" for cell in header)
        rows = "".join(
            "<tr>"
            + "".join(f"<th>{cell}</th>" for cell in row[: self.labels])
            + "".join(f"<td>{cell}</td>" for cell in row[self.labels :])
            + "</tr>"
            for row in body
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h3>{html.escape(self.title)}</h3>'
            f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody>'
            "</table></div>"
            f"<p><small>{html.escape(self.note)}</small></p></div>"
        )

    def as_markdown(self) -> str:
        header, *body = self._escaped(_markdown, "**{}**")
        lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body]]
        title, note = (_markdown(printable(text)) for text in (self.title, self.note))
        return "\n".join([f"## {title}", "", *lines, "", note, ""])


def _markdown(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text), quote=False)


def number(value: Any, digits: int = 4) -> str:
    """A figure for a table."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def significant(value: float, digits: int) -> str:
    """Likewise with trailing zeros, so that the figures of a row show the same precision."""
    if not math.isfinite(value) or not value:
        return number(value + 0.0)
    rounded = abs(float(f"{value:.{digits}g}"))
    if not 1e-3 <= rounded < 10 ** max(digits, 5):
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(rounded)))}f}"
