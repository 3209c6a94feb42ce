"""The order of 20 jobs that finishes soonest, when each passes through the same 5 machines.

The processing times are drawn from 1 to 99, as in Taillard, "Benchmarks for Basic Scheduling
Problems", 1993.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmeta as jm

TIMES = np.random.default_rng(0).integers(1, 100, (5, 20)).astype(float)
"""(machines, jobs)"""


def makespan(order: Array, times: Array) -> Array:
    def add_job(free_at: Array, own_times: Array) -> tuple[Array, None]:
        ends = [free_at[0] + own_times[0]]
        for machine in range(1, len(own_times)):
            ends.append(jnp.maximum(ends[-1], free_at[machine]) + own_times[machine])
        return jnp.stack(ends), None

    return lax.scan(add_job, jnp.zeros(len(times)), times.T[order])[0][-1]


problem = jm.Problem(makespan, jm.Permutation(TIMES.shape[1]), data=TIMES, name="flow_shop")
