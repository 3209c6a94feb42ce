"""A layout whose genes leave out the variables that equal bounds have fixed."""

import functools
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .base import Space
from .blocks import Block
from .layout import Layout


def without_fixed_genes(layout: Layout) -> Layout:
    """The layout itself, unless some of its variables are fixed and others are free."""
    if isinstance(layout, FreeLayout) or layout.bit_string:
        return layout
    free = np.concatenate([_is_free(space) for space in layout.spaces])
    return FreeLayout(layout, free) if free.any() and not free.all() else layout


def _is_free(space: Space) -> np.ndarray:
    if space.kind in ("real", "integer"):
        return np.ravel(space.upper > space.lower)
    return np.ones(space.lower.size * space.bits, bool)


class FreeLayout(Layout):
    """Its points are those of `whole`, but an algorithm sees only the genes under `free`."""

    def __init__(self, whole: Layout, free: np.ndarray) -> None:
        vars(self).update(whole.__getstate__())
        self._whole = whole
        self._free = free
        places = np.cumsum(free) - 1
        self.size = int(free.sum())
        self.searched_variables = whole.variables - int((~free).sum())
        self.continuous = whole.continuous[free]
        self.roams = whole.roams[free]
        blocks = (Block(b.kind, places[b.columns[free[b.columns]]]) for b in whole.blocks)
        self.blocks = tuple(block for block in blocks if block.size)

    def bounds(self) -> Any:
        return tuple(bound[self._free] for bound in self._whole.bounds())

    def limits(self) -> Any:
        return tuple(limit[self._free] for limit in self._whole.limits())

    def region(self, x0: Any, *more: Any, **options: Any) -> Any:
        region = self._whole.region(x0, *more, **options)
        return region and tuple(genes[self._free] for genes in region)

    def encode(self, point: Any) -> Array:
        return self._whole.encode(point)[self._free]

    def from_codes(self, codes: Array) -> Array:
        return self._whole.from_codes(codes)[self._free]

    def _split(self, genes: Array) -> list[tuple[Space, Array]]:
        floor, ceiling = self._whole.limits()
        sources = np.maximum(np.cumsum(self._free) - 1, 0)
        return super()._split(jnp.where(self._free, genes[sources], floor + (ceiling - floor) / 2))

    @functools.cached_property
    def key(self) -> Hashable:
        return self._whole.key, "free"

    def identity(self) -> tuple[Any, ...]:
        return *self._whole.identity(), "free"
