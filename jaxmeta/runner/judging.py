"""Passing the verdict on a finished run, from its states, its log and its functions."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..core.solver import Solver
from ..core.state import State, Stop
from ..core.task import Task
from ..core.verdict import kinks
from ..core.verdict.answers import Answers, Box, real_genes
from ..core.verdict.evidence import Evidence, Points, points_by_trial
from ..core.verdict.probes import Prober
from ..core.verdict.status import NOT_CONVERGED, statuses, warn_of
from ..problem.spaces import Real
from ..results.log import Log
from ..results.result import Result
from ..results.verdict import Verdict
from .trials import Trials

_ON_A_BOUND = 1e-5
"""As a share of the variable's range, or of its bound's size if that is less."""


def judged(result: Result, state: State, solver: Solver, trials: Trials) -> Result:
    """The result with its verdict. `state` holds the counters and best points of its trials."""
    stacked = trials.stacked(solver)
    instance = np.arange(result.trials) // trials.each
    evidence = _evidence(result, solver, trials)

    answers = _answers(result, state, solver, stacked.region, instance)
    # A trial that has met its target has the answer that was asked for.
    is_judged = result.feasible & (state.stop != Stop.TARGET)
    answers = answers[is_judged[answers.trial] & np.isfinite(answers.f)]
    status = statuses(answers, evidence, result.trials)
    has_stalled = (result.stop == "converged") & np.isin(status, NOT_CONVERGED)

    distinct = result.distinct
    unconfirmed = np.zeros(result.trials, int)
    if distinct is not None and len(answers):
        distinct, unconfirmed = _checked_optima(distinct, answers, evidence)

    verdict = Verdict(status, _on_bounds(result, stacked, instance), unconfirmed)
    stop = np.where(has_stalled, "stagnation", result.stop)
    return dataclasses.replace(result, verdict=verdict, stop=stop, distinct=distinct)


def warn_of_logged_best(log: Log, row: np.ndarray, task: Task, label: str) -> None:
    """For a campaign: warn if the log's best `row`, an array of one index, is no answer."""
    rows = log.rows[row]
    f, violation = log.scored(rows)
    if violation.any():
        return
    first = np.zeros(1, int)
    answer = Answers(
        x=log.codebook.points(rows["codes"]),
        f=f[0] * task.sign,
        objective=first,
        trial=first,
        instance=first,
        converged=np.zeros(1, bool),
        gain=np.zeros(1),
        first_population=np.ones(1),
        box=Box.of(task, None, first),
    )
    warn_of(statuses(answer, _evidence_of_a_log(log, task, 1), 1), "trial", label, "float64")


def _evidence(result: Result, solver: Solver, trials: Trials) -> Evidence:
    task = solver.task
    own_leaves = len(jax.tree.leaves(solver.evaluator))
    stacks = {place: stack for place, stack in trials.stacks.items() if place < own_leaves}
    prober = Prober(solver.evaluator, task, solver.gradient_method, stacks)
    if prober.is_usable:
        return Evidence(task, prober)
    if result.log is None:
        return Evidence(task)
    return _evidence_of_a_log(result.log, task, result.trials)


def _evidence_of_a_log(log: Log, task: Task, trials: int) -> Evidence:
    rows = log.rows[log.rows["missing"] == 0]
    f, violation = log.scored(rows)
    points = log.codebook.points(rows["codes"])
    equalities = rows["values"][:, sum(log.widths[:2]) :]
    logged = Points(real_genes(task.layout, points), f * task.sign, equalities, violation == 0)
    owners = np.zeros(len(rows), int) if trials == 1 else rows["trial"]
    return Evidence(task, logged=points_by_trial(logged, owners, trials))


def _answers(
    result: Result, state: State, solver: Solver, region: Any, instance: np.ndarray
) -> Answers:
    with np.errstate(invalid="ignore"):
        gain = np.abs(result.history.f[:, 0].astype(float) - state.best.f)
    return Answers.of(state, solver.task, region, instance, gain, result.history.evaluations[:, 0])


def _checked_optima(
    distinct: tuple[Any, np.ndarray], answers: Answers, evidence: Evidence
) -> tuple[tuple[Any, np.ndarray], np.ndarray]:
    """The optima less those that are shown to be none, and each trial's count of doubtful ones."""
    x, f = distinct
    sign = evidence.task.sign[0]
    row, slot = np.nonzero(np.isfinite(f[answers.trial]))
    # the best point always leads the list
    row = row[slot > 0]
    slot = slot[slot > 0]
    trial = answers.trial[row]
    points = jax.tree.map(lambda leaf: leaf[trial, slot], x)
    optima = dataclasses.replace(answers[row], x=points, f=f[trial, slot] * sign)

    unconfirmed = np.zeros(len(f), int)
    with np.errstate(all="ignore"):
        if evidence.prober is not None and evidence.prober.has_gradients:
            is_false = kinks.can_descend(optima, evidence.prober)
            f = f.copy()
            f[trial[is_false], slot[is_false]] = np.inf * sign
        elif evidence.logged:
            np.add.at(unconfirmed, trial, kinks.lies_on_a_kink(optima, evidence))
    return (x, f), unconfirmed


def _on_bounds(result: Result, solver: Solver, instance: np.ndarray) -> np.ndarray:
    """(trials, variables): -1 where a `Real` is on its lower bound, and 1 on its upper one."""
    layout = solver.task.layout
    if result.objectives > 1:
        return np.zeros((result.trials, 0), np.int8)
    sides = []
    spaces = layout.holding(solver.problem.traced)
    for space, leaf in zip(spaces, layout.structure.flatten_up_to(result.x), strict=True):
        if isinstance(space, Real) and space.kind == "real":
            side = _side(space, leaf.astype(float), instance)
        else:
            side = np.zeros(np.shape(leaf), np.int8)
        sides.append(side.reshape(result.trials, -1))
    return np.concatenate(sides, axis=1)


def _side(space: Real, x: np.ndarray, instance: np.ndarray) -> np.ndarray:
    bounds = [np.asarray(bound, float) for bound in (space.lower, space.upper)]
    lower, upper = (own[instance] if own.ndim == x.ndim else own for own in bounds)

    def is_on(bound: np.ndarray) -> np.ndarray:
        size = np.where(bound == 0, 1e-3, np.abs(bound))
        reach = _ON_A_BOUND * np.minimum(upper - lower, size)
        return np.isfinite(bound) & (np.abs(x - bound) <= reach)

    return is_on(upper).astype(np.int8) - is_on(lower)
