"""The inverse of a Cholesky factor, from matrix products alone.

LAPACK spreads even a small matrix over threads, which then spin while other programs, such as a
simulator's workers, hold the cores: several times slower than this.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.kernels import PLAIN, backend, indices, product

_BLOCK = 16


def inverse_cholesky(matrix: Array) -> Array:
    """The lower triangular W with W `matrix` Wᵀ = I; not finite unless `matrix` is definite.

    Args:
        matrix: A symmetric matrix.

    Returns:
        W.

    Example:
        >>> print(jm.operators.inverse_cholesky(4 * jnp.eye(2)).diagonal())
        [0.5 0.5]
    """
    size = len(matrix)
    if backend() == PLAIN:
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(size), lower=True)
    whole = -(-size // _BLOCK) * _BLOCK
    identity = jnp.eye(whole, dtype=matrix.dtype)

    def eliminate(block: Array, table: Array) -> Array:
        first = block * _BLOCK
        rows = lax.dynamic_slice_in_dim(table, first, _BLOCK)
        rows = product(_of_a_block(lax.dynamic_slice_in_dim(rows, first, _BLOCK, 1)), rows)
        below = jnp.where(indices(whole) >= first + _BLOCK, rows[:, :whole], 0)
        return lax.dynamic_update_slice_in_dim(table - product(below.T, rows), rows, first, 0)

    table = jnp.hstack([identity.at[:size, :size].set(matrix), identity])
    return lax.fori_loop(0, whole // _BLOCK, eliminate, table)[:size, whole : whole + size]


def _of_a_block(matrix: Array) -> Array:
    place = indices(_BLOCK)[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        row = table[i] * lax.rsqrt(table[i, i])
        return jnp.where(place == i, row, table - (place > i) * row[:_BLOCK, None] * row)

    table = jnp.hstack([matrix, jnp.eye(_BLOCK, dtype=matrix.dtype)])
    return lax.fori_loop(0, _BLOCK, eliminate, table)[:, _BLOCK:]


def solve_definite(matrix: Array, vector: Array) -> Array:
    """The x with `matrix` x = `vector`, for a symmetric, positive definite matrix."""
    if len(matrix) > 2 * _BLOCK:
        whitening = inverse_cholesky(matrix)
        return product(product(whitening, vector), whitening)
    place = indices(len(matrix))[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        row = table[i] / table[i, i]
        return jnp.where(place == i, row, table - table[:, i, None] * row)

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, vector[:, None]]))[:, -1]
