"""Which plots a report has, and their files: PDF for a paper, PNG, and SVG for the page."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import NullLocator

from ..analysis import measures, plot
from ..analysis.findings import Findings
from ..analysis.plot.common import has_japanese
from ..analysis.plot.curves import boxes
from ..analysis.plot.sweeps import swept
from ..files import durable
from ..files.durable import file_stem

MOST_PLOTTED_ALGORITHMS = 12
_WIDTH = 5.2
_DPI = 200
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Picture(NamedTuple):
    """A plot as the page holds it."""

    name: str
    svg: str
    """In base 64."""


def on_problem(comparison: Findings, problem: str, out: Path) -> list[Picture]:
    """Write one problem's plots."""
    objectives = next(iter(comparison.on_problem(problem).values())).objectives
    height = _height(len(comparison.cells[problem]))
    return [
        Picture(
            f"{name} on {problem}",
            _written(
                draw,
                out / f"{name}-{file_stem(problem)}",
                height,
                (name, objectives) == ("front", 3),
            ),
        )
        for name, draw in _plots(comparison, problem).items()
    ]


def across_problems(comparison: Findings, out: Path) -> list[Picture]:
    """Write how swept settings matter, the ranks, and the run times of each size and group."""
    pictures = []
    functions = comparison.pooled()
    problems, algorithms = functions.places.dropna().shape
    if swept(functions):
        svg = _written(functools.partial(plot.sensitivity, functions), out / "settings", _height(3))
        pictures.append(Picture("how each setting matters", svg))
    if len(comparison.algorithms) > MOST_PLOTTED_ALGORITHMS:
        return pictures
    if min(problems, algorithms) > 1:
        draw = functools.partial(plot.critical_difference, functions)
        svg = _written(draw, out / "critical-difference", 1.3 + 0.22 * algorithms)
        pictures.append(Picture("critical-difference diagram", svg))
    for (variables, group), labels in _pools(comparison).items():
        draw = functools.partial(plot.ecdf, comparison, problem=labels, group=group)
        name = " ".join([group or "all", *[f"in {variables} variables"] * bool(variables)])
        svg = _written(draw, out / f"run-times-{file_stem(name)}", _height(algorithms))
        pictures.append(Picture(f"run times, {name}", svg))
    return pictures


def _pools(comparison: Findings) -> dict[tuple[int, str | None], list[str]]:
    """Problems of one objective that all ran. As in COCO, a grouped suite's sizes stay apart."""
    pools: dict[tuple[int, str | None], list[str]] = {}
    for problem in comparison.places.dropna().index:
        first = comparison[problem, comparison.algorithms[0]]
        group = comparison.judging[problem].group
        if first.objectives == 1:
            for name in dict.fromkeys((None, group)):
                pools.setdefault((first.variables if group else 0, name), []).append(problem)
    return {
        (variables, group): labels
        for (variables, group), labels in pools.items()
        if len(labels) > 1 and (group is None or labels != pools[variables, None])
    }


def _height(algorithms: int) -> float:
    return 3.8 + 0.15 * max(0, min(algorithms, MOST_PLOTTED_ALGORITHMS) - 3)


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


def _written(draw: Callable[..., Any], stem: Path, height: float, solid: bool = False) -> str:
    """Write the PDF and the PNG. Returns the SVG."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    vector = io.BytesIO()
    FigureCanvasAgg(figure)
    _lighten(draw(ax=figure.add_subplot(projection="3d" if solid else None)))
    # Journals ask for TrueType, which matplotlib cannot make of most Japanese fonts.
    font_type = 3 if any(has_japanese(text.get_text()) for text in figure.findobj(Text)) else 42
    # The page's text is drawn by the browser, which has fonts that matplotlib may lack.
    fonts: Any = {"svg.fonttype": "none", "pdf.fonttype": font_type}
    with warnings.catch_warnings(), matplotlib.rc_context(fonts):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # once is enough for all files
        with durable.atomic(stem.with_name(f"{stem.name}.png")) as file:
            figure.savefig(file, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        with durable.atomic(stem.with_name(f"{stem.name}.pdf")) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
        figure.savefig(vector, format="svg", metadata={"Date": None, "Creator": None})
    return base64.b64encode(vector.getvalue()).decode()


def _lighten(axes: Any) -> None:
    """Typesetting powers of ten as mathematics, and placing the title, take half a plot's time."""
    axes.set_title(axes.get_title(), y=1, fontproperties=axes.title.get_fontproperties())
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(
                lambda tick, _: "10" + f"{np.log10(tick):z.0f}".translate(_RAISED)
            )
            axis.set_minor_locator(NullLocator())
