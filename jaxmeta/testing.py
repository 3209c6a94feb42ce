"""The contract that every algorithm must keep, as checks for your own.

    jm.testing.check_algorithm(MyAlgorithm())

Each check raises `AssertionError` with what was broken. They run on small shifted problems of each
kind that the algorithm declares it can take.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .base.errors import InputError
from .base.kernels import float_dtype, tuned_for
from .base.random import Random, trial_keys
from .core.algorithm import Algorithm
from .core.inspection import inspect_problem
from .core.solver import Solver
from .core.state import Population, Proposal, State
from .core.task import Task
from .problem.problem import Problem, least_squares
from .problem.spaces import Binary, Real
from .runner.run import run

__all__ = [
    "CHECKS",
    "check_algorithm",
    "check_compiles_once",
    "check_lowers_for_cuda",
    "check_searches_bits",
    "check_solves",
    "check_state",
    "check_transformations",
]

# Tuples, since JAX 0.10 confuses the types of one NumPy array that is used in both precisions.
_LOWER = (-3.0, 1.0, -8.0, -1.0)
_UPPER = (5.0, 4.0, -2.0, 6.0)
_OPTIMUM = (1.37, 3.11, -6.29, 0.43)
_SECOND_OPTIMUM = (3.37, 3.11, -6.29, 0.43)
_EVALUATIONS = 12_345
_LIMIT = 0.03
"""On the last variable. It cuts the optimum off, so the least feasible value is `_EXCESS`."""
_EXCESS = (_OPTIMUM[3] - _LIMIT) ** 2
_BITS = 48
_STEPS = 40
_MARK = 654_321.0
"""An offset by which the values of old data can be recognised."""
_FACTOR = 1024.0
"""A scale that rounds nothing, nor does its square root."""


class _Units(NamedTuple):
    """A problem's data. It changes every value, and the order of none."""

    scale: float = 1.0
    offset: float = 0.0


class _Observed(NamedTuple):
    """What the checks read of one trial. The first four have an entry for each step."""

    proposed_nan: Array
    proposed: Array
    best: Array
    adopted: Array
    """Whether the state would have changed on adopting the optimum."""
    last: State
    midway: State
    held: Population | None
    """The points of `midway` that the algorithm wants evaluated again, if it outlives its data."""
    refreshed: State
    """`midway`, after a refresh in the plain units."""


def _problem(algorithm: Algorithm, several: bool | None = None) -> Problem:
    several = not algorithm.one_objective if several is None else several

    def objective(x: Array, units: _Units) -> Array:
        centres = np.stack([_OPTIMUM, _SECOND_OPTIMUM][: 1 + several])
        residuals = jnp.where(_is_inside(x), x - centres, jnp.nan)
        if algorithm.needs_residuals:
            return jnp.append(residuals * jnp.sqrt(units.scale), jnp.sqrt(units.offset))
        return units.scale * jnp.sum(residuals**2, axis=1) - units.offset

    def limit(x: Array, units: _Units) -> Array:
        return units.scale * (x[3] - _LIMIT)

    ineq = limit if algorithm.handles_constraints else None
    make = least_squares if algorithm.needs_residuals else Problem
    return make(objective, Real(_LOWER, _UPPER), ineq=ineq, data=_Units())


def _is_inside(x: Array) -> Array:
    return ((x >= np.array(_LOWER)) & (x <= np.array(_UPPER))).all(axis=-1)


def _effort(problem: Problem, algorithm: Algorithm) -> tuple[int, int]:
    """Evaluations and trials: fewer for an algorithm that is made for small budgets."""
    usual = algorithm.default_evaluations(inspect_problem(problem))
    return (_EVALUATIONS, 8) if usual >= _EVALUATIONS else (usual, 2)


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def check_state(algorithm: Algorithm) -> None:
    """`step` has no side effect, and keeps the state's structure and types in both precisions.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_state(jm.DE())
    """
    for x64 in (False, True):
        with jax.enable_x64(x64):
            solver = Solver(_problem(algorithm), algorithm, generations=5)
            key = trial_keys(0, 1)[0]
            before = jax.eval_shape(solver.init, key)
            traced, after = jax.make_jaxpr(solver.step, return_shape=True)(before, key)
            _require(not traced.effects, f"step has side effects: {traced.effects}")
            chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
            precision = float_dtype()
            _require(before.best.f.dtype == precision, f"the best value is not {precision}")


