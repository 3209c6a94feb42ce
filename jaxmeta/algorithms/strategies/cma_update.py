"""One generation's update of CMA-ES's normal distribution.

Hansen, "The CMA Evolution Strategy: A Tutorial", with negative weights. The covariance's square
root is its Cholesky factor, after Krause, Arbonès and Igel, "CMA-ES with Optimal Covariance Update
and Storage Complexity"; the diagonal form is Ros and Hansen's.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...base.kernels import as_column, cholesky, indices, product
from ...core.state import state_class

_WIDEST = 1 / 3
"""Of a standard deviation, in units of the box. A wider one would only fold over itself."""
_WIDEST_ROAMING = 1e12


@state_class
class Normal:
    """mean + sigma * unit * (root @ z). A diagonal `covariance` and `root` are vectors."""

    mean: Array
    sigma: Array
    covariance: Array
    root: Array
    sigma_path: Array
    covariance_path: Array
    age: Array

    def shaped(self, z: Array) -> Array:
        """Standard normal rows, given this covariance."""
        return z * self.root if self.root.ndim == 1 else product(z, self.root.T)


@state_class
class Rates:
    """The constants that follow from the population size and the dimension."""

    weights: Array
    """By rank; 0 past the population."""
    mass: Array
    sigma_path: Array
    damping: Array
    covariance_path: Array
    rank_one: Array
    rank_mu: Array


def isotropic(mean: Array, sigma: Any, diagonal: bool) -> Normal:
    """The distribution that a run starts from."""
    identity = jnp.ones_like(mean) if diagonal else jnp.eye(len(mean))
    zeros = jnp.zeros_like(mean)
    return Normal(mean, jnp.asarray(sigma, float), identity, identity, zeros, zeros, jnp.int32(0))


def rates_for(population: Array, rows: int, n: int, diagonal: bool) -> Rates:
    """The rates for a traced population size of at most `rows`.

    They are the tutorial's, but for a faster cσ, (μ + 2) / (n + μ + 3), which is pycma's.
    """
    raw = jnp.log((population + 1) / 2 / (indices(rows) + 1.0)).astype(float)
    raw = jnp.where(indices(rows) < population, raw, 0)
    positive = jnp.maximum(raw, 0)
    negative = jnp.maximum(-raw, 0)
    mass, negative_mass = (w.sum() ** 2 / (w**2).sum() for w in (positive, negative))
    faster = (n + 2) / 3 if diagonal else 1  # n numbers are learned sooner than n²
    rank_one = jnp.minimum(faster * 2 / ((n + 1.3) ** 2 + mass), 0.5)
    rank_mu = faster * 2 * (mass - 1.75 + 1 / mass) / ((n + 2.0) ** 2 + mass)
    rank_mu = jnp.minimum(rank_mu, 0.999 - rank_one)
    keeps_definite = (1 - rank_one - rank_mu) / (n * rank_mu)
    negative_sum = jnp.minimum(1 + rank_one / rank_mu, 1 + 2 * negative_mass / (mass + 2))
    negative_sum = jnp.minimum(negative_sum, keeps_definite)
    sigma_path = (mass + 2) / (n + mass + 3)
    return Rates(
        weights=positive / positive.sum() - negative_sum * negative / negative.sum(),
        mass=mass,
        sigma_path=sigma_path,
        damping=1 + sigma_path + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (n + 1)) - 1, 0),
        covariance_path=(4 + mass / n) / (n + 4 + 2 * mass / n),
        rank_one=rank_one,
        rank_mu=rank_mu,
    )


def moments(z: Array, weights: Array, diagonal: bool) -> tuple[Array, Array]:
    """The weighted mean of the better samples, and the signed second moment of all."""
    length_squared = jnp.maximum(jnp.sum(z**2, axis=1), 1e-30)
    signed = jnp.where(weights < 0, weights * z.shape[1] / length_squared, weights)
    second = product(signed, z**2) if diagonal else product((z * as_column(signed)).T, z)
    return product(jnp.maximum(weights, 0), z), second


def updated(
    normal: Normal, rates: Rates, z_mean: Array, z_second: Array, unit: Any, roams: bool = False
) -> Normal:
    """The distribution moved toward the better samples."""
    n = len(normal.mean)
    diagonal = normal.root.ndim == 1
    step = normal.shaped(z_mean)
    age = normal.age + 1

    c = rates.sigma_path
    sigma_path = (1 - c) * normal.sigma_path + jnp.sqrt(c * (2 - c) * rates.mass) * z_mean
    expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    length = jnp.sqrt(jnp.sum(sigma_path**2)) / expected_length
    sigma = normal.sigma * jnp.exp(jnp.minimum(c / rates.damping * (length - 1), 1))
    steady = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - c) ** (2.0 * age))

    c = rates.covariance_path
    path = (1 - c) * normal.covariance_path + steady * jnp.sqrt(c * (2 - c) * rates.mass) * step
    decay = 1 - rates.rank_one * (1 - ~steady * c * (2 - c)) - rates.rank_mu * rates.weights.sum()
    if diagonal:
        rank_one = path**2
        rank_mu = normal.covariance * z_second
    else:
        rank_one = jnp.outer(path, path)
        rank_mu = product(normal.root, normal.shaped(z_second))
    covariance = decay * normal.covariance + rates.rank_one * rank_one + rates.rank_mu * rank_mu

    # Moving the scale into sigma changes nothing, and keeps the covariance from underflowing.
    largest = (covariance if diagonal else jnp.diagonal(covariance)).max()
    covariance = covariance / largest
    return Normal(
        mean=normal.mean + normal.sigma * unit * step,
        sigma=jnp.minimum(sigma * jnp.sqrt(largest), _WIDEST_ROAMING if roams else _WIDEST),
        covariance=covariance,
        root=jnp.sqrt(covariance) if diagonal else cholesky(covariance),
        sigma_path=sigma_path,
        covariance_path=path / jnp.sqrt(largest),
        age=age,
    )
