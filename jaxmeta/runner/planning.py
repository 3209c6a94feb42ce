"""Turning the arguments of `run` into a job, with defaults for algorithm, budget and precision."""

from collections.abc import Iterable
from typing import Any

import jax

from ..algorithms import default_algorithm
from ..core.algorithm import Algorithm
from ..core.errors import known_name, whole_number
from ..core.inspection import inspected
from ..core.problem import Problem
from ..core.settings import build
from ..core.solver import LIMITS, Solver
from ..host.external import External
from ..host.known import read_known, seeding
from ..identity import format1
from ..identity.matching import horizon_of, is_extension
from ..identity.programs import holds_users_code
from . import checkpoint as checkpoints
from .engines.compiling import precision
from .job import Job
from .recording import Recording
from .spec import Spec
from .trials import Trials

DEFAULT_HISTORY = 100
_USUAL_GENERATION = _USUAL_GENERATIONS = 100
"""Whatever the default is made of, its patience counts generations of a usual population."""


def plan(
    problem: Problem,
    algorithm: Algorithm | None,
    *,
    trials: int = 1,
    seed: int = 0,
    checkpoint: Any = None,
    history: int = DEFAULT_HISTORY,
    record: Iterable[str] = (),
    variants: Iterable[Algorithm] = (),
    batch_size: int | None = None,
    begun: dict[str, Any] | None = None,
    known: Any = None,
    **limits: Any,
) -> Job:
    """Check the arguments of `run` and return the job, not yet compiled.

    What is left open follows the run that was `begun`, by default the checkpoint's, so that it can
    go on after a release has changed a default.
    """
    for name in limits:
        known_name("option", name, (*LIMITS, "trials", "seed", "history", "record"))
    if checkpoint is not None:
        begun = checkpoints.identity_at(checkpoint)
    budget = {k: limits[k] for k in ("generations", "evaluations") if limits.get(k) is not None}
    left_open = ["algorithm"] * (algorithm is None) + ["budget"] * (not budget)
    widened = runs_outside_jax(problem, algorithm) and (begun or {}).get("precision") != "float32"
    x64 = jax.enable_x64.value or widened
    with precision(x64):
        traced, followed = inspected(problem), []
        earlier = None if known is None else read_known(known, traced)
        if begun and left_open:
            old = format1.wrote(begun)
            were_open = format1.defaults(begun, traced) if old else begun["defaults"]
            followed = [name for name in left_open if name in were_open]
        if begun and not budget and ("budget" in followed or checkpoint is not None):
            budget = begun["budget"]
        if begun and checkpoint is not None and limits.get("horizon") is None:
            limits["horizon"] = _kept_horizon(begun, budget)
        if begun and "algorithm" in followed:
            algorithm = build(Algorithm, begun["algorithm"], "the checkpoint's algorithm")
        start = limits.get("x0")
        if start is None and earlier is not None and len(earlier.rows):
            start = earlier.codebook.points(earlier.rows["codes"][:1])
        algorithm = algorithm or default_algorithm(traced, x0=start, **budget)
        seeded = None
        if earlier is not None and isinstance(algorithm, Algorithm):
            seeded, limits["x0"] = seeding(earlier, limits.get("x0"), algorithm, traced.task)
        solver = Solver(traced, algorithm, **limits | budget)
        if "algorithm" in left_open and not (solver.algorithm.steady or "generations" in budget):
            unit = min(int(solver.stop_rule.evaluations) // _USUAL_GENERATIONS, _USUAL_GENERATION)
            solver.stop_rule = solver.stop_rule.with_patience_unit(unit)
    solvers = [solver.holding(algorithm=variant) for variant in variants] or [solver]
    recording = Recording.checked(history, record, problem.is_external or known is not None)
    spec = Spec(Trials(solvers, trials, seed), recording, checkpoint, left_open, seeded)
    return Job(spec, batch_size)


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
