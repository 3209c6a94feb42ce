"""The tables of a comparison."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..analysis.findings import SIGNS, Findings
from ..results.result import Result
from . import facts
from .table import Best, Table, number, significant

_FEW_COLUMNS = 5
_MOST_COLUMNS = 12
_FEWEST_DIGITS = 3
_MOST_DIGITS = 6
Summary = dict[tuple[str, str], Any]


def tables(comparison: Findings, *, on_a_page: bool = False) -> list[Table]:
    """The medians with their signs, the ranks, any published figures, and any references.

    A page has room for more columns than a terminal, for the means, and for smaller budgets.
    """
    whole = comparison
    comparison = comparison.pooled()
    summary = _summary(comparison)
    problems = len(comparison.problems)
    algorithms = len(comparison.algorithms)
    is_a_grid = problems > 1 and 2 * len(summary) > problems * algorithms
    across = algorithms <= (_MOST_COLUMNS if on_a_page and is_a_grid else _FEW_COLUMNS)
    found = [_medians(comparison, summary, across, on_a_page)]
    if on_a_page:
        found.append(_means(comparison, summary, across))
    if algorithms > 1 and problems > 1:
        found.append(_ranks(comparison))
    for budget in whole.smaller_budgets if on_a_page else ():
        then = whole.at(evaluations=budget).pooled()
        table = _medians(then, _summary(then), across, on_a_page)
        note = f"{table.note} These are the same runs, at their last record within this budget."
        found.append(dataclasses.replace(table, note=note))
    if any(judging.published for judging in comparison.judging.values()):
        found.append(_beside_published(comparison, summary, across))
    if facts.with_fronts(comparison):
        found.append(facts.references(comparison))
    return found


def _summary(comparison: Findings) -> Summary:
    rows = comparison.summary().to_dict("records")
    return {(row["problem"], row["algorithm"]): row for row in rows}


def _medians(comparison: Findings, summary: Summary, across: bool, bold: bool) -> Table:
    tests = comparison.significance().to_dict("records")
    signs = {(test["problem"], test["algorithm"]): SIGNS[test["outcome"]] for test in tests}
    note = f"Median (interquartile range) of {_what(comparison, summary)}"
    if bold and signs:
        note += " The best median is in bold."
    if any(row["feasible"] < row["trials"] for row in summary.values()):
        note += " Failed trials found no feasible point; they rank last, by their violation."
    if not all(row["feasible"] for row in summary.values()):
        note += " Where all failed, its median is given."
    if signs:
        note += (
            " +, = and − mean better than, not told apart from, and worse than "
            f"{comparison.baseline} (Wilcoxon rank-sum tests, Holm's correction, level 0.05)."
        )
    if any(test["baseline"] != comparison.baseline for test in tests):
        note += " Where that did not run, the algorithm without a mark takes its place."
    spreads = {key: f"({significant(r['q3'] - r['q1'], 2)})" for key, r in summary.items()}
    cells = _cells(comparison, summary, "median", spreads, signs)
    return _grid(comparison, summary, across, cells, comparison.title, note)


def _means(comparison: Findings, summary: Summary, across: bool) -> Table:
    note = f"Mean ± standard deviation of {_what(comparison, summary)}"
    has_failures = any(row["feasible"] < row["trials"] for row in summary.values())
    if len(comparison.algorithms) > 1:
        note += f" The best mean{' with the fewest failures' * has_failures} is in bold."
    if has_failures:
        note += " Failed trials found no feasible point, and are left out of the means."
    spreads = {key: f"± {significant(row['std'], 2)}" for key, row in summary.items()}
    cells = _cells(comparison, summary, "mean", spreads, {})
    return _grid(comparison, summary, across, cells, "Means", note)


def _what(comparison: Findings, summary: Summary) -> str:
    """The measure, the effort, and which way is better."""
    names = {row["measure"] for row in summary.values()}
    what = "each problem's measure" if len(names) > 1 else facts.measure_in_words(names.pop())
    rising = [problem for problem in comparison.problems if comparison.more_is_better(problem)]
    way = "more is better" if len(rising) == len(comparison.problems) else "less is better"
    if 0 < len(rising) < len(comparison.problems):
        way += f", except on {', '.join(rising)}"
    text = f"{what} over {facts.effort(comparison)}; {way}."
    if floors := {judging.optimum_tol for judging in comparison.judging.values()} - {None}:
        text += f" Errors up to {' or '.join(sorted(f'{floor:g}' for floor in floors))} count as 0."
        text += " Ranks and tests round the others to that step." * (len(comparison.algorithms) > 1)
    return text


def _grid(
    comparison: Findings, summary: Summary, across: bool, cells: Summary, title: str, note: str
) -> Table:
    problems = comparison.problems
    algorithms = comparison.algorithms
    measure = {problem: row["measure"] for (problem, _), row in summary.items()}
    mixed = len(set(measure.values())) > 1
    named = {problem: [name] * mixed for problem, name in measure.items()}
    if across:
        header = ["problem", *["measure"] * mixed, *algorithms]
        body = [[p, *named[p], *(cells.get((p, a), "") for a in algorithms)] for p in problems]
    else:
        header = ["problem", "algorithm", *["measure"] * mixed, "result"]
        body = [[p, a, *named[p], cells[p, a]] for p, a in summary]
    return Table(title, note, [header, *body], 2 + mixed - across)


def _cells(
    comparison: Findings, summary: Summary, figure: str, spreads: Summary, signs: Summary
) -> Summary:
    """Each problem's cells, with as many digits as tell its best figure from the next."""
    cells = {}
    for problem, row in comparison.cells.items():
        rows = {(problem, algorithm): summary[problem, algorithm] for algorithm in row}
        shares = {key: own["feasible"] / own["trials"] for key, own in rows.items()}
        # A mean leaves failures out, and so flatters.
        rivals = [key for key in rows if figure == "median" or shares[key] == max(shares.values())]
        values = set(filter(math.isfinite, (rows[key][figure] for key in rivals)))
        leading = sorted(values, reverse=comparison.more_is_better(problem))[:2]
        digits = _digits_between(*leading) if len(leading) > 1 else _FEWEST_DIGITS + 1
        for key, own in rows.items():
            shown = significant(own[figure], digits)
            finite = math.isfinite(own[figure])
            words = [shown, spreads[key]] if finite else ["n/a"]
            text = " ".join(filter(None, [*words, signs.get(key), _failures(comparison[key])]))
            competes = finite and len(rows) > 1 and key in rivals
            cells[key] = (
                Best(text) if competes and shown == significant(leading[0], digits) else text
            )
    return cells


