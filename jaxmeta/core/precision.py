"""Noticing what float32 and int32 would lose."""

import warnings
from typing import Any

import numpy as np

from .errors import InputError
from .kernels import float_dtype, int_dtype

USE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) first'
_FEWEST_LEVELS = 1000
_NEGLIGIBLE = 1e-6
"""Of the range of a function's values: a search that ends this near the optimum is not warned."""


def require_representable(name: str, value: Any) -> None:
    """Refuse numbers that would wrap around, or become infinite, in the precision in use."""
    if float_dtype() == np.float64 or not isinstance(value, int | float | np.ndarray | np.generic):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.itemsize < 8 or not array.size:
        return
    if array.dtype.kind == "f":
        dtype, lost = float_dtype(), (np.abs(array) > np.finfo(np.float32).max) & np.isfinite(array)
    else:
        dtype = np.dtype(np.uint32) if array.dtype.kind == "u" else int_dtype()
        lost = array != array.astype(dtype)
    if lost.any():
        raise InputError(
            f"{name} holds {array[lost].flat[0]}, which {dtype} cannot; "
            f"rescale it, or {USE_FLOAT64}"
        )


def warn_of_coarse_box(space: Any, lower: np.ndarray, upper: np.ndarray) -> None:
    """Warn if the precision in use has only a few numbers between some variable's bounds."""
    step = np.finfo(float_dtype()).eps * np.maximum(np.abs(lower), np.abs(upper))
    if ((upper > lower) & (upper - lower < _FEWEST_LEVELS * step)).any():
        fix = f", or {USE_FLOAT64}" if float_dtype() == np.float32 else ""
        warnings.warn(
            f"{float_dtype()} tells few values apart in {space!r}; search an offset from the "
            f"lower bound{fix}",
            stacklevel=2,
        )


class RoundingWatch:
    """Rounds values that were computed outside JAX, and warns once if that hides differences."""

    def __init__(self) -> None:
        self._lowest: Any = np.inf
        self._highest: Any = -np.inf
        self._warned = False

    def narrowed(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """A matrix with a row for each point, as `dtype`."""
        if values.dtype == dtype:
            return values
        with np.errstate(over="ignore"):
            narrow = values.astype(dtype)
        if narrow.itemsize < values.itemsize and not self._warned and self._hides(values, narrow):
            self._warned = True
            warnings.warn(
                f"{dtype} cannot tell the function's values apart, so the search is blind to their "
                f"differences; subtract their common offset or rescale them, or {USE_FLOAT64}",
                stacklevel=2,
            )
        return narrow

    def _hides(self, values: np.ndarray, narrow: np.ndarray) -> bool:
        finite = np.isfinite(values)
        self._lowest = np.minimum(self._lowest, values.min(0, initial=np.inf, where=finite))
        self._highest = np.maximum(self._highest, values.max(0, initial=-np.inf, where=finite))
        for exact, rounded, kept, extent in zip(
            values.T, narrow.T, finite.T, self._highest - self._lowest, strict=True
        ):
            distinct = len(np.unique(exact[kept]))
            merged = distinct > 1 and 2 * len(np.unique(rounded[kept])) <= distinct
            if merged and np.abs(exact - rounded)[kept].max() > _NEGLIGIBLE * extent:
                return True
        return False
