"""The arrays that pass between the solver and an algorithm."""

import dataclasses
import enum
import pickle
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import InputError
from ..base.kernels import select, strongly_typed, take
from ..base.programs import is_library_code

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def state_class(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass whose fields are all pytree children.

    Args:
        cls: A class with annotated fields.

    Returns:
        The class.

    Example:
        >>> @jm.operators.state_class
        ... class Mine:
        ...     mean: jax.Array
        >>> len(jax.tree.leaves(Mine(jnp.zeros(3))))
        1
    """
    made: Any = dataclasses.dataclass(frozen=True)(cls)
    names = sorted(
        field.name for field in dataclasses.fields(made)
    )  # files list them in this order
    made.replace = lambda self, **changes: dataclasses.replace(self, **changes)
    made.to_tuple = lambda self: tuple(getattr(self, name) for name in made.__dataclass_fields__)
    made.from_tuple = staticmethod(lambda values: made(*values))
    jax.tree_util.register_dataclass(made, names, [])
    return exportable(made) if is_library_code(made) else made


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` store a pytree class. What it stores is a program, to be trusted anyway."""
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"{cls.__module__}.{cls.__qualname__}",
        serialize_auxdata=pickle.dumps,
        deserialize_auxdata=pickle.loads,
    )


def as_arrays(search: T) -> T:
    """An algorithm's state with strongly typed leaves, whose types no later step will change."""
    for leaf in jax.tree.leaves(search):
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex):
            raise InputError(
                f"an algorithm's state must be a pytree of arrays, but it holds a "
                f"{type(leaf).__name__}; declare a class of your own with @jm.operators.state_class"
            )
    return jax.tree.map(strongly_typed, search)


@state_class
class Population:
    """Evaluated points as algorithms see them: flat genes, and values to minimise.

    A point whose objective is not finite, or that was not evaluated, has infinite `f` and
    `violations`. No value is NaN.

    Args:
        x: (members, genes).
        f: (members,), or (members, objectives).
        violations: (members, constraints).

    Example:
        >>> population = jm.Population(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.zeros((2, 0)))
        >>> print(population[population.f.argsort()].f)
        [1. 3.]
    """

    x: Array
    """(members, genes)"""
    f: Array
    """(members,), or (members, objectives)"""
    violations: Array
    """(members, constraints): how far each constraint is from met, 0 if it is"""

    def __len__(self) -> int:
        return len(self.f)

    def __getitem__(self, index: Any) -> Self:
        """The members at a slice, or at indices that are in range."""
        if isinstance(index, int | slice):
            return jax.tree.map(lambda leaf: leaf[index], self)
        return jax.tree.map(lambda leaf: take(leaf, index), self)

    @property
    def violation(self) -> Array:
        """Each member's total violation."""
        return self.violations.sum(axis=-1)

    @property
    def valid(self) -> Array:
        """Which rows hold a point with a value. The others are void, and are no members."""
        return jnp.isfinite(self.f if self.f.ndim < self.x.ndim else self.f[..., 0])

    @property
    def feasible(self) -> Array:
        """Which rows hold a point that meets every constraint."""
        return self.valid & (self.violation == 0)

    def feasible_values(self, sign: Any) -> Array:
        """Several objectives in the user's sign; NaN for members that are void or infeasible."""
        return jnp.where(self.feasible[:, None], self.f * sign, jnp.nan)

    def join(self, *others: Self) -> Self:
        """These members, followed by those of `others`."""
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, *others)

    def replace_where(self, mask: Array, others: Self) -> Self:
        """These members, with those of `others` in their place where `mask` is true."""
        return select(mask, others, self)

    def voided(self, mask: Array) -> Self:
        """These members, with those under `mask` made to lose to all others."""
        f, violations = (
            select(mask, lax.full_like(a, jnp.inf), a) if a.size else a
            for a in (self.f, self.violations)
        )
        return dataclasses.replace(self, f=f, violations=violations)


