"""Tuning an algorithm's numeric settings with Optuna's tree-structured Parzen estimator."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from ..base.errors import InputError, real_number, size_of, whole_number
from ..base.settings import TuningRange
from ..core.algorithm import Algorithm
from ..core.task import Task
from ..problem.problem import Problem
from ..results.result import Result
from ..runner.planning import plan
from ..runner.progress import ProgressBar
from ..runner.trials import MAX_TRIALS
from . import scores
from .comparison import problems_by_label, run_options
from .scheduling import whole
from .sweeps import numeric_name, plan_variants

_FINALISTS = 8


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned:
    """What `tune` found. Less is better for every score."""

    algorithm: Algorithm
    settings: dict[str, float]
    """The tuned values alone."""
    score: float
    """On fresh seeds that took no part in the choice."""
    untuned_score: float
    """Of the algorithm as it was given, on the same fresh seeds."""
    results: dict[str, Result]
    """The fresh runs of the tuned algorithm, by problem."""
    candidates: pd.DataFrame
    """Each candidate's settings, and its score in the search."""

    def to_toml(self) -> str:
        """The algorithm as an entry for a study file."""
        entry = tomli_w.dumps({"algorithms": _without_none(self.algorithm.describe())})
        return entry.replace("[algorithms]", "[[algorithms]]", 1)

    def __repr__(self) -> str:
        fresh = f"# score on fresh seeds {self.score:.6g}; untuned {self.untuned_score:.6g}"
        return f"{fresh}\n{self.to_toml()}"


def _without_none(table: Any) -> Any:
    if isinstance(table, list):
        return [_without_none(item) for item in table]
    if not isinstance(table, dict):
        return table
    return {key: _without_none(value) for key, value in table.items() if value is not None}


class _Bench:
    """Scores settings on all the problems, always through the same compiled programs."""

    def __init__(
        self,
        problems: dict[str, Problem],
        first_batch: Sequence[Algorithm],
        options: dict[str, Any],
    ) -> None:
        self._problems = problems
        self._options = options
        self._sizes = {
            label: plan_variants(problem, first_batch, **options).batch_size
            for label, problem in problems.items()
        }
        self.scorers: dict[str, Any] = {}

    def run(self, variants: Sequence[Algorithm], **changes: Any) -> list[dict[str, Result]]:
        by_problem = [
            plan_variants(
                problem, variants, batch_size=self._sizes[label], **self._options | changes
            )
            for label, problem in self._problems.items()
        ]
        results = [whole(job.execute(progress=False)) for job in by_problem]
        return [dict(zip(self._problems, row, strict=True)) for row in zip(*results, strict=True)]

    def score(self, results: dict[str, Result]) -> float:
        return float(np.mean([self.scorers[label](result) for label, result in results.items()]))


