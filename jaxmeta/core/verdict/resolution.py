"""Checks that the objective's values could tell points apart."""

import numpy as np
from jax.interpreters import partial_eval

from ...problem.evaluator import Evaluator
from .answers import Answers, real_genes
from .evidence import Evidence
from .probes import BLOCK, Prober

_SAMPLES = 4 * BLOCK
_FEWEST_LOGGED = 8
"""Fewer equal values may be chance, or the probes of one finite difference."""
_FEWEST_LEVELS = 4000
"""A parabola with fewer floating-point values over the region is level over 1% of it."""
_FEWEST_DISCRETE_LEVELS = 2
"""Whole numbers beside a large offset may be exact, so only a last digit is suspect."""
_SUSPECT_LEVELS = 1e6
"""With fewer, a narrow valley may be level along its floor."""
_STEP = 0.01
"""The share of the region over which a converged answer's value must rise."""
_MOST_CURVATURES = 100
"""The most variables for which a Hessian is estimated."""
_DEGENERATE = 1e-5
"""A direction with less than this share of the largest curvature is one of true ties."""


def flat_and_imprecise(answers: Answers, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the answers whose objective is constant, and of those that rounding has blurred."""
    task = evidence.task
    flat = np.zeros(len(answers), bool)
    imprecise = np.zeros(len(answers), bool)
    if task.layout.count() <= 1 or not (answers.box.upper[:1] > answers.box.lower[:1]).any():
        return flat, imprecise

    levels = _FEWEST_LEVELS if task.has("real") else _FEWEST_DISCRETE_LEVELS
    least_range = levels * answers.rounding
    for rows in answers.groups(_range_seen(answers) <= least_range):
        extent = _range_over_the_region(answers[rows], evidence)
        flat[rows] = extent == 0
        imprecise[rows] = (extent > 0) & (extent <= least_range[rows])
    if flat.any() and task.constraints:
        flat &= ~_seeks_only_feasibility(answers, evidence)

    prober = evidence.prober
    if prober is not None and _suits_a_hessian(prober):
        suspect = answers.converged & ~flat & ~imprecise & _has_a_large_offset(answers)
        for rows in answers.groups(suspect):
            imprecise[rows] = _stopped_short(answers[rows], prober)
    return flat, imprecise


def _range_seen(answers: Answers) -> np.ndarray:
    """The most that any trial of the same instance has gained. Where that is much, all is well."""
    gains = np.zeros((answers.instance.max() + 1, answers.objective.max() + 1))
    np.maximum.at(gains, (answers.instance, answers.objective), answers.gain)
    return gains[answers.instance, answers.objective]


def _range_over_the_region(answers: Answers, evidence: Evidence) -> np.ndarray:
    """The furthest that a finite value lies from each answer's; NaN where that is unknown."""
    if evidence.prober is not None:
        samples = list(evidence.prober.sample(answers, _SAMPLES)[0])
    elif evidence.logged:
        pairs = zip(answers.trial, answers.objective, strict=True)
        samples = [evidence.logged[trial].f[:, objective] for trial, objective in pairs]
    else:
        return np.full(len(answers), np.nan)

    fewest = min(_FEWEST_LOGGED + evidence.task.size, evidence.task.layout.count(), _SAMPLES / 4)
    ranges = np.full(len(answers), np.nan)
    for row, values in enumerate(samples):
        values = values[np.isfinite(values)]
        if len(values) >= fewest:
            ranges[row] = np.abs(values - answers.f[row]).max()
    return ranges


def _seeks_only_feasibility(answers: Answers, evidence: Evidence) -> np.ndarray:
    """Under constraints, a constant objective is how one asks for any feasible point."""
    if evidence.prober is None or not _reads_its_point(evidence.prober.evaluator):
        return np.ones(len(answers), bool)
    return (answers.f == 0) & (evidence.task.sign[answers.objective] > 0)


def _reads_its_point(evaluator: Evaluator) -> bool:
    trace = evaluator.traces["objective"]
    only_f = [place == 0 for place in range(len(trace.jaxpr.outvars))]
    is_read = partial_eval.dce_jaxpr(trace.jaxpr, only_f)[1]
    first = len(trace.constants)
    return any(is_read[first : first + len(evaluator.layout.spaces)])


def _suits_a_hessian(prober: Prober) -> bool:
    task = prober.task
    is_plain = not (task.equalities or task.residuals or task.noisy)
    return prober.has_gradients and is_plain and 0 < task.continuous.sum() <= _MOST_CURVATURES


def _has_a_large_offset(answers: Answers) -> np.ndarray:
    # On a bowl in n variables, the best of p points lies about p^(-2/n) of the way up.
    variables = answers.box.lower.shape[1]
    depth = answers.gain * answers.first_population ** (2 / variables)
    trials = np.bincount(answers.instance)[answers.instance]
    depth = np.bincount(answers.instance, depth)[answers.instance] / trials
    return depth < _SUSPECT_LEVELS * answers.rounding


def _stopped_short(answers: Answers, prober: Prober) -> np.ndarray:
    """Whether Newton's step is still long, in a direction in which the value does not rise.

    An offset does not round the gradients, so they and their differences still point the way.
    """
    x = real_genes(prober.task.layout, answers.x)[:, None]
    box = answers.box.columns(prober.task.continuous)
    step = _STEP * box.width[:, None]
    is_inside = (x - step >= box.floor[:, None]) & (x + step <= box.ceiling[:, None])
    step = step * is_inside

    # From here on, lengths are in steps.
    axes = np.eye(x.shape[-1]) * step
    gradients = prober.gradients(answers, np.concatenate([x, x + axes, x - axes], axis=1))
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0) * step
    ahead, behind = np.split(gradients[:, 1:], 2, axis=1)
    hessian = (ahead - behind) / 2
    curvatures, directions = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
    curvatures = np.abs(curvatures)
    is_curved = curvatures > _DEGENERATE * curvatures.max(axis=1, keepdims=True)
    newton = -(gradients[:, :1] @ directions)[:, 0] / curvatures

    downhill = directions.swapaxes(1, 2) * np.sign(newton)[..., None] * step
    values, violations = prober.values(answers, x + downhill)
    is_level = (values <= (answers.f + answers.rounding)[:, None]) & (violations == 0)
    return (is_curved & (np.abs(newton) > 0.5) & is_level).any(axis=1)
