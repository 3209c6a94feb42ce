"""The default's hypervolume against pymoo's best, at equal evaluations and with 100 points."""

import functools
from typing import Any

import jax
import moocore
import numpy as np

import jaxmeta as jm

from ..speed.ours import front_quality
from ..speed.peers import pymoo_many

PROBLEMS = [
    *(f"wfg{number}" for number in range(1, 10)),
    *(
        "inverted_dtlz1",
        "inverted_dtlz2",
        "c1_dtlz1",
        "c1_dtlz3",
        "c2_dtlz2",
        "c3_dtlz1",
        "c3_dtlz4",
    ),
]
OBJECTIVES = (2, 3, 5, 8)
EVALUATIONS, POINTS, TRIALS = 25_000, 100, 3
NEARLY = 0.995


def volume(f: np.ndarray, problem: Any) -> float:
    """The share that is dominated of the box from the true front's ideal to 1.1 of its extent."""
    low, high = problem.front.min(axis=0), problem.front.max(axis=0)
    scaled = (f - low) / (1.1 * (high - low))
    inside, corner = scaled[(scaled < 1).all(axis=1)], np.ones(len(low))
    if not len(inside):
        return 0.0
    measure = moocore.hypervolume if len(low) < 8 else moocore.hv_approx
    return float(measure(inside, ref=corner))


@functools.cache
def _directions(objectives: int) -> np.ndarray:
    from pymoo.util.ref_dirs import get_reference_directions

    return get_reference_directions("energy", objectives, POINTS, seed=1)


def peers(problem: Any) -> dict[str, float]:
    """Each of pymoo's median volumes. Past three objectives its SMS-EMOA takes too long to run."""
    from pymoo.algorithms.moo import nsga2, nsga3, sms
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    values = jax.jit(problem.evaluate)
    first = values(problem.space.lower[None].repeat(POINTS, axis=0))

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: Any, *_: Any, **__: Any) -> None:
            f, ineq, _eq = values(np.resize(x, (POINTS, x.shape[1])))
            out["F"], out["G"] = np.array(f)[: len(x)], np.array(ineq)[: len(x)]

    box, objectives = problem.space, first.f.shape[1]
    wrapped = Wrapped(box.lower.size, objectives, first.ineq.shape[1], xl=box.lower, xu=box.upper)
    methods = {"NSGA-II": nsga2.NSGA2(POINTS), "NSGA-III": nsga3.NSGA3(_directions(objectives))}
    methods |= {"SMS-EMOA": sms.SMSEMOA(POINTS)} if objectives <= 3 else {}

    def trial(method: Any, seed: int) -> float:
        last = minimize(wrapped, method, ("n_eval", EVALUATIONS), seed=seed).pop
        return volume(last.get("F")[last.get("feas")], problem)

    return {
        name: float(np.median([trial(method, seed) for seed in range(TRIALS)]))
        for name, method in methods.items()
    }


def ours(problem: Any, x64: bool) -> float:
    """The median volume with no algorithm named."""
    with jax.enable_x64(x64):
        fronts = jm.run(problem, trials=TRIALS, evaluations=EVALUATIONS, progress=False).fronts
    assert max(map(len, fronts)) <= POINTS
    return float(np.median([volume(front.f, problem) * front.feasible for front in fronts]))


def report(peers: Any = peers) -> None:
    """Print our volume as a share of the best peer's, in float64 and then in float32."""
    print("| problem | " + " | ".join(f"{m} objectives" for m in OBJECTIVES) + " |")
    print("| --- " * (1 + len(OBJECTIVES)) + "|")
    shares = []
    for name in PROBLEMS:
        for objectives in OBJECTIVES:
            make = functools.partial(getattr(jm.suites, name), objectives=objectives)
            best = max(peers(make()).values())
            found = [ours(make(), x64) for x64 in (True, False)]
            shares.append([own / best if best else np.inf if own else 1 for own in found])
        cells = (f"{a:.3f}, {b:.3f}" for a, b in shares[-len(OBJECTIVES) :])
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for precision, own in zip(("float64", "float32"), np.transpose(shares), strict=True):
        print(
            f"{precision}, of {len(own)}: {sum(own >= NEARLY)} at {NEARLY}, {sum(own > 1)} above 1"
        )


def report_agreement(generations: int = 400) -> None:
    """Print the median IGD of each algorithm, with its range, beside that of pymoo's."""
    print("| algorithm | library | DTLZ1 | DTLZ2 | DTLZ3 | DTLZ4 |\n" + "| --- " * 6 + "|")

    def row(name: str, library: str, samples: Any) -> None:
        cells = (f"{np.median(own):.4f} ({min(own):.3f} to {max(own):.3f})" for own in samples)
        print(f"| {name} | {library} | {' | '.join(cells)} |", flush=True)

    for name, algorithm, peer_trials in (
        ("NSGA3", jm.NSGA3(91), 5),
        ("MOEAD", jm.MOEAD(91, scalarization="pbi"), 3),
        ("SMSEMOA", jm.SMSEMOA(91), 5),
    ):
        problems = (getattr(jm.suites, f"dtlz{number}")() for number in range(1, 5))
        results = (jm.run(p, algorithm, trials=15, generations=generations) for p in problems)
        row(
            name, "jaxmeta", ([front_quality(f, n + 1) for f in r.f] for n, r in enumerate(results))
        )
        settings = {"algorithm": name, "generations": generations, "trials": peer_trials, "seed": 0}
        row("", "pymoo", (pymoo_many(number=n, **settings)()[1] for n in range(1, 5)))  # type: ignore[arg-type]
