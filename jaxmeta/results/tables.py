"""A result as columns and as a short summary."""

import collections
import html
from typing import Any

import jax
import numpy as np

from ..core.verdict.status import DOUBTS, INFEASIBLE, NEVER_FINITE
from ..problem.spaces.codes import variable_columns

Result = Any
"""`Result` uses this module, which therefore cannot import it."""


def trial_columns(result: Result) -> dict[str, Any]:
    """The measures that need nothing but the result, one value for each trial."""
    columns: dict[str, Any] = {"trial": np.arange(result.trials)}
    if result.objectives > 1:
        columns["front_size"] = [len(front) for front in result.fronts]
    else:
        columns["f"] = result.f.astype(float)
        if result.standard_error is not None:
            columns["standard_error"] = result.standard_error.astype(float)
        if result.optimum is not None:
            error = np.abs(columns["f"] - result.optimum)
            columns["error"] = np.where(result.feasible, error, np.nan)
    columns |= {"violation": result.violation.astype(float), "feasible": result.feasible}
    if result.constraints:
        columns["time_to_feasible"] = np.where(result.feasible, _share_to_feasible(result), 1.0)
    counters = ("evaluations", "generations", "gradients", "nonfinite", "stop", "status")
    return columns | {name: getattr(result, name) for name in counters}


def _share_to_feasible(result: Result) -> np.ndarray:
    """Of the budget past the first population, whether or not the trial used it all."""
    budget = result.provenance["identity"]["budget"]
    if "generations" in budget:
        return result.first_feasible / budget["generations"]
    first = result.history.evaluations[:, 0]
    return (result.feasible_after - first) / np.maximum(budget["evaluations"] - first, 1)


def member_columns(result: Result) -> dict[str, Any]:
    """What each member of a portfolio spent in each trial, and whether it found the best point."""
    spent, finder = (result.history[name][:, -1] for name in ("member_evaluations", "best_member"))
    members = (member.get("surveyed", member) for member in result.settings["algorithms"])
    names = distinct_labels([member["use"] for member in members])
    trial, member = np.indices(spent.shape).reshape(2, -1)
    columns = {"trial": trial, "member": np.array(names)[member], "evaluations": spent.ravel()}
    return columns | {"found_best": finder[trial] == member}


def _member_rows(result: Result) -> list[tuple[str, str]]:
    columns = member_columns(result)
    rows: list[tuple[str, str]] = []
    for name in dict.fromkeys(columns["member"]):
        own = columns["member"] == name
        share = columns["evaluations"][own].sum() / result.evaluations.sum()
        found = f", found the best in {columns['found_best'][own].sum()}"
        rows.append(("" if rows else "members", f"{name}: {share:.0%} of the evaluations{found}"))
    return rows


def point_columns(result: Result) -> dict[str, Any]:
    """A column for each variable: of the best points, or of all fronts' points."""
    if result.objectives == 1:
        x = result.x
        columns = {"trial": np.arange(result.trials)}
    else:
        x = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(f.x for f in result.fronts))
        columns = {"trial": np.arange(result.trials).repeat([len(f) for f in result.fronts])}
        values = np.concatenate([front.f for front in result.fronts])
        columns |= {f"f{m + 1}": column for m, column in enumerate(values.T)}
    return columns | variable_columns(x)


