"""What gradients have shown of a function's curvature, by the BFGS update."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.kernels import product, select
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
        """The BFGS update (Nocedal and Wright, equation 6.17), unless the curvature is negative."""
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
    """Powell's update, which stays positive definite: Nocedal and Wright, procedure 18.2."""
    expected = product(hessian, step)
    modelled = product(step, expected)
    change = _damped(step, change, expected, 0.2)
    updated = hessian + jnp.outer(change, change / product(step, change))
    updated -= jnp.outer(expected, expected / modelled)
    return select(jnp.isfinite(updated).all(), updated, hessian)


@state_class
class LimitedHessian:
    """`scale` times the identity, after BFGS updates by the latest few steps: a sum of products."""

    steps: Array
    changes: Array
    """The gradient's, over each step. The oldest come first, and rows of zeros stand for none."""
    scale: Array
    vectors: Array
    """(2, memory, genes): the outer products of the first are added, and the others' taken away."""

    @classmethod
    def guessed(cls, memory: int, size: int, scale: Array) -> "LimitedHessian":
        """One that has learned nothing."""
        zeros = jnp.zeros((memory, size))
        return cls(zeros, zeros, scale, jnp.zeros((2, memory, size)))

    def times(self, vector: Array) -> Array:
        """Its product with a vector."""
        rows = self.vectors.reshape(-1, len(vector))
        signs = np.repeat(np.array([1, -1], vector.dtype), len(self.steps))
        return self.scale * vector + product(signs * product(rows, vector), rows)

    def updated(self, step: Array, change: Array, least: Any) -> "LimitedHessian":
        """Add a step, damped so that the curvature along it keeps at least the share `least`."""
        change = _damped(step, change, self.times(step), least)
        observed = product(step, change)
        steps = jnp.concatenate([self.steps[1:], step[None]])
        changes = jnp.concatenate([self.changes[1:], change[None]])
        scale = jnp.sqrt(product(change, change) / product(step, step))

        def with_pair(i: Array, so_far: LimitedHessian) -> LimitedHessian:
            pair = jnp.stack([changes[i], so_far.times(steps[i])])
            along = product(pair, steps[i])[:, None]
            pair = jnp.where((along > 0).all(), pair * lax.rsqrt(along), 0)
            return dataclasses.replace(so_far, vectors=so_far.vectors.at[:, i].set(pair))

        blank = LimitedHessian(steps, changes, scale, jnp.zeros_like(self.vectors))
        new = lax.fori_loop(0, len(steps), with_pair, blank)
        return select((observed > 0) & jnp.isfinite(scale + new.vectors.sum()), new, self)


def _damped(step: Array, change: Array, expected: Array, least: Any) -> Array:
    """`change`, drawn toward `expected` until it shows a share `least` of that curvature."""
    modelled = product(step, expected)
    observed = product(step, change)
    enough = observed >= least * modelled
    trust = jnp.where(enough, 1, (1 - least) * modelled / (modelled - observed))
    return trust * change + (1 - trust) * expected
