"""Evenly spread directions in the space of the objectives, made on the host and only once.

Das and Dennis, "Normal-Boundary Intersection"; Blank, Deb, Dhebar, Bandaru and Seada, "Generating
Well-Spaced Points on a Unit Simplex for Evolutionary Many-Objective Optimization".
"""

import functools
import itertools
import math

import numpy as np

_RELAXATION_WORK = 3e7


def lattice_size(objectives: int, divisions: int) -> int:
    """The number of points of `lattice`."""
    return math.comb(divisions + objectives - 1, objectives - 1)


def lattice(objectives: int, divisions: int) -> np.ndarray:
    """All rows of multiples of 1 / `divisions` that sum to 1."""
    bars = np.array(list(itertools.combinations(range(divisions + objectives - 1), objectives - 1)))
    return (np.diff(bars, prepend=-1, append=divisions + objectives - 1) - 1) / divisions


@functools.lru_cache(maxsize=32)
def reference_directions(objectives: int, count: int) -> np.ndarray:
    """Exactly `count` rows of weights that sum to 1, with each axis among them if there is room.

    They are a lattice if one has that size. Otherwise a lattice is filled up, and its points
    repel each other. Where a lattice would have no inner point, a third of the rows keep inside.
    """
    sizes = ((d, lattice_size(objectives, d + 1)) for d in itertools.count(1))
    divisions = next(d for d, following in sizes if following > count)
    points = lattice(objectives, divisions)[:count]
    if len(points) < count:
        inner = (count - objectives) // 3 * (divisions < objectives > 3)
        points = _spread(objectives, count - inner, divisions)
        if inner:
            points = np.vstack(
                [points, (reference_directions(objectives, inner) + 1 / objectives) / 2]
            )
    points.setflags(write=False)
    return points


def _spread(objectives: int, count: int, divisions: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    coarse = lattice(objectives, divisions)
    corners = coarse[coarse.max(axis=1) == 1]
    others = rng.permutation(coarse[coarse.max(axis=1) < 1])
    added = rng.dirichlet(np.full(objectives, 0.7), max(count - len(coarse), 0))
    points = np.vstack([corners, others, added])[:count]
    rounds = int(min(200, _RELAXATION_WORK / count**2))
    for step in np.geomspace(0.5, 0.02, rounds) / divisions:
        norms = (points**2).sum(axis=1)
        squares = np.maximum(norms[:, None] + norms - 2 * points @ points.T, 1e-12)
        np.fill_diagonal(squares, np.inf)
        force = (squares.min(axis=1, keepdims=True) / squares) ** 6
        push = force.sum(axis=1, keepdims=True) * points - force @ points
        push *= step / (np.linalg.norm(push, axis=1, keepdims=True) + 1e-30)
        moved = np.maximum(points + push, 0)[objectives:]
        points[objectives:] = moved / moved.sum(axis=1, keepdims=True)
    return points


@functools.lru_cache(maxsize=32)
def unit_directions(objectives: int, count: int) -> np.ndarray:
    """Positive unit vectors, each of which stands for an equal part of the sphere."""
    from scipy import special
    from scipy.stats import qmc

    shares = qmc.Sobol(objectives, seed=0).random_base2((count - 1).bit_length())[:count]
    normal = special.ndtri(0.5 + np.clip(shares, 1e-6, 1 - 1e-9) / 2)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


@functools.lru_cache(maxsize=32)
def neighbourhoods(objectives: int, count: int, size: int) -> np.ndarray:
    """For each of the `reference_directions`, the indices of the nearest `size`, its own first."""
    from scipy.spatial import KDTree

    points = reference_directions(objectives, count)
    return KDTree(points).query(points, np.arange(min(size, count)) + 1)[1].astype(np.int32)
