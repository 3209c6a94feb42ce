"""Other libraries as contenders, each in its fastest form and with settings equal to ours."""

from typing import Any

from .ours import front_quality
from .timing import Outcome, Work


def _seeds(trials: int, seed: int) -> range:
    return range(1 + seed * trials, 1 + (seed + 1) * trials)


def pygmo_run(
    *,
    problem: tuple[Any, ...],
    algorithm: tuple[str, dict[str, Any]],
    members: int,
    trials: int,
    seed: int,
) -> Work:
    """A C++ algorithm on a C++ problem."""
    import pygmo

    made = pygmo.problem(getattr(pygmo, problem[0])(*problem[1:]))

    def work() -> Outcome:
        evaluations, quality = 0, []
        for trial in _seeds(trials, seed):
            method = pygmo.algorithm(getattr(pygmo, algorithm[0])(**algorithm[1], seed=trial))
            population = method.evolve(pygmo.population(made, members, seed=trial))
            evaluations += population.problem.get_fevals()
            several = made.get_nobj() > 1
            quality.append(
                front_quality(population.get_f(), problem[1])
                if several
                else population.champion_f[0]
            )
        return evaluations, quality

    return work


def evosax_de(*, dim: int, members: int, generations: int, trials: int, seed: int) -> Work:
    """DE/rand/1/bin on Rosenbrock in float32, jitted and vmapped over the trials."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import DifferentialEvolution

    strategy = DifferentialEvolution(population_size=members, solution=jnp.zeros(dim))
    params = strategy.default_params.replace(
        elitism=False, crossover_rate=0.9, differential_weight=0.5
    )

    def rosenbrock(x: Any) -> Any:
        return jnp.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        x, state = strategy.ask(key, state, params)
        x = jnp.clip(x, -5, 10)
        return strategy.tell(key, x, rosenbrock(x), state, params)[0], None

    def trial(key: Any) -> Any:
        first, rest = jax.random.split(key)
        x = jax.random.uniform(first, (members, dim), minval=-5, maxval=10)
        state = strategy.init(first, x, rosenbrock(x), params)
        return jax.lax.scan(generation, state, jax.random.split(rest, generations))[0].best_fitness

    compiled, keys = jax.jit(jax.vmap(trial)), jax.random.split(jax.random.key(seed), trials)
    return lambda: (trials * members * (generations + 1), compiled(keys).tolist())


def pymoo_nsga2(*, members: int, generations: int, trials: int, seed: int) -> Work:
    """NSGA-II on the vectorised ZDT1, without the search for duplicates, which we lack too."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    method = NSGA2(members, crossover=SBX(prob=1.0, eta=20), eliminate_duplicates=False)

    def work() -> Outcome:
        runs = [
            minimize(get_problem("zdt1"), method, ("n_gen", generations + 1), seed=trial)
            for trial in _seeds(trials, seed)
        ]
        return sum(r.algorithm.evaluator.n_eval for r in runs), [front_quality(r.F) for r in runs]

    return work


def pymoo_many(*, algorithm: str, number: int, generations: int, trials: int, seed: int) -> Work:
    """An algorithm with 91 members on the vectorised DTLZ problem, as pymoo sets it up."""
    from pymoo.algorithms.moo import moead, nsga3, sms
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    directions = get_reference_directions("das-dennis", 3, n_partitions=12)
    problem = get_problem(f"dtlz{number}", n_var=7 if number == 1 else 12, n_obj=3)
    method = {
        "NSGA3": nsga3.NSGA3(directions),
        "MOEAD": moead.MOEAD(directions),
        "SMSEMOA": sms.SMSEMOA(len(directions)),
    }[algorithm]

    def work() -> Outcome:
        runs = [
            minimize(problem, method, ("n_gen", generations + 1), seed=trial)
            for trial in _seeds(trials, seed)
        ]
        spent = sum(r.algorithm.evaluator.n_eval for r in runs)
        return spent, [front_quality(r.pop.get("F"), number) for r in runs]

    return work