def tune(
    problems: Problem | Iterable[Problem] | Mapping[str, Problem],
    algorithm: Algorithm,
    *,
    settings: Iterable[str] | Mapping[str, Any] | None = None,
    candidates: int = 100,
    trials: int = 4,
    fresh_trials: int = 30,
    score: str | None = None,
    batch: int = 8,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Tuned:
    """Search for the numeric settings that do best on the problems.

    The best few candidates run again on other seeds to choose the winner, which is then scored on
    a third set of seeds.

    Args:
        problems: One, a list or a dict. Their scores are averaged.
        algorithm: The algorithm to start from.
        settings: The names to tune, or a dict from each to `(low, high)` or `(low, high, "log")`.
            By default, every setting that declares a range.
        candidates: Settings to try, each with `trials` trials, `batch` of them at a time.
        trials: Runs of each candidate.
        fresh_trials: The runs that choose the winner, and those that score it.
        score: The area under the convergence curve, "log_area" (the default) or linear "area"; or
            the "final" value, which for several objectives is minus the hypervolume.
        batch: Candidates that run at a time.
        seed: Of the search. The fresh runs use the next two.
        progress: Show a progress bar; by default in a terminal or a notebook.
        options: The budget and the other options of `compare`.

    Returns:
        The tuned `algorithm`, with its `settings`, `score` and `untuned_score`, its fresh
        `results`, and a table of all `candidates`.

    Example:
        >>> options = {"candidates": 8, "fresh_trials": 4, "evaluations": 500}
        >>> tuned = jm.tune(jm.suites.sphere(3), jm.DE(20), **options)
        >>> sorted(tuned.settings)
        ['crossover_rate', 'scale']
    """
    optuna = _optuna()
    named = problems_by_label(problems)
    options = run_options(options)
    tasks = [
        plan(problem, algorithm, seed=seed, **options).spec.solver.task
        for problem in named.values()
    ]
    names = [scores.score_name(score, task.objectives) for task in tasks]
    ranges = tuning_ranges(algorithm, settings, tasks)
    candidates = size_of("candidates", candidates)
    batch = size_of("batch", batch)
    seed = whole_number("seed", seed, 0)
    fresh = {"trials": whole_number("fresh_trials", fresh_trials, 1, MAX_TRIALS), "seed": seed + 2}

    lowest = algorithm.replace(**{name: limits.low for name, limits in ranges.items()})
    bench = _Bench(named, [lowest] * batch, options | {"trials": trials, "seed": seed})
    (yardsticks,) = bench.run([algorithm])
    for (label, yardstick), name in zip(yardsticks.items(), names, strict=True):
        bench.scorers[label] = scores.scorer(name, yardstick, relative=len(named) > 1)

    tried = _search(optuna, bench, algorithm, ranges, (candidates, batch, seed), progress)
    finalists = [values for _, values in sorted(tried, key=lambda pair: pair[0])[:_FINALISTS]]
    rerun = bench.run(
        [algorithm.replace(**values) for values in finalists], **fresh | {"seed": seed + 1}
    )
    chosen = finalists[int(np.argmin([bench.score(results) for results in rerun]))]
    winner = algorithm.replace(**chosen)
    (results,) = bench.run([winner], **fresh)
    (untuned,) = bench.run([algorithm], **fresh)
    table = pd.DataFrame([values | {"score": value} for value, values in tried])
    return Tuned(winner, chosen, bench.score(results), bench.score(untuned), results, table)


def _search(
    optuna: Any,
    bench: _Bench,
    algorithm: Algorithm,
    ranges: dict[str, TuningRange],
    effort: tuple[int, int, int],
    progress: bool | None,
) -> list[tuple[float, dict[str, float]]]:
    candidates, batch, seed = effort
    kinds = {
        True: optuna.distributions.IntDistribution,
        False: optuna.distributions.FloatDistribution,
    }
    space = {name: kinds[r.integer](r.low, r.high, log=r.log) for name, r in ranges.items()}
    tried: list[tuple[float, dict[str, float]]] = []
    bar = ProgressBar(f"tuning {algorithm.label()}", progress)
    with _quiet(optuna), contextlib.closing(bar):
        sampler = optuna.samplers.TPESampler(
            seed=seed % 2**32,
            multivariate=True,
            constant_liar=True,  # keeps the candidates of one batch apart
            n_startup_trials=max(10, candidates // 5),
        )
        study = optuna.create_study(sampler=sampler)
        while len(tried) < candidates:
            asked = [study.ask(space) for _ in range(min(batch, candidates - len(tried)))]
            runs = bench.run([algorithm.replace(**trial.params) for trial in asked])
            for trial, results in zip(asked, runs, strict=True):
                tried.append((bench.score(results), trial.params))
                study.tell(trial, tried[-1][0])
            bar.update(len(tried) / candidates)
    return tried


def tuning_ranges(algorithm: Algorithm, settings: Any, tasks: list[Task]) -> dict[str, TuningRange]:
    """The checked range of each setting to tune."""
    if settings is None:
        constrained = any(task.constraints for task in tasks)
        settings = [
            name
            for name, about in algorithm.numeric_settings().items()
            if about.get("tuning")
            and about["value"] is not None
            and not isinstance(about["value"], tuple)  # a range to draw from
            and (constrained or "constraints" not in name.split("."))
        ]
    given = (
        settings
        if isinstance(settings, Mapping)
        else dict.fromkeys(np.atleast_1d(settings).tolist())
    )
    if not given:
        raise InputError(
            f'{algorithm.label()} declares no range to tune; give settings={{"name": (low, high)}}'
        )
    names = {numeric_name(algorithm, name): limits for name, limits in given.items()}
    return {name: _checked_range(algorithm, name, limits) for name, limits in names.items()}


def _checked_range(algorithm: Algorithm, name: str, limits: Any) -> TuningRange:
    about = algorithm.numeric_settings()[name]
    if limits is None and about.get("tuning"):
        return about["tuning"]
    if not isinstance(limits, Sequence) or len(limits) < 2 or list(limits[2:]) not in ([], ["log"]):
        raise InputError(f'{name} needs a range (low, high) or (low, high, "log"), got {limits!r}')
    low, high = (real_number(f"the range of {name}", limit) for limit in limits[:2])
    if low >= high or (len(limits) == 3 and low <= 0):
        raise InputError(f"the range of {name} needs low < high, and low > 0 for log: {limits!r}")
    for limit in (low, high):
        algorithm.replace(**{name: limit})
    return TuningRange(low, high, len(limits) == 3, about.get("integer", False))


def _optuna() -> Any:
    try:
        with warnings.catch_warnings():  # about Optuna's progress bar, which is not used
            warnings.filterwarnings("ignore", "IProgress not found")
            import optuna
    except ImportError as error:
        raise ImportError(
            "tuning needs Optuna: run `pip install optuna`, or install jaxmeta with its tune extra"
        ) from error
    return optuna


@contextlib.contextmanager
def _quiet(optuna: Any) -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
