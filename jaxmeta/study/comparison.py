"""Running several algorithms on several problems."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..analysis import measures
from ..analysis.findings import Findings
from ..analysis.measures import Cell, Judging
from ..base.errors import InputError, with_known_keys
from ..core.algorithm import Algorithm
from ..core.limits import LIMITS
from ..problem.problem import Problem
from ..reporting import exports, layouts
from ..results.tables import distinct_labels
from ..runner.planning import plan
from ..suites.labels import told_apart
from . import folder, report, scheduling


class Comparison(Findings):
    """Results by (problem label, algorithm label), with tidy tables, tests and a report of them.

    Algorithms are ranked by the objective, or for several objectives by hypervolume. Trials that
    found no feasible point rank last, by their violation.

    Example:
        >>> algorithms = {"usual": jm.DE(20), "wild": jm.DE(20, scale=1.5)}
        >>> found = jm.compare(jm.suites.sphere(3), algorithms, trials=4, evaluations=3000)
        >>> found.ranks()["mean_rank"].tolist()
        [1.0, 2.0]
    """

    def report(self, directory: str | os.PathLike[str]) -> None:
        """Save the results with their tables, plots and `report.html`, as a study does.

        Args:
            directory: The folder to write into.
        """
        folder.save(self, directory)
        report.write(self, directory)

    def to_iohanalyzer(self, path: str | os.PathLike[str]) -> None:
        """Write the single-objective runs as a CSV file that IOHanalyzer imports.

        Args:
            path: The file to write.
        """
        exports.write_iohanalyzer(self, path)

    def __repr__(self) -> str:
        return "\n\n".join(table.as_text() for table in layouts.tables(self))

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in layouts.tables(self))


def load_study(directory: str | os.PathLike[str]) -> Comparison:
    """The comparison that a study, or `Comparison.report`, left in a folder.

    Args:
        directory: The folder.

    Returns:
        A `Comparison`.

    Example:
        >>> found = jm.compare(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=100)
        >>> found.report("out")
        >>> jm.load_study("out").problems
        ['sphere']
    """
    return folder.load(directory, Comparison)


def compare(
    problems: Problem | Iterable[Problem] | Mapping[str, Problem],
    algorithms: Algorithm | Iterable[Algorithm | None] | Mapping[str, Algorithm | None],
    *,
    trials: int = 30,
    seed: int = 0,
    reference_point: Any = None,
    reference_front: Any = None,
    success: float | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Run every algorithm on every problem. All pairs are checked before the first runs.

    Args:
        problems, algorithms: One, a list, or a dict by label. `None` is the default algorithm.
            The tables pool the instances of a BBOB function in a list, as a study's do.
        trials: Independent runs of each pair.
        seed: Trial i's random stream depends only on this and i.
        reference_point, reference_front: For the indicators of several objectives. By default they
            come from the true front, or else from the fronts of all runs pooled.
        success: The value that counts as a success, without stopping there as `target` would.
        client: A Dask client, to run the pairs on its workers.
        progress: Show a progress bar; by default in a terminal or a notebook.
        options: `generations`, `evaluations`, `target`, `patience`, `tol`, `until`, `x0`,
            `history` and `record`, as in `run`.

    Returns:
        A `Comparison`.

    Example:
        >>> algorithms = {"usual": jm.DE(20), "wild": jm.DE(20, scale=1.5)}
        >>> found = jm.compare(jm.suites.sphere(3), algorithms, trials=4, evaluations=3000)
        >>> found.significance()["outcome"].tolist()
        ['loss']
    """
    judging = Judging(reference_point, reference_front, success)
    named_problems = problems_by_label(problems)
    options = run_options(options)
    named_algorithms = by_label("algorithms", algorithms, _algorithm_label)
    jobs = {
        (p, a): plan(problem, algorithm, trials=trials, seed=seed, **options)
        for p, problem in named_problems.items()
        for a, algorithm in named_algorithms.items()
    }
    checked = {p: measures.checked(judging, job.spec.solver) for (p, _), job in jobs.items()}
    finished = dict(scheduling.run_all(jobs, client=client, progress=progress))
    cells = {p: {a: Cell(finished[p, a]) for a in named_algorithms} for p in named_problems}
    return Comparison(cells, checked)


def run_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that many runs can share, which a checkpoint file is not."""
    return with_known_keys("option", given, (*LIMITS, "history", "record", "fuse"))


def problems_by_label(problems: Any) -> dict[str, Problem]:
    """Each problem under its label, which becomes its name in results and plots."""
    named = by_label("problems", problems, lambda problem: getattr(problem, "name", ""))
    for problem in named.values():
        if not isinstance(problem, Problem):
            raise InputError(f"each problem must be a jm.Problem, got {problem!r}")
    return {label: problem.renamed(label) for label, problem in named.items()}


def by_label(kind: str, items: Any, name_of: Any) -> dict[str, Any]:
    """One item, several, or a dict of them, as a dict with distinct labels."""
    if isinstance(items, Mapping):
        named = {str(label): item for label, item in items.items()}
    else:
        listed = (
            list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
        )
        names = told_apart([name_of(item) for item in listed])
        named = dict(zip(distinct_labels(names), listed, strict=True))
    if not named:
        raise InputError(f"{kind} must hold at least one, got none")
    return named


def _algorithm_label(algorithm: Any) -> str:
    return algorithm.label() if isinstance(algorithm, Algorithm) else "default"
