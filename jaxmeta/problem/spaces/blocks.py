"""The genes of one kind, which are varied together and in their own way."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

KINDS = ("real", "integer", "unordered", "bit", "ordering")


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Some columns of the genes: all of one `kind`, or those of one ordering."""

    kind: str
    columns: np.ndarray

    @property
    def size(self) -> int:
        """The number of genes."""
        return len(self.columns)

    def of(self, genes: Any) -> Any:
        """Its columns of an array."""
        first = self.columns[0]
        last = self.columns[-1]
        return (
            genes[..., first : last + 1] if last - first < self.size else genes[..., self.columns]
        )

    def read(self, genes: Array) -> Array:
        """Its columns as operators take them: bits as booleans, and an ordering as integers."""
        own = self.of(genes)
        if self.kind == "bit" and own.dtype != bool:
            return own >= 0.5
        return own.astype(jnp.int32) if self.kind == "ordering" else own

    def project(self, own: Array) -> Array:
        """Its columns, which are inside the box, made valid: an ordering becomes their ranks."""
        if self.kind != "ordering":
            return own
        return jnp.argsort(jnp.argsort(own, axis=-1), axis=-1).astype(own.dtype)

    def coordinates(self, own: Array, lower: Any, upper: Any) -> Array:
        """Its columns as a vector in which a step across the whole range has a length of 1."""
        if self.kind == "ordering":
            return jnp.argsort(own, axis=-1) / self.size
        if self.kind == "unordered":  # any two values lie equally far apart
            counts = np.round(upper - lower).astype(int)
            values = np.concatenate([np.arange(count) for count in counts])
            return (jnp.round(own)[..., np.arange(self.size).repeat(counts)] == values) * 0.5**0.5
        return (own - lower) / np.where(upper > lower, upper - lower, 1)


def blocks_of(kinds: list[str], lengths: list[int]) -> tuple[Block, ...]:
    """The blocks of spaces that lie side by side, in the order of their first genes."""
    groups: dict[Any, list[np.ndarray]] = {}
    for i, (kind, end) in enumerate(zip(kinds, np.cumsum(lengths), strict=True)):
        columns = np.arange(end - lengths[i], end)
        groups.setdefault((kind, i if kind == "ordering" else None), []).append(columns)
    return tuple(Block(kind, np.concatenate(parts)) for (kind, _), parts in groups.items())
