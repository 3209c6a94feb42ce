"""`Solver`: one trial of an algorithm on a problem, as pure functions."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import InputError, with_known_keys
from ..base.kernels import any_trial, backend, usual_promotion
from ..base.precision import RoundingWatch
from ..base.programs import Static, holds_users_code
from ..files.points import stack_of
from ..problem.closures import with_functions, without_tracers
from ..problem.problem import Problem
from ..problem.values import Evaluation
from ..tracing.meshes import by_device, on_each_device
from ..tracing.traces import Trace
from ..tracing.underivable import underivable
from . import gradients
from . import round as rounds
from .algorithm import Algorithm
from .inspection import Inspected, inspected
from .limits import LIMITS, Limits, stop_rule_for
from .portable import opened, portable
from .refreshing import refreshed
from .sensitivity.implicit import with_derivatives
from .state import Candidates, Evaluated, Population, State
from .task import Task
from .trial import Trial
from .user_values import checked_test, checked_values, with_edits
from .verdict.lone_trial import warn_of_last_state
from .verdict.probes import Prober

T = TypeVar("T")

_MOST_MEMBERS = 500_000_000


def _compiled(
    method: Callable[..., T], derivative: Any = None, refuses: bool = True
) -> Callable[..., T]:
    """A method as one program, which takes and gives portable states and suits any JAX setting."""

    @by_device
    @functools.wraps(method)
    def on_portable_states(*arguments: Any, **named: Any) -> Any:
        arguments, named = opened((arguments, named))
        return portable(method(*arguments, **named))

    program = jax.jit(underivable(on_portable_states) if refuses else on_portable_states)
    program = program if derivative is None else derivative(program)

    @functools.wraps(method)
    @usual_promotion()
    def call(solver: "Solver", *arguments: Any, **named: Any) -> Any:
        return on_each_device(program, solver, *arguments, **named)

    return call


def _retracing(jitted: Any) -> Callable[["Solver", Array], State]:
    """Make a compiled method trace the problem's functions again before it runs."""

    @functools.wraps(jitted)
    def method(self: "Solver", key: Array) -> State:
        return jitted(self._retrace(), key)

    return method


def _judged(run: Callable[["Solver", Array], State]) -> Callable[["Solver", Array], State]:
    """Make a method warn if the state that it returns holds no answer."""

    @functools.wraps(run)
    def method(self: "Solver", key: Array) -> State:
        state = run(self, key)
        prober = Prober(self.evaluator, self.task, self.gradient_method)
        warn_of_last_state(state, prober, self.region, self._problem.name)
        return state

    return method


def _number_of_starts(x0: Any, task: Task) -> int:
    """The points of `x0`; without it, the one that the spaces' own starts make up."""
    if x0 is not None:
        return len(jax.tree.leaves(x0)[0])
    return int(all(space.start is not None for space in task.layout.spaces))


def _require_room(algorithm: Algorithm, task: Task) -> None:
    """Refuse a first population that is too large for memory, or too small for `x0`."""
    members = algorithm.population_size(task)
    if members > _MOST_MEMBERS:
        raise InputError(
            f"a population of {members:,} needs about {4e-9 * members * task.size:,.0f} GB of "
            f"memory for its variables alone, and the limit is {_MOST_MEMBERS:,} members"
        )
    if task.given > members:
        name = type(algorithm.described_as()).__name__
        raise InputError(
            f"x0 holds {task.given} points, but {name} starts with {members}; "
            "give fewer points or a larger population"
        )


