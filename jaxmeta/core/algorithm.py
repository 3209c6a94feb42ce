"""What an algorithm is."""

import abc
import dataclasses
import importlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.programs import is_library_code
from ..base.random import Random
from ..base.settings import Settings, subclasses
from .hints import Hints
from .state import Population, Proposal
from .task import Task

_FINALISTS = 7
_EVALUATIONS_PER_VARIABLE = 10_000
_MOST_EVALUATIONS = 1_000_000


def default_evaluations(task: Task) -> int:
    """The usual budget when none is given."""
    return min(_EVALUATIONS_PER_VARIABLE * task.layout.searched_variables, _MOST_EVALUATIONS)


class Algorithm(Settings, abc.ABC):
    """Proposes points and selects among them. The solver does everything else.

    A subclass is a frozen dataclass of settings with `init`, `ask` and `tell`: pure functions of
    arrays whose shapes never change. The class attributes say which problems it can take.

    Example:
        >>> isinstance(jm.DE(), jm.Algorithm)
        True
        >>> jm.DE().replace(scale=0.9).describe()["scale"]
        0.9
    """

    one_objective: ClassVar[bool] = True
    several_objectives: ClassVar[bool] = False
    bit_strings: ClassVar[bool] = False
    orderings: ClassVar[bool] = False
    handles_constraints: ClassVar[bool] = False
    needs_residuals: ClassVar[bool] = False
    outlives_its_data: ClassVar[bool] = False
    """`Solver.refresh` may keep its state, through `points_to_refresh` and `after_refresh`. Any
    other algorithm begins again, by `init` on its best points."""
    steady: ClassVar[bool] = False
    """It proposes one point at a time, away from `task.pending`, without changing its state; and
    it can be told any point. A free worker then never waits for the others."""
    hides_fixed_variables: ClassVar[bool] = False
    """Its genes leave out the variables that equal bounds have fixed."""

    def __init_subclass__(cls) -> None:
        """What a built-in algorithm declares need not hold once a subclass changes its methods."""
        super().__init_subclass__()

        def is_built_in(name: str) -> bool:
            return is_library_code(next(base for base in cls.__mro__ if name in vars(base)))

        inherits_claim = is_built_in("outlives_its_data") and is_built_in("after_refresh")
        if cls.outlives_its_data and inherits_claim and not is_built_in("init"):
            cls.outlives_its_data = False  # its own state may hold values of its own
        bypasses_adopt = cls.hear_of is not Algorithm.hear_of and is_built_in("hear_of")
        if bypasses_adopt and not is_built_in("adopt"):
            cls.hear_of = Algorithm.hear_of  # type: ignore[method-assign]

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
        size = getattr(self, "population", None)  # a user's own field, which may be missing
        if not isinstance(size, int):
            raise InputError(
                f"{type(self).__name__} needs a field `population: int`, or its own population_size"
            )
        return size

    def generation_size(self, task: Task) -> int:
        """The evaluations that a generation usually takes."""
        return self.population_size(task)

    def default_evaluations(self, task: Task) -> int:
        """The budget when none is given."""
        return default_evaluations(task)

    def known_points(self, task: Task) -> int:
        """How many earlier results may go into its first population."""
        return max(self.population_size(task) // 2, 1)

    def hints(self, task: Task) -> Hints:
        """What the runner should know of its shape."""
        # A subclass may keep more for each member than its parent knows how to cut.
        return Hints(shrinks="leading_rows" in vars(type(self)))

    def keeps_to_the_box(self, task: Task) -> bool:
        """Whether its proposals need no clipping. Only a built-in algorithm is believed."""
        return False

    def patience_unit(self, task: Task) -> int:
        """The fewest evaluations that `patience` counts as a generation."""
        return 1

    def fewest_rows(self, task: Task) -> int | None:
        """If proposals often end in many inactive rows, about how few are active then."""
        return None

    def live_rows(self, state: Any) -> Array | None:
        """If the population only shrinks, how many of its leading rows are still members."""
        return None

    def leading_rows(self, state: Any, rows: int) -> Any:
        """With `live_rows`, the state cut to `rows` members, from which it steps as before."""
        raise NotImplementedError

    def turn(self, state: Any) -> Array | None:
        """If a generation takes several rounds of `ask` and `tell`, how many of them are done.

        The generation ends when `tell` leaves this at 0.
        """
        return None

    def gradient_rows(self, task: Task) -> int:
        """How many leading rows of a proposal may ask for derivatives."""
        return 0

    def difference_step(self, state: Any, task: Task) -> Any:
        """The step of finite differences, relative to a variable. Its sign picks the side."""
        return np.finfo(task.dtype).eps ** 0.5

    def sample(self, task: Task, random: Random) -> Array:
        """The first population, before `x0` is put in."""
        return task.uniform(random, self.population_size(task))

    def adopt(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        """The state with `point`, a population of one that another search found, taken in."""
        return state

    def can_adopt(self, task: Task) -> bool:
        """Whether `adopt` takes a point in. By default, whether the class defines `adopt`."""
        return type(self).adopt is not Algorithm.adopt

    def hear_of(self, state: Any, point: Population, task: Task, random: Random) -> Any:
        """The state once another member of a portfolio has found a better `point`.

        By default it adopts the point. A search that is worth more for being independent may note
        only the value.
        """
        return self.adopt(state, point, task, random)

    def points_to_refresh(self, state: Any) -> Population:
        """With `outlives_its_data`, the points that `refresh` evaluates again, but for void rows.

        By default they are those of every `Population` in the state.
        """
        parts = jax.tree.leaves(state, _is_population)
        held = [_as_rows(part) for part in parts if _is_population(part)]
        if not held:
            return Population(jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros((0, 0)))
        return Population.join(*held)

    def after_refresh(self, state: Any, points: Population, task: Task, random: Random) -> Any:
        """The state with no value of the old data, given `points_to_refresh` with their new values.

        By default each `Population` gets its rows back, and all else is kept. An algorithm that
        holds a record, a gradient or a model of the values resets it here.
        """
        parts, structure = jax.tree.flatten(state, _is_population)
        start = 0
        for place, part in enumerate(parts):
            if _is_population(part):
                end = start + part.valid.size
                parts[place] = jax.tree.map(_shaped_like, points[start:end], part)
                start = end
        return jax.tree.unflatten(structure, parts)

    def finalists(self, state: Any, task: Task) -> Array:
        """With noise, the genes of a few points; the best when tried again is the answer."""
        members = self.members(state)
        best = members.x[jnp.lexsort((members.f, members.violation))[:_FINALISTS]]
        if len(best) == 1:
            return best
        centre = jnp.where(task.continuous, best.mean(axis=0), best[0]).astype(best.dtype)
        return jnp.concatenate([best, centre[None]]) if task.has("real") else best

    def members(self, state: Any) -> Population:
        """The current population: `state` itself or `state.population`, unless overridden."""
        members = state if isinstance(state, Population) else getattr(state, "population", None)
        if not isinstance(members, Population):
            raise InputError(
                f"{type(self).__name__} needs a state with a field `population`, or its own members"
            )
        return members

    def answers(self, state: Any) -> Population:
        """With several objectives, the points that the front is taken from."""
        return self.members(state)

    def diagnostics(self, state: Any, task: Task) -> dict[str, Array]:
        """Named arrays to record in the history."""
        return {}

    def check(self, task: Task) -> None:
        """Raise `InputError` if this algorithm, with its settings, cannot take the task."""
        if reason := self.refusal(task):
            public = importlib.import_module("jaxmeta").__all__
            able = [c.__name__ for c in subclasses(Algorithm) if _stands_alone(c, task)]
            able = [name for name in able if name in public]
            raise InputError(
                f"{type(self).__name__} cannot take this problem: {reason}. "
                f"These can: {', '.join(able)}"
            )

    def refusal(self, task: Task) -> str | None:
        """Why it cannot take the task, if it cannot."""
        if task.objectives > 1 and not self.several_objectives:
            return (
                f"the objective returns shape ({task.objectives},), which means "
                f"{task.objectives} objectives, and it takes one"
            )
        if task.objectives == 1 and not self.one_objective:
            return "it needs several objectives, and the objective returns one"
        if task.bit_string and not self.bit_strings:
            return "the space is a bit string, and it searches real vectors"
        if task.has("ordering") and not self.orderings:
            return "the space holds a Permutation, and it cannot keep an ordering valid"
        if task.constraints and not self.handles_constraints:
            return "it does not handle constraints"
        if self.needs_residuals and not task.residuals:
            return "it needs residuals; make the problem with jm.least_squares(residuals, space)"
        return None


def _is_population(part: object) -> bool:
    return isinstance(part, Population)


def _as_rows(population: Population) -> Population:
    """A population of any leading axes, such as islands, with one row for each point."""
    axes = population.valid.ndim
    rows = population.valid.size
    return jax.tree.map(lambda leaf: leaf.reshape(rows, *leaf.shape[axes:]), population)


def _shaped_like(new: Array, old: Array) -> Array:
    return new.reshape(old.shape)


def _stands_alone(cls: Any, task: Task) -> bool:
    has_defaults = all(f.default is not dataclasses.MISSING for f in dataclasses.fields(cls))
    return has_defaults and cls().refusal(task) is None
