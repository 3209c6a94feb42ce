"""Run every algorithm on the GPU and on the CPU, and compare their answers and times."""

import argparse
import sys
from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from jaxmeta.base.kernels import tuned_for

from .cases import cases

_LEVEL = 0.01
"""Of all the tests together."""


def _run(problem: jm.Problem, algorithm: jm.Algorithm, trials: int) -> tuple[Any, float]:
    """Each trial's score, and the warm nanoseconds for an evaluation."""
    few = isinstance(algorithm, jm.ModelSearch | jm.QuadraticSearch)
    options: dict[str, Any] = {"trials": trials, "evaluations": 60 if few else 20_000}
    jm.run(problem, algorithm, progress=False, **options)
    result = jm.run(problem, algorithm, progress=False, **options)
    scores = jm.indicators.igd_plus(result) if result.objectives > 1 else result.f
    return np.where(
        result.feasible, scores, np.inf
    ), result.seconds / result.evaluations.sum() * 1e9


def main() -> int:
    """Print a table, and fail if a rank-sum test tells any two samples of answers apart."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", metavar="ALGORITHM")
    parser.add_argument("--trials", type=int, default=48)
    options, device = parser.parse_args(), jax.devices()[0]
    jax.config.update("jax_enable_x64", True)
    if device.platform == "cpu":
        print("No GPU was found, so its programs run on the CPU. Their times say nothing of a GPU.")
    print(f"| algorithm | median, CPU | median, {device.device_kind} | p | ns, CPU | ns, there |")
    print("| --- " * 6 + "|")
    chosen, differing = options.only or list(cases()), []
    for label in chosen:
        with jax.default_device(jax.devices("cpu")[0]):
            ours, our_time = _run(*cases()[label], options.trials)
        with tuned_for("gpu"):
            theirs, their_time = _run(*cases()[label], options.trials)
        # Answers that agree to rounding are the same answer, whichever is the lower.
        p = jm.stats.rank_sum(ours.round(9), theirs.round(9)).p
        differing += [label] * (p < _LEVEL / len(chosen))
        medians = f"{np.median(ours):.5g} | {np.median(theirs):.5g}"
        print(
            f"| {label} | {medians} | {p:.2f} | {our_time:,.0f} | {their_time:,.0f} |", flush=True
        )
    print(f"The answers differ for: {', '.join(differing)}" if differing else "The answers agree.")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
