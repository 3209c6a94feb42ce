"""jaxmeta as a contender, through `jm.run` with its defaults, and the objective on its own."""

import functools
from typing import Any

from .timing import Outcome, Work


def front_quality(f: Any, dtlz: int = 2) -> float:
    """For two objectives the hypervolume, and for three the IGD to a DTLZ problem's front."""
    import moocore

    if f.shape[1] == 2:
        return moocore.hypervolume(f, ref=[1.1, 1.1])
    return moocore.igd(f, _dtlz_front(dtlz))


@functools.cache
def _dtlz_front(number: int) -> Any:
    import numpy as np

    weights = np.array([(a, b, 60 - a - b) for a in range(61) for b in range(61 - a)]) / 60
    return weights / (2 if number == 1 else np.linalg.norm(weights, axis=1, keepdims=True))


def jaxmeta_run(
    *,
    problem: tuple[str, dict[str, Any]],
    algorithm: tuple[str, dict[str, Any]],
    **options: Any,
) -> Work:
    """Its quality is the best value, or for several objectives `front_quality`."""
    import jax

    import jaxmeta as jm

    jax.config.update("jax_enable_x64", True)
    made = getattr(jm.suites, problem[0])(**problem[1])
    method = None if algorithm[0] == "default" else getattr(jm, algorithm[0])(**algorithm[1])
    run = jm.run

    def work() -> Outcome:
        result = run(made, method, progress=False, **options)
        values: Any = result.f
        if result.objectives > 1:
            values = [front_quality(f) for f in result.f]
        return int(result.evaluations.sum()), list(values)

    return work


def objective_alone(*, problem: tuple[str, dict[str, Any]], trials: int, seed: int) -> Work:
    """The problem's functions on a hundred points at a time, with no search."""
    import jax
    import jax.numpy as jnp

    import jaxmeta as jm

    jax.config.update("jax_enable_x64", True)
    made, rounds = getattr(jm.suites, problem[0])(**problem[1]), 1000 * trials
    start = jax.random.uniform(jax.random.key(seed), (100, *made.space.shape))

    def one_round(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        # One changed gene keeps the evaluation inside the loop, and costs nothing itself.
        x = carry[0].at[0, 0].set(1 - carry[0][0, 0])
        return x, jax.tree.map(jnp.add, carry[1], made.evaluate(x))

    def loop(x: Any) -> Any:
        totals = jax.lax.fori_loop(0, rounds, one_round, (x, made.evaluate(x)))[1]
        return sum(jnp.sum(part) for part in totals)

    compiled = jax.jit(loop, compiler_options=jm.compiler_options())
    return lambda: (100 * rounds, [float(compiled(start))])
