"""The best points of finished trials, as NumPy arrays that the verdict can compute with."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ...problem.spaces import Layout, Real
from ...problem.spaces.free import FreeLayout
from ..state import State, Stop
from ..task import Task

_GENES_AT_ONCE = 2**15
"""Each answer gets dozens of probes, so this bounds the memory that judging takes."""


class Box(NamedTuple):
    """The genes' initial region and their limits, with a row for each answer."""

    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(cls, task: Task, region: Any, instance: np.ndarray) -> "Box":
        """From a solver's `region`, any part of which may have a row for each instance."""
        parts = [task.lower, task.upper, task.floor, task.ceiling]
        if region is not None:
            lower, upper, _, *limits = region
            parts = [lower, upper, *(limits or parts[2:])]

        def rows(part: Any) -> np.ndarray:
            part = np.asarray(part, float)
            if part.ndim == 2:
                return part[instance]
            return np.broadcast_to(part, (len(instance), task.size))

        return cls(*map(rows, parts))

    @property
    def width(self) -> np.ndarray:
        """The extent of the region, with 1 for a fixed gene: safe to divide by."""
        width = self.upper - self.lower
        return width + (width == 0)

    def columns(self, mask: np.ndarray) -> "Box":
        """The box of the genes under `mask`."""
        return Box(*(part[:, mask] for part in self))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Answers:
    """Best points, a row each. A trial with several objectives has one for each objective."""

    x: Any
    """The decoded points, in the space's structure."""
    f: np.ndarray
    """Their values, to be minimised, in the precision of the run."""
    objective: np.ndarray
    """Which objective `f` is."""
    trial: np.ndarray
    instance: np.ndarray
    """Which instance of `run_each` the trial solves; 0 in any other run."""
    converged: np.ndarray
    """Whether the trial ended as converged."""
    gain: np.ndarray
    """How far `f` lies from the best value of the first population."""
    first_population: np.ndarray
    """How many points that population had."""
    box: Box

    @classmethod
    def of(
        cls,
        states: State,
        task: Task,
        region: Any,
        instance: np.ndarray,
        gain: np.ndarray,
        first_population: np.ndarray,
    ) -> "Answers":
        """From the stacked states of trials on the host. `gain` has the shape of their `best.f`."""
        trial, objective = np.indices((len(instance), task.objectives)).reshape(2, -1)
        x = states.best.x
        if task.objectives > 1:
            x = jax.tree.map(lambda leaf: leaf[trial, objective], x)
        return cls(
            x=x,
            f=np.ravel(states.best.f) * task.sign[objective],
            objective=objective,
            trial=trial,
            instance=instance[trial],
            converged=np.asarray(states.stop)[trial] == Stop.CONVERGED,
            gain=np.nan_to_num(gain.ravel(), nan=np.inf),
            first_population=first_population[trial],
            box=Box.of(task, region, instance[trial]),
        )

    def __len__(self) -> int:
        return len(self.f)

    def __getitem__(self, rows: np.ndarray) -> "Answers":
        return jax.tree.map(lambda array: array[rows], self)

    @property
    def rounding(self) -> np.ndarray:
        """The gap from each `f` to the next floating-point number."""
        return 2 * np.spacing(np.abs(self.f) / 2).astype(float)  # the largest float has no next

    def groups(self, mask: np.ndarray) -> Iterator[np.ndarray]:
        """The indices of the rows under `mask`, in groups that fit in memory when probed."""
        rows = np.flatnonzero(mask)
        size = max(_GENES_AT_ONCE // self.box.lower.shape[1], 1)
        for first in range(0, len(rows), size):
            yield rows[first : first + size]


def real_genes(layout: Layout, points: Any) -> np.ndarray:
    """The genes of the `Real` variables of a stack of points: (points, real genes)."""
    leaves = layout.structure.flatten_up_to(points)
    columns = [np.zeros((len(leaves[0]), 0))]
    for space, leaf in zip(layout.spaces, leaves, strict=True):
        if isinstance(space, Real) and space.kind == "real":
            values = np.asarray(leaf, float).reshape(len(leaf), space.lower.size)
            values = np.log(values) if space.log else values
            columns.append(values[:, _searched(layout, space)])
    return np.concatenate(columns, axis=1)


def logarithmic_genes(layout: Layout) -> np.ndarray:
    """Mask of the real genes that are logarithms of their variables."""
    masks = [np.zeros(0, bool)]
    for space in layout.spaces:
        if isinstance(space, Real) and space.kind == "real":
            masks.append(np.full(_searched(layout, space).sum(), space.log))
    return np.concatenate(masks)


def _searched(layout: Layout, space: Real) -> np.ndarray:
    """Mask of the space's variables that have a gene."""
    is_free = np.ravel(space.upper > space.lower)
    return is_free if isinstance(layout, FreeLayout) else np.ones_like(is_free)