@jax.tree_util.register_pytree_node_class
class Solver:
    """One trial of an algorithm on a problem, as pure functions.

    A solver is a pytree whose leaves are the problem's data, the numeric settings, the budget and
    `x0`. Each method works under `jit`, `vmap` and `scan`. The generation number is mixed into the
    key, so one key may serve every step; `run(key)` is `init(key)` and then `step(state, key)`.

    The problem's functions are read when the solver is made, and again when it begins a trial.

    Args:
        problem: What to optimise.
        algorithm: How; `default_algorithm` can choose.
        generations: Steps after the first population.
        evaluations: The exact number that count. With neither budget, 10,000 for each variable, up
            to a million; the default algorithm stops sooner, once it has converged.
        target: Stop once a feasible point is this good.
        patience: Stop after this many generations without a better point.
        x0: A point, a stack, a list of dicts or a table to put into the first population.
        horizon: What schedules, such as a falling temperature, plan for, in the budget's unit. By
            default the budget; past the horizon they keep their last values.
        tol: Stop once the answer has settled to this relative tolerance.
        until: Stop once this traced function of the state returns true.

    Example:
        >>> solver = jm.Solver(jm.suites.sphere(3), jm.DE(20), generations=10)
        >>> states = jax.vmap(solver.run)(jm.trial_keys(0, 4))
        >>> print(states.evaluations)
        [220 220 220 220]
    """

    _traced: Any = None
    rules_key: Hashable = None

    def __init__(
        self,
        problem: Problem | Inspected,
        algorithm: Algorithm,
        *,
        generations: int | None = None,
        evaluations: int | None = None,
        target: float | None = None,
        patience: int | None = None,
        x0: Any = None,
        horizon: int | None = None,
        tol: float | None = None,
        until: Callable[[State], Any] | None = None,
    ) -> None:
        limits = Limits(generations, evaluations, target, patience, x0, horizon, tol, until)
        self._set_up(problem, algorithm, limits)

    @classmethod
    def within(cls, problem: Problem | Inspected, algorithm: Algorithm, limits: Limits) -> "Solver":
        """For the runner, which also says whether a budget that was left open is to be spent."""
        solver = object.__new__(cls)
        solver._set_up(problem, algorithm, limits)
        return solver

    def _set_up(self, problem: Problem | Inspected, algorithm: Algorithm, limits: Limits) -> None:
        if not isinstance(algorithm, Algorithm):
            inspected(problem)  # arguments in the wrong order get the error for the first
            raise InputError(f"algorithm must be an instance such as jm.DE(), got {algorithm!r}")
        problem, self.evaluator, task = inspected(problem, algorithm.hides_fixed_variables)
        self._problem = problem
        self.algorithm = algorithm
        self._limits: Limits | None = limits
        self._tol = limits.tol
        self._until = limits.until
        self._traced = problem.traced
        self._watch: RoundingWatch | None = RoundingWatch()

        self.x0 = None if limits.x0 is None else stack_of("x0", limits.x0, problem.layout)
        with usual_promotion():
            self.region = task.layout.region(self.x0, traced=problem.traced)
        task = dataclasses.replace(task, given=_number_of_starts(self.x0, task))
        algorithm.check(task)
        _require_room(algorithm, task)
        self.stop_rule = stop_rule_for(limits, algorithm, task)

        wants_gradients = algorithm.gradient_rows(task) > 0
        method = gradients.choose_method(self.evaluator, task) if wants_gradients else None
        self.gradient_method = method
        self.task = dataclasses.replace(task, by_differences=method == gradients.DIFFERENCES)
        self._trace_until()
        self._algorithm_key = self._trace_algorithm()

    @property
    def problem(self) -> Problem:
        """The problem that it solves."""
        problem = self._problem
        evaluator = self.evaluator
        if problem.data is not evaluator.data or problem.traced is not self._traced:
            problem = problem.holding(evaluator.data, traced=self._traced)
        return with_functions(problem, evaluator)

    @_retracing
    @_compiled
    def init(self, key: Array) -> State:
        """Draw and evaluate the first population.

        Args:
            key: The trial's JAX key. One may serve every step.

        Returns:
            The state, with its `best`, `generation`, `evaluations` and `done`.
        """
        return rounds.advance(Trial(self), None, key)[0]

    @_compiled
    def step(self, state: State, key: Array) -> State:
        """One generation.

        Args:
            state: The trial's state.
            key: The trial's JAX key. One may serve every step.

        Returns:
            The next state. Once it is `done`, a step evaluates nothing.
        """
        return self._step(state, key)

    def _step(self, state: State, key: Array) -> State:
        if self.algorithm.turn(state.search) is None:
            return rounds.advance(Trial(self), state, key)[0]
        return lax.while_loop(
            lambda now: ~now.done & (now.generation == state.generation),
            lambda now: rounds.advance(Trial(self), now, key)[0],
            state,
        )

    @_judged
    @_retracing
    @functools.partial(_compiled, derivative=with_derivatives)
    def run(self, key: Array) -> State:
        """`init`, then every step. Its `best` has derivatives by the problem's data and bounds.

        Outside `jit` and `vmap`, it warns as `jm.run` does if its best point is no answer.

        Args:
            key: The trial's JAX key. One may serve every step.

        Returns:
            The last state.
        """
        return lax.while_loop(
            # One condition for all trials of a vmap: a trial that is done ignores further steps,
            # which is cheaper than JAX's masking of the whole state.
            lambda state: any_trial(~state.done),
            lambda state: self._step(state, key),
            rounds.advance(Trial(self), None, key)[0],
        )

    @_compiled
    def advance(self, state: State | None, key: Array) -> tuple[State, Evaluated]:
        """One round of ask and tell, and the points that it evaluated, with all their values.

        That is `init` for a state of `None`, and else a `step`, unless members move in turn.

        Args:
            state: The trial's state.
            key: The trial's JAX key. One may serve every step.

        Returns:
            The next state, and the points with their `x`, `active`, `f`, `ineq` and `eq`.
        """
        return rounds.advance(Trial(self), state, key)

    def ask(self, state: State | None, key: Array) -> Candidates:
        """The next points to evaluate; with `None` for the state, the first population.

        Members that move in turn come one at a time.

        Args:
            state: The trial's state.
            key: The trial's JAX key. One may serve every step.

        Returns:
            Candidates, with their points `x`, and which rows are `active`.
        """
        return (self._retrace() if state is None else self)._ask(state, key)

    @functools.partial(_compiled, refuses=False)
    def _ask(self, state: State | None, key: Array) -> Candidates:
        return rounds.ask(Trial(self), state, key)

    def tell(self, candidates: Candidates, values: Any) -> State:
        """The state after `candidates` got `values`: an array of objectives, or an `Evaluation`.

        Values are in the user's sign, a row for each candidate. Constraints that are left out are
        computed from the problem's own functions. If you evaluated other points than were asked
        for, such as rounded ones, tell `candidates.replace(x=...)`.

        Args:
            candidates: What `ask` returned.
            values: Their values.

        Returns:
            The next state.
        """
        parts = values if isinstance(values, Evaluation) else Evaluation(values)
        rows = len(candidates.active)
        told = checked_values(parts, rows, self.task, self.evaluator, self._watch)
        state, outside = self._tell(candidates, told)
        if not isinstance(outside, jax.core.Tracer) and np.any(outside):
            raise InputError(
                f"row {np.argmax(outside)} of the edited candidates.x is not a point of "
                f"{self.problem.space!r}"
            )
        return state

    @_compiled
    def _tell(self, candidates: Candidates, values: Evaluation) -> tuple[State, Array]:
        candidates, outside = with_edits(candidates, self.task_at(0, 0))
        if values.f is not None:
            values = values._replace(f=jnp.where(outside[:, None], jnp.nan, values.f))
        return rounds.finish(Trial(self), candidates, values)[0], outside

    def with_data(self, data: Any) -> "Solver":
        """The same solver on other data. A state that goes on with it needs a `refresh`.

        Args:
            data: A pytree of arrays.

        Returns:
            A new solver, which compiles nothing if the shapes are the same.
        """
        problem = self.problem.with_data(data)
        evaluator = self.evaluator.holding(data)
        if evaluator is None:
            return self.replace(problem=problem)
        return self.holding(_problem=problem, evaluator=evaluator)

    @_compiled
    def refresh(self, state: State, key: Array) -> State:
        """Evaluate the points that a state keeps again, on this solver's data.

        The evaluations count. A trial that had ended goes on, unless its budget is spent.

        Args:
            state: The trial's state, from other data.
            key: The trial's JAX key.

        Returns:
            The state, in which no value is of the other data.
        """
        return refreshed(Trial(self), state, key)

    def _retrace(self) -> "Solver":
        """Trace the functions again, unless this is a copy that JAX has unflattened."""
        if self._watch is not None:
            self.evaluator = self._problem.evaluator()
            self._trace_until()
            self._algorithm_key = self._trace_algorithm()
        return self

    def _trace_until(self) -> None:
        if self._until is not None:
            self.stop_rule = dataclasses.replace(self.stop_rule, until=None)
            key: Any = np.zeros(2, np.uint32)
            with usual_promotion():
                state = jax.eval_shape(lambda: rounds.advance(Trial(self), None, key)[0])
            test = Trace(functools.partial(checked_test, self._until), state, None, None)
            self.stop_rule = dataclasses.replace(self.stop_rule, until=test)

    @usual_promotion()
    def _trace_algorithm(self) -> Hashable:
        """A cache key for the user's derivative rules, algorithm or schedule, as now."""
        self.rules_key = gradients.rules_key(self.gradient_method, self.evaluator)
        self._algorithm_key = self.rules_key
        if not holds_users_code(self.algorithm):
            return self._algorithm_key

        def two_generations(state: State | None, solver: Solver, key: Array) -> Any:
            for _ in range(2):
                asked = rounds.ask(Trial(solver), state, key)
                told = (jnp.zeros((len(asked.active), n)) for n in solver.evaluator.widths)
                state = rounds.finish(Trial(solver), asked, Evaluation(*told))[0]
            assert state is not None
            task = solver.task_at(state.generation, state.evaluations)
            return state, solver.algorithm.diagnostics(state.search, task)

        compiled = self.holding(evaluator=self.evaluator.without_host_functions())
        key = np.zeros(2, np.uint32)
        return self._algorithm_key, Trace(two_generations, None, compiled, key).key()

    def with_own_key(self, reads_the_functions: bool) -> "Solver":
        """For the runner: an outline, with the trace of a user's algorithm as its only key.

        An algorithm that `reads_the_functions`, through gradients or a second output, cannot be
        traced without them, and keeps the key that it has.
        """
        if reads_the_functions and holds_users_code(self.algorithm):
            return self
        outline = self.holding()
        outline._algorithm_key = outline._trace_algorithm()
        return outline

    def members(self, state: State) -> tuple[Any, Array, Array]:
        """The current population's points, objectives and total violations, in the user's terms.

        Args:
            state: The trial's state.

        Returns:
            The three, with a row for each member.
        """
        return self._presented(self.algorithm.members(state.search))

    @usual_promotion()
    def answers(self, state: State) -> tuple[Any, Array, Array]:
        """Likewise, the points that a front is taken from: an archive, or else the population.

        Args:
            state: The trial's state.

        Returns:
            The points, objectives and violations.
        """
        found = self.algorithm.answers(state.search)
        return self._presented(Trial(self).keeper.answers(state, found, self.task))

    @usual_promotion()
    def _presented(self, members: Population) -> tuple[Any, Array, Array]:
        sign = self.task.sign if self.task.objectives > 1 else self.task.sign[0]
        return jax.vmap(self.task.layout.decode)(members.x), members.f * sign, members.violation

    def task_at(self, generation: Any, evaluations: Any) -> Task:
        """The task as an algorithm sees it while making `generation`."""
        task = dataclasses.replace(self.task, clock=self.stop_rule.clock(generation, evaluations))
        if self.stop_rule.settling is not None:
            task = dataclasses.replace(task, tol=self.stop_rule.settling.tol)
        if self.region is None:
            return task
        lower, upper, _, *limits = self.region
        if limits:
            traced = {"floor": limits[0], "ceiling": limits[1], "static_limits": task.known_limits}
            task = dataclasses.replace(task, **traced)
        return dataclasses.replace(task, lower=lower, upper=upper)

    def replace(self, **changes: Any) -> "Solver":
        """A solver with some of the arguments changed, and the others as they were.

        One that was itself passed through `jit` or `vmap` holds its limits as arrays, and takes
        only a `problem` or an `algorithm` of the same shape.

        Args:
            changes: Any arguments of `Solver`.

        Returns:
            A new solver.
        """
        changes = with_known_keys("Solver argument", changes, ("problem", "algorithm", *LIMITS))
        problem = changes.pop("problem", None) or self.problem
        algorithm = changes.pop("algorithm", None) or self.algorithm
        if self._limits is not None:
            if changes.keys() & {"generations", "evaluations"}:
                changes = {"generations": None, "evaluations": None} | changes
            return Solver.within(problem, algorithm, dataclasses.replace(self._limits, **changes))
        new = Solver(problem, algorithm, x0=jax.tree.map(jnp.asarray, self.x0), generations=1)
        if changes or new._outline() != self._outline():
            raise InputError(
                "a solver that has passed through a JAX transformation can only take a problem or "
                "an algorithm of the same shape; make a new Solver for any other change"
            )
        return new.holding(stop_rule=self.stop_rule, _limits=None)

    def _outline(self) -> Any:
        task = self.task
        algorithm = self.algorithm
        return task.sign.tolist(), algorithm.population_size(task), algorithm.generation_size(task)

    def holding(self, **attributes: Any) -> "Solver":
        """A copy with these attributes, unchecked: for the runner."""
        solver = object.__new__(Solver)
        vars(solver).update(vars(self) | attributes)
        return solver

    def __getstate__(self) -> dict[str, Any]:
        # Traces cannot be pickled, so they are made again.
        made: dict[str, Any] = {"_problem": self.problem, "_watch": RoundingWatch()}
        made["stop_rule"] = dataclasses.replace(self.stop_rule, until=None)
        return vars(self) | made | {"evaluator": None, "_algorithm_key": None, "rules_key": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._retrace()

    def tree_flatten(self) -> tuple[tuple[Any, ...], Static]:
        task = self.task
        method = self.gradient_method
        shape = (tuple(task.sign.tolist()), task.inequalities, task.equalities, task.dtype)
        noise = task.noisy, task.shares_keys
        static = Static(
            (without_tracers(self._problem, self.evaluator), task, method, self._algorithm_key),
            (shape, task.eq_tol, noise, method, backend(), self._algorithm_key),
        )
        rest = self.stop_rule, self.x0, self.region, self._traced
        return (self.evaluator, self.algorithm, *rest), static

    @classmethod
    def tree_unflatten(cls, static: Static, children: tuple[Any, ...]) -> "Solver":
        solver = object.__new__(cls)
        solver._problem, solver.task, solver.gradient_method, solver._algorithm_key = static.value
        solver.evaluator, solver.algorithm, *rest = children
        solver.stop_rule, solver.x0, solver.region, solver._traced = rest
        solver._watch = solver._limits = solver._tol = solver._until = None
        return solver
