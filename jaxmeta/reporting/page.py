"""A comparison's plots and self-contained web page."""

import base64
import dataclasses
import functools
import importlib.resources
import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..analysis import measures, plot
from ..analysis.findings import Findings
from ..analysis.plot.curves import boxes
from ..results import storage
from ..results.result import Result
from ..results.storage import file_stem, write_text
from . import layouts

MOST_PLOTTED_PROBLEMS = 50
MOST_PLOTTED_ALGORITHMS = 12


def write(comparison: Findings, tables: list[layouts.Table], out: Path) -> None:
    """Write the plots and `report.html`."""
    sections = [
        {
            "problem": problem,
            "table": _details(comparison, problem),
            "figures": list(_figures(comparison, problem, out))
            if i < MOST_PLOTTED_PROBLEMS
            else [],
            "left_out": max(0, len(comparison.cells[problem]) - MOST_PLOTTED_ALGORITHMS),
            "runs": {label: _run_text(r) for label, r in comparison.on_problem(problem).items()},
        }
        for i, problem in enumerate(comparison.problems)
    ]
    source = importlib.resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    versions = next(iter(comparison.values())).provenance["versions"]
    page = jinja2.Environment(autoescape=True).from_string(source)
    # The page has the title already.
    tables = [dataclasses.replace(tables[0], title="Results"), *tables[1:]]
    text = page.render(title=comparison.title, tables=tables, sections=sections, versions=versions)
    write_text(out / "report.html", text)


def _details(comparison: Findings, problem: str) -> layouts.Table:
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
    return layouts.Table("Summary", note, [header, *body])


def _interval(low: float, high: float) -> str:
    ends = [_figure("median", end) for end in (low, high)]
    return "n/a" if ends == ["failed"] * 2 else " to ".join(ends)


def _figure(name: str, value: float) -> str:
    if np.isinf(value) and name in ("best", "median", "worst"):
        return "failed"
    return layouts.number(value, 5)


def _run_text(result: Result) -> str:
    run = result.provenance["identity"]
    ((unit, amount),) = run["budget"].items()
    settings = ", ".join(f"{k} = {v}" for k, v in result.settings.items() if v is not None)
    return f"{amount:,} {unit}, seed {result.seed}, {run['precision']}; {settings}"


def _plots(comparison: Findings, problem: str) -> dict[str, Callable[..., Any]]:
    results = dict(list(comparison.on_problem(problem).items())[:MOST_PLOTTED_ALGORITHMS])
    first = next(iter(results.values()))

    plots: dict[str, Callable[..., Any]] = {}
    if first.objectives == 1:
        for draw in (plot.convergence, plot.distribution, plot.ecdf):
            plots[draw.__name__] = functools.partial(draw, results)
    else:
        name = measures.deciding_measure(first, comparison.judging[problem])
        measured = comparison.measured[problem]
        samples = {a: measures.sample(r, measured[a], name)[0] for a, r in results.items()}
        plots["front"] = functools.partial(plot.front, results)
        if first.objectives == 2:
            plots["attainment"] = functools.partial(plot.attainment, results)
        plots["distribution"] = functools.partial(boxes, samples, problem, name)
    if first.constraints:
        plots["feasibility"] = functools.partial(plot.feasibility, results)
        if any(np.any(result.history.violation > 0) for result in results.values()):
            plots["violation"] = functools.partial(plot.series, results, "violation")
    recorded = {series for result in results.values() for series in result.history}
    if "diversity" in recorded:
        plots["diversity"] = functools.partial(plot.diversity, results)
    for series in sorted(recorded & {"digits", "phase" if first.objectives > 1 else ""}):
        plots[series] = functools.partial(plot.series, results, series)
    return plots


def _figures(comparison: Findings, problem: str, out: Path) -> Iterator[dict[str, str]]:
    objectives = next(iter(comparison.on_problem(problem).values())).objectives
    height = 3.8 + 0.15 * max(0, min(len(comparison.cells[problem]), MOST_PLOTTED_ALGORITHMS) - 3)
    for name, draw in _plots(comparison, problem).items():
        figure = Figure(figsize=(5.2, height), layout="constrained")
        FigureCanvasAgg(figure)
        draw(ax=figure.add_subplot(projection="3d" if (name, objectives) == ("front", 3) else None))
        vector = io.BytesIO()
        # The page's text is drawn by the browser, which has fonts that matplotlib may lack.
        with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none"}):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
            figure.set_layout_engine(None)  # once is enough for both files
            with storage.atomic(out / "plots" / f"{name}-{file_stem(problem)}.png") as file:
                figure.savefig(file, format="png", dpi=130)
            figure.savefig(vector, format="svg", metadata={"Date": None, "Creator": None})
        yield {"name": name, "svg": base64.b64encode(vector.getvalue()).decode()}
