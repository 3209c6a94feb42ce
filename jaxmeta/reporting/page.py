"""A comparison's self-contained web page."""

import dataclasses
import importlib.resources
from pathlib import Path

import jinja2
import numpy as np

from ..analysis.findings import Findings
from ..files.durable import write_text
from ..results.result import Result
from . import facts, figures
from .table import Table, number

MOST_PLOTTED_PROBLEMS = 50


def write(comparison: Findings, tables: list[Table], out: Path) -> None:
    """Write the plots and `report.html`."""
    plotted = comparison.problems[:MOST_PLOTTED_PROBLEMS]
    plots = out / "plots"
    sections = [
        {
            "problem": problem,
            "table": _details(comparison, problem),
            "figures": figures.on_problem(comparison, problem, plots) if problem in plotted else [],
            "left_out": max(0, len(comparison.cells[problem]) - figures.MOST_PLOTTED_ALGORITHMS),
            "runs": {label: _run_text(r) for label, r in comparison.on_problem(problem).items()},
        }
        for problem in comparison.problems
    ]
    source = importlib.resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    text = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            title=comparison.title,
            run=facts.what_was_run(comparison),
            verdict=facts.verdict(comparison.pooled()),
            # The page has the title already.
            tables=[dataclasses.replace(tables[0], title="Results"), *tables[1:]],
            overall=figures.across_problems(comparison, plots) if plotted else [],
            conditions=facts.conditions(comparison),
            versions=facts.versions(comparison),
            sections=sections,
        )
    )
    write_text(out / "report.html", text)


def _details(comparison: Findings, problem: str) -> Table:
    summary = comparison.summary()
    rows = summary[summary["problem"] == problem].dropna(axis=1, how="all").to_dict("records")
    shown = ["best", "median", "worst", "MF", "MV", "MG", "success_rate", "expected_running_time"]
    names = [n for n in [*shown, *(n for n in rows[0] if n.startswith("mean_"))] if n in rows[0]]
    header = ["algorithm", "feasible", *(n.replace("_", " ") for n in names), "median's interval"]
    body = [
        [
            row["algorithm"],
            f"{row['feasible']} of {row['trials']}",
            *(_figure(name, row[name]) for name in names),
            _interval(row["median_low"], row["median_high"]),
        ]
        for row in rows
    ]
    note = f"Best, median, worst and the 95% bootstrap interval are of {rows[0]['measure']}."
    if "MV" in names:
        note += (
            " MF is the mean error of the feasible trials, MV the mean violation, and MG the mean"
            " share of the run before the first feasible point."
        )
    return Table("Summary", note, [header, *body])


def _interval(low: float, high: float) -> str:
    ends = [_figure("median", end) for end in (low, high)]
    return "n/a" if ends == ["failed"] * 2 else " to ".join(ends)


def _figure(name: str, value: float) -> str:
    if np.isinf(value) and name in ("best", "median", "worst"):
        return "failed"
    return number(value, 5)


def _run_text(result: Result) -> str:
    settings = ", ".join(f"{k} = {v}" for k, v in result.settings.items() if v is not None)
    run = result.provenance["identity"]
    return f"{facts.budgets([result])}, seed {result.seed}, {run['precision']}; {settings}"
