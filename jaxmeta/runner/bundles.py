"""Many small arrays as a few long ones. Each array that crosses into a program has a fixed cost."""

import math
from typing import Any

import numpy as np

_LARGEST_BUNDLED = 4096


class Bundling:
    """For arrays of these shapes, whose first axis is that of the trials. NumPy's work too."""

    def __init__(self, leaves: list[Any], leading: int) -> None:
        self._shapes = [leaf.shape[leading:] for leaf in leaves]
        groups: dict[Any, list[int]] = {}
        for place, (leaf, shape) in enumerate(zip(leaves, self._shapes, strict=True)):
            bundled = math.prod(shape) <= _LARGEST_BUNDLED and isinstance(leaf.dtype, np.dtype)
            groups.setdefault(leaf.dtype.name if bundled else place, []).append(place)
        self._groups = list(groups.values())

    def tied(self, leaves: list[Any], xp: Any) -> list[Any]:
        """One array for each type, and each large array as it is."""

        def flat(place: int) -> Any:
            leaf, shape = leaves[place], self._shapes[place]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        return [
            xp.concatenate([flat(place) for place in group], axis=-1)
            if group[1:]
            else leaves[group[0]]
            for group in self._groups
        ]

    def untied(self, bundles: list[Any]) -> list[Any]:
        """The arrays that `tied` was given."""
        leaves: list[Any] = [None] * len(self._shapes)
        for group, bundle in zip(self._groups, bundles, strict=True):
            if not group[1:]:
                leaves[group[0]] = bundle
                continue
            end = 0
            for place in group:
                start, end = end, end + math.prod(self._shapes[place])
                leaves[place] = bundle[..., start:end].reshape(
                    (*bundle.shape[:-1], *self._shapes[place])
                )
        return leaves
