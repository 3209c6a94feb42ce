"""A run for every recipe that the default of the release 04b17ae could choose.

A recipe is a structure of algorithms, whatever its sizes and shares. `stored/04b17ae/recipes` holds
`NAME.N.npz.xz`, the checkpoint that the release wrote in the Nth stage that was kept. Most
of such a file is zeros and headers, so it is compressed.
"""

import lzma
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm

calls = []
THREADS = ThreadPoolExecutor(4)
MOST_BYTES = 200_000
"""Leaves out late stages that hold thousands of large points; smaller runs have those stages."""


def flat(x, xp):
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in jax.tree.leaves(x)])


def rugged(x, xp=jnp):
    """Has many valleys, so that a search goes through its later stages."""
    shifted = flat(x, xp) - 0.3
    return xp.sum(shifted**2 + 2 - 2 * xp.cos(9 * shifted))


def pair(x, xp=jnp):
    values = flat(x, xp)
    rising = xp.arange(1, len(values) + 1)
    return xp.stack([rising @ values**2, rising[::-1] @ (values - 1) ** 2])


def simulated(x):
    calls.append(x)
    return rugged(x, np)


def simulated_pair(x):
    calls.append(x)
    return pair(x, np)


def noisy(x, key):
    return rugged(x) + 0.1 * jax.random.normal(key)


def noisy_pair(x, key):
    return pair(x) + 0.1 * jax.random.normal(key, (2,))


def tour(order):
    return jnp.abs(order - jnp.roll(order, 1)).sum()


def waves(x):
    times = jnp.arange(1.0, 9.0)
    return jnp.sin(5 * x[0] * times + x[1]) - jnp.sin(4 * times + 0.5) + 0.1 * jnp.cos(times**2)


def ripples(x):
    return jnp.concatenate([x - 0.3, 3 * jnp.sin(20 * x)])


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def limit(x):
    return 1 - flat(x, jnp)[-2:].sum()


def balance(x):
    return flat(x, jnp)[0] - flat(x, jnp)[-1]


def reals(size):
    return jm.Real(-2, 2, size)


def mixed(size):
    return {"count": jm.Integer(-9, 9), "real": reals(size - 1)}


def mostly_bits(size):
    return {"bits": jm.Binary(size - 2), "real": reals(2)}


def compiled(space, **constraints):
    return jm.Problem(rugged, space, **constraints)


def external(space, workers=1, feasible_only=False, **constraints):
    function = jm.external(simulated, workers=workers, feasible_only=feasible_only, version="1")
    return jm.Problem(function, space, **constraints)


def front(space, **constraints):
    return jm.Problem(pair, space, **constraints)


def external_front(space, **constraints):
    return jm.Problem(jm.external(simulated_pair, outputs=2, version="1"), space, **constraints)


def spending(evaluations, problem, **options):
    return problem, {"evaluations": evaluations, **options}


def stepping(generations, problem):
    return problem, {"generations": generations}


WHOLE = jm.Integer(-20, 20, 3)
BITS = jm.Binary(16)
FIT = jm.least_squares(waves, reals(2))

