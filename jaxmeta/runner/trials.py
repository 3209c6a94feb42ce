"""Each trial's own inputs, dealt into batches."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..core.algorithm import Algorithm
from ..core.errors import whole_number
from ..core.kernels import float_dtype, int_dtype
from ..core.random import raw_trial_keys

MAX_TRIALS = 1_000_000


class Trials:
    """`each` trials of every variant, where variants differ only in numeric settings."""

    def __init__(self, variants: Sequence[Algorithm], each: int, seed: int) -> None:
        self.variants = list(variants)
        self.each = whole_number("trials", each, 1, MAX_TRIALS // len(self.variants))
        self.seed = whole_number("seed", seed, 0)

    def __len__(self) -> int:
        return self.each * len(self.variants)

    @functools.cached_property
    def inputs(self) -> list[np.ndarray]:
        """Each trial's key, then each setting. Every variant meets the same random streams."""
        structure: Any = jax.tree.structure(self.variants[0])
        settings = []
        for column in zip(*map(structure.flatten_up_to, self.variants), strict=True):
            values = np.array(column)
            dtype = float_dtype() if values.dtype.kind == "f" else int_dtype()
            settings.append(values.astype(dtype).repeat(self.each, axis=0))
        return [np.tile(raw_trial_keys(self.seed, self.each), (len(self.variants), 1)), *settings]

    def batches(self, size: int) -> int:
        """How many batches of this size they fill."""
        return math.ceil(len(self) / size)

    def batch(self, index: int, size: int) -> list[np.ndarray]:
        """One batch's inputs. The last is filled with copies, so that all share one program."""
        rows = np.minimum(np.arange(size) + index * size, len(self) - 1)
        return [column[rows] for column in self.inputs]
