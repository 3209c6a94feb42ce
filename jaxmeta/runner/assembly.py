"""Building a `Result` from the arrays of a run's batches."""

from typing import Any

import jax
import numpy as np

from ..core.screening import without_stand_ins
from ..core.solver import Solver
from ..core.state import State, Stop
from ..host.logbook import Logbook
from ..results.history import History
from ..results.result import Result, with_log
from ..storage.identity import versions
from .batch import Batch, joined, joined_history, without_repeats
from .engines.engine import Engine
from .recording import Timetable


def assemble(
    runs: list[tuple[Solver, dict[str, Any]]],
    batches: list[Batch],
    engine: Engine,
    timetable: Timetable,
    reason: str,
    seconds: float,
    logbook: Logbook | None,
) -> list[tuple[Result, State]]:
    """A result for each solver and identity of `runs` whose trials have begun, and their states."""
    each = runs[0][1]["trials"] * runs[0][1].get("instances", 1)
    trials = min(each * len(runs), len(batches) * engine.size)
    arrays = (
        joined([batch.counters(engine) for batch in batches], trials),
        joined([batch.members for batch in batches], trials),
        joined_history(batches, timetable, trials),
    )
    results = []
    states = []
    for i, (solver, identity) in zip(range(0, trials, each), runs, strict=False):
        own = jax.tree.map(lambda a, i=i: a[i : i + each], arrays)
        results.append(_result(solver, own, identity, reason, seconds))
        states.append(own[0])
    if logbook is not None:
        results = _with_logs(results, logbook, arrays[0].evaluations, each)
    return list(zip(results, states, strict=True))


def _with_logs(
    results: list[Result], logbook: Logbook, evaluations: np.ndarray, each: int
) -> list[Result]:
    log, unseen = logbook.snapshot(evaluations)
    if len(results) == 1:
        return [with_log(results[0], log, unseen)]
    owner = log.rows["trial"] // each
    return [
        with_log(result, log.of_trials(i * each, each), unseen[owner == i])
        for i, result in enumerate(results)
    ]


def _result(
    solver: Solver, arrays: tuple[Any, ...], identity: dict[str, Any], reason: str, seconds: float
) -> Result:
    """`arrays` are the trials' states, members and history; `reason` ended the unfinished ones."""
    state, members, history = arrays
    problem = solver.problem
    task = solver.task
    x = state.best.x
    f = state.best.f
    member_violation = None
    distinct = None
    if task.objectives > 1:
        has_spare_rows = solver.algorithm.hints(task).has_spare_rows
        x, f, member_violation = _without_spare_rows(members) if has_spare_rows else members
    elif members:
        distinct = problem.layout.present(members[0]), members[1]
    if solver.evaluator.screens:
        f = without_stand_ins(f)
        history["f"] = without_stand_ins(history["f"])
    if "population" in history:
        history["population"] = problem.layout.present(history["population"])
    reasons = np.array([reason if code is Stop.RUNNING else code.name.lower() for code in Stop])
    return Result(
        x=problem.layout.present(x),
        f=f,
        violation=state.best.violation.reshape(len(f), -1)[:, 0],
        evaluations=state.evaluations,
        generations=state.generation,
        gradients=state.gradients,
        nonfinite=state.nonfinite,
        first_feasible=state.first_feasible,
        feasible_after=state.feasible_after,
        standard_error=state.kept and np.asarray(state.kept.standard_error, f.dtype),
        stop=reasons[state.stop],
        history=History(without_repeats(history)),
        problem=problem.name,
        algorithm=solver.algorithm.label(),
        settings=solver.algorithm.describe(),
        seed=identity["seed"],
        maximize=tuple((task.sign < 0).tolist()),
        variables=problem.layout.variables,
        constraints=task.constraints,
        optimum=problem.optimum,
        front=problem.front,
        seconds=seconds,
        member_violation=member_violation,
        distinct=distinct,
        aux=state.best.aux,
        provenance={"identity": identity, "versions": versions()},
    )


def _without_spare_rows(members: Any) -> Any:
    used = np.isfinite(members[1]).any(axis=(0, 2))
    return jax.tree.map(lambda leaf: leaf[:, used | (np.arange(len(used)) == 0)], members)
