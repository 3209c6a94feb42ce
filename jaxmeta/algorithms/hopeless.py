"""When a restarted search gives up, because it is too slow to beat the best earlier one."""

from jax import Array

FOR_A_DESCENT = 2e-3
"""A descent converges faster than linearly, so all its later steps gain about as much as this."""
FOR_A_SMALL_POPULATION = 1e-2
"""A few members that have gathered in one valley do not leave it."""
FOR_A_STRATEGY = 1e-4
"""An evolution strategy can creep for long on a ridge, and then speed up again."""


def hopeless_gain(value: Array, record: Array, share: float = FOR_A_DESCENT) -> Array:
    """The gain below which a search at `value` will not reach `record`; negative once it leads."""
    return share * (value - record)
