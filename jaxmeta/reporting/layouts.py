"""The tables of a comparison, as text, HTML, Markdown and LaTeX. Labels stay text in each."""

import dataclasses
import html
import math
import re
import textwrap
from typing import Any

from rich.cells import cell_len

from ..analysis.findings import SIGNS, Findings
from ..results.tables import printable

_MOST_COLUMNS = 5
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text. The first row is the header, and the first `labels` columns name the row."""

    title: str
    note: str
    rows: list[list[str]]
    labels: int = 1

    def _escaped(self, escape: Any) -> list[list[str]]:
        return [[escape(printable(cell)) for cell in row] for row in self.rows]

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
        header, *body = self._escaped(html.escape)
        head = "".join(f"<th>{cell}</th>" for cell in header)
        rows = "".join(
            "<tr>"
            + "".join(f"<th>{cell}</th>" for cell in row[: self.labels])
            + "".join(f"<td>{cell}</td>" for cell in row[self.labels :])
            + "</tr>"
            for row in body
        )
        return (
            f'<div class="table tex2jax_ignore mathjax_ignore"><h3>{html.escape(self.title)}</h3>'
            f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
            f"<p><small>{html.escape(self.note)}</small></p></div>"
        )

    def as_markdown(self) -> str:
        header, *body = self._escaped(_markdown)
        lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body]]
        title, note = (_markdown(printable(text)) for text in (self.title, self.note))
        return "\n".join([f"## {title}", "", *lines, "", note, ""])

    def as_latex(self) -> str:
        header, *body = (" & ".join(row) + r" \\" for row in self._escaped(_latex))
        columns = "l" * self.labels + "r" * (len(self.rows[0]) - self.labels)
        caption = _latex(printable(f"{self.title}. {self.note}"))
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
        grid = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
        return "\n".join([*opening, *grid, r"\end{tabular}", r"\end{table}", ""])


def _markdown(text: str) -> str:
    return html.escape(re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text), quote=False)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def number(value: Any, digits: int = 4) -> str:
    """A figure for a table."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def tables(comparison: Findings) -> list[Table]:
    """The medians with their signs, the ranks, and any published figures."""
    rows = comparison.summary().to_dict("records")
    summary = {(row["problem"], row["algorithm"]): row for row in rows}
    found = [_medians(comparison, summary)]
    if len(comparison.algorithms) > 1 and len(comparison.problems) > 1:
        found.append(_ranks(comparison))
    if any(judging.published for judging in comparison.judging.values()):
        found.append(_beside_published(comparison, summary))
    return found


def _medians(comparison: Findings, summary: dict[tuple[str, str], Any]) -> Table:
    tests = comparison.significance().to_dict("records")
    signs = {(test["problem"], test["algorithm"]): SIGNS[test["outcome"]] for test in tests}

    def cell(key: tuple[str, str]) -> str:
        if (row := summary.get(key)) is None:
            return ""
        median = "n/a"
        if math.isfinite(row["median"]):
            median = f"{number(row['median'], 6)} ({number(row['q3'] - row['q1'], 2)})"
        failed = row["trials"] - row["feasible"]
        return f"{median} {signs.get(key, '')}".rstrip() + (f" [{failed} failed]" if failed else "")

    problems, algorithms = comparison.problems, comparison.algorithms
    measure = {problem: row["measure"] for (problem, _), row in summary.items()}
    note = "Median (interquartile range). Failed trials found no feasible point; they rank last."
    if signs:
        note += (
            " +, = and - mean better than, not told apart from, and worse than "
            f"{comparison.baseline} (rank-sum tests, Holm's correction, level 0.05)."
        )
    if any(test["baseline"] != comparison.baseline for test in tests):
        note += " Where that did not run, the algorithm without a mark takes its place."
    if len(algorithms) > _MOST_COLUMNS:
        body = [[p, a, measure[p], cell((p, a))] for p, a in summary]
        return Table(
            comparison.title, note, [["problem", "algorithm", "measure", "result"], *body], 3
        )
    body = [[p, measure[p], *(cell((p, a)) for a in algorithms)] for p in problems]
    return Table(comparison.title, note, [["problem", "measure", *algorithms], *body], 2)


def _ranks(comparison: Findings) -> Table:
    ranks = comparison.ranks()
    body = [
        [
            row["algorithm"],
            number(row["mean_rank"], 3),
            "baseline"
            if row["algorithm"] == comparison.baseline
            else f"{row['win']} / {row['tie']} / {row['loss']}",
        ]
        for row in ranks.to_dict("records")
    ]
    header, note = ["algorithm", "mean rank", "wins / ties / losses"], "Rank 1 is best."
    if uneven := (ranks["problems"] < len(comparison.problems)).any():
        header.append("problems")
        body = [[*row, str(count)] for row, count in zip(body, ranks["problems"], strict=True)]
        note += (
            " A rank is among those that ran a problem, so compare only those that ran the same."
        )
    if not math.isnan(ranks.attrs["p"]):
        over = ", over the problems that all ran" if uneven else ""
        note += f" Friedman's test{over}: p = {number(ranks.attrs['p'], 2)}."
    return Table("Ranks", note, [header, *body])


def _beside_published(comparison: Findings, summary: dict[tuple[str, str], Any]) -> Table:
    def cell(problem: str, name: str, algorithm: str) -> str:
        if (problem, algorithm) not in summary:
            return ""
        ours = number(summary[problem, algorithm].get(name, math.nan))
        theirs = comparison.judging[problem].published[name].get(algorithm)
        return ours if theirs is None else f"{ours} ({number(theirs)})"

    lines = [(p, name) for p, judging in comparison.judging.items() for name in judging.published]
    title, note = "Beside the paper", "Our figure, with the paper's in parentheses."
    if len(comparison.algorithms) > _MOST_COLUMNS:
        body = [[p, n, a, cell(p, n, a)] for p, n in lines for a in comparison.cells[p]]
        return Table(title, note, [["problem", "measure", "algorithm", "result"], *body], 3)
    body = [[p, n, *(cell(p, n, a) for a in comparison.algorithms)] for p, n in lines]
    return Table(title, note, [["problem", "measure", *comparison.algorithms], *body], 2)
