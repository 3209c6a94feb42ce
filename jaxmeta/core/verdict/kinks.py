"""The check that a listed optimum is one, and not a point where a descent stalled on a kink."""

import numpy as np

from .answers import Answers, real_genes
from .evidence import Evidence
from .probes import BLOCK, Prober

_RADIUS = 3e-5
"""The share of the region within which gradients are sampled."""
_STEPS = np.array([2e-4, 5e-4, 1e-3])
"""The shares of the region at which a lower value shows that the descent could have gone on."""
_MOST_SAMPLES = 8 * BLOCK
_NEAR = 1e-5
_FURTHER = (1e-3, 3e-2)
"""In a log, the distances at which slopes are compared."""


def can_descend(optima: Answers, prober: Prober) -> np.ndarray:
    """Mask of the points from which a short step along a kink leads to a lower, feasible value.

    The direction is that of gradient sampling: Burke, Lewis and Overton, "A Robust Gradient
    Sampling Algorithm for Nonsmooth, Nonconvex Optimization".
    """
    task = prober.task
    descends = np.zeros(len(optima), bool)
    pairs = min(2 * task.size + 4, _MOST_SAMPLES // 2)
    offsets = np.random.default_rng(0).normal(size=(pairs, task.size))
    offsets = _RADIUS * np.concatenate([offsets, -offsets])

    for rows in optima.groups(~descends):
        own = optima[rows]
        x = real_genes(task.layout, own.x)[:, None]
        width = own.box.width[:, None]
        is_inside = (x > own.box.floor[:, None]) & (x < own.box.ceiling[:, None])
        gradients = prober.gradients(own, x + offsets * width * is_inside) * width * is_inside
        gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
        directions = np.array([_steepest_descent(sampled) for sampled in gradients])

        steps = _STEPS[:, None] * directions[:, None] * width
        values, violations = prober.values(own, x + steps)
        # A value that is a small difference is no more exact than the terms that it is made of.
        terms = np.abs(gradients * x / width).sum(axis=-1).max(axis=1)
        margin = 16 * own.rounding + np.finfo(task.dtype).eps * terms
        descends[rows] = ((violations == 0) & (values < (own.f - margin)[:, None])).any(axis=1)
    return descends


def _steepest_descent(gradients: np.ndarray) -> np.ndarray:
    """Minus the shortest vector in the gradients' convex hull, of length 1; or zeros."""
    largest = np.abs(gradients).max()
    if largest == 0:
        return gradients[0]
    from scipy.optimize import nnls  # which takes long to import

    # The last row makes the weights sum to a constant, which does not turn the vector.
    system = np.vstack([gradients.T / largest, np.ones(len(gradients))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(gradients))[0]
    shortest = weights @ gradients / largest
    length = np.linalg.norm(shortest)
    return -shortest / length if length > 1e-7 else 0 * shortest


def lies_on_a_kink(optima: Answers, evidence: Evidence) -> np.ndarray:
    """Mask of the points inside the box where the logged values are as steep nearby as further off.

    Beside a smooth optimum the slope vanishes. One variable, or a constraint, leaves no doubt.
    """
    task = evidence.task
    on_a_kink = np.zeros(len(optima), bool)
    if task.size == 1 or task.constraints:
        return on_a_kink
    for row, x in enumerate(real_genes(task.layout, optima.x)):
        points = evidence.logged[optima.trial[row]]
        if ((x <= optima.box.floor[row]) | (x >= optima.box.ceiling[row])).any():
            continue
        distances = np.linalg.norm((points.reals - x) / optima.box.width[row], axis=1)
        rises = np.abs(points.f[:, 0] - optima.f[row]) - 16 * optima.rounding[row]
        near = (distances > 0) & (distances < _NEAR) & np.isfinite(rises)
        further = (distances > _FURTHER[0]) & (distances < _FURTHER[1]) & np.isfinite(rises)
        if near.any() and further.any():
            slopes = [np.median(rises[mask] / distances[mask]) for mask in (near, further)]
            on_a_kink[row] = slopes[0] > 0.2 * slopes[1] > 0
    return on_a_kink
