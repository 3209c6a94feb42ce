"""Runs of the release 7da2e80, in `stored/format-2-more`, that are now searched otherwise."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmeta as jm


def noisy_pair(x, key):
    return jnp.stack([x @ x, (x - 1) @ (x - 1)]) + 0.1 * jax.random.normal(key, (2,))


RUNS = {
    "noisy-front": (jm.Problem(noisy_pair, jm.Real(-1, 2, 2)), jm.NSGA2(20)),
    "tiny-start": (jm.Problem(lambda x: x @ x, jm.Real(size=2, start=1e-9)), jm.CMAES()),
    "fixed-variable": (jm.Problem(lambda x: x @ x, jm.Real([-1, 1, -1], [2, 1, 2])), None),
}


def run(name, checkpoint, **options):
    return jm.run(*RUNS[name], evaluations=2000, history=5, checkpoint=checkpoint, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in RUNS:
        run(name, Path(sys.argv[1]) / f"{name}.npz", callback=lambda so_far: True)