class Proposal(NamedTuple):
    """What `Algorithm.ask` returns in place of a bare array when it needs more.

    Args:
        x: The genes, a row for each candidate.
        active: Which rows to evaluate; by default all.
        gradients: Which leading rows want derivatives.

    Example:
        >>> first_two = jm.Proposal(jnp.zeros((5, 3)), active=jnp.arange(5) < 2)
    """

    x: Array
    active: Array | None = None
    """Which rows to evaluate. The others are not counted, and come back with infinite values."""
    gradients: Array | None = None
    """For each of the first `Algorithm.gradient_rows` rows, whether its derivatives are wanted."""


@state_class
class NormalEquations:
    """Of a fit's residuals r and their Jacobian J, by moves in units of the region."""

    curvature: Array
    """(rows, genes, genes): JᵀJ"""
    slope: Array
    """(rows, genes): Jᵀr"""


@state_class
class Slopes:
    """Values and derivatives at the rows that asked for them, zero where not finite.

    Functions are ordered: the objective to minimise, the inequalities, the equalities.
    """

    known: Array
    """(rows,): the derivatives were asked for, and the budget allowed them"""
    values: Array
    """(rows, functions)"""
    jacobian: Array
    """(rows, functions, genes)"""
    normal: "NormalEquations | None" = None
    """For a fit, all that a Gauss-Newton step needs of its residuals."""


@state_class
class Best:
    """The best point so far, in the user's structure and sign.

    With several objectives, each field has a leading axis: the best point of each objective.
    """

    x: Any
    f: Array
    violation: Array
    aux = None

    def with_aux(self, aux: Any) -> "Best":
        """With the objective's second output, if it has one."""
        return self if aux is None else BestWithAux(self.x, self.f, self.violation, aux)


@state_class
class BestWithAux(Best):
    aux: Any = None


class Stop(enum.IntEnum):
    """Why a trial ended."""

    RUNNING = 0
    BUDGET = 1
    TARGET = 2
    STAGNATION = 3
    EXHAUSTED = 4
    REPEATING = 5
    CONVERGED = 6
    UNTIL = 7


@state_class
class State:
    """All that one trial carries from a generation to the next."""

    search: Any
    """The algorithm's own state."""
    best: Best
    generation: Array
    evaluations: Array
    """Spent so far, the charge for gradients included."""
    gradients: Array
    nonfinite: Array
    """Evaluations whose objective was NaN or infinite."""
    first_feasible: Array
    """The generation that found the first feasible point, or -1."""
    last_improved: Array
    """The generation that last improved on `best`."""
    stop: Array
    """A `Stop` code."""
    feasible_after: Array | None = None
    """With constraints, the evaluations spent by the end of `first_feasible`."""
    improved_after: Array | None = None
    """Where patience counts evaluations too, those spent by the end of `last_improved`."""
    kept: Any = None
    """The keeper's memory, if it has one."""
    staleness: Array | None = None
    """Where repeats are free: it rises with each round that finds no new point."""
    anchor: Any = None
    """With `tol`, the answer as it was when it last moved."""

    @property
    def done(self) -> Array:
        """Whether the trial has ended. Further steps evaluate nothing and leave `best` alone."""
        return self.stop != Stop.RUNNING.value


@state_class
class Evaluated:
    """What one round of ask and tell evaluated, a row for each candidate, in the user's terms."""

    x: Any
    active: Array
    """Which rows were evaluated. The values of the others mean nothing."""
    f: Array
    ineq: Array
    eq: Array


@state_class
class Candidates:
    """What `Solver.ask` returns and `Solver.tell` takes back."""

    x: Any
    """The points to evaluate, stacked, in the user's structure."""
    active: Array
    """Which rows count. The values told for the others are ignored."""
    keys: Array
    """A raw random key for each row, for a noisy function."""
    genes: Array
    gradients: Array
    raw_key: Array
    before: State | None
