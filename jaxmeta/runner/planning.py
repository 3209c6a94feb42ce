"""Turning the arguments of `run` into a job, with defaults for algorithm, budget and precision."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..algorithms import default_algorithm
from ..algorithms.default import with_start
from ..core.algorithm import Algorithm, keeps_optima
from ..core.errors import InputError, known_name, whole_number
from ..core.inspection import inspected
from ..core.problem import Problem
from ..core.settings import build
from ..core.solver import LIMITS, Solver
from ..core.staged import Staged
from ..core.stopping import StopRule, default_evaluations, plan_settling
from ..host.external import External
from ..host.known import read_known, seeding
from ..identity import format1
from ..identity.matching import horizon_of, is_extension
from ..identity.programs import holds_users_code
from . import checkpoint as checkpoints
from .engines.compiling import collector_paused, outside_the_mesh, precision
from .job import Job
from .recording import Recording
from .spec import Spec
from .trials import Trials

DEFAULT_HISTORY = 100
_TOLS = (1e-6, 1e-4)
"""What a default without a budget settles to: with one objective, and with several."""
_USUAL_GENERATION = _USUAL_GENERATIONS = 100
"""Whatever the default is made of, its patience counts generations of a usual population."""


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
    **limits: Any,
) -> Spec:
    """Check the arguments of `run`.

    What is left open follows the run that was `begun`, by default the checkpoint's, so that it can
    go on after a release has changed a default. Unless it `may_converge`, a run spends even a
    budget that was left open, as a comparison must.
    """
    for name in limits:
        known_name("option", name, (*LIMITS, "trials", "seed", "history", "record"))
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, got {checkpoint!r}")
        begun = checkpoints.identity_at(checkpoint)
    budget = {k: limits[k] for k in ("generations", "evaluations") if limits.get(k) is not None}
    left_open = ["algorithm"] * (algorithm is None) + ["budget"] * (not budget)
    widened = runs_outside_jax(problem, algorithm) and (begun or {}).get("precision") != "float32"
    x64 = jax.enable_x64.value or widened
    with precision(x64), outside_the_mesh(), collector_paused():
        # The default never sees fixed variables, unless an earlier release began the run with them.
        drops_fixed = "genes" in begun.get("defaults", ()) if begun else algorithm is None
        traced = inspected(problem, drops_fixed)
        were_open: list[str] = []
        earlier = None if known is None else read_known(known, traced)
        if begun and left_open:
            old = format1.wrote(begun)
            were_open = format1.defaults(begun, traced) if old else begun["defaults"]
        followed = [name for name in left_open if name in were_open]
        stops_itself = may_converge and not budget and (not begun or "stop" in were_open)
        if begun and not budget and ("budget" in followed or checkpoint is not None):
            budget = begun["budget"]
        if begun and checkpoint is not None and limits.get("horizon") is None:
            limits["horizon"] = _kept_horizon(begun, budget)
        if begun and "algorithm" in followed:
            algorithm = build(Algorithm, begun["algorithm"], "the checkpoint's algorithm")
        start = limits.get("x0")
        if start is None and earlier is not None and len(earlier.rows):
            start = earlier.codebook.points(earlier.rows["codes"][:1])
        if optima is not None:
            from ..algorithms.several_optima import with_optima

            task = with_start(traced.task, start)
            algorithm, *variants = (
                with_optima(own, optima, task, **budget) for own in (algorithm, *variants)
            )
        algorithm = algorithm or default_algorithm(traced, x0=start, **budget)
        seeded = None
        if earlier is not None and isinstance(algorithm, Algorithm):
            seeded, limits["x0"] = seeding(earlier, limits.get("x0"), algorithm, traced.task)
        solver = Solver(traced, algorithm, **limits | budget)
        stops_itself &= limits.get("target") is None and limits.get("until") is None
        stops_itself &= not keeps_optima(algorithm)  # the best point may settle before the others
        if isinstance(algorithm, Staged):
            converges = np.bool_(stops_itself or limits.get("tol") is not None)
            solver._ruled_by(replace(solver.stop_rule, converges=converges))
        if "algorithm" in left_open:
            solver._ruled_by(_for_the_default(solver, stops_itself))
        left_open += ["stop"] * stops_itself + ["genes"] * drops_fixed
    solvers = [solver.holding(algorithm=variant) for variant in variants] or [solver]
    recording = Recording.checked(history, record, problem.is_external or known is not None)
    return Spec(Trials(solvers, trials, seed), recording, checkpoint, left_open, seeded)


def _for_the_default(solver: Solver, stops_itself: bool) -> StopRule:
    """The stop rule for an algorithm that the user did not choose, and so cannot allow for."""
    rule, algorithm, task = solver.stop_rule, solver.algorithm, solver.task
    if not (algorithm.steady or rule.by_generations):
        unit = min(int(rule.evaluations) // _USUAL_GENERATIONS, _USUAL_GENERATION)
        rule = rule.with_patience_unit(unit)
    staged = isinstance(algorithm, Staged)
    judges = isinstance(algorithm, Staged) and algorithm.judges(task)
    needs_a_stop = not (task.noisy or judges)
    if rule.settling is None and not (stops_itself and needs_a_stop):
        return rule
    # The other members get the time to find something better. Those for constraints and for
    # discrete variables follow a schedule, in which they may gain nothing for long.
    share = 0.35 if staged else 0.5
    if task.continuous.all() and not task.constraints and (judges or not staged):
        share = 0.2
    idle = share * min(rule.horizon[1], default_evaluations(task))
    tol = _TOLS[task.objectives > 1] if rule.settling is None else rule.settling.tol
    eager = rule.settling is not None and task.objectives > 1
    settling = plan_settling(task, algorithm.generation_size(task), tol, idle, eager)
    return replace(rule, settling=settling)


def _kept_horizon(begun: dict[str, Any], budget: dict[str, Any]) -> int | None:
    """The stored horizon, kept under a larger budget: a shrunken population cannot regrow."""
    amounts = {unit: whole_number(unit, amount) for unit, amount in budget.items()}
    return horizon_of(begun) if is_extension(begun, amounts) else begun.get("horizon")


def runs_outside_jax(problem: Any, algorithm: Algorithm | None) -> bool:
    """Whether JAX traces none of the user's code, so that float64 can change none of its types."""
    if not isinstance(problem, Problem) or problem.repair is not None:
        return False
    external = all(isinstance(function, External) for function in problem.functions.values())
    return external and not holds_users_code(algorithm)
