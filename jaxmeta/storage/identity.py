"""The identity of a run or campaign: JSON values that a stored one must match to be reused."""

import contextlib
import functools
import importlib.metadata
import platform
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.digests import UNKNOWN, Inventory, deep_digest, digest
from ..base.kernels import float_dtype
from ..base.random import Random
from ..base.settings import described
from ..core.algorithm import Algorithm
from ..core.gradients import rules_key
from ..core.inspection import Inspected
from ..core.solver import Solver
from ..default.algorithm import Default
from ..problem.evaluator import Evaluator
from ..problem.spaces import Choice, Real
from ..problem.spaces.codes import Codebook, variable_names
from ..problem.spaces.reals import SteppedReal
from ..problem.values import ROLES, Evaluation, stored_label
from ..tracing.advice import RUNTIME_ERRORS, was_thrown

CALLBACKS = "callback"
_PROBES = 8


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that can change a run's results."""
    packages = ("jaxmeta", "jax", "jaxlib", "numpy", "optax")
    found = {"python": platform.python_version()} | dict.fromkeys(packages, "unknown")
    for package in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def describe_run(solver: Solver, seed: int, trials: int, recording: Any) -> dict[str, Any]:
    """The arguments of a run, as JSON values."""
    rule = solver.stop_rule
    unit = "generations" if rule.by_generations else "evaluations"
    budget = int(rule.generations if rule.by_generations else rule.evaluations)
    horizon = int(rule.horizon[0 if rule.by_generations else 1])
    target = float(rule.target * solver.task.sign[0])
    has_patience = rule.patience < np.iinfo(rule.patience.dtype).max
    x0 = [np.asarray(leaf) for leaf in jax.tree.leaves(solver.x0)]
    stops = {"tol": described(solver._tol, str), "until": described(solver._until, deep_digest)}
    return {name: own for name, own in stops.items() if own is not None} | {
        "algorithm": solver.algorithm.describe(),
        "recipe": _recipe_of(solver.algorithm),
        "seed": seed,
        "trials": trials,
        "budget": {unit: budget},
        "target": target if np.isfinite(target) else None,
        "patience": int(rule.patience) if has_patience else None,
        "x0": digest(x0) if x0 else None,
        "horizon": None if horizon == budget else horizon,
        "history": recording.points,
        "record": list(recording.extras),
        "precision": float_dtype().name,
    }


def _recipe_of(algorithm: Algorithm) -> dict[str, str] | None:
    if not isinstance(algorithm, Default):
        return None
    return {"name": algorithm.recipe, "reason": algorithm.reason}


def describe_problem(solver: Solver) -> dict[str, Any]:
    """A problem's space and constraints, and a fingerprint of its functions.

    A traced function is known by its trace, which misses nothing, and by its values at a few fixed
    points, which survive a new JAX. An external one is never called for this.
    """
    problem = solver.problem
    task = solver.task
    evaluator = solver.evaluator
    spaces = problem.layout.spaces
    # A suite's functions may be written otherwise in a later release, and read nothing else.
    own = [t for r, t in evaluator.traces.items() if not _is_built_in(getattr(problem, r))]
    rules = rules_key(solver.gradient_method, evaluator) if own else None
    kinds = {"fit": problem.is_fit, "common": task.shares_keys, "aux": problem.has_aux}
    return {kind: True for kind, holds in kinds.items() if holds} | {
        "space": [type(leaf).__name__ for leaf in spaces],
        "variables": [jax.tree_util.keystr(p) for p, _ in jax.tree.leaves_with_path(problem.space)],
        "bounds": digest([[(leaf.lower, leaf.upper) for leaf in spaces], task.lower, task.upper]),
        "noisy": task.noisy and task.objectives == 1,
        "kinds": [leaf.kind for leaf in spaces],
        "start": solver.region and digest(problem.layout.region(solver.x0, 0, problem.traced)),
        "maximize": (task.sign < 0).tolist(),
        "constraints": [task.inequalities, task.equalities, problem.eq_tol],
        "data": _data_digest(problem.data) if evaluator.traces else None,
        "values": _probed_values(evaluator.without_host_functions()).tolist(),
        "trace": " ".join(trace.digest() for trace in own),
        "inner": " ".join(trace.inner_digest() for trace in own),
        "derivatives": rules and rules[0],
        "jax": jax.__version__,
        "external": take_inventory(solver),
    }


