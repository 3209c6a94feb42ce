"""The random generators that a noisy function takes along to its workers.

Pickling copies a generator with its state, so every copy would repeat the same draws. Workers
import this without JAX.
"""

import io
import random
from typing import Any

import cloudpickle
import numpy as np

RandomSource = np.random.BitGenerator | np.random.RandomState | random.Random


class _Finder(cloudpickle.Pickler):
    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: list[RandomSource] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, RandomSource):
            self.found.append(value)
        return super().reducer_override(value)


def generators_in(value: object) -> tuple[RandomSource, ...]:
    """The generators that pickling `value` would copy."""
    finder = _Finder()
    finder.dump(value)
    return tuple(finder.found)


def reseed(generator: RandomSource) -> None:
    """Seed a generator from the system's entropy."""
    if isinstance(generator, random.Random):
        generator.seed()
    elif isinstance(generator, np.random.RandomState):
        # Its bit generator is listed too. What remains is the normal draw that it keeps in store.
        generator.set_state({**generator.get_state(legacy=False), "has_gauss": 0})
    else:
        generator.state = type(generator)().state
