"""The seconds until 32 trials have the right answer, with no settings and in float32.

The default must find out for itself when it is done. `jm.DE` and SciPy's differential evolution are
told the right value, and stop there.
"""

import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from .timing import CORES

TRIALS, _PEER_TRIALS = 32, 8


def _timed(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds, and the share of trials that were solved."""
    began = time.perf_counter()
    solved = work()
    return time.perf_counter() - began, float(np.mean(solved))


def problem_of(case: Any) -> Any:
    """An everyday case as a `jm.Problem`."""
    import jax.numpy as jnp

    import jaxmeta as jm

    if not (whole := case.integers):
        return jm.Problem(case.objective, case.bounds, ineq=case.ineq)

    def joined(function: Any) -> Any:
        return function and (lambda parts: function(jnp.concatenate(parts, dtype=float)))

    lower, upper = np.transpose(case.bounds)
    space = [jm.Integer(lower[:whole], upper[:whole]), jm.Real(lower[whole:], upper[whole:])]
    return jm.Problem(joined(case.objective), space, ineq=joined(case.ineq))


def _ours(case: Any, told: bool) -> list[str]:
    import jaxmeta as jm

    problem = problem_of(case)
    options: Any = {"algorithm": jm.DE(), "target": float(case.good)} if told else {}

    def work() -> Any:
        result = jm.run(problem, trials=TRIALS, progress=False, **options)
        return result.feasible & (result.f <= case.good)

    (first, solved), *warm = (_timed(work) for _ in range(4))
    return [f"{statistics.median(s for s, _ in warm):.2f} ({first:.1f})", f"{solved:.0%}"]


def _scipy(case: Any) -> list[str]:
    """It gets the functions jitted and vmapped, and is credited with perfect use of every core."""
    import jax
    from scipy.optimize import NonlinearConstraint, differential_evolution

    size, batched = len(case.bounds), jax.jit(jax.vmap(case.objective, in_axes=1))
    members, options = 15 * size, {}

    def padded(function: Any) -> Any:
        """One shape for all calls, since SciPy passes on only the feasible points."""

        def values(x: np.ndarray) -> np.ndarray:
            columns = x.reshape(size, -1)
            whole = np.ones((size, members), np.float32)
            whole[:, : columns.shape[1]] = columns
            found = np.asarray(function(whole), float).T[..., : columns.shape[1]]
            return np.nan_to_num(found if x.ndim > 1 else found[..., 0], nan=np.inf)

        return values

    if case.ineq is not None:
        limits = jax.jit(jax.vmap(lambda x: case.ineq(x).reshape(-1), in_axes=1))
        options["constraints"] = NonlinearConstraint(padded(limits), -np.inf, 0)

    def is_good(intermediate_result: Any) -> bool:
        return intermediate_result.fun <= case.good and not intermediate_result.get("maxcv")

    def trial(seed: int) -> bool:
        found = differential_evolution(
            padded(batched),
            case.bounds,
            integrality=np.arange(size) < case.integers,
            vectorized=True,
            updating="deferred",
            tol=0,
            polish=False,
            callback=is_good,
            rng=seed,
            **options,
        )
        return is_good(found)

    with warnings.catch_warnings(action="ignore"):
        trial(0)
        seconds, solved = _timed(lambda: [trial(seed) for seed in range(_PEER_TRIALS)])
    return [f"{seconds * TRIALS / _PEER_TRIALS / CORES:.2f}", f"{solved:.0%}"]


def _rows() -> None:
    os.environ["JAXMETA_CACHE"] = "off"
    import jaxmeta as jm

    from .everyday import HELD_OUT, TUNED_ON

    jm.run(jm.suites.sphere(2), progress=False)  # no row should pay for the imports
    for make in (*TUNED_ON, *HELD_OUT):
        case = make()
        cells = [make.__name__, str(len(case.bounds)), "yes" if make in TUNED_ON else "no"]
        cells += [*_ours(case, told=False), *_ours(case, told=True), *_scipy(case)]
        print(f"| {' | '.join(cells)} |", flush=True)


def time_to_answer() -> None:
    """Seconds when warm and (for the first call), and the share of trials solved."""
    contenders = "default, s | solved | `DE`, s | solved | SciPy, s | solved"
    print(f"\n| problem | n | tuned on | {contenders} |\n{'| --- ' * 9}|", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(_rows).result()
