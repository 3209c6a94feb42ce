"""The one loop that every algorithm runs in."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import gradients
from .algorithm import Algorithm, Task
from .budget import afford, plan_budget
from .errors import InputError
from .identity import Static, holds_users_code
from .inspection import Inspected, inspected
from .kernels import any_trial, backend, int_dtype, materialize, select, strongly_typed
from .precision import RoundingWatch
from .problem import Problem
from .random import Random, key_words
from .scoring import evaluate_in_blocks, score, update_best
from .state import Candidates, Population, Proposal, State
from .told import checked_values, with_edits
from .tracing import Trace
from .values import NOTHING_KNOWN, Evaluation


def _rereading(jitted: Any) -> Callable[["Solver", Array], State]:
    """A jitted method that begins a trial, and so first reads the problem's functions again."""

    @functools.wraps(jitted.__wrapped__)
    def method(self: "Solver", key: Array) -> State:
        return jitted(self._reread(), key)

    return method


@jax.tree_util.register_pytree_node_class
class Solver:
    """One trial of an algorithm on a problem, as pure functions.

    A solver is a pytree whose leaves are the problem's data, the numeric settings, the budget and
    `x0`. Each method works under `jit`, `vmap` and `scan`. The generation number is mixed into the
    key, so one key may serve every step; `run(key)` is `init(key)` and then `step(state, key)`.

    The problem's functions are read when the solver is made, and again when it begins a trial.

    Args:
        generations: Steps after the first population.
        evaluations: The exact number that count. With neither budget, 10,000 for each variable,
            up to a million.
        target: Stop once a feasible point is this good.
        patience: Stop after this many generations without a better point.
        x0: A point or a population to put into the first population.
    """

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
    ) -> None:
        problem, self.evaluator, task = inspected(problem)
        if not isinstance(algorithm, Algorithm):
            raise InputError(f"algorithm must be an instance such as jm.DE(), got {algorithm!r}")
        self._problem, self.algorithm = problem, algorithm
        self.x0 = None if x0 is None else problem.layout.stacked("x0", x0)[0]
        given = 0 if x0 is None else len(jax.tree.leaves(self.x0)[0])
        self.task = task = dataclasses.replace(task, given=given)
        algorithm.check(task)
        first = algorithm.population_size(task)
        if given > first:
            raise InputError(
                f"x0 holds {given} points, but {type(algorithm).__name__} starts with {first}; "
                "give fewer points or a larger population"
            )
        each = algorithm.generation_size(task)
        self.budget = plan_budget(task, first, each, generations, evaluations, target, patience)
        wants_gradients = algorithm.gradient_rows(task) > 0
        method = gradients.choose_method(self.evaluator, task) if wants_gradients else None
        self._gradient_method = method
        self._watch: RoundingWatch | None = RoundingWatch()
        self._algorithm_key = self._read_algorithm()

    @property
    def problem(self) -> Problem:
        """The problem that it solves."""
        problem, data = self._problem, self.evaluator.data
        return problem if problem.data is data else problem.holding(data)

    @_rereading
    @jax.jit
    def init(self, key: Array) -> State:
        """Draw and evaluate the first population."""
        return self.tell_values(self.propose(None, key))

    @jax.jit
    def step(self, state: State, key: Array) -> State:
        """One generation."""
        if self.algorithm.turn(state.search) is None:
            return self.tell_values(self.propose(state, key))
        return lax.while_loop(
            lambda now: ~now.done & (now.generation == state.generation),
            lambda now: self.tell_values(self.propose(now, key)),
            state,
        )

    @_rereading
    @jax.jit
    def run(self, key: Array) -> State:
        """`init`, then every step."""
        return lax.while_loop(
            # One condition for all trials of a vmap: a trial that is done ignores further steps,
            # which is cheaper than JAX's masking of the whole state.
            lambda state: any_trial(~state.done),
            lambda state: self.step(state, key),
            self.init(key),
        )

    def ask(self, state: State | None, key: Array) -> Candidates:
        """The next points to evaluate; with `None` for the state, the first population.

        Members that move in turn come one at a time.
        """
        return (self._reread() if state is None else self)._ask(state, key)

    @jax.jit
    def _ask(self, state: State | None, key: Array) -> Candidates:
        return self.propose(state, key)

    def tell(self, candidates: Candidates, values: Any) -> State:
        """The state after `candidates` got `values`: an array of objectives, or an `Evaluation`.

        Values are in the user's sign, a row for each candidate. Constraints that are left out are
        computed from the problem's own functions. If you evaluated other points than were asked
        for, such as rounded ones, tell `candidates.replace(x=...)`.
        """
        parts = values if isinstance(values, Evaluation) else Evaluation(values)
        rows = len(candidates.active)
        told = checked_values(parts, rows, self.task, self.evaluator, self._watch)
        state, strays = self._tell(candidates, told)
        if not isinstance(strays, jax.core.Tracer) and np.any(strays):
            raise InputError(
                f"row {np.argmax(strays)} of the edited candidates.x is not a point of "
                f"{self.problem.space!r}"
            )
        return state

    @jax.jit
    def _tell(self, candidates: Candidates, values: Evaluation) -> tuple[State, Array]:
        candidates, strays = with_edits(candidates, self.task)
        if values.f is not None:
            values = values._replace(f=jnp.where(strays[:, None], jnp.nan, values.f))
        return self.tell_values(candidates, values), strays

    def _reread(self) -> "Solver":
        """This solver, with its functions traced anew, unless it is a copy that JAX has made."""
        if self._watch is not None:
            self.evaluator = self._problem.evaluator()
            self._algorithm_key = self._read_algorithm()
        return self

    def _read_algorithm(self) -> Hashable:
        """What a user's own algorithm or schedule does now, since it too may read anything."""
        self._algorithm_key = None
        if not holds_users_code(self.algorithm):
            return None

        def two_generations(solver: Solver, key: Array) -> Any:
            state = None
            for _ in range(2):
                asked = solver.propose(state, key)
                told = (jnp.zeros((len(asked.active), n)) for n in solver.evaluator.widths)
                state = solver.tell_values(asked, Evaluation(*told))
            assert state is not None
            task = solver.task_at(state.generation, state.evaluations)
            return state, solver.algorithm.diagnostics(state.search, task)

        compiled = self.replace(evaluator=self.evaluator.without_host_functions())
        return Trace(two_generations, compiled, np.zeros(2, np.uint32)).key()

    def members(self, state: State) -> tuple[Any, Array, Array]:
        """The current population's points, objectives and total violations, in the user's terms."""
        members = self.algorithm.members(state.search)
        sign = self.task.sign if self.task.objectives > 1 else self.task.sign[0]
        return jax.vmap(self.task.layout.decode)(members.x), members.f * sign, members.violation

    def task_at(self, generation: Any, evaluations: Any) -> Task:
        """The task as an algorithm sees it while making `generation`."""
        return dataclasses.replace(
            self.task,
            generation=generation,
            evaluations=evaluations,
            generations=self.budget.generations,
            budget=self.budget.evaluations,
            by_generations=self.budget.by_generations,
        )

    def _position(self, state: State | None) -> tuple[Algorithm, Task]:
        # Weakly typed settings would give a state whose types change after one step.
        algorithm = jax.tree.map(strongly_typed, self.algorithm)
        if state is None:
            return algorithm, self.task_at(_zero(), _zero())
        return algorithm, self.task_at(state.generation + 1, state.evaluations)

    def propose(self, state: State | None, key: Array) -> Candidates:
        """`ask` without a `jit` of its own, for the runner."""
        algorithm, task = self._position(state)
        layout = self.task.layout
        random = Random.unmixed(key_words(key)).fold(task.generation)
        if state is not None and (turn := algorithm.turn(state.search)) is not None:
            random = random.fold(turn)
        words = materialize(random.words)
        if state is None:
            proposal = Proposal(
                self._with_x0(algorithm.sample(task, Random.unmixed(words, "sample")))
            )
            remaining = self.budget.remaining(task.evaluations)
        else:
            asked, search = algorithm.ask(state.search, task, Random.unmixed(words, "ask"))
            proposal = asked if isinstance(asked, Proposal) else Proposal(asked)
            remaining = jnp.where(state.done, 0, self.budget.remaining(task.evaluations))
            state = dataclasses.replace(state, search=search)
        genes = self._admitted(proposal.x, Random.unmixed(words, "repair"))
        active, wanted = afford(proposal, remaining, task.size)
        keys = Random.unmixed(words, "noise").bits((len(genes), 2))
        if len(wanted) and self._gradient_method == gradients.DIFFERENCES:
            # A probe shares its point's noise, which then cancels in the difference.
            genes = jnp.concatenate([genes, gradients.probes(genes[: len(wanted)], task)])
            active = jnp.concatenate([active, jnp.repeat(wanted, task.size)])
            keys = jnp.concatenate([keys, jnp.repeat(keys[: len(wanted)], task.size, axis=0)])
        x = jax.vmap(layout.decode)(genes)
        return Candidates(x, active, keys, genes, wanted, words, state)

    def _with_x0(self, genes: Array) -> Array:
        if self.x0 is None:
            return genes
        given = jax.vmap(self.task.layout.encode)(self.x0)
        return jnp.concatenate([given, genes[len(given) :]])

    def _admitted(self, genes: Array, random: Random) -> Array:
        """The proposed genes, inside the box and repaired."""
        layout = self.task.layout
        if jnp.ndim(genes) != 2 or genes.shape[1] != layout.size:
            raise InputError(
                f"{type(self.algorithm).__name__} must propose an array of shape "
                f"(candidates, {layout.size}), got {jnp.shape(genes)}"
            )

        def inside(genes: Array) -> Array:
            genes = genes.astype(layout.dtype)
            return materialize(genes if layout.bit_string else self.task.clip(genes))

        if "repair" not in self.evaluator.traces:
            return inside(genes)
        points, keys = jax.vmap(layout.decode)(inside(genes)), random.bits((len(genes), 2))
        return inside(jax.vmap(layout.encode)(self.evaluator.repaired(points, keys)))

    def tell_values(self, candidates: Candidates, known: Evaluation = NOTHING_KNOWN) -> State:
        """`tell` for the runner: `known` holds matrices, and what it lacks is evaluated here."""
        evaluator, before, wanted = self.evaluator, candidates.before, candidates.gradients
        genes, active = candidates.genes, candidates.active
        algorithm, task = self._position(before)
        if known is NOTHING_KNOWN and not evaluator.hosted:
            values = evaluate_in_blocks(evaluator, candidates, algorithm.block_size(task))
        else:
            values = evaluator.evaluate(candidates.x, active, candidates.keys, known)
        offspring, nonfinite = score(genes, values, active, task, task.eq_tol)
        spent = _count(active)
        if len(wanted) and (method := self._gradient_method):
            found = gradients.slopes(
                method, evaluator, task, wanted, genes, candidates.keys, values
            )
            task = dataclasses.replace(task, slopes=found)
            if method == gradients.DIFFERENCES:
                offspring = offspring[: -len(wanted) * task.size]
            else:
                spent += _count(wanted) * task.size
        random = Random.unmixed(candidates.words, "tell")
        if before is None:
            search = algorithm.init(offspring, task, random)
        else:
            search = algorithm.tell(before.search, offspring, task, random)
        search = jax.tree.map(strongly_typed, search)
        return self._advanced(before, search, offspring, spent, _count(wanted), _count(nonfinite))

    def _advanced(
        self,
        before: State | None,
        search: Any,
        offspring: Population,
        spent: Array,
        gradient_count: Array,
        nonfinite: Array,
    ) -> State:
        """The bookkeeping of one generation."""
        previous = None if before is None else before.best
        best, improved = update_best(previous, offspring, self.task, self.task.layout)
        if before is None:
            zero = _zero()
            before = State(None, best, zero - 1, zero, zero, zero, zero - 1, zero, jnp.int32(0))
        generation = before.generation + ~before.done
        evaluations = before.evaluations + spent
        f = jnp.ravel(best.f)[0] * self.task.sign[0]
        feasible = (jnp.ravel(best.violation)[0] == 0) & (f < jnp.inf)
        last_improved = jnp.where(improved, generation, before.last_improved)
        ended = generation
        if (turn := self.algorithm.turn(search)) is not None:
            ended = jnp.where(turn == 0, generation, before.generation)
        stop = self.budget.verdict(
            ended, evaluations, jnp.where(feasible, f, jnp.inf), ended - last_improved
        )
        searching = before.first_feasible < 0
        feasible_after = None
        if self.task.constraints:
            known = evaluations if before.feasible_after is None else before.feasible_after
            feasible_after = jnp.where(searching, evaluations, known)
        return State(
            search=search,
            best=best,
            generation=generation if turn is None else jnp.where(stop, generation, ended),
            evaluations=evaluations,
            gradients=before.gradients + gradient_count,
            nonfinite=before.nonfinite + nonfinite,
            first_feasible=select(feasible & searching, generation, before.first_feasible),
            last_improved=last_improved,
            stop=stop,
            feasible_after=feasible_after,
        )

    def replace(self, **changes: Any) -> "Solver":
        """A copy with another `problem` or `algorithm` of the same shape; nothing is checked."""
        solver = object.__new__(Solver)
        vars(solver).update(vars(self))
        if (problem := changes.pop("problem", None)) is not None:
            solver._problem, solver.evaluator = problem, problem.evaluator()
        vars(solver).update(changes)
        return solver

    def __getstate__(self) -> dict[str, Any]:
        # Traces cannot be pickled, so they are made again.
        made = {"_problem": self.problem, "_watch": RoundingWatch()}
        return vars(self) | made | {"evaluator": None, "_algorithm_key": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reread()

    def tree_flatten(self) -> tuple[tuple[Any, ...], Static]:
        task, method = self.task, self._gradient_method
        shape = (tuple(task.sign.tolist()), task.inequalities, task.equalities, task.lower.dtype)
        static = Static(
            (self._problem.holding(None), task, method, self._algorithm_key),
            (shape, task.eq_tol, method, backend(), self._algorithm_key),
        )
        return (self.evaluator, self.algorithm, self.budget, self.x0), static

    @classmethod
    def tree_unflatten(cls, static: Static, children: tuple[Any, ...]) -> "Solver":
        solver = object.__new__(cls)
        solver._problem, solver.task, solver._gradient_method, solver._algorithm_key = static.value
        solver.evaluator, solver.algorithm, solver.budget, solver.x0 = children
        solver._watch = None
        return solver


_count = functools.partial(jnp.sum, dtype=int)


def _zero() -> Array:
    return jnp.zeros((), int_dtype())
