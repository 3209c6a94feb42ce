"""Many small arrays as one for each type. Each array in a call or a loop has a fixed cost."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Packing:
    """For trees like this one, whose leaves have `leading` axes of trials. NumPy's work too.

    With `labels`, one for each leaf, only leaves with equal labels share an array.
    """

    def __init__(
        self, tree: Any, leading: int, largest: int = 4096, labels: Sequence[Hashable] = ()
    ) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._shapes = [leaf.shape[leading:] for leaf in leaves]
        groups: dict[Any, list[int]] = {}
        for place, (leaf, shape) in enumerate(zip(leaves, self._shapes, strict=True)):
            small = math.prod(shape) <= largest and isinstance(leaf.dtype, np.dtype)
            label = labels[place] if labels else None
            groups.setdefault((label, leaf.dtype.name if small else place), []).append(place)
        self._groups = list(groups.values())
        self._labels = [label for label, _ in groups]

    def places_of(self, is_wanted: Callable[[Any], bool]) -> list[int]:
        """The indices of the packed arrays whose label is wanted."""
        return [place for place, label in enumerate(self._labels) if is_wanted(label)]

    def packed(self, tree: Any, xp: Any = jnp) -> list[Any]:
        """One array for each type, and each large array as it is."""
        leaves = jax.tree.leaves(tree)

        def flat(place: int) -> Any:
            leaf = leaves[place]
            shape = self._shapes[place]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        return [
            xp.concatenate([*map(flat, group)], axis=-1) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]

    def unpacked(self, arrays: list[Any]) -> Any:
        """The tree that `packed` was given."""
        leaves = {}
        for group, array in zip(self._groups, arrays, strict=True):
            leaves[group[0]] = array
            end = 0
            for place in group if group[1:] else ():
                start = end
                end = end + math.prod(shape := self._shapes[place])
                leaves[place] = array[..., start:end].reshape((*array.shape[:-1], *shape))
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])
