"""Warnings and errors for numbers that float32 or int32 cannot hold."""

import warnings
from typing import Any

import jax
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
    if array.min() > -(2**31) and array.max() < 2**31:  # the usual case, and quick
        return
    if array.dtype.kind == "f":
        dtype = float_dtype()
        lost = (np.abs(array) > np.finfo(np.float32).max) & np.isfinite(array)
    else:
        dtype = np.dtype(np.uint32) if array.dtype.kind == "u" else int_dtype()
        lost = array != array.astype(dtype)
    if lost.any():
        raise InputError(
            f"{name} holds {array[lost].flat[0]}, which {dtype} cannot; "
            f"rescale it, or subtract its offset, such as the first time, or {USE_FLOAT64}"
        )


def on_host(value: Any, kinds: str) -> np.ndarray:
    """`value` as a NumPy array if it is concrete and of one of these kinds, or an empty one."""
    if not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True):
        dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
        if getattr(dtype, "kind", "O") in kinds:
            return np.asarray(value)
    return np.zeros(0)


def warn_of_offsets(data: Any, constants: list[Any]) -> bool:
    """Warn of floats, such as times, that lie too close for their size to survive float32.

    Returns whether it has warned.
    """
    if float_dtype() == np.float64:
        return False
    named = [("an array that a function reads", array) for array in constants]
    listed: dict[Any, list[float]] = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        if not isinstance(leaf, float):
            named.append((f"data{jax.tree_util.keystr(path)}", leaf))
        for i in range(len(path)) if isinstance(leaf, float) else ():  # a list, or its records
            listed.setdefault((path[:i], path[i + 1 :]), []).append(leaf)
    named += [("data", own) for own in listed.values() if len(own) > 2 or own[0] > 1e9]
    for name, value in named:
        if (offset := blurring_offset(on_host(value, "f"))) is not None:
            warnings.warn(lost_differences(name, offset), stacklevel=2)
            return True
    return False


def lost_differences(name: str, offset: float) -> str:
    """The warning for values whose `blurring_offset` this is."""
    return (
        f"float32 loses the differences in {name}, whose values lie close together near "
        f"{offset:.10g}; subtract their common offset in NumPy, such as the first time, or "
        f"{USE_FLOAT64}"
    )


def blurring_offset(array: np.ndarray) -> float | None:
    """The size of an array's floats, if float32 loses their differences along its longest axis."""
    if array.size < 2 or array.itemsize < 4:
        return None
    lines = array.swapaxes(np.argmax(array.shape), -1)
    lines = lines[(0,) * (lines.ndim - 2)].reshape(-1, lines.shape[-1])[:16]
    return next((float(np.nanmax(line)) for line in lines if _loses_differences(line)), None)


def _loses_differences(line: np.ndarray) -> bool:
    """Judged from a sample, so that a million numbers cost no more than a hundred."""
    sample = line[:: len(line) // 128 + 1]
    low = float(np.fmin.reduce(sample))
    high = float(np.fmax.reduce(sample))
    offset = max(low, -high)
    spread = high - low
    if not offset > spread:
        return False
    if line.itemsize == 8:
        if spread < min(1e-9 * offset, 1e-6):  # a constant, but for its own rounding
            return False
        error = np.fmax.reduce(abs(sample - sample.astype(np.float32)))
    else:  # rounded already: only what is as large as a Julian date, or is a Unix time, is suspect
        suspect = offset > 2**21 and (spread > 0 or 1.6e9 < offset < 1.9e9)
        error = np.spacing(np.float32(offset)) / 2 * suspect
    gaps = np.diff(line[:128])
    is_clock = offset > 1e4 and (gaps >= 0).all() and gaps.any()
    return bool(error > spread / (2 * _FEWEST_LEVELS) or (is_clock and error > gaps.mean() / 20))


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
        self.has_warned = False

    def narrowed(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Cast a matrix of values, with a row for each point, to `dtype`."""
        if values.dtype == dtype:
            return values
        with np.errstate(over="ignore"):
            narrow = values.astype(dtype)
        if (
            narrow.itemsize < values.itemsize
            and not self.has_warned
            and self._hides(values, narrow)
        ):
            self.has_warned = True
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
