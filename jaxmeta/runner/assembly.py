"""From the arrays that the batches leave to a `Result`."""

from typing import Any

import numpy as np

from ..core.solver import Solver
from ..core.state import Stop
from . import provenance
from .batch import without_repeats
from .history import History
from .result import Result


def assemble(
    solver: Solver, arrays: tuple[Any, ...], identity: dict[str, Any], reason: str, seconds: float
) -> Result:
    """`arrays` are the trials' states, members and history; `reason` ended the unfinished ones."""
    state, members, history = arrays
    problem, task = solver.problem, solver.task
    x, f, member_violation = members or (state.best.x, state.best.f, None)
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
        provenance={"identity": identity, "versions": provenance.versions()},
    )
