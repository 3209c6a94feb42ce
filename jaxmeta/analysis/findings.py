"""Several algorithms' results on several problems, and what can be concluded from them."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..base.errors import InputError, known_name, real_number, whole_number
from ..results import derived
from ..results.result import Result
from ..results.tables import distinct_labels
from ..suites.labels import short_name
from . import instances, measures, stats
from .measures import Cell, Judging

SIGNS = {"win": "+", "tie": "=", "loss": "-"}


class Findings(Mapping[tuple[str, str], Result]):
    """Results by (problem label, algorithm label), with their measures, tests and ranks."""

    def __init__(
        self,
        cells: dict[str, dict[str, Cell]],
        judging: dict[str, Judging] | None = None,
        *,
        title: str = "Comparison",
        baseline: str | None = None,
        smaller_budgets: Sequence[int] = (),
    ) -> None:
        self.cells = cells
        self.title = title
        self.smaller_budgets = tuple(smaller_budgets)
        self.judging = {problem: (judging or {}).get(problem, Judging()) for problem in cells}
        self.problems = list(cells)
        self.algorithms = list(dict.fromkeys(label for row in cells.values() for label in row))
        self.baseline = known_name("baseline", baseline or self.algorithms[0], self.algorithms)

    def __getitem__(self, key: tuple[str, str]) -> Result:
        problem, algorithm = key
        return self.cells[self._current_label(problem)][algorithm].result

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return ((problem, algorithm) for problem, row in self.cells.items() for algorithm in row)

    def __len__(self) -> int:
        return sum(map(len, self.cells.values()))

    def on_problem(self, problem: str | None = None) -> dict[str, Result]:
        """Each algorithm's result on one problem, which needs naming only if there are several.

        Args:
            problem: The problem's label, if there are several.

        Returns:
            A dict from the algorithm's label to its `Result`.
        """
        row = self.cells[self.problem_named(problem)]
        return {label: cell.result for label, cell in row.items()}

    def at(self, *, evaluations: int) -> Self:
        """The comparison as it stood then: each trial at its last record within that budget.

        The trials that are cut short keep no points, and your own measures are left out.

        Args:
            evaluations: The smaller budget.

        Returns:
            A `Comparison`.

        Example:
            >>> found = jm.compare(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
            >>> found.at(evaluations=100).summary()["evaluations"].tolist()
            [100.0]
        """
        budget = whole_number("evaluations", evaluations)
        if budget < (first := min(r.history.evaluations[:, 0].min() for r in self.values())):
            raise InputError(
                f"nothing is known at {budget:,} evaluations; records begin at {first}"
            )
        cells = {}
        judging = {}
        for problem, row in self.cells.items():
            own = self.judging[problem]
            measures.require_built_in(own, next(iter(row.values())).own_measures)
            judging[problem] = dataclasses.replace(own, published={})
            if against := self._references.get(problem):  # so that the budgets compare
                judging[problem] = dataclasses.replace(
                    judging[problem], reference_point=against.point, reference_front=against.front
                )
            cells[problem] = {
                a: Cell(derived.cut_short(cell.result, budget), cell.parameters)
                for a, cell in row.items()
            }
        title = f"{self.title}, at {budget:,} evaluations"
        return type(self)(cells, judging, title=title, baseline=self.baseline)

    def pooled(self) -> Self:
        """The comparison that the tables show: the instances of each function as one problem.

        Those are problems of one objective and a known optimum whose labels differ only in
        `instance=`, as `compare` and a study's grid write it. Their values become errors.

        Returns:
            A `Comparison`.
        """
        groups = instances.by_function(self.cells)
        if len(groups) == len(self.problems):
            return self
        cells, judging = instances.pooled(groups, self.cells, self.judging)
        kept: dict[str, Any] = {"baseline": self.baseline, "smaller_budgets": self.smaller_budgets}
        return type(self)(cells, judging, title=self.title, **kept)

    def problem_named(self, problem: str | None) -> str:
        """The label of the problem that a user has named, or of the only one."""
        if problem is None and len(self.problems) > 1:
            raise InputError(f"name one problem with problem=: {', '.join(self.problems)}")
        label = problem or self.problems[0]
        return known_name("problem", self._current_label(label, any_case=True), self.problems)

    def _current_label(self, label: str, any_case: bool = False) -> str:
        """Today's label for one that an earlier release gave, such as "F1" or "f1 (2)"."""
        if label in self.cells:
            return label
        current = self._by_former_label
        if label in current or not any_case:
            return current.get(label, label)
        folded = {former.casefold(): own for former, own in current.items()}
        return folded.get(str(label).strip().casefold(), label)

    @functools.cached_property
    def _by_former_label(self) -> dict[str, str]:
        names = [
            short_name(problem, next(iter(row.values())).parameters)
            for problem, row in self.cells.items()
        ]
        return dict(zip(distinct_labels(names), self.problems, strict=True))

    @functools.cached_property
    def measured(self) -> dict[str, dict[str, dict[str, Any]]]:
        """For each problem and algorithm, each measure's value in each trial."""
        return {
            problem: measures.measure(row, self.judging[problem], self._references.get(problem))
            for problem, row in self.cells.items()
        }

    @functools.cached_property
    def _references(self) -> dict[str, measures.References]:
        runs = {problem: list(self.on_problem(problem).values()) for problem in self.problems}
        return {
            problem: measures.references(results, self.judging[problem])
            for problem, results in runs.items()
            if results[0].objectives > 1
        }

    def to_pandas(self) -> pd.DataFrame:
        """A row for each trial, with every measure."""
        frames = [pd.DataFrame(self._keyed(key, self.measured[key[0]][key[1]])) for key in self]
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """A row for each problem and algorithm: quartiles, the median's 95% interval, means."""
        return self._summary.copy()

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        rows = []
        for problem, algorithm in self:
            judging = self.judging[problem]
            row = measures.summarise(
                self[problem, algorithm], self.measured[problem][algorithm], judging
            )
            for name, figures in judging.published.items():
                row[f"published_{name}"] = figures.get(algorithm, np.nan)
            rows.append(self._keyed((problem, algorithm), row))
        return pd.DataFrame(rows)

    def significance(
        self, baseline: str | None = None, *, measure: str | None = None, level: float = 0.05
    ) -> pd.DataFrame:
        """Rank-sum tests of each algorithm against `baseline`, by default the first.

        On a problem that the baseline did not run, the first that did takes its place.
        `p_holm` is corrected over the whole table. `effect` is the chance that a trial of the
        algorithm beats one of the baseline, and `outcome` is the algorithm's win, tie or loss.

        Args:
            baseline: An algorithm's label.
            measure: A column of `to_pandas`; by default the one that ranks.
            level: The chance of any false finding.

        Returns:
            A DataFrame with a row for each test.
        """
        baseline = known_name("baseline", baseline or self.baseline, self.algorithms)
        rows = []
        for problem, algorithm in self:
            rival = baseline if baseline in self.cells[problem] else next(iter(self.cells[problem]))
            if algorithm != rival:
                test = stats.rank_sum(*self.trial_ranks(problem, [algorithm, rival], measure))
                rows.append((problem, algorithm, rival, test.effect, test.p))
        tests = pd.DataFrame(rows, columns=["problem", "algorithm", "baseline", "effect", "p"])
        tests["p_holm"] = stats.holm(tests["p"])
        differs = tests["p_holm"] <= real_number("level", level, 0, 1)
        tests["outcome"] = np.where(differs, np.where(tests["effect"] > 0.5, "win", "loss"), "tie")
        return tests

    @functools.cached_property
    def places(self) -> pd.DataFrame:
        """Each algorithm's rank on each problem, by its trials' mean rank among all trials."""
        places = pd.DataFrame(np.nan, self.problems, self.algorithms)
        for problem, row in self.cells.items():
            ranks = self.trial_ranks(problem, list(row))
            places.loc[problem, list(row)] = stats.friedman([[r.mean() for r in ranks]]).ranks
        return places

    def references(self, problem: str | None = None) -> measures.References:
        """The reference point and front behind one problem's indicators.

        Args:
            problem: The problem's label, if there are several.

        Returns:
            A named tuple with `point`, `front`, and the origin of each.
        """
        if (problem := self.problem_named(problem)) not in self._references:
            raise InputError(f"{problem} has one objective, and so no reference point or front")
        return self._references[problem]

    def ranks(self) -> pd.DataFrame:
        """Each algorithm's mean rank over the `problems` that it ran, and its wins, ties, losses.

        `.attrs["p"]` is the p-value of Friedman's test, over the problems that all algorithms ran.
        `r_plus`, `r_minus` and `p_signed_rank` are of Wilcoxon's signed-rank test of the medians
        against the baseline's, with Holm's correction.
        """
        places = self.places
        frame = pd.DataFrame({"algorithm": self.algorithms, "mean_rank": places.mean().to_numpy()})
        tests = self.significance()
        for outcome in SIGNS:
            found = tests["algorithm"][tests["outcome"] == outcome].tolist()
            frame[outcome] = [found.count(label) for label in self.algorithms]
        frame["problems"] = places.count().to_numpy()
        p, better, worse = np.transpose([self._signed_rank(label) for label in self.algorithms])
        p[np.isfinite(p)] = stats.holm(p[np.isfinite(p)])
        frame = frame.assign(r_plus=better, r_minus=worse, p_signed_rank=p)
        complete = places.dropna()
        frame.attrs["p"] = stats.friedman(complete).p if len(complete) else np.nan
        return frame

    def _signed_rank(self, algorithm: str) -> tuple[float, ...]:
        both = [p for p, row in self.cells.items() if {algorithm, self.baseline} <= row.keys()]
        if algorithm == self.baseline or not both:
            return (np.nan,) * 3
        losses = ([self._median_loss(p, a) for p in both] for a in (algorithm, self.baseline))
        return stats.signed_rank(*losses)

    def _median_loss(self, problem: str, algorithm: str) -> float:
        values, maximize = self._sample(problem, algorithm, None)
        return float(stats.quartiles(values, maximize=maximize)[1]) * (-1 if maximize else 1)

    def more_is_better(self, problem: str) -> bool:
        """Whether that holds for the measure that ranks the algorithms on a problem."""
        problem = self._current_label(problem)
        return self._sample(problem, next(iter(self.cells[problem])), None)[1]

    def trial_ranks(
        self, problem: str, labels: list[str], name: str | None = None
    ) -> list[np.ndarray]:
        """The ranks of these algorithms' trials among them all, by a measure."""
        problem = self._current_label(problem)
        samples, maximize = zip(*(self._sample(problem, a, name) for a in labels), strict=True)
        results = [self[problem, label] for label in labels]
        return stats.joint_ranks(*samples, maximize=maximize[0], of=results)

    def _sample(self, problem: str, algorithm: str, name: str | None) -> tuple[Any, bool]:
        result = self[problem, algorithm]
        columns = self.measured[problem][algorithm]
        name = name or measures.deciding_measure(result, self.judging[problem])
        numeric = [key for key, column in columns.items() if np.asarray(column).dtype.kind in "if"]
        values, maximize = measures.sample(result, columns, known_name("measure", name, numeric))
        step = self.judging[problem].optimum_tol
        if step and name.casefold() == "error":  # trials in one valley differ only by rounding
            values = np.round(values / step) * step
        return values, maximize

    def _keyed(self, key: tuple[str, str], columns: dict[str, Any]) -> dict[str, Any]:
        labels = {"problem": key[0], "algorithm": key[1]}
        parameters = self.cells[key[0]][key[1]].parameters
        plain = {
            k: v if np.isscalar(v) else str(v) for k, v in parameters.items() if k not in labels
        }
        return labels | plain | columns
