"""What an algorithm is told about its problem, and about its place in the budget."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.random import Random
from ..problem.spaces import Block, Layout
from .state import Slopes

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Clock:
    """How far a search has come, and the horizon that its schedules plan for.

    Args:
        generation, evaluations: How far the search has come.
        generations, budget: Its horizon, in generations and in evaluations.
        by_generations: Which of the two counts.

    Example:
        >>> print(jm.operators.Clock(evaluations=50, budget=200).progress)
        0.25
    """

    generation: Any = 0
    """The generation being made: 0 for the first population, then 1, 2, ..."""
    evaluations: Any = 0
    """Spent before this generation."""
    generations: Any = 1
    """The horizon's last generation, if each evaluates `Algorithm.generation_size` points."""
    budget: Any = 1
    """The horizon in evaluations; for one in generations, those that they are planned to take."""
    by_generations: Any = False

    @property
    def progress(self) -> Array:
        """The share of the horizon that lay before this generation, from 0 to 1."""
        by_generations = (self.generation - 1) / jnp.maximum(self.generations, 1)
        share = jnp.where(self.by_generations, by_generations, self.evaluations / self.budget)
        return jnp.clip(share, 0, 1)


def _of_clock(name: str) -> Any:
    return property(lambda task: getattr(task.clock, name), doc=f"The clock's `{name}`.")


def _taking_clock_fields(cls: type[T]) -> type[T]:
    """Let `dataclasses.replace(task, generation=...)` set the clock, as released programs do."""
    plain: Any = cls.__init__

    def __init__(task: Any, *fields: Any, **named: Any) -> None:
        times = {f.name: named.pop(f.name) for f in dataclasses.fields(Clock) if f.name in named}
        plain(task, *fields, **named)
        object.__setattr__(task, "clock", dataclasses.replace(task.clock, **times))

    cls.__init__ = __init__  # type: ignore[assignment, method-assign]
    return cls


@_taking_clock_fields
@dataclasses.dataclass(frozen=True)
class Task:
    """The problem's shape, which is static, and the trial's clock.

    Example:
        >>> task = jm.Solver(jm.suites.sphere(2), jm.DE()).task
        >>> print(task.size, task.lower)
        2 [-100. -100.]
    """

    lower: Any
    upper: Any
    """The finite region to sample from: the box, or what lies within a scale of the start."""
    floor: Any
    ceiling: Any
    """The limits that no gene may pass: huge where there is no bound, and traced if a bound is."""
    layout: Layout
    sign: np.ndarray
    """For each objective, the factor that turns the user's value into one to minimise."""
    inequalities: int
    equalities: int
    eq_tol: float
    given: int = 0
    """How many leading rows of the first population are the user's start."""
    start: Any = None
    """The genes of the user's first starting point, if there is one; set in `sample`."""
    noisy: bool = False
    by_differences: bool = False
    """Whether derivatives come from finite differences."""
    clock: Clock = Clock()
    slopes: Slopes | None = None
    """In `tell`, the derivatives that `ask` requested."""
    values: Any = None
    """In `init` and `tell`, a row for each point: the objectives to minimise, then the constraints
    with their own signs. Those of a void point mean nothing."""
    active: Any = None
    """Mask of the evaluated rows; set in `init` and `tell`. A void one among them has failed."""
    pending: Any = None
    """In a steady algorithm's `ask`: genes that are being evaluated, and which rows hold any."""
    staleness: Any = None
    """Where repeats are free: about how many rounds have passed with hardly a new point."""
    tol: Any = None
    """The run's `tol`, if it has one."""
    stage: int | None = None
    """The stage of a `Staged` algorithm that this program serves, if it serves only one."""
    residuals: int = 0
    """The number of a fit's residuals; 0 for any other problem."""
    misfits: Any = None
    """In a fit's `init` and `tell`, a row of residuals for each point."""
    linearised: Any = None
    """In `tell`, a function that gives the `Linearisation` at a row that asked for derivatives."""
    static_limits: Any = None
    """Stand-ins for limits that are traced. They are exact for all but the real genes."""
    screen: Any = None
    """With `feasible_only`, a function from rows of genes to their traced violation."""
    shares_keys: bool = False
    """Whether the candidates of a generation meet the same noise."""
    aux: Any = None
    """In `init` and `tell`, the objective's second output, with a row for each point."""

    generation = _of_clock("generation")
    generations = _of_clock("generations")
    evaluations = _of_clock("evaluations")
    budget = _of_clock("budget")
    by_generations = _of_clock("by_generations")
    progress = _of_clock("progress")

    @property
    def size(self) -> int:
        """The number of genes."""
        return len(self.floor)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type in use."""
        return self.floor.dtype

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The genes by kind."""
        return self.layout.blocks

    def has(self, *kinds: str) -> bool:
        """Whether there are genes of any of these kinds."""
        return any(block.kind in kinds for block in self.blocks)

    def within(self, block: Block) -> Self:
        """The task with the box of one block alone, for an operator on its columns."""
        names = ("lower", "upper", "floor", "ceiling")
        own = {name: block.of(getattr(self, name)) for name in names}
        static = self.static_limits and tuple(map(block.of, self.static_limits))
        return dataclasses.replace(self, static_limits=static, **own)

    @property
    def known_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits as far as they are known while tracing."""
        return self.static_limits or (self.floor, self.ceiling)

    @property
    def bit_string(self) -> bool:
        """Whether genes are booleans, not reals."""
        return self.layout.bit_string

    @property
    def continuous(self) -> np.ndarray:
        """Which genes are those of a `Real`."""
        return self.layout.continuous

    @property
    def roams(self) -> bool:
        """Whether the search may leave the region."""
        return bool(self.layout.roams.any())

    @property
    def width(self) -> Any:
        """The extent of the region along each gene; 0 for a fixed one."""
        return self.upper - self.lower

    @property
    def unit(self) -> Any:
        """`width`, with 1 for a fixed gene: safe to divide by."""
        return self.width + (self.width == 0)

    @property
    def gradient_cost(self) -> int:
        """The evaluations that a gradient is charged: one for each gene that is not fixed."""
        return max(int(np.sum(np.less(*self.known_limits))), 1)

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self.sign)

    @property
    def constraints(self) -> int:
        """The number of constraints of both kinds."""
        return self.inequalities + self.equalities

    def uniform(self, random: Random, count: int) -> Array:
        """`count` points drawn uniformly from the region."""
        if self.bit_string:
            return random.bernoulli(0.5, (count, self.size))
        return self.layout.project(self.lower + self.width * random.uniform((count, self.size)))

    def coordinates(self, x: Array) -> Array:
        """Rows of genes as variables that span [0, 1] over the region, to measure distances in."""
        unknown = self.layout.roams | self.continuous & (self.static_limits is not None)
        if unknown.any():
            lower, upper = self.layout.bounds()
            x = jnp.where(unknown, lower + (upper - lower) * (x - self.lower) / self.unit, x)
        return jax.vmap(self.layout.coordinates)(x)

    def clip(self, x: Array) -> Array:
        """The nearest point within the limits. NaN goes to the region's lower end."""
        floor, ceiling = self.box
        below = jnp.where(jnp.isnan(x), self.lower, floor) if self.roams else floor
        return jnp.where(x >= floor, jnp.where(x <= ceiling, x, ceiling), below)

    @property
    def box(self) -> tuple[Any, Any]:
        """The limits, as scalars where all genes share them: those compile to constants."""
        return _compact(self.floor), _compact(self.ceiling)


def _compact(bound: Any) -> Any:
    return bound[0] if not isinstance(bound, Array) and (bound == bound[0]).all() else bound