def check_transformations(algorithm: Algorithm) -> None:
    """It runs under `jit`, `vmap` and `scan`; the key alone decides a run; it proposes no NaN.

    The same program checks that `refresh` leaves no value of the old data and pays only for points,
    and that `adopt` uses its point unless `can_adopt` says that it cannot.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_transformations(jm.DE())
    """
    solver = Solver(_problem(algorithm), algorithm, generations=_STEPS)
    keys = trial_keys(0, 2)
    program = jax.jit(jax.vmap(functools.partial(_observed, solver), in_axes=(None, 0)))

    def observe(units: _Units) -> _Observed:
        return jax.device_get(program(units, keys))

    plain = observe(_Units())
    last = plain.last
    chex.assert_trees_all_equal(last, observe(_Units()).last)
    _require(not plain.proposed_nan.any(), "it proposed NaN")
    ended = (last.generation == _STEPS).all() and last.done.all()
    _require(ended, f"{_STEPS} steps did not end the run")
    _require((plain.best[0] != plain.best[1]).any(), "two keys gave the same run")
    _require(not last.nonfinite.any(), "a candidate lay outside the box")
    _require(
        plain.adopted.any() or not algorithm.can_adopt(solver.task),
        "`adopt` ignored the optimum. Take the point in, or else remove `adopt` or let `can_adopt` "
        "return False",
    )
    _check_cost_of_refresh(solver, plain)
    _check_for_old_values(plain, observe(_Units(offset=_MARK)), observe(_Units(scale=_FACTOR)))


