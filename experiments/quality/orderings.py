"""Tours, assignments and flow shops with known optima, against pymoo's GA.

The instances are read from a folder that holds `tsplib/` (Reinelt), `qaplib/` (Burkard, Karisch
and Rendl) and `flowshop/` (Taillard).
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmeta as jm
from problems.flow_shop import makespan

OPTIMA = {
    "tsplib/{}.tsp": {"eil51": 426, "berlin52": 7542, "st70": 675, "kroA100": 21282},
    "qaplib/{}.dat": {
        "nug12": 578,
        "had20": 6922,
        "nug20": 2570,
        "tai20a": 703482,
        "bur26a": 5426670,
        "nug30": 6124,
        "tho30": 149936,
    },
    "flowshop/{}.fsp": {"tai20_5_0": 1278, "tai20_10_0": 1582, "tai20_20_0": 2297},
}
SMALL_BUDGET, LARGE_BUDGET = 100_000, 1_000_000


def tour_length(order: Array, distances: Array) -> Array:
    return distances[order, jnp.roll(order, 1)].sum()


def assignment_cost(order: Array, data: Array) -> Array:
    return jnp.sum(data[0] * data[1][order][:, order])


def _read(path: Path) -> tuple[Callable[..., Array], np.ndarray]:
    text = path.read_text()
    if path.suffix == ".tsp":
        rows = text.partition("NODE_COORD_SECTION")[2].replace("EOF", "").split()
        towns = np.array(rows, float).reshape(-1, 3)[:, 1:]
        return tour_length, np.floor(np.linalg.norm(towns - towns[:, None], axis=2) + 0.5)
    if path.suffix == ".dat":
        size, *numbers = map(int, text.split())
        return assignment_cost, np.array(numbers, float).reshape(2, size, size)
    return makespan, np.loadtxt(text.splitlines()[3:])


def instances(folder: Path) -> Iterator[jm.Problem]:
    """Those that the folder holds."""
    for pattern, optima in OPTIMA.items():
        for name, optimum in optima.items():
            if (path := folder / pattern.format(name)).exists():
                cost, data = _read(path)
                space = jm.Permutation(data.shape[-1])
                yield jm.Problem(cost, space, data=data, name=name, optimum=optimum)


def pymoo_ga(problem: jm.Problem, seed: int) -> float:
    """Its manual's recipe for orderings: order crossover, inversions, and no duplicates."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling
    from pymoo.optimize import minimize

    values = jax.jit(jax.vmap(lambda order: problem.objective(order, jnp.asarray(problem.data))))

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = np.asarray(values(np.resize(x, (100, x.shape[1]))))[: len(x)]

    size = problem.layout.size
    operators = {"crossover": OrderCrossover(), "mutation": InversionMutation()}
    algorithm = GA(100, sampling=PermutationRandomSampling(), **operators)
    wrapped = Wrapped(n_var=size, n_obj=1, xl=0, xu=size - 1, vtype=int)
    return float(minimize(wrapped, algorithm, ("n_eval", SMALL_BUDGET), seed=seed).F[0])


def report(folder: Path, trials: int, peer_trials: int) -> None:
    """Print a Markdown table of the median trial's excess over the optimum."""
    if not any(instances(folder)):
        print(f"No ordering instance lies in {folder}; name their folder with --data.")
        return
    print(
        "| instance | default, 1,000,000 | default, 100,000 | `GA`, 100,000 | pymoo's GA, 100,000 |"
    )
    print("| --- " * 5 + "|")
    runs = [(None, LARGE_BUDGET), (None, SMALL_BUDGET), (jm.GA(), SMALL_BUDGET)]
    for problem in instances(folder):
        found: list[Any] = [
            jm.run(problem, algorithm, trials=trials, evaluations=budget, progress=False).f
            for algorithm, budget in runs
        ]
        found += [[pymoo_ga(problem, seed) for seed in range(peer_trials)]] * (peer_trials > 0)
        cells = (f"{np.median(f) / problem.optimum - 1:.2%}" for f in found)
        print(f"| {problem.name} | {' | '.join(cells)} |", flush=True)
