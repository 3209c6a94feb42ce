"""The verdict on the last state of `Solver.run`, where no JAX transformation hides its values."""

import dataclasses

import jax
import numpy as np

from ...base.kernels import is_traced
from ..state import State, Stop
from .answers import Answers
from .evidence import Evidence
from .probes import BLOCK, Prober
from .status import NEVER_FINITE, statuses, warn_of


def warn_of_last_state(state: State, prober: Prober, region: object, label: str) -> None:
    """Warn if the state's best point is no answer. The state itself stays as it is."""
    summary = _without_search(state)
    if is_traced((summary, region, prober.evaluator)):
        return
    task = prober.task
    summary = jax.tree.map(lambda leaf: np.asarray(leaf)[None], summary)
    if summary.nonfinite[0] and not np.isfinite(summary.best.f).any():
        warn_of(np.array([NEVER_FINITE]), "trial", label, task.dtype.name)
    if summary.best.violation.any() or summary.stop[0] == Stop.TARGET:
        return

    # A state has no history, so all that it tells is whether the first population was bettered.
    gain = np.full(summary.best.f.shape, np.inf if summary.last_improved[0] else 0.0)
    answers = Answers.of(summary, task, region, np.zeros(1, int), gain, np.full(1, BLOCK))
    answers = answers[np.isfinite(answers.f)]
    can_probe = prober.is_usable and jax.sharding.get_abstract_mesh().empty
    if can_probe and answers.converged.any():
        answers = _with_sampled_gain(answers, prober)
    evidence = Evidence(task, prober if can_probe else None)
    warn_of(statuses(answers, evidence, 1), "trial", label, task.dtype.name)


def _without_search(state: State) -> State:
    """The state's best point and counters. The rest may be large."""
    names = ("generation", "evaluations", "gradients", "nonfinite", "first_feasible")
    fields = {name: getattr(state, name) for name in (*names, "last_improved", "stop")}
    return State(search=None, best=state.best, **fields)


def _with_sampled_gain(answers: Answers, prober: Prober) -> Answers:
    """Let a sample of the region stand for the first population."""
    first_best = np.fmin.reduce(prober.sample(answers, BLOCK)[0], axis=1)
    gain = np.nan_to_num(np.abs(first_best - answers.f), nan=np.inf)
    return dataclasses.replace(answers, gain=gain)