def _observed(solver: Solver, units: _Units, key: Array) -> _Observed:
    """One trial in these units."""
    algorithm = solver.algorithm
    own = solver.with_data(units)

    def step(state: State, _: None) -> tuple[State, tuple[Array, Array, Array, Array, State]]:
        task = own.task_at(state.generation + 1, state.evaluations)
        random = Random(key).fold(state.generation)
        asked = algorithm.ask(state.search, task, random)[0]
        x, active, _gradients = asked if isinstance(asked, Proposal) else Proposal(asked)
        # The solver would put such a point on a bound, and so hide the fault.
        undefined = jnp.isnan(x).any(axis=1) & (True if active is None else active)
        adopted = _takes_the_optimum(algorithm, state.search, task, random)
        return own.step(state, key), (undefined.any(), x, state.best.f, adopted, state)

    last, (*series, states) = lax.scan(step, own.init(key), length=_STEPS)
    midway = jax.tree.map(lambda leaf: leaf[_STEPS // 2], states)
    held = algorithm.points_to_refresh(midway.search) if algorithm.outlives_its_data else None
    undefined, proposed, best, adopted = series
    refreshed = solver.refresh(midway, key)
    return _Observed(undefined, proposed, best, adopted, last, midway, held, refreshed)


def _takes_the_optimum(algorithm: Algorithm, search: object, task: Task, random: Random) -> Array:
    if not algorithm.can_adopt(task):
        return jnp.bool_(False)
    x = jnp.array([_OPTIMUM])
    x = x.at[0, 3].set(_LIMIT) if task.constraints else x
    values = jnp.sum((x - jnp.array([_OPTIMUM, _SECOND_OPTIMUM])) ** 2, axis=1)
    f = values[None] if task.objectives > 1 else values[:1]
    after = algorithm.adopt(
        search, Population(x, f, jnp.zeros((1, task.constraints))), task, random
    )
    pairs = zip(jax.tree.leaves(search), jax.tree.leaves(after), strict=True)
    return ~jnp.array([jnp.array_equal(old, new, equal_nan=True) for old, new in pairs]).all()


def _check_cost_of_refresh(solver: Solver, plain: _Observed) -> None:
    if (held := plain.held) is None:
        points = solver.algorithm.population_size(solver.task)
    else:
        valid = np.asarray(held.valid)
        _require(
            not valid.any() or _is_inside(held.x[valid]).all(),
            "`refresh` would pay for rows of a Population that are no points of the space; leave "
            "them out of `points_to_refresh`",
        )
        points = valid.sum(axis=1) + solver.task.objectives  # and the best of each objective
    spent = plain.refreshed.evaluations - plain.midway.evaluations
    _require((spent <= points).all(), f"`refresh` spent {spent} evaluations on {points} points")


def _check_for_old_values(plain: _Observed, shifted: _Observed, scaled: _Observed) -> None:
    """Three trials in different units have been refreshed on the same data."""
    # Most searches take the same path at any scale. Nothing may then tell the two states apart.
    same_path = np.array_equal(plain.proposed, scaled.proposed, equal_nan=True)
    for (path, usual), after_shift, after_scaling in zip(
        jax.tree.leaves_with_path(plain.refreshed),
        jax.tree.leaves(shifted.refreshed),
        jax.tree.leaves(scaled.refreshed),
        strict=True,
    ):
        if not jnp.issubdtype(usual.dtype, jnp.floating):
            continue
        is_marked = _holds_the_mark(after_shift) and not _holds_the_mark(usual)
        differs = same_path and not np.allclose(usual, after_scaling, atol=0, equal_nan=True)
        _require(
            not (is_marked or differs),
            f"after `refresh`, state{jax.tree_util.keystr(path)} still depends on the old data's "
            "values. Reset it in `after_refresh`, or do not declare `outlives_its_data`",
        )


def _holds_the_mark(leaf: np.ndarray) -> bool:
    return bool(np.isclose(np.abs(leaf), _MARK, rtol=1e-3).any())


def check_lowers_for_cuda(algorithm: Algorithm) -> None:
    """A whole run lowers for CUDA, with no call back to the host.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_lowers_for_cuda(jm.DE())
    """
    with tuned_for("gpu"):
        solver = Solver(_problem(algorithm), algorithm, generations=5)
        traced = jax.jit(jax.vmap(solver.run)).trace(trial_keys(0, 2))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    _require("callback" not in text, "the run calls back to the host")


def check_solves(algorithm: Algorithm) -> None:
    """It comes near a shifted optimum, or front, with exactly the evaluations that it is given.

    If it takes constraints, one is active there, and its members must keep to it.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_solves(jm.DE())
    """
    kinds = [False] * algorithm.one_objective + [True] * algorithm.several_objectives
    excess = _EXCESS * algorithm.handles_constraints
    for several in kinds:
        problem = _problem(algorithm, several)
        budget, trials = _effort(problem, algorithm)
        result = run(problem, algorithm, trials=trials, evaluations=budget, progress=False)
        spent = result.evaluations
        _require((spent == budget).all(), f"it used {spent} evaluations")
        _require(result.feasible.all(), "it found no feasible point")
        _require(not result.nonfinite.any(), "a candidate lay outside the box")
        if several:  # the front is where the distances to the two optima add up to 2
            distances = (np.sqrt(np.abs(front.f - excess)).sum(axis=1) for front in result.fronts)
            error = np.median([np.median(distance) - 2 for distance in distances])
        else:
            error = np.median(result.f) - excess
        # Uniform sampling with this budget reaches about 0.1.
        _require(error < 0.02, f"the median error on a shifted sphere is {error:.3g}")
        if algorithm.handles_constraints:
            late = result.history.evaluations > budget / 2
            share = result.history.feasible_share[late].mean()
            _require(
                share > 0.1, f"it ignores constraints: {share:.0%} of its members are feasible"
            )


def check_searches_bits(algorithm: Algorithm) -> None:
    """If it declares `bit_strings`, it finds a hidden pattern, which sampling never would.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_searches_bits(jm.DE())
    """
    pattern = np.arange(_BITS) % 3 == 0

    def mismatches(x: Array) -> list[Array]:
        wrong = jnp.sum(x[1:] != pattern[1:])
        return [wrong] if algorithm.one_objective else [wrong + x[0], wrong + 1 - x[0]]

    problem = Problem(mismatches, Binary(_BITS))
    try:
        Solver(problem, algorithm)
    except InputError:
        return
    budget, trials = _effort(problem, algorithm)
    result = run(problem, algorithm, trials=trials // 2, evaluations=budget, progress=False)
    wrong = np.median(result.f.reshape(trials // 2, -1).min(axis=1))
    _require(wrong <= 1, f"it takes bit strings, yet gets {wrong:g} of {_BITS} bits wrong")


def check_compiles_once(algorithm: Algorithm) -> None:
    """Other numeric settings, another seed and another budget compile nothing again.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_compiles_once(jm.DE())
    """
    problem = _problem(algorithm)
    budget, trials = _effort(problem, algorithm)
    run(problem, algorithm, trials=trials, evaluations=budget // 25, progress=False)
    changed = jax.tree.map(lambda v: v * 0.9 if isinstance(v, float) else v, algorithm)
    with _compilations() as programs:
        run(problem, changed, trials=trials, evaluations=budget // 17, seed=1, progress=False)
    _require(not programs, "a changed setting or seed compiled the run again")


@contextlib.contextmanager
def _compilations() -> Iterator[list[str]]:
    programs: list[str] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        programs.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


CHECKS = (
    check_state,
    check_transformations,
    check_lowers_for_cuda,
    check_solves,
    check_searches_bits,
    check_compiles_once,
)


def check_algorithm(algorithm: Algorithm) -> None:
    """Run every check.

    Args:
        algorithm: The instance to check. A failure raises `AssertionError`.

    Example:
        >>> jm.testing.check_algorithm(jm.DE())
    """
    for check in CHECKS:
        check(algorithm)
