"""From format 2 to format 3."""

from typing import Any

import numpy as np

from ...algorithms.composite.wrapper import Wrapper
from ...core.solver import Solver
from ...files.archives import Archive
from .. import identity
from .paths import renamed, with_marks, with_states


def upgraded(archive: Archive) -> Archive:
    """A noisy run's estimate became one kind of keeper, and noisy fronts got theirs."""
    archive = with_states(archive, lambda own: renamed(own, ".estimate", ".kept"), "counters")
    is_front = len(archive.values.get("maximize", ())) > 1
    return with_marks(archive, r"^\.kept") if is_front else archive


def fitted_array(path: str, array: np.ndarray, shape: Any) -> np.ndarray:
    """An array of a migrated state, in the `shape` and type that today's state has there."""
    if array.ndim > 1 and path.startswith(".kept"):  # it had another number of finalists
        return array.take(range(shape.shape[1]), 1, mode="wrap")
    if path.startswith(".best.x"):  # it widened the narrow floats of `around`
        return array.astype(shape.dtype)
    return array


def completed(stored: dict[str, Any], current: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """An identity of this format, with the current values of what it did not record."""
    before = stored["problem"]
    now = current["problem"]
    if "inner" in before:
        return stored

    # It looked neither into a trace's objects nor into callbacks.
    taken = ["inner", "derivatives"]
    unrecorded = now["external"]["reads"].keys() - before["external"]["reads"].keys()
    changing = [*before["external"]["changing"], identity.CALLBACKS, *unrecorded]
    external = before["external"] | {"changing": changing}

    room = identity.narrow_rounding(solver)
    if room and identity.are_close(before["values"], now["values"], room):
        taken += ["values", "trace"]  # it widened the narrow floats of `around`
    if "known" in stored and isinstance(solver.algorithm.described_as(), Wrapper):
        stored = stored | {"x0": current["x0"]}  # a composition began from fewer known points
    problem = before | {name: now[name] for name in taken} | {"external": external}
    return stored | {"problem": problem}
