"""What gradients have shown of a function's curvature, by the BFGS update."""

import jax.numpy as jnp
from jax import Array

from ...core.kernels import product, select
from ...core.state import state_class


@state_class
class InverseHessian:
    """`learned + flatness * unexplored`.

    The update is linear in its first guess, so that guess can be revised at any time. It follows
    the flattest direction seen: BFGS mends a flat guess in one step, and a steep one slowly.
    """

    learned: Array
    unexplored: Array
    flatness: Array

    @classmethod
    def guessed(cls, size: int, flatness: Array) -> "InverseHessian":
        """One that has learned nothing."""
        return cls(jnp.zeros((size, size)), jnp.eye(size), flatness)

    @property
    def matrix(self) -> Array:
        return self.learned + self.flatness * self.unexplored

    def updated(self, step: Array, change: Array) -> "InverseHessian":
        """After a step over which the gradient changed. One that shows no curvature is skipped."""
        along = step / product(step, change)
        # (I - along changeᵀ) H (I - change alongᵀ), a factor at a time.
        both = jnp.stack([self.learned, self.unexplored])
        both -= (both * change).sum(axis=2, keepdims=True) * along
        learned, unexplored = both - along[:, None] * (change[:, None] * both).sum(1, keepdims=True)
        flatness = product(step, along)
        new = InverseHessian(
            learned + jnp.outer(step, along), unexplored, jnp.maximum(self.flatness, flatness)
        )
        return select((flatness > 0) & jnp.isfinite(new.matrix).all(), new, self)


def damped_update(hessian: Array, step: Array, change: Array) -> Array:
    """Powell's form, which stays positive definite where a Lagrangian's curvature is not."""
    expected = product(hessian, step)
    modelled, observed = product(step, expected), product(step, change)
    trust = jnp.where(observed >= 0.2 * modelled, 1, 0.8 * modelled / (modelled - observed))
    change = trust * change + (1 - trust) * expected
    updated = hessian + jnp.outer(change, change / product(step, change))
    updated -= jnp.outer(expected, expected / modelled)
    return select(jnp.isfinite(updated).all(), updated, hessian)
