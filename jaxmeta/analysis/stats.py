"""Statistics over trials.

A sample is a `Result` of one objective, or an array with a value for each trial. A trial that is
infeasible or not finite has failed: it ranks behind every other, and is never dropped.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from ..base.errors import InputError, real_number, whole_number
from ..results.result import Result

__all__ = [
    "bootstrap_interval",
    "critical_difference",
    "expected_running_time",
    "friedman",
    "hitting_times",
    "holm",
    "quartiles",
    "rank_sum",
    "signed_rank",
    "success_rate",
]

Sample = Result | np.ndarray | list[float]


class RankSum(NamedTuple):
    """The outcome of `rank_sum`."""

    p: float
    effect: float
    """Vargha and Delaney's A: the chance that a trial of the first sample beats one of the second,
    ties counting half."""


class SignedRank(NamedTuple):
    """The outcome of `signed_rank`."""

    p: float
    better: float
    """R+: the sum of the ranks of the differences in favour of the first sample."""
    worse: float
    """R-: that of the others."""


class Friedman(NamedTuple):
    """The outcome of `friedman`."""

    ranks: np.ndarray
    """Each algorithm's mean rank; 1 is best."""
    p: float
    """NaN for fewer than three algorithms or two problems."""


def _losses(sample: Sample, maximize: bool) -> tuple[np.ndarray, float]:
    """Values to minimise, infinite for a failed trial, and the sign that made them so."""
    if isinstance(sample, Result):
        if sample.objectives > 1:
            raise InputError(
                "with several objectives, pass an indicator's values, such as igd(result)"
            )
        values = np.where(sample.feasible, sample.f, np.nan)
        maximize = sample.maximize[0]
    else:
        values = np.asarray(sample, dtype=float)
    if values.ndim != 1 or not values.size:
        raise InputError(f"a sample must hold one value for each trial, got shape {values.shape}")
    sign = -1.0 if maximize else 1.0
    return np.where(np.isfinite(values), sign * values.astype(float), np.inf), sign


def quantiles(losses: np.ndarray, levels: Any) -> np.ndarray:
    """NumPy's linear quantiles along the first axis, but infinite, not NaN, next to an infinity."""
    low, high = (np.quantile(losses, levels, axis=0, method=m) for m in ("lower", "higher"))
    with np.errstate(invalid="ignore"):
        between = np.quantile(losses, levels, axis=0)
    return np.where((low == high) | np.isinf(high), high, between)


def quartiles(sample: Sample, *, maximize: bool = False) -> np.ndarray:
    """The lower quartile, the median and the upper quartile.

    Args:
        sample: A `Result` of one objective, or an array with a value for each trial.
        maximize: For an array: whether more is better.

    Returns:
        The three, ascending. One that falls on a failed trial is infinite.

    Example:
        >>> print(jm.stats.quartiles([1, 2, 3, 4, 5]))
        [2. 3. 4.]
    """
    losses, sign = _losses(sample, maximize)
    return np.sort(sign * quantiles(losses, [0.25, 0.5, 0.75]))


def bootstrap_interval(
    sample: Sample,
    statistic: Callable[..., Any] = np.median,
    *,
    level: float = 0.95,
    maximize: bool = False,
    seed: int = 0,
) -> tuple[float, float]:
    """The percentile bootstrap interval of `statistic(values, axis=...)`, from 2,000 resamples.

    Args:
        sample: A `Result` of one objective, or an array with a value for each trial.
        statistic: A function such as `np.mean`.
        level: The interval's coverage.
        maximize: For an array: whether more is better.
        seed: Of the resampling.

    Returns:
        The interval's two ends.

    Example:
        >>> low, high = jm.stats.bootstrap_interval(np.arange(31))
        >>> low < 15 < high
        True
    """
    losses, sign = _losses(sample, maximize)
    tail = (1 - real_number("level", level, 0, 1)) / 2
    generator = np.random.default_rng(seed)
    size = len(losses)
    # SciPy's bootstrap gives NaN once a failed trial makes a resample's statistic infinite.
    resampled = np.concatenate(
        [statistic(generator.choice(sign * losses, (100, size)), axis=1) for _ in range(20)]
    )
    low, high = np.sort(sign * quantiles(sign * resampled, [tail, 1 - tail]))
    return float(low), float(high)


def hitting_times(result: Result, target: float) -> np.ndarray:
    """The evaluations until each trial had a feasible point as good as `target`; else infinity.

    They are read from the history, and so rounded up to its records.

    Args:
        result: A `Result` of one objective.
        target: A value of the objective.

    Returns:
        A count for each trial.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> print(jm.stats.hitting_times(result, 0.01) < 3000)
        [ True  True  True  True]
    """
    sign = _losses(result, False)[1]
    history = result.history
    hit = (history.violation == 0) & (sign * history.f <= sign * real_number("target", target))
    return np.where(hit, history.evaluations, np.inf).min(axis=1)


def success_rate(result: Result, target: float) -> float:
    """The share of trials that reached `target`.

    Args:
        result: A `Result` of one objective.
        target: A value of the objective.

    Returns:
        A number from 0 to 1.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> jm.stats.success_rate(result, 0.01)
        1.0
    """
    return float(np.isfinite(hitting_times(result, target)).mean())


def expected_running_time(result: Result, target: float) -> float:
    """Evaluations spent before reaching `target`, by all trials, for each that reached it.

    Args:
        result: A `Result` of one objective.
        target: A value of the objective.

    Returns:
        The evaluations, or infinity if no trial reached it.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> jm.stats.expected_running_time(result, 0.01) < 3000
        True
    """
    times = hitting_times(result, target)
    reached = np.isfinite(times)
    spent = np.where(reached, times, result.evaluations).sum()
    return float(spent / reached.sum()) if reached.any() else np.inf


