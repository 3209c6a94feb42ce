"""A quadratic model of the latest points, on which CMA-ES makes generations that cost nothing.

The model is that of Hansen, "A Global Surrogate Assisted CMA-ES". The number of generations on it
follows its recent errors, as in Loshchilov, Schoenauer and Sebag, "Self-Adaptive Surrogate-Assisted
Covariance Matrix Adaptation Evolution Strategy".
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular

from ...base.kernels import indices, product, trial_by_trial
from ...core.state import state_class
from .cma_update import Normal

_LARGEST_FULL_MODEL = 20
_POINTS_PER_TERM = 2
_MOST_GENERATIONS = 6
_USELESS = 0.35
"""The share of pairs that a model may put in the wrong order and still be used."""


@state_class
class Model:
    """A quadratic, in coordinates in which the distribution was standard at the time of fit."""

    points: Array
    """The latest samples, in units of the region, newest first."""
    values: Array
    mean: Array
    whitening: Array
    coefficients: Array
    error: Array
    """The share of wrongly ordered pairs among new samples, smoothed."""

    def __call__(self, points: Array) -> Array:
        return product(_terms(product(points - self.mean, self.whitening.T)), self.coefficients)

    @property
    def generations(self) -> Array:
        """How many it can be trusted with."""
        trust = jnp.maximum(1 - self.error / _USELESS, 0)
        return jnp.round(_MOST_GENERATIONS * trust**2).astype(jnp.int32)


def blank(size: int) -> Model:
    """A model that has seen nothing."""
    terms = _terms(jnp.zeros((1, size))).shape[1]
    rows = max(_POINTS_PER_TERM * terms, 20)
    unknown = jnp.full(rows, jnp.inf, float)
    return Model(
        jnp.zeros((rows, size)),
        unknown,
        jnp.zeros(size),
        jnp.eye(size),
        jnp.zeros(terms),
        jnp.full((), 0.5, float),
    )


def shown(model: Model, points: Array, values: Array) -> Model:
    """The model once it has been tested on new samples, and has kept them."""
    guesses = model(points)
    rows = len(model.values)
    wrong = (
        (guesses[:, None] <= guesses)
        & (values[:, None] >= values)
        & ~jnp.eye(len(values), dtype=bool)
    )
    error = jnp.minimum(wrong.sum() / (len(values) * (len(values) - 1) / 2), 0.5)
    return dataclasses.replace(
        model,
        points=jnp.concatenate([points, model.points])[:rows],
        values=jnp.concatenate([values, model.values])[:rows],
        error=0.4 * model.error + 0.6 * error,
    )


def fitted(model: Model, normal: Normal, mean: Array) -> Model:
    """A new fit: linear, diagonal or full, as the points allow. Better points weigh more."""
    size = len(normal.mean)
    known = jnp.isfinite(model.values)
    whitening = trial_by_trial(_inverse)(
        jnp.diag(normal.root) if normal.root.ndim == 1 else normal.root
    )
    whitening /= normal.sigma
    terms = _terms(product(model.points - mean, whitening.T))
    sizes = jnp.array([size + 1, 2 * size + 1, terms.shape[1]])
    allowed = jnp.where(1.1 * sizes <= known.sum(), sizes, 0).max()
    gaps = jnp.where(known, model.values - model.values.min(), 0)
    usual = jnp.maximum(gaps[:10].mean(), jnp.finfo(gaps.dtype).tiny)
    weights = known / (1 + gaps / usual)
    terms = (
        jnp.where(known[:, None] & (indices(terms.shape[1]) < allowed), terms, 0) * weights[:, None]
    )
    lengths = jnp.sqrt(jnp.sum(terms**2, axis=0))
    lengths = jnp.where(lengths > 0, lengths, 1)
    terms /= lengths
    gram = product(terms.T, terms) + 100 * np.finfo(terms.dtype).eps * jnp.eye(terms.shape[1])
    targets = gaps * weights
    solve = trial_by_trial(lambda matrix, vector: cho_solve(cho_factor(matrix), vector))
    coefficients = solve(gram, product(targets, terms)) / lengths
    sound = jnp.isfinite(coefficients).all() & (allowed > 0)
    error = jnp.where(sound, model.error, 0.5)
    return Model(
        model.points, model.values, mean, whitening, jnp.where(sound, coefficients, 0), error
    )


def _inverse(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower)), lower=True)


def _terms(z: Array) -> Array:
    size = z.shape[1]
    first, second = np.triu_indices(size if size <= _LARGEST_FULL_MODEL else 0, 1)
    return jnp.concatenate([jnp.ones((len(z), 1)), z, z**2, z[:, first] * z[:, second]], axis=1)
