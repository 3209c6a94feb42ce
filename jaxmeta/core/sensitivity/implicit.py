"""The derivatives of a run's answer by the problem's data and bounds.

They are those of the exact optimum that the answer lies at: of its value by the envelope theorem,
and of its place by the implicit function theorem on the Karush-Kuhn-Tucker conditions.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...base.kernels import is_traced, usual_promotion
from ...tracing.underivable import refused
from ..state import Best, State
from .optimality import Conditions, Reals, polished, solved

_OF_THE_SEARCH = "only the state's `best` has one"
_NO_OPTIMUM = (
    "it is not at a smooth, feasible optimum. The run may need a larger budget, or the optimum may "
    "lie on a kink or at a jump"
)
_NOT_ISOLATED = "other points nearby are as good, so only `best.f` has one"


def with_derivatives(run: Callable[[Any, Array], State]) -> Callable[[Any, Array], State]:
    """`run(solver, key)`, whose `best` can be differentiated."""
    guarded = jax.custom_jvp(lambda solver, key: run(solver, key))

    @usual_promotion()
    def rule(inputs: Any, tangents: Any) -> tuple[State, State]:
        state = guarded(*inputs)
        return state, _tangents(inputs[0], tangents[0], state)

    guarded.defjvp(rule, symbolic_zeros=True)
    return lambda solver, key: (guarded if is_traced(solver) else run)(solver, key)


def _moving(tangents: Any) -> dict[int, Array]:
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: t for i, t in leaves if type(t) is not SymbolicZero and t.dtype != jax.dtypes.float0}


def _obstacle(solver: Any, tangents: Any) -> str | None:
    task = solver.task
    evaluator = solver.evaluator
    obstacles = {
        "a front is no single point": task.objectives > 1,
        "the problem is noisy": task.noisy,
        "JAX cannot differentiate an external function": evaluator.hosted,
        "the conditions for an optimum know nothing of a repair": "repair" in evaluator.traces,
        "there is none by a setting or a limit": _moving((tangents.algorithm, tangents.stop_rule)),
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def _tangents(solver: Any, tangents: Any, state: State) -> State:
    every = _moving(tangents)
    if reason := _obstacle(solver, tangents):
        return refused(state, every, reason)
    reals = Reals(solver.evaluator, solver._traced, float(solver.task.sign[0]))
    moving = _moving((tangents.evaluator, tangents._traced))
    try:
        best, is_optimal, is_isolated = _of_the_optimum(reals, state.best, moving)
    except (TypeError, ValueError, NotImplementedError) as error:
        return refused(state, every, f"JAX cannot differentiate the functions twice ({error})")
    place = best.x, best.aux
    if is_traced(is_optimal):  # a trace cannot raise
        f = _or_nan(best.f, is_optimal)
        place = _or_nan(place, is_optimal & is_isolated)
    elif not is_optimal:
        return refused(state, every, _NO_OPTIMUM)
    else:
        f = best.f
        like = (state.best.x, state.best.aux)
        place = place if is_isolated else refused(like, every, _NOT_ISOLATED, lenient=True)
    best = Best(place[0], f, best.violation).with_aux(place[1])
    others = refused(state, every, _OF_THE_SEARCH, lenient=True)
    return jax.tree.map(
        lambda own: best if own is others.best else own,
        others,
        is_leaf=lambda own: own is others.best,
    )


def _or_nan(tangents: Any, holds: Array) -> Any:
    factor = jnp.where(holds, 1.0, jnp.nan)
    return jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else t * factor, tangents)


@jax.jit
def _of_the_optimum(reals: Reals, best: Best, moving: dict[int, Array]) -> Any:
    """The tangent of `best`, for those of some leaves of `reals`; and whether it holds."""
    leaves, structure = jax.tree.flatten(reals)
    fixed, best = lax.stop_gradient((reals, best))
    optimum = polished(fixed, best)
    solve = functools.partial(solved, optimum.inverse)
    solve = functools.partial(lax.custom_linear_solve, solve=solve, symmetric=True)

    def exact(moved: dict[int, Array]) -> Best:
        own = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        conditions = Conditions(own, best, optimum.at_upper, optimum.active)
        root = lax.custom_root(conditions.residual, optimum.root, lambda _, root: root, solve)
        return conditions.answer(root)

    tangent = jax.jvp(exact, ({i: leaves[i] for i in moving},), (moving,))[1]
    return tangent, optimum.is_optimal, optimum.is_isolated
