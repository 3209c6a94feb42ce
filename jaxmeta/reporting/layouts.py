"""The tables of a comparison."""

import math
from typing import Any

from ..analysis.findings import SIGNS, Findings
from ..analysis.measures import MORE_IS_BETTER
from . import facts
from .table import Best, Table, number, significant

_FEW_COLUMNS, _MOST_COLUMNS = 5, 12
_FEWEST_DIGITS, _MOST_DIGITS = 3, 6
Summary = dict[tuple[str, str], Any]


def tables(comparison: Findings, *, on_a_page: bool = False) -> list[Table]:
    """The medians with their signs, the ranks, any published figures, and any references.

    A page has room for more columns than a terminal.
    """
    rows = comparison.summary().to_dict("records")
    summary = {(row["problem"], row["algorithm"]): row for row in rows}
    problems, algorithms = len(comparison.problems), len(comparison.algorithms)
    is_a_grid = problems > 1 and 2 * len(summary) > problems * algorithms
    across = algorithms <= (_MOST_COLUMNS if on_a_page and is_a_grid else _FEW_COLUMNS)
    found = [_medians(comparison, summary, across, on_a_page)]
    if algorithms > 1 and problems > 1:
        found.append(_ranks(comparison))
    if any(judging.published for judging in comparison.judging.values()):
        found.append(_beside_published(comparison, summary, across))
    if facts.with_fronts(comparison):
        found.append(facts.references(comparison))
    return found


def _medians(comparison: Findings, summary: Summary, across: bool, bold: bool) -> Table:
    tests = comparison.significance().to_dict("records")
    signs = {(test["problem"], test["algorithm"]): SIGNS[test["outcome"]] for test in tests}
    problems, algorithms = comparison.problems, comparison.algorithms
    cells = {k: v for p in problems for k, v in _cells(comparison, p, summary, signs).items()}
    measure = {problem: row["measure"] for (problem, _), row in summary.items()}
    if mixed := len(set(measure.values())) > 1:
        named = {problem: [name] for problem, name in measure.items()}
    else:
        named = {problem: [] for problem in problems}
    what = "each problem's measure" if mixed else facts.measure_in_words(measure[problems[0]])
    note = f"Median (interquartile range) of {what} over {facts.effort(comparison)}."
    if len(floors := {judging.optimum_tol for judging in comparison.judging.values()} - {None}):
        note += f" Errors up to {' or '.join(sorted(f'{floor:g}' for floor in floors))} count as 0."
    if bold and signs:
        note += " The best median is in bold."
    if any(row["feasible"] < row["trials"] for row in summary.values()):
        note += " Failed trials found no feasible point; they rank last."
    if signs:
        note += (
            " +, = and − mean better than, not told apart from, and worse than "
            f"{comparison.baseline} (Wilcoxon rank-sum tests, Holm's correction, level 0.05)."
        )
    if any(test["baseline"] != comparison.baseline for test in tests):
        note += " Where that did not run, the algorithm without a mark takes its place."
    if across:
        header = ["problem", *["measure"] * mixed, *algorithms]
        body = [[p, *named[p], *(cells.get((p, a), "") for a in algorithms)] for p in problems]
    else:
        header = ["problem", "algorithm", *["measure"] * mixed, "result"]
        body = [[p, a, *named[p], cells[p, a]] for p, a in summary]
    return Table(comparison.title, note, [header, *body], 2 + mixed - across)


def _cells(comparison: Findings, problem: str, summary: Summary, signs: Summary) -> Summary:
    """One problem's cells, with as many digits as tell its best median from the next."""
    rows = {(problem, a): summary[problem, a] for a in comparison.cells[problem]}
    key, first = next(iter(rows.items()))
    name = first["measure"]
    more_is_better = comparison[key].maximize[0] if name == "f" else name in MORE_IS_BETTER
    medians = {row["median"] for row in rows.values() if math.isfinite(row["median"])}
    leading = sorted(medians, reverse=more_is_better)[:2]
    digits, cells = _digits_between(*leading) if len(leading) > 1 else _FEWEST_DIGITS + 1, {}
    for key, row in rows.items():
        median, text = significant(row["median"], digits), "n/a"
        if finite := math.isfinite(row["median"]):
            text = f"{median} ({significant(row['q3'] - row['q1'], 2)})"
        failed = row["trials"] - row["feasible"]
        text = f"{text} {signs.get(key, '')}".rstrip() + f" [{failed} failed]" * bool(failed)
        is_best = finite and len(rows) > 1 and median == significant(leading[0], digits)
        cells[key] = Best(text) if is_best else text
    return cells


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
            "baseline"
            if row["algorithm"] == comparison.baseline
            else f"{row['win']} / {row['tie']} / {row['loss']}",
        ]
        for row in ranks.to_dict("records")
    ]
    header, note = ["algorithm", "mean rank", "wins / ties / losses"], "Rank 1 is best."
    note += f" Wins and losses are those of the rank-sum tests against {comparison.baseline}."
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
