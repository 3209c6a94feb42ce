"""What a comparison ran, who won it, and all else that its figures depend on."""

import importlib.metadata
from collections.abc import Iterable

import pandas as pd

from ..analysis import measures, stats
from ..analysis.findings import Findings
from ..results.result import Result
from .table import Table, number

_MEASURES = {
    "f": "the best objective value",
    "error": "the error to the optimum",
    "hypervolume": "the hypervolume",
    "igd": "IGD",
    "igd_plus": "IGD+",
    "gd": "GD",
}
_ORIGINS = {"given": "given", "true": "the true front", "pooled": "all runs pooled"}
_MOST_NAMED = 6


def measure_in_words(name: str) -> str:
    """What a sentence calls a measure."""
    return _MEASURES.get(name, name)


def _listed(words: Iterable[str], last: str = "and") -> str:
    *most, final = words
    if any(", " in word for word in (*most, final)) and len(most) > 1:
        return f"{'; '.join(most)}; {last} {final}"
    return f"{', '.join(most)} {last} {final}" if most else final


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _named(labels: list[str], noun: str, most: int) -> str:
    return _listed(labels) if len(labels) <= most else _counted(len(labels), noun)


def _span(counts: list[int], noun: str) -> str:
    return f"{min(counts):,} to " * (min(counts) < max(counts)) + _counted(max(counts), noun)


def budgets(results: Iterable[Result]) -> str:
    """Such as "100 to 500 generations"."""
    amounts: dict[str, list[int]] = {}
    for result in results:
        ((unit, amount),) = result.provenance["identity"]["budget"].items()
        amounts.setdefault(unit.removesuffix("s"), []).append(amount)
    return _listed((_span(own, unit) for unit, own in amounts.items()), "or")


def effort(comparison: Findings) -> str:
    """Such as "30 trials of 10,000 evaluations"."""
    trials = _span([result.trials for result in comparison.values()], "trial")
    return f"{trials} of {budgets(comparison.values())}"


def what_was_run(comparison: Findings) -> str:
    """A sentence."""
    algorithms = _named(comparison.algorithms, "algorithm", _MOST_NAMED)
    problems = _named(comparison.problems, "problem", 1)
    pairs = " for each pair" * (len(comparison) > 1)
    return f"This study ran {algorithms} on {problems}, with {effort(comparison)}{pairs}."


def verdict(comparison: Findings) -> str:
    """Who won, and how firmly: against the runner-up by rank-sum tests, and over all problems."""
    if (places := _largest_contest(comparison)) is None:
        return ""
    if not any(result.feasible.any() for result in comparison.values()):
        return "No algorithm found a feasible point, so there is no winner."
    scope = ""
    if places.shape != comparison.places.shape:
        problems = _named(list(places.index), "problem", 1)
        scope = f"Not every pair was run, so this is of {_listed(places)} on {problems}. "
    return scope + _winner(comparison, places)


def _largest_contest(comparison: Findings) -> pd.DataFrame | None:
    """The ranks in the largest block of the table in which two or more ran the same problems."""
    fields = dict.fromkeys(tuple(row) for row in comparison.cells.values() if len(row) > 1)
    blocks = (comparison.places[list(field)].dropna().rank(axis=1) for field in fields)
    return max(blocks, key=lambda block: block.size, default=None)


