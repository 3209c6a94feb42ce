"""What an algorithm is, and what it is told about its task."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError
from .layout import Layout
from .random import Random
from .settings import Settings, subclasses
from .state import Population, Proposal, Slopes


@dataclasses.dataclass(frozen=True)
class Task:
    """The problem's shape, which is static, and the trial's position in its budget."""

    lower: np.ndarray
    upper: np.ndarray
    layout: Layout
    sign: np.ndarray
    """For each objective, the factor that turns the user's value into one to minimise."""
    inequalities: int
    equalities: int
    eq_tol: float
    given: int = 0
    """How many leading rows of the first population are the user's `x0`."""
    generation: Any = 0
    """The generation being made: 0 for the first population, then 1, 2, ..."""
    generations: Any = 1
    """The last generation, if each evaluates `Algorithm.generation_size` points."""
    evaluations: Any = 0
    """Spent before this generation."""
    budget: Any = 1
    """Evaluations in all; for a budget in generations, those that they are planned to take."""
    by_generations: Any = False
    slopes: Slopes | None = None
    """In `tell`, the derivatives that `ask` requested."""

    @property
    def size(self) -> int:
        """The number of genes."""
        return len(self.lower)

    @property
    def bit_string(self) -> bool:
        """Whether genes are bits, not reals."""
        return self.layout.bit_string

    @property
    def continuous(self) -> np.ndarray:
        """Which genes are those of a `Real`."""
        return self.layout.continuous

    @property
    def width(self) -> np.ndarray:
        """The extent of the box along each gene; 0 for a fixed one."""
        return self.upper - self.lower

    @property
    def unit(self) -> np.ndarray:
        """`width`, with 1 for a fixed gene: safe to divide by."""
        return np.where(self.width > 0, self.width, 1).astype(self.width.dtype)

    @property
    def objectives(self) -> int:
        """The number of objectives."""
        return len(self.sign)

    @property
    def constraints(self) -> int:
        """The number of constraints of both kinds."""
        return self.inequalities + self.equalities

    @property
    def progress(self) -> Array:
        """The share of the budget used before this generation, from 0 to 1."""
        by_generations = (self.generation - 1) / jnp.maximum(self.generations, 1)
        share = jnp.where(self.by_generations, by_generations, self.evaluations / self.budget)
        return jnp.clip(share, 0, 1)

    def uniform(self, random: Random, count: int) -> Array:
        """`count` points drawn uniformly from the space."""
        if self.bit_string:
            return random.bernoulli(0.5, (count, self.size))
        return self.lower + self.width * random.uniform((count, self.size))

    def clip(self, x: Array) -> Array:
        """The nearest point of the box. NaN goes to the lower bound."""
        lower, upper = self.box
        return jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)

    @property
    def box(self) -> tuple[Any, Any]:
        """The bounds, as scalars where all genes share them: those compile to constants."""
        return _compact(self.lower), _compact(self.upper)


def _compact(bound: np.ndarray) -> Any:
    return bound[0] if (bound == bound[0]).all() else bound


class Algorithm(Settings, abc.ABC):
    """Proposes points and selects among them. The solver does everything else.

    A subclass is a frozen dataclass of settings with `init`, `ask` and `tell`: pure functions of
    arrays whose shapes never change. The class attributes say which problems it can take.
    """

    one_objective: ClassVar[bool] = True
    several_objectives: ClassVar[bool] = False
    bit_strings: ClassVar[bool] = False
    handles_constraints: ClassVar[bool] = False

    @property
    def trials_diverge(self) -> bool:
        """Whether trials do such unequal work that a CPU batch would mostly wait for one."""
        return False

    @abc.abstractmethod
    def init(self, population: Population, task: Task, random: Random) -> Any:
        """The state, any pytree of arrays, from the evaluated first population."""

    @abc.abstractmethod
    def ask(self, state: Any, task: Task, random: Random) -> tuple[Array | Proposal, Any]:
        """The next candidates, one a row, and the state. The solver clips them to the box."""

    @abc.abstractmethod
    def tell(self, state: Any, offspring: Population, task: Task, random: Random) -> Any:
        """The state after seeing the candidates' values."""

    def population_size(self, task: Task) -> int:
        """The size of the first population: the field `population`, unless overridden."""
        if not isinstance(size := getattr(self, "population", None), int):
            raise InputError(
                f"{type(self).__name__} needs a field `population: int`, or its own population_size"
            )
        return size

    def generation_size(self, task: Task) -> int:
        """The evaluations that a generation usually takes."""
        return self.population_size(task)

    def block_size(self, task: Task) -> int | None:
        """Rows to evaluate at a time, if proposals often end in many inactive ones."""
        return None

    def turn(self, state: Any) -> Array | None:
        """If a generation takes several rounds of `ask` and `tell`, how many of them are done.

        The generation ends when `tell` leaves this at 0.
        """
        return None

    def gradient_rows(self, task: Task) -> int:
        """How many leading rows of a proposal may ask for derivatives."""
        return 0

    def sample(self, task: Task, random: Random) -> Array:
        """The first population, before `x0` is put in."""
        return task.uniform(random, self.population_size(task))

    def members(self, state: Any) -> Population:
        """The current population: `state` itself or `state.population`, unless overridden."""
        members = state if isinstance(state, Population) else getattr(state, "population", None)
        if not isinstance(members, Population):
            raise InputError(
                f"{type(self).__name__} needs a state with a field `population`, or its own members"
            )
        return members

    def diagnostics(self, state: Any, task: Task) -> dict[str, Array]:
        """Named arrays to record in the history."""
        return {}

    def check(self, task: Task) -> None:
        """Raise `InputError` if this algorithm, with its settings, cannot take the task."""
        if reason := self.refusal(task):
            able = [c.__name__ for c in subclasses(Algorithm) if _stands_alone(c, task)]
            raise InputError(
                f"{type(self).__name__} cannot take this problem: {reason}. "
                f"These can: {', '.join(able)}"
            )

    @classmethod
    def refusal(cls, task: Task) -> str | None:
        """Why algorithms of this class cannot take the task, if they cannot."""
        if task.objectives > 1 and not cls.several_objectives:
            return (
                f"the objective returns shape ({task.objectives},), which means "
                f"{task.objectives} objectives, and it takes one"
            )
        if task.objectives == 1 and not cls.one_objective:
            return "it needs several objectives, and the objective returns one"
        if task.bit_string and not cls.bit_strings:
            return "the space is a bit string, and it searches real vectors"
        if task.constraints and not cls.handles_constraints:
            return "it does not handle constraints"
        return None


def _stands_alone(cls: Any, task: Task) -> bool:
    has_defaults = all(f.default is not dataclasses.MISSING for f in dataclasses.fields(cls))
    return has_defaults and cls.refusal(task) is None