def joint_ranks(
    *samples: Sample, maximize: bool = False, of: Sequence[Result] = ()
) -> list[np.ndarray]:
    """Each sample's ranks among all, ties averaged. Infeasible trials rank by their violation.

    `of` holds the results on which arrays were measured.
    """
    keys = []
    for sample, result in zip(samples, of or samples, strict=True):
        losses = _losses(sample, maximize)[0]
        violation = np.where(np.isinf(losses), np.inf, 0)
        if isinstance(result, Result):
            violation = np.where(result.status == "infeasible", result.violation, violation)
        keys.append(np.column_stack([violation, losses]))
    distinct = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1]
    return np.split(scipy.stats.rankdata(distinct), np.cumsum([len(key) for key in keys])[:-1])


def rank_sum(first: Sample, second: Sample, *, maximize: bool = False) -> RankSum:
    """The two-sided Wilcoxon-Mann-Whitney test, with an effect size.

    Args:
        first, second: Each a `Result` of one objective, or an array with a value for each trial.
        maximize: For an array: whether more is better.

    Returns:
        `p`, and as `effect` the chance that a trial of the first beats one of the second (Vargha
        and Delaney's A).

    Example:
        >>> test = jm.stats.rank_sum([1, 2, 3, 4], [5, 6, 7, 8])
        >>> round(test.p, 3), test.effect
        (0.029, 1.0)
    """
    a, b = joint_ranks(first, second, maximize=maximize)
    test = scipy.stats.mannwhitneyu(b, a)
    p = float(test.pvalue) if np.ptp(np.concatenate([a, b])) else 1.0
    return RankSum(p, float(test.statistic / (len(a) * len(b))))


def signed_rank(first: Sample, second: Sample, *, maximize: bool = False) -> SignedRank:
    """Wilcoxon's two-sided signed-rank test of pairs, such as two algorithms' results by problem.

    Equal pairs are left out. A failure against a value is the largest difference.

    Args:
        first, second: Each an array with a value for each pair, or a `Result` of one objective.
        maximize: For an array: whether more is better.

    Returns:
        `p`, and the sums of the ranks of the pairs in which the first is `better` and `worse`.

    Example:
        >>> jm.stats.signed_rank([1, 2, 3, 4, 5], [2, 4, 6, 8, 10])
        SignedRank(p=0.0625, better=15.0, worse=0.0)
    """
    a, b = (_losses(sample, maximize)[0] for sample in (first, second))
    if len(a) != len(b):
        raise InputError(f"signed_rank needs pairs, got {len(a)} and {len(b)} values")
    gains = np.subtract(b, a, where=a != b, out=np.zeros(len(a)))
    ranks = np.zeros(len(a))
    ranks[gains != 0] = scipy.stats.rankdata(np.abs(gains[gains != 0]))
    p = float(scipy.stats.wilcoxon(np.sign(gains) * ranks).pvalue) if gains.any() else 1.0
    return SignedRank(p, float(ranks[gains > 0].sum()), float(ranks[gains < 0].sum()))


def holm(p_values: Any) -> np.ndarray:
    """p-values adjusted so that the chance of any false finding among them stays at the level.

    Args:
        p_values: Those of a family of tests.

    Returns:
        The adjusted values, in the same order.

    Example:
        >>> print(jm.stats.holm([0.01, 0.04]))
        [0.02 0.04]
    """
    p = np.asarray(p_values, dtype=float)
    ascending = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[ascending] = np.maximum.accumulate(p[ascending] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def friedman(losses: Any) -> Friedman:
    """Mean ranks and Friedman's test for a table with a row a problem and a column an algorithm.

    Args:
        losses: The table. Less is better.

    Returns:
        `ranks`, of which 1 is best, and `p`, which is NaN below three algorithms or two problems.

    Example:
        >>> print(jm.stats.friedman([[1, 2, 3], [1, 3, 2]]).ranks)
        [1.  2.5 2.5]
    """
    table = np.asarray(losses, dtype=float)
    if table.ndim != 2 or not table.size:
        raise InputError(f"friedman needs a table (problems, algorithms), got shape {table.shape}")
    ranks = scipy.stats.rankdata(np.where(np.isnan(table), np.inf, table), axis=1)
    if len(ranks) < 2 or ranks.shape[1] < 3:
        return Friedman(ranks.mean(axis=0), np.nan)
    differ = np.ptp(ranks, axis=1).any()
    p = float(scipy.stats.friedmanchisquare(*ranks.T).pvalue) if differ else 1.0
    return Friedman(ranks.mean(axis=0), p)


def critical_difference(algorithms: int, problems: int, level: float = 0.05) -> float:
    """The least gap between two mean ranks that Nemenyi's test calls a difference.

    From Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets".

    Args:
        algorithms: How many were ranked.
        problems: On how many problems.
        level: The chance of any false finding.

    Returns:
        The gap, in ranks.

    Example:
        >>> round(jm.stats.critical_difference(algorithms=4, problems=14), 2)
        1.25
    """
    k = whole_number("algorithms", algorithms, 2)
    n = whole_number("problems", problems)
    spread = scipy.stats.studentized_range.isf(real_number("level", level, 1e-6, 0.999), k, np.inf)
    return float(spread * np.sqrt(k * (k + 1) / (12 * n)))


def telling_gap(places: Any, level: float = 0.05) -> float:
    """`critical_difference` for a table of ranks; infinite if Friedman's test finds none at all."""
    problems, algorithms = np.shape(places)
    return (
        np.inf if friedman(places).p > level else critical_difference(algorithms, problems, level)
    )
