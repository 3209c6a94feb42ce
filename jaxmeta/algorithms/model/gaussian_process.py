"""A Gaussian process with a Matérn 5/2 kernel, on rows of which only the leading ones are in use.

Rasmussen and Williams, "Gaussian Processes for Machine Learning". The lengths' prior grows with
the dimension, as in Hvarfner, Hellsten and Nardi, "Vanilla Bayesian Optimization Performs Great in
High Dimensions".
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators import inverse_cholesky, product, state_class

_LENGTH_SPREAD = 1.2
"""Of the prior on the logarithm of a length."""
_USUAL_NOISE = math.log(1e-5)
_NOISE_SPREAD = 3.0
_SHORTEST_STEP = 0.02
_LONGEST_STEP = 0.6


@state_class
class Fit:
    """The logarithm of each feature's length, then of the noise's share of the variance."""

    logs: Array
    steps: Array
    """The last change to each. It grows while the likelihood's slope keeps its sign."""


@state_class
class Posterior:
    points: Array
    """Divided by the lengths."""
    lengths: Array
    whitening: Array
    """The inverse of the covariance's Cholesky factor; zero for rows that are not in use."""
    residual: Array
    """Whitened."""
    level: Array
    variance: Array
    noise: Array

    def at(self, features: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation, without noise, at each row."""
        whitened = product(_matern(features / self.lengths, self.points)[0], self.whitening.T)
        unexplained = jnp.maximum(1 - jnp.sum(whitened**2, axis=1), 0.1 * _least_noise(features))
        return self.level + product(whitened, self.residual), jnp.sqrt(self.variance * unexplained)


def _usual_length(features: int) -> float:
    return math.log(0.4 * math.sqrt(features))


def _least_noise(like: Array) -> float:
    return float(np.finfo(like.dtype).eps ** 0.6)


def first_fit(features: int) -> Fit:
    """The priors' centres."""
    logs = jnp.array([_usual_length(features)] * features + [_USUAL_NOISE])
    return Fit(logs, jnp.full(features + 1, 0.2, float))


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The correlations, and minus twice their derivatives by the squared distance."""
    squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * product(a, b.T)
    r = jnp.sqrt(5 * jnp.maximum(squares, 0))
    return (1 + r + r**2 / 3) * jnp.exp(-r), 5 / 3 * (1 + r) * jnp.exp(-r)


def posterior(fit: Fit, features: Array, y: Array, valued: Array, visited: Array) -> Posterior:
    """Rows that are `visited` but not `valued` come after those that are, and are taken to hold
    the model's own mean: they lower its uncertainty, and so keep the search away.
    """
    lengths = jnp.exp(fit.logs[:-1])
    noise = jnp.exp(fit.logs[-1]) + _least_noise(y)
    points = features / lengths
    in_use = visited[:, None] & visited
    covariance = jnp.where(in_use, _matern(points, points)[0], 0)
    covariance += jnp.diag(jnp.where(visited, noise, 1))
    whitening = inverse_cholesky(covariance)
    whitening = jnp.where(in_use & jnp.isfinite(whitening), whitening, 0)
    ones, values = (product(whitening, jnp.where(valued, v, 0.0)) * valued for v in (1.0, y))
    level = product(ones, values) / jnp.maximum(product(ones, ones), 1e-9)
    residual = values - level * ones
    # The small addition keeps a flat function uncertain.
    variance = (product(residual, residual) + 1e-6) / jnp.maximum(valued.sum(), 1)
    return Posterior(points, lengths, whitening, residual, level, variance, noise)


def refitted(fit: Fit, features: Array, y: Array, valued: Array, steps: Any) -> Fit:
    """A few steps of resilient propagation up the marginal likelihood, times the priors."""
    size = features.shape[1]
    centres = first_fit(size).logs
    spreads = np.array([_LENGTH_SPREAD] * size + [_NOISE_SPREAD], features.dtype)

    def step(_: Any, fit: Fit) -> Fit:
        model = posterior(fit, features, y, valued, valued)
        weights = product(model.residual, model.whitening)
        points = model.points
        inverse = product(model.whitening.T, model.whitening)
        pull = jnp.outer(weights, weights) / model.variance - inverse
        pairs = pull * _matern(points, points)[1]
        by_length = product(pairs.sum(axis=0), points**2) - (points * product(pairs, points)).sum(0)
        slope = jnp.append(by_length, jnp.trace(pull) * jnp.exp(fit.logs[-1]) / 2)
        direction = jnp.where(slope > (fit.logs - centres) / spreads**2, 1, -1)
        length = jnp.abs(fit.steps) * jnp.where(direction * fit.steps > 0, 1.3, 0.5)
        change = direction * jnp.clip(length, _SHORTEST_STEP, _LONGEST_STEP)
        logs = fit.logs + change * spreads / _LENGTH_SPREAD
        return Fit(jnp.clip(logs, centres - 4 * spreads, centres + 4.5 * spreads), change)

    return lax.fori_loop(0, steps, step, fit)
