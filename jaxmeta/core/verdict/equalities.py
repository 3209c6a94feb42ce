"""The check that `eq_tol` is small against each equality, in the units that it is written in."""

import numpy as np

from ..task import Task
from .answers import Answers, logarithmic_genes, real_genes
from .evidence import Evidence
from .probes import BLOCK, Prober

_USUAL_TOLERANCE = 1e-4
_STEP = 0.01
"""Of each variable's size. A point that meets the equality exactly must lie within one step."""
_STEPS_IF_STATED = 50
"""A tolerance that the user chose may be meant as a band, unless it is half the answer's size."""
_LEAST_SIZE = 0.1
"""The size of a variable that is near zero, as a share of the problem's scale."""
_NEIGHBOURHOOD = 30
"""In steps: the logged points that show an equality's slope."""


def has_loose_equality(answers: Answers, evidence: Evidence) -> np.ndarray:
    """Mask of the answers that count as feasible, but lie far from where an equality holds."""
    task = evidence.task
    loose = np.zeros(len(answers), bool)
    if not task.equalities or not (evidence.prober or evidence.logged):
        return loose

    allowed = 1 if task.eq_tol == _USUAL_TOLERANCE else _STEPS_IF_STATED
    for rows in answers.groups(~loose):
        if evidence.prober is not None:
            miss, change = _probed(answers[rows], evidence.prober)
        else:
            pairs = [_logged(answers[row[None]], evidence) for row in rows]
            miss, change = np.stack(pairs, axis=1)
        loose[rows] = (miss > allowed * change).any(axis=1)
    return loose


def _steps(x: np.ndarray, answers: Answers, task: Task) -> np.ndarray:
    """For each real gene, the step that changes its variable by a small share of its size."""
    width = answers.box.columns(task.continuous).width
    scale = np.minimum(width, np.abs(x).max(axis=1, keepdims=True, initial=1))
    size = np.maximum(np.abs(x), _LEAST_SIZE * scale)
    return _STEP * np.where(logarithmic_genes(task.layout), 1, size)


def _probed(answers: Answers, prober: Prober) -> tuple[np.ndarray, np.ndarray]:
    """How far each equality is from 0, and the most that one step of all genes changes it."""
    x = real_genes(prober.task.layout, answers.x)
    signs = np.random.default_rng(0).choice([-1, 1], (BLOCK // 2 - 1, x.shape[1]))
    signs = np.concatenate([0 * signs[:1], np.abs(signs[:1]), signs, -signs])
    steps = signs * _steps(x, answers, prober.task)[:, None]
    values = prober.equalities(answers, x[:, None] + steps)
    miss = np.abs(values[:, 0])
    change = np.fmax.reduce(np.abs(values - values[:, :1]), axis=1)
    if ((change == 0) & (miss > 0)).any():
        sample = prober.sample(answers, BLOCK)[1]
        change = np.where(change == 0, _discrete_change(sample), change)
    return miss, change


def _logged(answer: Answers, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The same of one answer, from the points that the search has evaluated around it."""
    task = evidence.task
    points = evidence.logged[answer.trial[0]]
    x = real_genes(task.layout, answer.x)
    distances = np.abs((points.reals - x) / _steps(x, answer, task)).max(axis=1, initial=0)
    if not points.feasible.any():  # the answer was known before the run
        return np.zeros(task.equalities), np.zeros(task.equalities)

    values = points.f[:, answer.objective[0]]
    own = np.lexsort((values, distances, ~points.feasible))[0]
    is_near = (distances > 0) & (distances <= _NEIGHBOURHOOD)
    if is_near.sum() <= 2 * task.size:
        is_near = distances > 0
    slopes = np.abs(points.equalities[is_near] - points.equalities[own]) / distances[is_near, None]
    change = np.fmax.reduce(slopes, axis=0, initial=0)
    change = np.where(change == 0, _discrete_change(points.equalities), change)
    return np.abs(points.equalities[own]), change


def _discrete_change(sample: np.ndarray) -> np.ndarray:
    """For an equality that no real gene moves, a step's worth of its range over the region."""
    extent = np.fmax.reduce(sample, axis=-2) - np.fmin.reduce(sample, axis=-2)
    return np.where(extent > 0, _STEP * extent, np.inf)
