"""The four kinds of part that a genetic algorithm is made of, and plain functions as such parts."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..base.errors import InputError
from ..base.random import Random
from ..base.settings import Settings
from ..core.state import Population
from ..core.task import Task
from ..problem.evaluator import signature_of


class Selection(Settings, abc.ABC):
    """Chooses parents.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Selection):
        ...     def __call__(self, population, count, task, random):
        ...         return random.integers(len(population) // 2, count)
        >>> algorithm = jm.GA(selection=Mine())
    """

    @abc.abstractmethod
    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        """The indices of `count` parents, in a population that is sorted best first."""

    def pairs(self, population: Population, count: int, task: Task, random: Random) -> Any:
        """The first and the second parents of `count` pairs."""
        return jnp.split(self(population, 2 * count, task, random), 2)


class Crossover(Settings, abc.ABC):
    """Mixes pairs of parents, a pair in each row.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Crossover):
        ...     def __call__(self, first, second, task, random):
        ...         return (2 * first + second) / 3, (first + 2 * second) / 3
        >>> algorithm = jm.GA(crossover=Mine())
    """

    kinds: ClassVar[tuple[str, ...] | None] = None
    """It gets the columns of each block of these kinds, or with `None` all genes at once."""

    @abc.abstractmethod
    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        """Two children for each pair."""


class Mutation(Settings, abc.ABC):
    """Changes children, one in each row.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Mutation):
        ...     def __call__(self, x, task, random):
        ...         return x + 0.01 * task.width * random.normal(x.shape)
        >>> algorithm = jm.GA(mutation=Mine())
    """

    kinds: ClassVar[tuple[str, ...] | None] = None
    """It gets the columns of each block of these kinds, or with `None` all genes at once."""

    @abc.abstractmethod
    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        """The changed rows."""


class Survival(Settings, abc.ABC):
    """Decides who lives on. It may keep a state of its own from generation to generation.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Survival):
        ...     def __call__(self, pool, count, state, task, random):
        ...         return pool.f.argsort()[:count], state
        >>> algorithm = jm.GA(survival=Mine())
    """

    one_objective: ClassVar[bool] = True
    several_objectives: ClassVar[bool] = False

    def start(self, population: Population, task: Task) -> Any:
        """Its state, any pytree of arrays, for a trial that begins with `population`."""
        return None

    @abc.abstractmethod
    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        """The indices of the `count` survivors, best first, and its next state.

        `pool` holds the children and then their parents; at the start, the first population.
        """


def as_part(given: Any, base: type) -> Any:
    """`given` if it is an instance of `base`, and else a plain function as one.

    Args:
        given: A part or a function.
        base: `Selection`, `Crossover`, `Mutation` or `Survival`.

    Returns:
        An instance of `base`.

    Example:
        >>> mutation = jm.operators.as_part(lambda x: -x, jm.operators.Mutation)
    """
    return given if isinstance(given, base) else _ADAPTERS[base](given)


def _names(function: Callable[..., Any]) -> list[str]:
    signature = signature_of(function)
    return list(signature.parameters) if signature else []


def _call(function: Callable[..., Any], given: tuple[Any, ...], **offered: Any) -> Any:
    """Call with `given` in order, and with those of `offered` that it names, wherever it does."""
    names = _names(function)
    rest = list(given)
    if len([name for name in names if name not in offered]) < len(given):
        raise InputError(
            f"{getattr(function, '__name__', function)} must take {len(given)} argument(s), "
            f"and may also name {', '.join(offered)}; it takes ({', '.join(names)})"
        )
    arguments = []
    while rest:
        name = names.pop(0)
        arguments.append(offered[name] if name in offered else rest.pop(0))
    return function(*arguments, **{name: offered[name] for name in names if name in offered})


def _on_rows(
    function: Callable[..., Any], rows: tuple[Array, ...], task: Task, random: Random
) -> Any:
    """A function that names `task` or `random` gets the genes; any other, one point at a time."""
    if {"task", "random"} & set(_names(function)):
        return _call(function, rows, task=task, random=random, key=random.key())
    layout = task.layout

    def one(key: Array, *genes: Array) -> Any:
        points = tuple(map(layout.decode, genes))
        made = _call(function, points, key=key)
        shape = jax.tree.map(jnp.shape, points[0])
        shapes = jax.tree.map(jnp.shape, made)
        if len(points) == 2 and shapes in ((shape, shape), [shape, shape]):
            return tuple(map(layout.encode, made))
        if shapes != shape:
            name = getattr(function, "__name__", function)
            raise InputError(f"{name} must return a point of shape {shape}, got {shapes}")
        return layout.encode(made)

    return jax.vmap(one)(random.key(len(rows[0])), *rows)


def _indices(
    function: Callable[..., Any], members: Population, count: int, **offered: Any
) -> Array:
    chosen = jnp.asarray(_call(function, (members, count), key=offered["random"].key(), **offered))
    if chosen.ndim != 1 or len(chosen) < count or chosen.dtype.kind not in "iu":
        raise InputError(
            f"{getattr(function, '__name__', function)} must return {count} indices, "
            f"got {chosen.dtype} of shape {chosen.shape}"
        )
    return jnp.clip(chosen[:count], 0, len(members) - 1)


@dataclass(frozen=True)
class _SelectionBy(Selection):
    function: Any

    def __call__(self, population: Population, count: int, task: Task, random: Random) -> Array:
        return _indices(self.function, population, count, task=task, random=random)


@dataclass(frozen=True)
class _CrossoverBy(Crossover):
    function: Any

    def __call__(self, first: Array, second: Array, task: Task, random: Random) -> Any:
        children = _on_rows(self.function, (first, second), task, random)
        if isinstance(children, tuple | list):
            return children
        return children, _on_rows(self.function, (second, first), task, random)


@dataclass(frozen=True)
class _MutationBy(Mutation):
    function: Any

    def __call__(self, x: Array, task: Task, random: Random) -> Array:
        return _on_rows(self.function, (x,), task, random)


@dataclass(frozen=True)
class _SurvivalBy(Survival):
    several_objectives = True
    function: Any

    def __call__(
        self, pool: Population, count: int, state: Any, task: Task, random: Random
    ) -> tuple[Array, Any]:
        return _indices(self.function, pool, count, task=task, random=random), state


_ADAPTERS: dict[type, Any] = {
    Selection: _SelectionBy,
    Crossover: _CrossoverBy,
    Mutation: _MutationBy,
    Survival: _SurvivalBy,
}
