"""One call for many instances of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, known_name
from ..base.kernels import is_traced
from ..base.masks import missing_as_nan
from ..base.precision import require_representable
from ..core.algorithm import Algorithm
from ..core.limits import LIMITS
from ..problem.problem import Problem
from ..results.each import Each
from ..tracing.advice import NOT_TRACEABLE, foreign_array_advice, module_advice
from .engines.compiling import outside_the_mesh
from .engines.raw_keys import is_key
from .instance_checks import (
    require_no_hidden_values,
    warn_of_instance_integers,
    warn_of_instance_offsets,
)
from .planning import specify
from .run import executed
from .spec import Spec
from .trials import Trials

_OPTIONS = ("seed", "optima", "checkpoint", "history", "record", "seconds", "callback", "progress")


def run_each(
    make_problem: Callable[[Any], Problem],
    instances: Any,
    algorithm: Algorithm | None = None,
    trials: int = 1,
    **options: Any,
) -> Each:
    """Solve many instances of one problem, whose data, bounds or starts differ.

    An instance that has ended costs no more time. Each meets the random streams of `run`.

    Args:
        make_problem: Returns the `Problem` of one instance. It is traced, as under `jax.vmap`.
        instances: A pytree of arrays, or a DataFrame, with a row for each instance.
        algorithm: By default, the one that `run` would choose.
        trials: How many independent runs each instance gets.
        options: Those of `run`, but for `known`. Budgets are for each trial, `history` is 0 unless
            given, and a callback gets what this function returns.

    Returns:
        The best trial of every instance, as `x`, `f` and `feasible`. Its item i is the `Result` of
        instance i.

    Example:
        >>> def nearest(centre):
        ...     return jm.Problem(lambda x: (x - centre) ** 2, jm.Real(0, 2))
        >>> each = jm.run_each(nearest, jnp.array([0.5, 1.0, 3.0]), jm.DE(10), generations=50)
        >>> print(each.x.round(2))
        [0.5 1.  2. ]
    """
    if not callable(make_problem):
        raise InputError(f"make_problem must be a function of one instance, got {make_problem!r}")
    for name in options:
        known_name("option of run_each", name, (*LIMITS, *_OPTIONS))
    seconds, callback, progress = (options.pop(name, None) for name in _OPTIONS[-3:])
    options = {"history": 0, "trials": trials, "may_converge": True} | options

    def spec_of(instance: Any) -> Spec:
        problem = make_problem(instance)
        if getattr(problem, "is_external", False):
            raise InputError("run_each takes jax.numpy functions; for external ones, call jm.run")
        return specify(problem, algorithm, **options)

    with outside_the_mesh():
        arrays, count = _checked(instances)
        spec = _of_all(spec_of, arrays, count)
        warn_of_instance_integers(make_problem, arrays, spec.solver.task.layout)
    watch = (lambda so_far: callback(Each(so_far))) if callable(callback) else callback
    return Each(executed(spec, seconds, watch, progress))


def _checked(instances: Any) -> tuple[Any, int]:
    """The instances as arrays, and their number."""
    if hasattr(instances, "columns"):
        instances = {name: missing_as_nan(instances[name]) for name in instances.columns}
    if is_traced(instances):
        raise InputError("run_each cannot be traced; inside jit, vmap a Solver's run")
    require_no_hidden_values(instances)
    instances = jax.tree.map(_as_array, instances)
    lengths: dict[Any, str] = {}
    for path, leaf in jax.tree.leaves_with_path(instances):
        name = f"instances{jax.tree_util.keystr(path)}"
        if not (is_key(leaf) or leaf.dtype.kind in "biufcV"):
            advice = module_advice(instances, "give the stacked params as the instances")
            cure = f"; {advice}" if advice else ""
            raise InputError(f"{name} must hold numbers, got {leaf.dtype}{cure}")
        require_representable(name, leaf)
        lengths.setdefault(leaf.shape[:1], f"{name} has shape {leaf.shape}")
    if len(lengths) != 1 or lengths.keys() & {(), (0,)}:
        raise InputError(
            "instances must be arrays with a row for each instance, but "
            f"{' and '.join(lengths.values()) or 'there is none'}; stack them with np.stack, and "
            "let make_problem close over what all share"
        )
    warn_of_instance_offsets(instances)
    return instances, next(iter(lengths))[0]


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, np.ma.MaskedArray):
        return leaf.data
    return leaf if is_key(leaf) else missing_as_nan(leaf)


def _of_all(spec_of: Callable[[Any], Spec], instances: Any, count: int) -> Spec:
    """The run of the first instance, with a stack of each leaf that depends on the instance."""
    made: list[Any] = []

    def own_leaves(instance: Any) -> dict[int, Any]:
        spec = spec_of(instance)
        made.extend((spec, *jax.tree.flatten(spec.solver)))
        return {place: leaf for place, leaf in enumerate(made[1]) if is_traced(leaf)}

    try:
        found = jax.vmap(own_leaves)(instances)
    except (*NOT_TRACEABLE, TypeError, ValueError) as error:
        if not isinstance(error, InputError) and (cure := foreign_array_advice(error)):
            raise InputError(f"make_problem {cure}") from error
        if not isinstance(error, NOT_TRACEABLE):
            raise
        raise InputError(
            "make_problem uses NumPy, math or a Python `if` on its instance, which JAX cannot "
            "trace. Write it with jax.numpy and jnp.where, or put what it computes into instances. "
            "Only data, the arrays that functions read, and a Real's arguments may differ"
        ) from error
    spec, leaves, structure = made
    if spec.recording.logs:
        raise InputError('run_each cannot record "evaluated"; call jm.run on one instance for it')
    stacks = {place: own if is_key(own) else np.asarray(own) for place, own in found.items()}
    _require_bounds(structure.unflatten([stacks.get(i, leaf) for i, leaf in enumerate(leaves)]))
    first = structure.unflatten([stacks[i][0] if i in stacks else a for i, a in enumerate(leaves)])
    first = first.holding(_tol=spec.solver._tol, _until=spec.solver._until)
    trials = Trials([first], spec.trials.each, spec.trials.seed, stacks, count)
    recording = dataclasses.replace(spec.recording, in_large_batches=True)
    return dataclasses.replace(spec, trials=trials, recording=recording)


def _require_bounds(solvers: Any) -> None:
    for limit in (solvers.region or ())[3:4]:
        if len(wrong := np.argwhere(np.isnan(np.atleast_2d(limit)))):
            raise InputError(
                f"the bounds of instance {wrong[0, 0]} hold no point: lower exceeds upper, or one "
                f"is NaN or has no logarithm. {len(set(wrong[:, 0]))} instances have such bounds"
            )