def _summary(result: Result) -> tuple[str, list[tuple[str, str]]]:
    trials = result.trials
    feasible = result.feasible
    title = f"{result.algorithm} on {result.problem}: {trials} trial{'s' * (trials != 1)}"
    rows = recipe_rows(result)
    rows += _objective_rows(result) if feasible.any() else []
    rows.append(("feasible", f"{feasible.sum()} of {trials} ({feasible.mean():.0%})"))
    rows += doubt_rows(result.status)
    rows += _bound_rows(result)
    if not feasible.any() and (result.status == INFEASIBLE).any():
        rows.append(("no solution", f"infeasible; least violation {result.violation.min():.4g}"))
    rows.append(("evaluations", f"{_span(result.evaluations)} a trial"))
    if result.standard_error is not None and np.isfinite(result.standard_error).any():
        rows.append(("noise", f"a standard error of {np.nanmedian(result.standard_error):.2g}"))
    if "member_evaluations" in result.history:
        rows += _member_rows(result)
    if result.gradients.any():
        rows.append(("gradients", f"{_span(result.gradients)} a trial, charged as evaluations"))
    if failures := result.log and result.log.failures():
        rows.append(
            ("failed", f"{len(failures):,} evaluations; the first: {printable(failures[0])}")
        )
    elif result.nonfinite.any():
        rows.append(("not finite", f"{result.nonfinite.sum():,} evaluations in all"))
    reasons = collections.Counter(result.stop.tolist())
    rows.append(("stopped by", ", ".join(f"{why} ({n})" for why, n in reasons.most_common())))
    return title, [*rows, ("time", f"{result.seconds:.3g} s")]


def recipe_rows(result: Result) -> list[tuple[str, str]]:
    """A summary's row for the recipe that the default chose, and why."""
    recipe = result.provenance.get("identity", {}).get("recipe")
    return [("recipe", printable(f"{recipe['name']}, for {recipe['reason']}"))] if recipe else []


def doubt_rows(status: np.ndarray) -> list[tuple[str, str]]:
    """A summary's row for each status that marks best points as no answers."""
    counts = {doubt: int((status == doubt).sum()) for doubt in (NEVER_FINITE, *DOUBTS)}
    return [(doubt, f"{count:,} of {len(status):,}") for doubt, count in counts.items() if count]


def _bound_rows(result: Result) -> list[tuple[str, str]]:
    """Name the best point's variables that a bound holds: a wider box may hold a better one."""
    if result.verdict is None or result.objectives > 1 or not result.feasible.any():
        return []
    sides = result.verdict.bound[result.best.trial]
    held = np.flatnonzero(sides)
    if not len(held):
        return []
    names = list(variable_columns(result.x))
    shown = [f"{printable(names[i])} ({'lower' if sides[i] < 0 else 'upper'})" for i in held[:4]]
    others = f", and {len(held) - len(shown):,} more" if len(held) > len(shown) else ""
    return [("on a bound", ", ".join(shown) + others)]


def _objective_rows(result: Result) -> list[tuple[str, str]]:
    if result.objectives > 1:
        fronts = [front.f for front in result.fronts if front.feasible] or [result.f[0]]
        pooled = np.concatenate(fronts)
        ranges = [
            (f"f{m + 1}", f"{column.min():.6g} to {column.max():.6g}")
            for m, column in enumerate(pooled.T)
        ]
        return [("front size", _span(np.array([len(front) for front in fronts]))), *ranges]
    f = result.f[result.feasible].astype(float)
    worst = f.min() if result.maximize[0] else f.max()
    values = {"best": result.best.f, "median": np.median(f), "worst": worst}
    rows = [(name, f"{value:.7g}") for name, value in values.items()]
    spread = np.subtract(*np.percentile(f, [75, 25]))
    return [*rows, ("spread (IQR)", f"{spread:.3g}")] if result.trials > 1 else rows[:1]


def _span(counts: np.ndarray) -> str:
    low = counts.min()
    high = counts.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def printable(text: Any) -> str:
    """Text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\u3000" else ascii(c)[1:-1] for c in str(text))


def distinct_labels(names: list[str]) -> list[str]:
    """The names, with a number after each repeat."""
    labels: list[str] = []
    for name in names:
        numbered = (f"{name} ({n})" if n > 1 else name for n in range(1, len(names) + 2))
        labels.append(next(label for label in numbered if label not in labels))
    return labels


def as_text(result: Result) -> str:
    """The summary for a terminal."""
    title, rows = _summary(result)
    return "\n".join([printable(title), *(f"  {name:<12} {value}" for name, value in rows)])


def as_html(result: Result) -> str:
    """The summary for a notebook."""
    title, rows = _summary(result)
    body = "".join(f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>" for name, value in rows)
    caption = f'<caption style="white-space: nowrap">{html.escape(title)}</caption>'
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'
