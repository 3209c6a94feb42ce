"""Turning the arguments of `run` into a job, with defaults for algorithm, budget and precision."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import jax

from ..base.errors import InputError, known_name
from ..base.programs import holds_users_code
from ..core.algorithm import Algorithm
from ..core.inspection import Inspected, inspected
from ..core.limits import LIMITS, Limits
from ..core.solver import Solver
from ..default.algorithm import Default, default_algorithm
from ..default.traits import Traits
from ..host.external import External
from ..host.known import read_known, seeding
from ..problem.problem import Problem
from ..storage.resuming import Begun, Open
from . import checkpoint as checkpoints
from .engines.compiling import collector_paused, outside_the_mesh, precision
from .job import Job
from .recording import Recording
from .spec import Spec
from .trials import Trials

DEFAULT_HISTORY = 100


def plan(
    problem: Problem, algorithm: Algorithm | None, *, batch_size: int | None = None, **options: Any
) -> Job:
    """The job for the arguments of `specify`, not yet compiled."""
    return Job(specify(problem, algorithm, **options), batch_size)


def specify(
    problem: Problem,
    algorithm: Algorithm | None,
    *,
    trials: int = 1,
    seed: int = 0,
    checkpoint: Any = None,
    history: int = DEFAULT_HISTORY,
    record: Iterable[str] = (),
    variants: Iterable[Algorithm] = (),
    begun: dict[str, Any] | None = None,
    known: Any = None,
    may_converge: bool = False,
    optima: int | None = None,
    fuse: bool | None = None,
    **given_limits: Any,
) -> Spec:
    """Check the arguments of `run`, and fill in those that were left open.

    `begun` is the identity of a stored run, by default the checkpoint's. What is left open follows
    that run, so that it can go on after a release has changed a default. Unless it `may_converge`,
    a run spends even a budget that was left open, as a comparison must.
    """
    for name in given_limits:
        known_name("option", name, (*LIMITS, "trials", "seed", "history", "record", "fuse"))
    limits = Limits(**given_limits)
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, got {checkpoint!r}")
        begun = checkpoints.identity_at(checkpoint)

    left_open = [Open.ALGORITHM] if algorithm is None else []
    left_open += [] if limits.has_budget else [Open.BUDGET]
    was_float32 = begun is not None and begun["precision"] == "float32"
    x64 = jax.enable_x64.value or (runs_outside_jax(problem, algorithm) and not was_float32)
    with precision(x64), outside_the_mesh(), collector_paused():
        drops_fixed = Begun.dropped_fixed(begun) if begun else _hides_fixed_variables(algorithm)
        traced = inspected(problem, drops_fixed)
        earlier = None if known is None else read_known(known, traced)
        start = limits.x0
        if start is None and earlier is not None and len(earlier.rows):
            start = earlier.codebook.points(earlier.rows["codes"][:1])

        limits = dataclasses.replace(limits, spends_budget=limits.has_budget or not may_converge)
        if begun:
            stored = Begun.of(begun, traced)
            if algorithm is None or _is_todays_default(algorithm, traced, limits, start):
                algorithm = stored.default_algorithm(is_named=algorithm is not None) or algorithm
            limits = stored.continued(limits, is_checkpoint=checkpoint is not None)

        budget = {"generations": limits.generations, "evaluations": limits.evaluations}
        if optima is not None:
            from ..default.optima import with_optima  # few runs need its algorithms

            traits = Traits.of(traced, x0=start, **budget)
            variants = [with_optima(variant, optima, traits) for variant in variants]
            algorithm = with_optima(algorithm, optima, traits)
        algorithm = algorithm or default_algorithm(traced, x0=start, **budget)

        seeded = None
        if earlier is not None and isinstance(algorithm, Algorithm):
            seeded, x0 = seeding(earlier, limits.x0, algorithm, traced.task)
            limits = dataclasses.replace(limits, x0=x0)
        solver = Solver.within(traced, algorithm, limits)

    left_open += [Open.STOP] if limits.allow_converging(algorithm, solver.task) else []
    left_open += [Open.GENES] if drops_fixed else []
    solvers = [solver.holding(algorithm=variant) for variant in variants] or [solver]
    recording = Recording.checked(history, record, problem.is_external or known is not None)
    return Spec(Trials(solvers, trials, seed, fuse=fuse), recording, checkpoint, left_open, seeded)


def _hides_fixed_variables(algorithm: Any) -> bool:
    return algorithm is None or (
        isinstance(algorithm, Algorithm) and algorithm.hides_fixed_variables
    )


def _is_todays_default(algorithm: Any, problem: Inspected, limits: Limits, start: Any) -> bool:
    """Whether the user has named what `default_algorithm` gives, with no setting changed."""
    if not isinstance(algorithm, Default):
        return False
    budget = {"generations": limits.generations, "evaluations": limits.evaluations}
    return algorithm.describe() == default_algorithm(problem, x0=start, **budget).describe()


def runs_outside_jax(problem: Any, algorithm: Algorithm | None) -> bool:
    """Whether JAX traces none of the user's code, so that float64 can change none of its types."""
    if not isinstance(problem, Problem) or problem.repair is not None:
        return False
    external = all(isinstance(function, External) for function in problem.functions.values())
    return external and not holds_users_code(algorithm)
