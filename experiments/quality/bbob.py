"""The 24 BBOB functions, through the ioh package: the share of 51 targets that a run reaches."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import ioh
import numpy as np

import jaxmeta as jm

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
Contender = Callable[["Instance", int], list[float]]
"""Returns the least error of each of a number of trials."""


class _BudgetSpent(Exception):
    pass


class Instance:
    """One function, which counts a peer's evaluations and stops it at the budget."""

    def __init__(self, function: int, instance: int, dim: int, budget: int) -> None:
        self.function = ioh.get_problem(function, instance, dim)
        self.dim, self.budget, self.arguments = dim, budget, (function, dim, instance)
        self.seed = 100 * function + instance
        self.optimum = self.function.optimum.y

    def trials_of(self, search: Callable[[Any, int], Any], trials: int) -> list[float]:
        """Each trial restarts `search(objective, seed)` until the budget is spent."""
        return [self._trial(search, np.random.default_rng([self.seed, t])) for t in range(trials)]

    def _trial(self, search: Callable[[Any, int], Any], seeds: np.random.Generator) -> float:
        spent, least = 0, np.inf

        def objective(x: np.ndarray) -> float:
            nonlocal spent, least
            if spent >= self.budget or least <= TARGETS[-1]:
                raise _BudgetSpent
            value = self.function(x)
            spent, least = spent + 1, min(least, value - self.optimum)
            return value

        try:
            while True:
                search(objective, int(seeds.integers(1, 2**30)))
        except _BudgetSpent:
            return least


def ours(algorithm: jm.Algorithm | None, compiled: bool = False) -> Contender:
    """A jaxmeta algorithm, which sees the function as a black box unless it is `compiled`."""

    def contend(instance: Instance, trials: int) -> list[float]:
        problem = jm.Problem(
            jm.external(lambda x: instance.function(x.tolist()), batched=True),
            jm.Real(-5, 5, size=instance.dim),
        )
        result = jm.run(
            jm.suites.bbob(*instance.arguments) if compiled else problem,
            algorithm,
            trials=trials,
            seed=instance.seed,
            evaluations=instance.budget,
            target=instance.optimum + 0.99 * TARGETS[-1],
            history=0,
            progress=False,
        )
        return list(result.f - instance.optimum)

    return contend


def _pycma_bipop(instance: Instance, trials: int) -> list[float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    def search(objective: Any, seed: int) -> None:
        starts = np.random.default_rng(seed)
        options = {"bounds": [-5, 5], "seed": seed, "verbose": -9, "verb_log": 0}
        cma.fmin2(
            objective,
            lambda: starts.uniform(-4, 4, instance.dim),
            2,
            options,
            restarts=9,
            bipop=True,
        )

    return instance.trials_of(search, trials)


def _pygmo_de1220(instance: Instance, trials: int) -> list[float]:
    import pygmo

    def search(objective: Any, seed: int) -> None:
        class Wrapped:
            def fitness(self, x: np.ndarray) -> list[float]:
                return [objective(x)]

            def get_bounds(self) -> tuple[list[int], list[int]]:
                return [-5] * instance.dim, [5] * instance.dim

        algorithm = pygmo.de1220(instance.budget, ftol=0, xtol=0, seed=seed)
        pygmo.algorithm(algorithm).evolve(pygmo.population(Wrapped(), 50, seed=seed))

    return instance.trials_of(search, trials)


def _scipy_de(instance: Instance, trials: int) -> list[float]:
    from scipy.optimize import differential_evolution

    def search(objective: Any, seed: int) -> None:
        differential_evolution(objective, [(-5, 5)] * instance.dim, tol=0, polish=False, rng=seed)

    return instance.trials_of(search, trials)


def _scipy_slsqp(instance: Instance, trials: int) -> list[float]:
    from scipy.optimize import minimize

    def trial(number: int) -> float:
        starts = np.random.default_rng([instance.seed, number])
        first = [np.zeros(instance.dim)]

        def search(objective: Any, _: int) -> None:
            start = first.pop() if first else starts.uniform(-4, 4, instance.dim)
            options = {"ftol": 1e-11, "maxiter": 1000}
            minimize(
                objective, start, method="SLSQP", bounds=[(-5, 5)] * instance.dim, options=options
            )

        return instance.trials_of(search, 1)[0]

    return [trial(number) for number in range(trials)]


CONTENDERS: dict[str, Contender] = {
    "default": ours(None),
    "compiled": ours(None, compiled=True),
    "pycma": _pycma_bipop,
    "de1220": _pygmo_de1220,
    "scipy": _scipy_de,
    "SLSQP": _scipy_slsqp,
    **{name: ours(getattr(jm, name)()) for name in ("CMAES", "LSHADE", "RPDE", "PlasticEA")},
}


def shares(
    contender: Contender, dim: int, budget: int, instances: int, trials: int
) -> dict[int, float]:
    """For each function, the share of targets reached over all instances and trials."""
    return {
        function: float(
            np.mean(
                [
                    error <= TARGETS
                    for instance in range(1, instances + 1)
                    for error in contender(Instance(function, instance, dim, budget), trials)
                ]
            )
        )
        for function in range(1, 25)
    }


def report(
    names: list[str], dims: list[int], budgets: list[int], instances: int, trials: int
) -> None:
    """Print a Markdown table, a row at a time. `budgets` are evaluations for each variable."""
    groups = {"all": range(1, 25), "not separable": range(6, 25), **GROUPS}
    print(
        f"| n | evaluations | contender | {' | '.join(groups)} |\n{'| --- ' * (3 + len(groups))}|"
    )
    for dim, each, name in itertools.product(dims, budgets, names):
        found = shares(CONTENDERS[name], dim, each * dim, instances, trials)
        cells = (f"{np.mean([found[f] for f in group]):.3f}" for group in groups.values())
        print(f"| {dim} | {each * dim:,} | {name} | {' | '.join(cells)} |", flush=True)