def describe_campaign(problem: Inspected) -> dict[str, Any]:
    """The space and outputs that a campaign's stored points depend on, as JSON values."""
    layout = problem.task.layout
    tables = jax.tree.leaves(Codebook.of(layout).tables)
    kinds = [(type(own).__name__, own.log) for own in layout.spaces]
    return {
        "directions": ["maximize" if own < 0 else "minimize" for own in problem.task.sign],
        "kinds of variables": [name + " with log" * log for name, log in kinds],
        "steps": [
            np.ravel(own.step).tolist() if isinstance(own, SteppedReal) else []
            for own in layout.spaces
        ],
        "variables": variable_names(layout),
        "bounds": digest([(space.lower, space.upper) for space in layout.spaces]),
        "choices": [stored_label(table.tolist()) for table in tables],
        "outputs": list(problem.evaluator.widths),
    }


def take_inventory(solver: Solver) -> dict[str, Any]:
    """Digests of the external functions, callbacks, their data and `Choice` labels."""
    evaluator = solver.evaluator
    found = Inventory()
    versioned = [role for role, f in evaluator.hosted.items() if f.version is not None]
    for role, function in evaluator.hosted.items():
        found.add(role, function.version if role in versioned else function.fn)
    for role, trace in evaluator.traces.items():
        for number, callback in enumerate(trace.summary.callbacks):
            found.add(f"{CALLBACKS}.{role}.{number}", callback)
    if not evaluator.traces:
        found.add("data", evaluator.data)
    if versioned:  # the user vouches for what cannot be read
        found.holds = {path: text for path, text in found.holds.items() if text != UNKNOWN}
    for path, leaf in jax.tree.leaves_with_path(solver.problem.space):
        if isinstance(leaf, Choice):
            found.holds[f"choices{jax.tree_util.keystr(path)}"] = digest(leaf.values)
    return vars(found) | {"versioned": versioned, "changing": []}


def with_changes_noted(identity: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """`identity`, with a list of the functions' parts that changed during the run.

    What a function changes as it runs, such as a count of calls or a cache, is none of its inputs.
    """
    before = identity["problem"]["external"]
    now = take_inventory(solver)
    old, new = (taken["holds"] | taken["reads"] for taken in (before, now))
    changing = {*before["changing"], *(p for p in old | new if old.get(p) != new.get(p))}
    external = before | {"changing": sorted(changing)}
    return identity | {"problem": identity["problem"] | {"external": external}}


def narrow_rounding(solver: Solver) -> float:
    """How far, relatively, the rounding of `around`'s narrow floats may move a value."""
    reals = [space for space in solver.task.layout.spaces if isinstance(space, Real)]
    return max((float(jnp.finfo(own.narrow).eps) for own in reals if own.narrow), default=0) ** 0.5


def are_close(before: list[float], now: list[float], tolerance: float) -> bool:
    """Whether a problem's values at the fixed points agree to this relative tolerance."""
    # A value near zero may be a difference, which another processor rounds in another way.
    sizes = np.abs(before)[np.isfinite(before)]
    room = tolerance * np.median(sizes) if len(sizes) else 0
    return len(before) == len(now) and np.allclose(before, now, tolerance, room, equal_nan=True)


def _is_built_in(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("jaxmeta.")


def _data_digest(data: Any) -> str:
    leaves = jax.tree.leaves_with_path(data)
    return digest([(jax.tree_util.keystr(path), jnp.asarray(leaf)) for path, leaf in leaves])


def _probed_values(evaluator: Evaluator) -> np.ndarray:
    """NaN if a solve throws at a probe: the run may never go there, and will say so if it does."""
    try:
        return np.asarray(_probe(evaluator), dtype=float)
    except RUNTIME_ERRORS as error:
        if not was_thrown(error):
            raise
        return np.full(_probe.eval_shape(evaluator).shape, np.nan)


@jax.jit
def _probe(evaluator: Evaluator) -> jax.Array:
    """The traced functions' values at a few fixed points."""
    layout = evaluator.layout
    lower, upper = layout.bounds()
    shares = np.random.RandomState(0).uniform(size=(_PROBES, layout.size))
    genes = jnp.asarray(shares > 0.5 if layout.bit_string else lower + (upper - lower) * shares)
    keys = Random.unmixed(jnp.zeros(2, jnp.uint32)).bits((_PROBES, 2))
    x = jax.vmap(layout.decode)(layout.project(genes))
    if "repair" in evaluator.traces:
        x = evaluator.repaired(x, keys)
    blank = jnp.zeros((_PROBES, 0))
    known = Evaluation(*(blank if role in evaluator.hosted else None for role in ROLES))
    values = evaluator.evaluate(x, jnp.ones(_PROBES, bool), keys, known)
    return jnp.concatenate(values, axis=1).ravel()
