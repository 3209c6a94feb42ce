"""Quadratics with unit noise: the true value at the answer, and the bias of the reported one."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmeta as jm

EVALUATIONS = 20_000
TRIALS, PEER_TRIALS = 30, 9
CASES = ((5, 1), (10, 1), (10, 100), (20, 10))
"""The variables and the condition number."""


def quadratic(size: int, condition: float) -> Callable[[Any], Any]:
    """Turned and moved at random. Its least value is 0; it takes a point or rows of points."""
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, condition, size) ** 0.5
    centre = rng.uniform(-3, 3, size)
    return lambda x: (((x - centre) @ axes) ** 2).sum(axis=-1)


def pycma_mean(true: Callable[[Any], Any], size: int, seed: int) -> np.ndarray:
    """With 100 members, since its usual population stalls far sooner in noise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma
    rng, options = np.random.default_rng(seed), {"popsize": 100, "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, size), 2, options)
    for _ in range(EVALUATIONS // 100):
        points = search.ask()
        search.tell(points, list(true(np.array(points)) + rng.normal(size=100)))
    return search.mean


def report() -> None:
    """Print a Markdown table of median true values, and of the mean error of our `f`."""
    print(f"| n | condition | default | pycma | reported less true |\n{'| --- ' * 5}|")
    for size, condition in CASES:
        true = quadratic(size, condition)
        problem = jm.Problem(
            lambda x, key, true=true: true(x) + jax.random.normal(key), jm.Real(-5, 5, size)
        )
        result = jm.run(problem, trials=TRIALS, evaluations=EVALUATIONS, progress=False)
        peer = [true(pycma_mean(true, size, seed)) for seed in range(PEER_TRIALS)]
        errors = result.f - true(result.x)
        print(
            f"| {size} | {condition} | {np.median(true(result.x)):.3f} | {np.median(peer):.3f} "
            f"| {errors.mean():.3f} ± {errors.std() / TRIALS**0.5:.3f} |",
            flush=True,
        )