def _winner(comparison: Findings, places: pd.DataFrame) -> str:
    ranks = places.mean().sort_values(kind="stable")
    leaders = [str(label) for label in ranks.index[ranks == ranks.iloc[0]]]
    if len(leaders) > 1:
        return f"There is no winner: {_listed(leaders)} share the best rank."
    first, second = map(str, ranks.index[:2])
    tests = comparison.significance(first)
    own = tests[(tests["algorithm"] == second) & tests["problem"].isin(places.index)]
    better, worse = (int((own["outcome"] == outcome).sum()) for outcome in ("loss", "win"))
    if len(places) == 1 and better:
        return f"{first} won: a rank-sum test finds it better than the runner-up, {second}."
    if len(places) == 1:
        return f"{first} ranks first, but a rank-sum test does not tell it apart from {second}."
    gap = stats.critical_difference(len(ranks), len(places))
    clear = ranks.iloc[1] - ranks.iloc[0] >= stats.telling_gap(places)
    standing = "winner" if clear or better == len(places) else "leader"
    return (
        f"The {standing} is {first}, with a mean rank of {ranks.iloc[0]:.2f} over the "
        f"{len(places)} problems; {second} follows with {ranks.iloc[1]:.2f}. Rank-sum tests find "
        f"{first} better than {second} on {better} of them and worse on {worse}. Nemenyi's test, "
        f"whose critical difference is {gap:.2f}, {'finds' if clear else 'cannot show'} that the "
        "lead extends to other such problems."
    )


def conditions(comparison: Findings) -> Table:
    """Each problem's size, budget, seed and precision, and its optimum and target."""
    header = ["problem", "group", "variables", "objectives", "constraints", "trials", "budget"]
    rows = [[*header, "seed", "precision", "optimum", "success at"]]
    for problem in comparison.problems:
        results = list(comparison.on_problem(problem).values())
        judging = comparison.judging[problem]
        first = results[0]
        target = measures.success_target(first, judging) if first.objectives == 1 else None
        counts = (first.variables, first.objectives, first.constraints, first.trials)
        run = (budgets(results), str(first.seed), first.provenance["identity"]["precision"])
        values = ("" if value is None else f"{value:.13g}" for value in (first.optimum, target))
        rows.append([problem, judging.group or "", *map(str, counts), *run, *values])
    kept = [column for column in zip(*rows, strict=True) if set(column[1:]) != {""}]
    return Table("Problems", "", [list(row) for row in zip(*kept, strict=True)])


def unequal_efforts(comparison: Findings) -> list[Table]:
    """Each problem's trials and budget, if a caption can give only their range."""
    header, *rows = conditions(comparison).rows
    columns = [header.index(name) for name in ("problem", "trials", "budget")]
    kept = [[row[column] for column in columns] for row in (header, *rows)]
    return [Table("Trials and budgets", "", kept)] * (len({tuple(r[1:]) for r in kept[1:]}) > 1)


def with_fronts(comparison: Findings) -> list[str]:
    """The problems of several objectives."""
    return list(dict.fromkeys(p for (p, _), result in comparison.items() if result.objectives > 1))


def references(comparison: Findings) -> Table:
    """The reference point and front of each problem of several objectives."""
    rows = [["problem", "reference point", "point from", "reference front"]]
    for problem in with_fronts(comparison):
        point, point_origin, front, front_origin = comparison.references(problem)
        coordinates = f"({', '.join(number(value, 6) for value in point)})"
        points = f"{_ORIGINS[front_origin]}, {_counted(len(front), 'point')}"
        rows.append([problem, coordinates, _ORIGINS[point_origin], points])
    note = (
        "The hypervolume is measured to the reference point, in the objectives' own units and"
        " signs. Unless given, it lies a tenth of a front's extent beyond its worst values. IGD,"
        " IGD+ and GD are measured to the reference front."
    )
    if any("pooled" in cell for row in rows[1:] for cell in row[1:]):
        note += " What is pooled changes when an algorithm is added."
    return Table("References", note, rows)


def versions(comparison: Findings) -> str:
    """Those of the runs, which a rerun may have mixed, and those that scored them."""
    found: dict[str, dict[str, None]] = {}
    for result in comparison.values():
        for name, version in result.provenance["versions"].items():
            found.setdefault(name, {})[version] = None
    ran = _listed(f"{name} {' or '.join(own)}" for name, own in found.items())
    scorers = ["scipy", *["moocore"] * bool(with_fronts(comparison))]
    scored = _listed(f"{name} {importlib.metadata.version(name)}" for name in scorers)
    return f"The runs were made with {ran}, and scored with {scored}."
