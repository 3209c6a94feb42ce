"""The shapes that scalable fronts are made of. `xp` is NumPy for a true front, and else JAX's."""

import itertools
import math
from typing import Any

import numpy as np

from ..operators.directions import lattice, lattice_size

FRONT_POINTS = 1000


def nondominated(points: np.ndarray) -> np.ndarray:
    """Those of the points that no other beats."""
    import moocore

    return points[moocore.is_nondominated(points)]


def products(leading: Any, closing: Any, xp: Any) -> Any:
    """Along the last axis, objective m is the first M - m of `leading` times the next `closing`."""
    running = xp.ones_like(leading[..., 0])
    objectives = []
    for i in range(leading.shape[-1]):
        objectives.append(running * closing[..., i])
        running = running * leading[..., i]
    return xp.stack([running, *objectives[::-1]], axis=-1)


def on_simplex(objectives: int) -> np.ndarray:
    """Evenly spaced points whose coordinates sum to 1."""
    most = FRONT_POINTS * (objectives - 1)
    divisions = next(d for d in itertools.count(1) if lattice_size(objectives, d + 1) > most)
    return lattice(objectives, divisions)


def on_unit_sphere(objectives: int) -> np.ndarray:
    """The points of `on_simplex`, moved out to a length of 1."""
    points = on_simplex(objectives)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def quarter_turn(position: Any, xp: Any) -> tuple[Any, Any]:
    """The cosine and the sine of so many right angles."""
    # float32's π / 2 has a negative cosine, which would reward distance from the front.
    angle = position * math.pi / 2
    return xp.abs(xp.cos(angle)), xp.sin(angle)
