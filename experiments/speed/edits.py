"""The wait for an answer after a function has been edited, fused and with `fuse=False`."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

_VERSIONS = 4
"""Each case has a first version of its function, and three edits."""


def _bump(version: int) -> Callable[[Any], Any]:
    """A smooth function that falls from 1 at 0, with other operations in each version."""
    import jax.numpy as jnp

    return (
        lambda u: 1 / (1 + u**2),
        lambda u: 1 / jnp.cosh(u),
        lambda u: jnp.exp(-(u**2) / 2),
        lambda u: (1 + u**2) ** -1.5,
    )[version]


def _fit(version: int, fuse: bool) -> None:
    import jaxmeta as jm

    bump = _bump(version)
    times = np.linspace(-5, 5, 80 + 20 * version, dtype=np.float32)
    seen = np.asarray(3 * bump((times - 1) / 2))
    problem = jm.least_squares(
        lambda p: p[0] * bump((times - p[1]) / p[2]) - seen, [(0, 10), (-5, 5), (0.1, 10)]
    )
    best = jm.run(problem, fuse=fuse, progress=False).best
    np.testing.assert_allclose(best.x, [3, 1, 2], atol=1e-2)


def _constrained(version: int, fuse: bool) -> None:
    import jaxmeta as jm

    bump = _bump(version)
    problem = jm.Problem(lambda x: -bump(x).sum(), jm.Real(-1, 1, 4), ineq=lambda x: 1 - x.sum())
    best = jm.run(problem, fuse=fuse, progress=False).best
    np.testing.assert_allclose(best.x, 0.25, atol=1e-2)


def _comparison(version: int, fuse: bool) -> None:
    import jaxmeta as jm

    bump = _bump(version)
    problem = jm.Problem(lambda x: -bump(x - 1).sum(), jm.Real(-5, 5, 10))
    algorithms = [jm.DE(), jm.PSO(), jm.CMAES(), jm.LSHADE()]
    jm.compare(problem, algorithms, trials=30, evaluations=10_000, fuse=fuse, progress=False)


_CASES = {
    "a fit of 3 parameters": _fit,
    "4 variables under a constraint": _constrained,
    "4 algorithms, 30 trials of 10,000 evaluations": _comparison,
}


def _cells(name: str, fuse: bool) -> str:
    """The seconds of the first call, of one after an edit, and of the same call again."""
    os.environ["JAXMETA_CACHE"] = "off"

    def seconds(version: int) -> float:
        began = time.perf_counter()
        _CASES[name](version, fuse)
        return time.perf_counter() - began

    _bump(0)(np.float32(0))  # JAX's import and start are not timed
    first = seconds(0)
    pairs = [(seconds(version), seconds(version)) for version in range(1, _VERSIONS)]
    edited, again = map(statistics.median, zip(*pairs, strict=True))
    return f"{first:.1f} | {edited:.2f} | {again:.2f}"


def wait_after_an_edit() -> None:
    """Print a row for each case and engine. Each has a new process, and no cache on disk."""
    print(f"\n| work | `fuse` | first call, s | after an edit, s | again, s |\n{'| --- ' * 5}|")
    for name in _CASES:
        for fuse in (True, False):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                cells = process.submit(_cells, name, fuse).result()
            print(f"| {name} | {fuse} | {cells} |", flush=True)