def _failures(result: Result) -> str:
    if not (failed := int(np.sum(~result.feasible))):
        return ""
    violation = float(np.median(result.violation)) if failed == result.trials else math.nan
    known = f", violation {significant(violation, 2)}" if 0 < violation < math.inf else ""
    return f"[{failed} failed{known}]"


def _digits_between(first: float, second: float) -> int:
    """So many that a unit of the last is no larger than the gap."""
    size, gap = (
        math.floor(math.log10(v)) for v in (max(abs(first), abs(second)), abs(first - second))
    )
    return min(max(size - gap + 1, _FEWEST_DIGITS), _MOST_DIGITS)


def _ranks(comparison: Findings) -> Table:
    ranks = comparison.ranks()
    best = ranks["mean_rank"].min() if ranks["problems"].nunique() == 1 else None
    body = [
        [
            row["algorithm"],
            (Best if row["mean_rank"] == best else str)(f"{row['mean_rank']:.2f}"),
            *(["baseline", "", ""] if row["algorithm"] == comparison.baseline else _tests(row)),
        ]
        for row in ranks.to_dict("records")
    ]
    header = ["algorithm", "mean rank", "wins / ties / losses", "R+ / R−", "signed-rank p"]
    note = (
        "On each problem, the algorithms are ranked by the mean rank of their trials among all"
        " trials; 1 is best. Wins and losses are those of the rank-sum tests against"
        f" {comparison.baseline}. Wilcoxon's signed-rank test sets each problem's median against"
        " that one's, with Holm's correction; R+ sums the ranks of the gains."
    )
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


def _tests(row: Any) -> list[str]:
    sums = f"{number(row['r_plus'], 6)} / {number(row['r_minus'], 6)}"
    return [f"{row['win']} / {row['tie']} / {row['loss']}", sums, number(row["p_signed_rank"], 2)]


def _beside_published(comparison: Findings, summary: Summary, across: bool) -> Table:
    def cell(problem: str, name: str, algorithm: str) -> str:
        if (problem, algorithm) not in summary:
            return ""
        ours = number(summary[problem, algorithm].get(name, math.nan), 4)
        theirs = comparison.judging[problem].published[name].get(algorithm)
        return ours if theirs is None else f"{ours} ({number(theirs)})"

    lines = [
        (problem, name, name.replace("mean_", "mean ", 1))
        for problem, judging in comparison.judging.items()
        for name in judging.published
    ]
    title = "Beside the paper"
    note = f"Our figure over {facts.effort(comparison)}, with the paper's in parentheses."
    if not across:
        body = [[p, shown, a, cell(p, n, a)] for p, n, shown in lines for a in comparison.cells[p]]
        return Table(title, note, [["problem", "measure", "algorithm", "result"], *body], 3)
    body = [[p, shown, *(cell(p, n, a) for a in comparison.algorithms)] for p, n, shown in lines]
    return Table(title, note, [["problem", "measure", *comparison.algorithms], *body], 2)
