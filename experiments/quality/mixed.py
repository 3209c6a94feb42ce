"""Mixed variables: small problems with exact optima, and COCO's bbob-mixint against pycma."""

import contextlib
import itertools
import tempfile
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, milp

import jaxmeta as jm

from .bbob import TARGETS

TRIALS = 10
MIXINT_EVALUATIONS = 2000


def _exact(cost: np.ndarray, upper: np.ndarray, bits: int, *rows: LinearConstraint) -> float:
    """The optimum of a linear program whose last variables are bits."""
    whole = np.arange(len(cost)) >= len(upper)
    bounds = Bounds(0, np.append(upper, np.ones(bits)))
    return float(milp(cost, constraints=rows, integrality=whole, bounds=bounds).fun)


def few_assets(assets: int, most: int, seed: int) -> jm.Problem:
    """The portfolio of least variance that holds at most `most` assets."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal([0.1, 0, 0], 0.1, (assets, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    subsets = (c for k in range(1, most + 1) for c in itertools.combinations(range(assets), k))
    weights = (np.linalg.solve(covariance[np.ix_(c, c)], np.ones(len(c))) for c in subsets)
    return jm.Problem(
        lambda v: v["share"] @ covariance @ v["share"],
        {"share": jm.Real(0, 1, assets), "held": jm.Binary(assets)},
        eq=lambda v: v["share"].sum() - 1,
        ineq=lambda v: jnp.append(v["share"] - v["held"], v["held"].sum() - most),
        optimum=min(1 / w.sum() for w in weights if (w > 0).all()),
        name=f"{most} of {assets} assets",
    )


def generators(count: int, seed: int) -> jm.Problem:
    """Meet a demand with generators that cost something to start and have a least output."""
    rng = np.random.default_rng(seed)
    most, to_start, price = (
        rng.uniform(*ends, count) for ends in ((50, 300), (100, 900), (10, 25))
    )
    least, demand, identity = 0.3 * most, most.sum() / 2, np.eye(count)
    optimum = _exact(
        np.append(price, to_start),
        most,
        count,
        LinearConstraint(np.repeat([1, 0], count), demand, demand),
        LinearConstraint(np.hstack([identity, -np.diag(most)]), ub=0),
        LinearConstraint(np.hstack([identity, -np.diag(least)]), lb=0),
    )
    return jm.Problem(
        lambda v: v["output"] @ price + v["on"] @ to_start,
        {"output": jm.Real(0, most), "on": jm.Binary(count)},
        eq=lambda v: v["output"].sum() - demand,
        ineq=lambda v: jnp.append(v["output"] - most * v["on"], least * v["on"] - v["output"]),
        optimum=optimum,
        name=f"{count} generators",
    )


def depots(count: int, customers: int, seed: int) -> jm.Problem:
    """Choose depots to open, and the share of each customer's demand that each serves."""
    rng = np.random.default_rng(seed)
    to_open, to_serve = rng.uniform(20, 60, count), rng.uniform(5, 50, (customers, count))
    served = np.hstack([np.kron(np.eye(customers), np.ones(count)), np.zeros((customers, count))])
    only_open = np.hstack([np.eye(to_serve.size), -np.tile(np.eye(count), (customers, 1))])
    rows = LinearConstraint(served, 1, 1), LinearConstraint(only_open, ub=0)
    return jm.Problem(
        lambda v: jnp.sum(v["share"] * to_serve) + v["open"] @ to_open,
        {"share": jm.Real(0, 1, (customers, count)), "open": jm.Binary(count)},
        eq=lambda v: v["share"].sum(axis=1) - 1,
        ineq=lambda v: (v["share"] - v["open"]).ravel(),
        optimum=_exact(np.append(to_serve, to_open), np.ones(to_serve.size), count, *rows),
        name=f"{count} depots, {customers} customers",
    )


def assignment(workers: int, seed: int) -> jm.Problem:
    """A matrix of bits with one in each row and each column."""
    cost = np.random.default_rng(seed).integers(1, 100, (workers, workers))
    return jm.Problem(
        lambda x: jnp.sum(cost * x),
        jm.Binary((workers, workers)),
        eq=lambda x: jnp.append(x.sum(axis=0), x.sum(axis=1)) - 1,
        optimum=cost[linear_sum_assignment(cost)].sum(),
        name=f"{workers} workers, as bits",
    )


def report() -> None:
    """Print a Markdown table of the trials within 1% of the optimum, with no settings."""
    print(f"| problem | within 1%, of {TRIALS} | worst |\n{'| --- ' * 3}|")
    with jax.enable_x64(False):  # as a newcomer has it
        for problem in (
            few_assets(12, 3, 11),
            generators(10, 12),
            depots(4, 4, 13),
            assignment(8, 14),
        ):
            result = jm.run(problem, trials=TRIALS, progress=False)
            excess = np.where(result.feasible, result.f / problem.optimum - 1, np.inf)
            print(f"| {problem.name} | {(excess < 0.01).sum()} | {excess.max():.1%} |", flush=True)


def _ours_on(function: Any) -> float:
    whole, lower, upper = (
        function.number_of_integer_variables,
        function.lower_bounds,
        function.upper_bounds,
    )
    space = (
        jm.Integer(lower[:whole].astype(int), upper[:whole].astype(int)),
        jm.Real(lower[whole:], upper[whole:]),
    )
    problem = jm.Problem(jm.external(lambda parts: function(np.concatenate(parts))), space)
    seed = function.index
    return float(jm.run(problem, evaluations=MIXINT_EVALUATIONS, seed=seed, progress=False).best.f)


def _pycma_on(function: Any) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

        whole, lower, upper = (
            function.number_of_integer_variables,
            function.lower_bounds,
            function.upper_bounds,
        )
        values: list[float] = []

        def objective(x: np.ndarray) -> float:
            values.append(function(np.append(np.round(x[:whole]), x[whole:])))
            return values[-1]

        options = {
            "bounds": [lower, upper],
            "CMA_stds": upper - lower,
            "integer_variables": list(range(whole)),
            "maxfevals": MIXINT_EVALUATIONS,
            "seed": function.index + 1,
            "verbose": -9,
        }
        cma.fmin2(objective, (lower + upper) / 2, 0.2, options, restarts=9)
    return min(values[:MIXINT_EVALUATIONS])


def _optimum(function: Any) -> float:
    """COCO tells the best point only by writing it to the working directory."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        function._best_parameter("print")
        return float(function(np.loadtxt("._bbob_problem_best_parameter.txt")))


def report_mixint() -> None:
    """Print the share of the 51 targets reached, on three instances in 10 variables."""
    import cocoex

    shares: dict[str, list[float]] = {"default": [], "pycma": []}
    for function in cocoex.Suite("bbob-mixint", "instances: 1-3", "dimensions: 10"):
        optimum = _optimum(function)
        for name, solve in zip(shares, (_ours_on, _pycma_on), strict=True):
            shares[name].append(float(np.mean(solve(function) - optimum <= TARGETS)))
    print("| contender | share of targets |\n| --- | --- |")
    for name, found in shares.items():
        print(f"| {name} | {np.mean(found):.3f} |", flush=True)
