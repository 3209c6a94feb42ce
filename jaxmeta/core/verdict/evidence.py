"""What the checks of an answer can draw on."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..task import Task
from .probes import Prober


class Points(NamedTuple):
    """The points that one trial has evaluated."""

    reals: np.ndarray
    """(points, real genes)"""
    f: np.ndarray
    """(points, objectives), to be minimised"""
    equalities: np.ndarray
    """(points, equalities)"""
    feasible: np.ndarray


@dataclasses.dataclass(frozen=True)
class Evidence:
    """A `jax.numpy` function is probed. An external one is never called: its log must do."""

    task: Task
    prober: Prober | None = None
    logged: dict[int, Points] = dataclasses.field(default_factory=dict)
    """By trial."""


def points_by_trial(points: Points, trial: np.ndarray, trials: int) -> dict[int, Points]:
    """Split the points of a run by the `trial` that each belongs to."""
    order = np.argsort(trial, kind="stable")
    starts = np.searchsorted(trial[order], np.arange(trials + 1))
    groups = (order[start:end] for start, end in itertools.pairwise(starts))
    return {i: Points(*(column[rows] for column in points)) for i, rows in enumerate(groups)}
