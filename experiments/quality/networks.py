"""Fitting a network of 2,017 weights from its initial ones, without gradients, against evosax."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxmeta as jm

POPULATION, GENERATIONS, TRIALS = 64, 500, 4
LAYERS = (3, 44, 40, 1)
STEPS = (0.003, 0.01, 0.03)
"""Each algorithm with a step to set gets the best of these."""
RATE = 0.01

_rng = np.random.default_rng(7)
_INPUTS = _rng.uniform(-2, 2, (64, LAYERS[0])).astype(np.float32)
_WANTED = np.sin(2 * _INPUTS[:, 0]) + _INPUTS[:, 1] * _INPUTS[:, 2] / 2
_START = [
    (np.float32(_rng.normal(size=(fan_in, fan_out)) / fan_in**0.5), np.zeros(fan_out, np.float32))
    for fan_in, fan_out in itertools.pairwise(LAYERS)
]


def loss(layers: Any) -> Array:
    signal = jnp.asarray(_INPUTS)
    for weights, bias in layers[:-1]:
        signal = jnp.tanh(signal @ weights + bias)
    return jnp.mean(((signal @ layers[-1][0] + layers[-1][1])[:, 0] - _WANTED) ** 2)


def ours(algorithm: jm.Algorithm | None) -> Callable[[], Any]:
    problem, budget = jm.Problem(loss, jm.around(_START)), POPULATION * GENERATIONS
    return lambda: (
        jm.run(problem, algorithm, x0=_START, trials=TRIALS, evaluations=budget, progress=False).f
    )


def evosax(name: str, step: float) -> Callable[[], Any]:
    """All trials in one compiled call. It scores the better of its best sample and its mean."""
    from evosax import algorithms

    start = jax.tree.map(jnp.asarray, _START)
    if name == "OpenES":
        settings = {"optimizer": optax.adam(RATE), "std_schedule": optax.constant_schedule(step)}
        search = algorithms.Open_ES(POPULATION, start, **settings)
        params = search.default_params
    else:
        search = algorithms.SNES(POPULATION, start)
        params = search.default_params.replace(std_init=step)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = search.ask(key, state, params)
        return search.tell(key, points, jax.vmap(loss)(points), state, params)[0], None

    def trial(key: Array) -> Array:
        keys = jax.random.split(key, GENERATIONS)
        state = jax.lax.scan(generation, search.init(key, start, params), keys)[0]
        return jnp.minimum(state.best_fitness, loss(search.get_mean(state)))

    trials = jax.jit(jax.vmap(trial))
    return lambda: np.asarray(trials(jax.random.split(jax.random.key(0), TRIALS)))


def report() -> None:
    """Print a Markdown table of median losses and warm times."""
    print(f"| contender | step | loss | seconds |\n{'| --- ' * 4}|")
    with jax.enable_x64(False):
        contenders: dict[str, dict[Any, Callable[[], Any]]] = {
            "default": {"none": ours(None)},
            "`SNES`": {"none": ours(jm.SNES())},
            "`OpenES`": {s: ours(jm.OpenES(POPULATION, optax.adam(RATE), s)) for s in STEPS},
            "evosax's OpenES": {s: evosax("OpenES", s) for s in STEPS},
            "evosax's SNES": {s: evosax("SNES", s) for s in STEPS},
        }
        for name, runs in contenders.items():
            losses = {step: np.median(run()) for step, run in runs.items()}
            step, began = min(losses, key=losses.__getitem__), time.perf_counter()
            runs[step]()
            print(
                f"| {name} | {step} | {losses[step]:.2g} | {time.perf_counter() - began:.1f} |",
                flush=True,
            )
