"""The check that a search has not run off along a variable that lacks a bound."""

import numpy as np

from ..task import Task
from .answers import Answers, logarithmic_genes, real_genes
from .evidence import Evidence, Points
from .probes import Prober

_FAR = 5
"""In widths of the initial region. A nearer answer is not looked into."""
_FAR_IN_A_LOG = 1e3
_ABSURD = 1e9
"""Where nothing can be probed, only such distances count."""
_OUTWARD = np.array([1.1, 1.5, 2, 4, 30, 1e3, 1e6])
_INWARD = 1.3 ** -np.arange(1.0, 50)
"""Multiples of the way from the region's centre to the answer."""
_SLIGHT = 1e-4
"""A value that levels off by steps this small, as a share of its whole fall, nears an asymptote."""


def has_run_off(answers: Answers, evidence: Evidence) -> np.ndarray:
    """Mask of the answers that lie far out, where the objective has still no minimum."""
    task = evidence.task
    ran_off = np.zeros(len(answers), bool)
    if not task.roams:
        return ran_off

    distances = _distances(answers, task)
    furthest = distances.max(axis=1)
    # A value that grows exponentially overflows before its variable has come far.
    overflows = np.abs(answers.f) > float(np.finfo(task.dtype).max) ** 0.75
    is_far = (furthest > _FAR) | (overflows & (furthest > 0.5))
    for rows in answers.groups(is_far):
        if evidence.prober is not None:
            ran_off[rows] = _falls_beyond(answers[rows], distances[rows], evidence.prober)
            continue
        for row in rows:
            points = evidence.logged.get(answers.trial[row])
            if points is None:
                ran_off[row] = furthest[row] > _ABSURD
            elif furthest[row] > _FAR_IN_A_LOG or overflows[row]:
                ran_off[row] = not _is_bracketed(answers[row[None]], distances[row], points, task)
    return ran_off


def _centre_and_way(answers: Answers, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The real genes at the centre of the region, and the way from there to each answer."""
    box = answers.box.columns(task.continuous)
    centre = (box.lower + box.upper) / 2
    return centre, real_genes(task.layout, answers.x) - centre


def _distances(answers: Answers, task: Task) -> np.ndarray:
    """How many widths each real gene has moved towards a side that has no bound."""
    box = answers.box.columns(task.continuous)
    way = _centre_and_way(answers, task)[1]
    huge = _huge(task)
    is_open_above = box.ceiling > np.where(logarithmic_genes(task.layout), np.log(huge), huge)
    is_open = np.where(way > 0, is_open_above, box.floor < -huge)
    return np.abs(way) / box.width * is_open


def _falls_beyond(answers: Answers, distances: np.ndarray, prober: Prober) -> np.ndarray:
    """Follow two rays outward: along the furthest gene alone, and along all that are far."""
    centre, way = _centre_and_way(answers, prober.task)
    furthest = np.arange(way.shape[1]) == distances.argmax(axis=1)[:, None]
    far = furthest | (distances > 1)

    def ray(genes: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        return (centre + way)[:, None] + (multiples[:, None] - 1) * (way * genes)[:, None]

    rays = [ray(far, np.ones(1)), ray(furthest, _OUTWARD), ray(far, _OUTWARD), ray(far, _INWARD)]
    values, violations = prober.values(answers, np.concatenate(rays, axis=1))
    ends = np.cumsum([own.shape[1] for own in rays[:-1]])
    rises = np.split(values - values[:, :1], ends, axis=1)
    excesses = np.split(violations, ends, axis=1)

    noise = 4 * answers.rounding[:, None]
    levels_off = _nears_an_asymptote(rises[3], noise)
    at_the_limit = _has_no_room(answers, prober.task)

    # A ray only nearly follows a constraint, which one gene alone would break by far more.
    allowances = (0, 1e-3 * excesses[1])
    ran_off = np.zeros(len(answers), bool)
    for rise, excess, allowed in zip(rises[1:3], excesses[1:3], allowances, strict=True):
        is_blocked = ((rise > noise) | (excess > allowed)).any(axis=1)
        falls = (rise < -noise).any(axis=1)
        ran_off |= ~is_blocked & (falls | levels_off | at_the_limit)
    return ran_off


def _has_no_room(answers: Answers, task: Task) -> np.ndarray:
    """Whether the value or a variable is so near the largest float that no probe can go further."""
    reals = real_genes(task.layout, answers.x)
    variables = np.where(logarithmic_genes(task.layout), np.exp(reals), np.abs(reals))
    return np.maximum(variables.max(axis=1), np.abs(answers.f)) > _huge(task)


def _huge(task: Task) -> float:
    """Half the number that stands in for a missing bound."""
    return float(np.finfo(task.dtype).max) / 32


def _nears_an_asymptote(rises: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Tell exp(-x), which only rounding makes level, from a hinge that reaches its minimum."""
    is_higher = (rises > noise) & np.isfinite(rises)
    last_step = np.min(rises, axis=1, where=is_higher, initial=np.inf)
    whole_fall = np.max(rises, axis=1, where=is_higher, initial=0)
    return last_step < np.maximum(_SLIGHT * whole_fall, 4 * noise[:, 0])


def _is_bracketed(answer: Answers, distances: np.ndarray, points: Points, task: Task) -> bool:
    """Whether the search has seen a worse point beyond the answer, along its furthest gene."""
    gene = distances.argmax()
    centre, way = (array[0, gene] for array in _centre_and_way(answer, task))
    # Very far out, the other genes' scatter can make a point worse that lies just beyond.
    margin = 0.1 if distances[gene] > _ABSURD else 1e-9
    is_beyond = (points.reals[:, gene] - centre) / way > 1 + margin
    values = points.f[:, answer.objective[0]]
    is_worse = (values > answer.f[0] + 4 * answer.rounding[0]) | ~points.feasible
    return bool((is_beyond & is_worse & np.isfinite(values)).any())
