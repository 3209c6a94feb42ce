"""Adaptive discretisation: rounding children to as many decimals as their spread calls for."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import InputError
from ..base.kernels import materialize, take
from ..base.settings import Settings, call_checked, converted, count, option
from ..core.task import Task

USUAL_MAX_DIGITS = 8


@dataclass(frozen=True)
class Discretize(Settings):
    """Scale each real variable to [0, 1] and round it to between `min_digits` and `max_digits`.

    Args:
        rule: "sd" gives a variable more digits the smaller its standard deviation σ is, by 1 - σ
            √12. "epdf" gives a value more digits the denser the children are around it, by p / max
            p. "fixed" always gives `max_digits`.
        min_digits: The fewest decimals.
        max_digits: By default 8, or in float32 the 6 that it can hold.

    Example:
        >>> algorithm = jm.NSGA2(discretize=jm.Discretize("sd", max_digits=5))
    """

    rule: str = option("sd", "epdf", "fixed")
    min_digits: int = count(2, 0)
    max_digits: int | None = count(None, 0)

    def check(self, task: Task) -> None:
        """Raise `InputError` if the task has no reals, or its precision lacks the digits."""
        if not task.continuous.any():
            raise InputError("discretize needs Real variables, and the space has none")
        most = self._most_digits(task)
        held = np.finfo(task.dtype).precision
        if most > held:
            raise InputError(
                f"discretize asks for {most} digits, but {task.dtype} holds {held}; "
                f"use max_digits={held}{', or turn on jax_enable_x64' if held < 15 else ''}"
            )
        if self.rule != "fixed" and self.min_digits > most:
            raise InputError(f"min_digits must not exceed {most}, got {self.min_digits}")

    def __call__(self, x: Array, task: Task) -> tuple[Array, Array]:
        """The rounded points, and each variable's mean number of digits."""
        scaled = materialize((task.clip(x) - task.lower) / task.unit)
        most = self._most_digits(task)
        if self.rule == "sd":
            fineness = jnp.clip(1 - scaled.std(axis=0, keepdims=True) * math.sqrt(12), 0, 1)
        elif self.rule == "epdf":
            density = _kernel_density(scaled)
            fineness = density / density.max(axis=0)
        else:
            fineness = jnp.ones((1, task.size))
        digits = jnp.floor(fineness * (most - self.min_digits) + self.min_digits + 0.5)
        grid = take(jnp.asarray(10.0 ** np.arange(most + 1)), digits.astype(jnp.int32))
        rounded = task.lower + task.width * (jnp.round(scaled * grid) / grid)
        return jnp.where(task.continuous, rounded, x), digits.mean(axis=0)

    def _most_digits(self, task: Task) -> int:
        held = np.finfo(task.dtype).precision
        return min(USUAL_MAX_DIGITS, held) if self.max_digits is None else self.max_digits


def discretization() -> Any:
    """The field by which an algorithm takes a `Discretize`, a rule's name, or fixed digits.

    Returns:
        A dataclass field whose default is `None`.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     discretize: object = jm.operators.discretization()
        >>> Mine("sd").discretize.rule
        'sd'
    """

    def convert(name: str, value: Any) -> Discretize:
        if isinstance(value, Discretize):
            return value
        if isinstance(value, Mapping):
            return call_checked(Discretize, {k: v for k, v in value.items() if k != "use"})
        if isinstance(value, numbers.Real):
            return Discretize("fixed", max_digits=value)  # type: ignore[arg-type]
        return Discretize(value)

    return converted(None, convert)


def discretized(rule: Discretize | None, x: Array, task: Task) -> tuple[Array, Array | None]:
    """`rule` applied to `x`, or `x` itself if there is none.

    Args:
        rule: A `Discretize`, or `None`.
        x: Genes, a row for each point.
        task: The `Task`.

    Returns:
        The genes, and the digits that were kept or `None`.

    Example:
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> rule, x = jm.Discretize("fixed", max_digits=2), jnp.array([[50.3, 1.9]])
        >>> print(jm.operators.discretized(rule, x, task)[0].round(3))
        [[50.  2.]]
    """
    return (x, None) if rule is None else rule(x, task)


def _kernel_density(values: Array) -> Array:
    """Each value's Gaussian kernel density among its column, unscaled, with Scott's bandwidth."""
    members = len(values)
    bandwidth = values.std(axis=0, ddof=min(1, members - 1)) * members**-0.2
    spread = ((values - values.mean(axis=0)) / jnp.where(bandwidth > 0, bandwidth, 1)).T
    spread = materialize(spread.astype(jnp.float32))

    def at(point: Array) -> Array:
        return jnp.exp(-0.5 * (spread - point[:, None]) ** 2).sum(axis=1)

    return lax.map(at, spread.T, batch_size=min(members, 128)).astype(values.dtype)