# The problem, and the arguments of `run`. "large" is over 100 variables, and "huge" over 500.
RECIPES = {
    # Fits
    "fit": spending(1000, FIT),
    "fit-agreeing": spending(4000, FIT),
    "fit-disagreeing": spending(4000, jm.least_squares(ripples, reals(3))),
    # Few calls of an external function
    "model": spending(24, external(mixed(2))),
    "descent-and-model": spending(80, external(reals(2))),
    # Several objectives
    "front": spending(600, front(reals(2))),
    "front-inequality": spending(600, front(reals(2), ineq=limit)),
    "front-equality": spending(600, front(reals(2), eq=balance)),
    "front-whole": spending(600, front(WHOLE)),
    "front-whole-equality": spending(600, front(WHOLE, eq=balance)),
    "front-bits": spending(600, front(BITS)),
    "front-bits-equality": spending(600, front(BITS, eq=balance)),
    "front-external": spending(600, external_front(reals(2))),
    "front-external-equality": spending(600, external_front(reals(2), eq=balance)),
    "front-external-bits": spending(600, external_front(BITS)),
    "front-external-bits-equality": spending(600, external_front(BITS, eq=balance)),
    "front-noisy-bits": spending(1000, jm.Problem(noisy_pair, BITS)),
    "front-noisy-bits-equality": spending(1000, jm.Problem(noisy_pair, BITS, eq=balance)),
    # One population
    "screened": spending(600, external(reals(2), feasible_only=True, ineq=limit)),
    "workers": spending(600, external(reals(2), THREADS)),
    "workers-bits": spending(600, external(BITS, THREADS)),
    "workers-constrained": spending(600, external(reals(2), THREADS, ineq=limit)),
    "workers-mixed": spending(600, external(mixed(2), THREADS)),
    "ordering": spending(600, jm.Problem(tour, jm.Permutation(8))),
    "noisy": spending(600, jm.Problem(noisy, reals(2))),
    "noisy-bits": spending(600, jm.Problem(noisy, BITS)),
    # A budget in generations
    "generations-started": (compiled(reals(2)), {"generations": 30, "x0": np.ones(2)}),
    "generations-constrained": stepping(30, compiled(reals(2), ineq=limit)),
    "generations-large-constrained": stepping(30, compiled(reals(101), ineq=limit)),
    # Discrete variables
    "bits": spending(600, compiled(BITS)),
    "whole": spending(600, compiled(WHOLE)),
    "mixed-constrained": spending(600, compiled(mixed(2), ineq=limit)),
    "mixed-ample": spending(2000, compiled(mixed(2))),
    # Reals under constraints
    "constrained": spending(1000, compiled(reals(2), eq=balance)),
    "constrained-external": spending(600, external(reals(2), ineq=limit)),
    "constrained-large": spending(1490, compiled(reals(300), ineq=limit)),
    # Free reals
    "reals": spending(1000, compiled(reals(2))),
    "reals-unmodelled": spending(4000, compiled(reals(21))),
    "external-long": spending(2400, external(reals(2))),
    "external-very-long": spending(22_000, external(reals(2))),
    "external-started": spending(2400, external(reals(2)), x0=np.ones(2)),
    "external-open-budget": (external(reals(2)), {}),
    "large": spending(3000, compiled(reals(101))),
    "large-external": spending(1500, external(reals(101))),
    "huge": spending(1500, compiled(reals(501))),
    "huge-external": spending(600, external(reals(501))),
    "huge-started": spending(600, compiled(reals(501)), x0=np.ones(501)),
    # Descents without matrices, and then a thorough search
    "descents-large": spending(3030, compiled(reals(101))),
    "descents-large-external": spending(3030, external(reals(101))),
    "descents-large-constrained": spending(1000, compiled(reals(101), ineq=limit)),
    "descents-large-mixed": spending(1000, compiled(mixed(101), ineq=limit)),
    "descents-large-mixed-ample": spending(101_000, compiled(mixed(101), ineq=limit)),
    "descents-large-bits": spending(1000, compiled(mostly_bits(101), ineq=limit)),
    "descents-huge": spending(15_030, compiled(reals(501))),
    "descents-huge-external": spending(15_030, external(reals(501))),
    "descents-huge-started": spending(15_030, compiled(reals(501)), x0=np.ones(501)),
    "descents-workers": spending(600, external(reals(101), THREADS, ineq=limit)),
    "descents-workers-mixed": spending(600, external(mixed(101), THREADS, ineq=limit)),
    "descents-workers-bits": spending(600, external(mostly_bits(101), THREADS, ineq=limit)),
    # The quick route
    "quick": spending(4000, compiled(reals(2))),
    "quick-long": spending(32_000, compiled(reals(2))),
    "quick-started": spending(4000, compiled(reals(2)), x0=np.ones(2)),
    "quick-long-started": spending(32_000, compiled(reals(2)), x0=np.ones(2)),
    "quick-open-budget": (compiled(reals(9)), {}),
    "quick-open-budget-started": (compiled(reals(2)), {"x0": np.ones(2)}),
    "quick-unimodal": spending(4000, jm.Problem(bowl, reals(2))),
    "quick-unbounded": spending(4000, compiled(jm.Real(size=2, start=1.0))),
    "quick-constrained": spending(4000, compiled(reals(2), ineq=limit)),
    "quick-mixed": spending(4000, compiled(mixed(2))),
    "quick-mixed-started": spending(4000, compiled(mixed(2)), x0={"count": 5, "real": [1.0]}),
    "quick-whole": spending(4000, compiled(WHOLE)),
    "quick-whole-started": spending(4000, compiled(WHOLE), x0=np.full(3, 5)),
    # Several optima
    "optima": spending(1000, compiled(reals(2)), optima=3),
    "optima-large": spending(3000, compiled(reals(101)), optima=2),
    "optima-after-a-population": spending(6100, compiled(reals(6)), optima=3),
}


def run(name, checkpoint, **more):
    problem, options = RECIPES[name]
    calls.clear()
    return jm.run(problem, seed=3, history=5, checkpoint=checkpoint, **options | more)


def running_stages(search):
    """The member that runs at each level of a composed algorithm's state, outermost first."""
    if hasattr(search, "running"):
        member = int(search.running[0])
        return (member, *running_stages(search.states[member]))
    return running_stages(search.search) if hasattr(search, "search") else ()


def store(folder, name):
    """Keep the checkpoint of each stage's third round, or of its first if it has no third."""
    from jaxmeta.runner import job, listeners

    written = {}
    rounds = {}

    def after_chunk(_, own):
        (batch,) = own.begun()
        if batch.done:
            return
        stages = running_stages(own.fit.engine.unflatten(batch.state).search)
        rounds[stages] = rounds.get(stages, 0) + 1
        if rounds[stages] in (1, 3):
            own.write_checkpoint()
            packed = lzma.compress(own.spec.checkpoint_path.read_bytes(), preset=3)
            if len(packed) <= MOST_BYTES:
                written[stages] = packed

    job._CHUNK_SECONDS = 0
    listeners.Checkpoints.after_chunk = after_chunk
    with tempfile.TemporaryDirectory() as scratch:
        run(name, Path(scratch, "run.npz"))
    for number, contents in enumerate(written.values(), start=1):
        (folder / f"{name}.{number}.npz.xz").write_bytes(contents)
    print(name, *written)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for recipe in sys.argv[2:] or RECIPES:
        store(Path(sys.argv[1]), recipe)
