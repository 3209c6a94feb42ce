"""Missing values: NumPy's masked arrays and pandas' NA, neither of which JAX can hold."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from .errors import InputError

T = TypeVar("T")

MASK_CURE = (
    "give y.filled(1) and ok = ~np.ma.getmaskarray(y) as two arrays, and leave the masked entries "
    "out with jnp.where(ok, residuals, 0)"
)


def is_masked(value: Any) -> bool:
    """Whether `value` is a masked array in which some entry is masked."""
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def is_pandas(value: Any, *class_names: str) -> bool:
    """Whether `value` is of one of pandas' classes, without the wait for importing pandas."""
    return any(
        kind.__name__ in class_names and kind.__module__.startswith("pandas")
        for kind in type(value).__mro__
    )


def without_masks(name: str, tree: T) -> T:
    """The pytree with plain arrays for its masked ones. An entry that is masked is refused."""
    if not any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree)):
        return tree

    def plain(path: Any, leaf: Any) -> Any:
        if is_masked(leaf):
            raise InputError(masked_entries(name + jax.tree_util.keystr(path), leaf))
        return leaf.data if isinstance(leaf, np.ma.MaskedArray) else leaf

    return jax.tree.map_with_path(plain, tree)


def masked_entries(name: str, array: np.ma.MaskedArray) -> str:
    """The message for a masked array that was meant for a traced function."""
    count = np.ma.count_masked(array)
    return (
        f"{name} is a masked array with {count:,} of {array.size:,} entries masked, but JAX has no "
        f"masks and would use the values behind them; {MASK_CURE}"
    )


def is_marked_by(array: np.ma.MaskedArray, others: Iterable[np.ndarray]) -> bool:
    """Whether one of `others` repeats the array's mask: as flags, or as weights of zero."""
    mask = np.ma.getmaskarray(array)
    for other in others:
        if other.shape == mask.shape:
            zeros = other == 0
            if np.array_equal(zeros, mask) or np.array_equal(zeros, ~mask):
                return True
    return False


def missing_as_nan(value: Any) -> np.ndarray:
    """An array, a pandas object or nested lists as an array, with NaN for masked entries and NA."""
    if isinstance(value, list | tuple):
        return np.asarray([missing_as_nan(item) for item in value])
    if is_masked(value):
        return value.astype(float).filled(np.nan)
    array = np.asarray(value)
    if array.dtype != object:
        return array
    items = [np.nan if is_pandas(item, "NAType") else item for item in array.flat]
    are_numbers = all(isinstance(item, int | float | np.number | np.bool_) for item in items)
    return np.reshape(items, array.shape) if are_numbers else array
