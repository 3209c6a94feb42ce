"""Kinds of variable. Each maps between the user's values and a stretch of the searched vector."""

import abc
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError, flag, whole_number
from .kernels import float_dtype, int_dtype, take
from .precision import USE_FLOAT64, warn_of_coarse_box
from .values import stored_label

Size = int | tuple[int, ...] | None
MAX_VARIABLES = 10_000_000


class Space(abc.ABC):
    """An array of variables of one kind."""

    lower: np.ndarray
    upper: np.ndarray
    bit_string = False
    continuous = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value that the objective receives."""
        return self.lower.shape

    @abc.abstractmethod
    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat box that algorithms search."""

    @abc.abstractmethod
    def decode(self, genes: Array) -> Array:
        """The value of one flat gene vector."""

    def encode(self, value: Array) -> Array:
        """The flat gene vector of one value."""
        return jnp.ravel(value)

    def shape_of(self, value: Any) -> tuple[int, ...]:
        """The shape of a user's value, or of a stack of them."""
        return np.shape(value)

    def numeric(self, value: Any) -> np.ndarray:
        """A user's value, or a stack of them, as numbers; one outside the space is refused."""
        array = _numbers("the value", value)
        slack = np.finfo(np.float32).eps if np.asarray(value).dtype == np.float32 else 0
        low, high = self.lower - slack * abs(self.lower), self.upper + slack * abs(self.upper)
        outside = ~((array >= low) & (array <= high))
        if outside.any():
            raise InputError(f"{array[outside].flat[0]} lies outside {self!r}")
        return array

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        """Decoded values in the user's terms; `as_listed` keeps each one's own Python type."""
        return value

    def check_precision(self) -> None:
        """Warn of, or refuse, values that the precision in use cannot tell apart."""
        if self.continuous:
            warn_of_coarse_box(self, self.lower, self.upper)

    def identity(self) -> tuple[Any, ...]:
        """What makes two spaces the same."""
        return tuple(vars(self).values())

    def __repr__(self) -> str:
        size = f", size={self.shape[0] if len(self.shape) == 1 else self.shape}"
        bounds = f"{_brief(self.lower)}, {_brief(self.upper)}"
        return f"{type(self).__name__}({bounds}{size if self.shape else ''})"


class Real(Space):
    """Real variables in [lower, upper]. With `log`, the search is uniform in the logarithm.

    Without `size`, the shape is that of the bounds: a scalar for scalar bounds.
    """

    continuous = True

    def __init__(self, lower: Any, upper: Any, size: Size = None, log: bool = False) -> None:
        self.lower, self.upper = _bounds(lower, upper, size)
        self.log = flag("log", log)
        if self.log and (self.lower <= 0).any():
            raise InputError(f"log=True needs lower > 0, got {_brief(self.lower)}")

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        if self.log:
            return _inward(np.log(self.lower).ravel(), np.log(self.upper).ravel())
        return _inward(self.lower.ravel(), self.upper.ravel())

    def decode(self, genes: Array) -> Array:
        value = genes.reshape(self.shape)
        return jnp.clip(jnp.exp(value), *_inward(self.lower, self.upper)) if self.log else value

    def encode(self, value: Array) -> Array:
        return jnp.ravel(jnp.log(value) if self.log else value)


class Integer(Space):
    """Whole numbers from lower to upper, both included."""

    def __init__(self, lower: Any, upper: Any, size: Size = None) -> None:
        self.lower, self.upper = _bounds(lower, upper, size)
        if (self.lower % 1 != 0).any() or (self.upper % 1 != 0).any():
            raise InputError(f"Integer needs whole bounds, got lower={lower!r}, upper={upper!r}")

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        largest = 2 ** np.finfo(float_dtype()).nmant
        if max(-self.lower.min(), self.upper.max()) >= largest:
            raise InputError(
                f"{float_dtype()} can search integers below {largest:,} only, got {self!r}; "
                "narrow the bounds or turn on jax_enable_x64"
            )
        # The half units give the end values the same share as the others.
        return _inward(self.lower.ravel() - 0.5, self.upper.ravel() + 0.5)

    def decode(self, genes: Array) -> Array:
        nearest = jnp.round(genes.reshape(self.shape))
        return jnp.clip(nearest, *_inward(self.lower, self.upper)).astype(int_dtype())

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        return value if value.dtype.kind == "i" else value.astype(np.int64)

    def numeric(self, value: Any) -> np.ndarray:
        array = super().numeric(value)
        if (array % 1 != 0).any():
            raise InputError(f"{self!r} takes whole numbers, got {array[array % 1 != 0].flat[0]}")
        return array


class Binary(Integer):
    """Bits. The objective receives the integers 0 and 1."""

    bit_string = True

    def __init__(self, size: int | tuple[int, ...]) -> None:
        super().__init__(0, 1, size)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return _inward(self.lower.ravel(), self.upper.ravel())

    def decode(self, genes: Array) -> Array:
        return _as_bits(genes).reshape(self.shape).astype(int_dtype())

    def __repr__(self) -> str:
        return f"Binary({self.shape[0] if len(self.shape) == 1 else self.shape})"


class Choice(Integer):
    """One of `values`. The search sees their order, so list similar values side by side.

    A `jnp` function can receive numbers, or arrays of one shape. Other values, such as strings,
    need `external`.
    """

    def __init__(self, values: Iterable[Any], size: Size = None) -> None:
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            raise InputError(f"Choice needs a list of values, got {values!r}")
        self.values = tuple(values)
        if not self.values:
            raise InputError("Choice needs at least one value, got none")
        super().__init__(0, len(self.values) - 1, size)
        self.table = _numeric_table(self.values)

    def decode(self, genes: Array) -> Array:
        index = super().decode(genes)
        return index if self.table is None else take(jnp.array(self._held()), index)

    def _held(self) -> np.ndarray:
        """The table in the precision in use. Integers that would wrap around become floats."""
        assert self.table is not None
        with np.errstate(over="ignore"):
            narrow = self.table.astype(jax.dtypes.canonicalize_dtype(self.table.dtype))
            whole = narrow.dtype.kind == "f" or (narrow == self.table).all()
            return narrow if whole else self.table.astype(float_dtype())

    def check_precision(self) -> None:
        if self.table is None:
            return
        listed, held = (t.reshape(len(t), -1) for t in (self.table, self._held()))
        if len(np.unique(held, axis=0)) < len(np.unique(listed, axis=0)):
            raise InputError(
                f"{held.dtype} cannot tell apart the values of {self!r}; {USE_FLOAT64}"
            )
        close = held == listed if listed.dtype.kind != "f" else np.isclose(held, listed, 1e-6, 0)
        if not (close | (listed != listed)).all():
            warnings.warn(
                f"a jax.numpy function gets the values of {self!r} rounded to {held.dtype}; "
                f"to keep them whole, {USE_FLOAT64}",
                stacklevel=2,
            )

    def encode(self, value: Array) -> Array:
        if self.table is None:
            return jnp.ravel(value)
        return _nearest(jnp.asarray(value), jnp.asarray(self._held()), jnp)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one of the values."""
        return () if self.table is None else self.table.shape[1:]

    def numeric(self, value: Any) -> np.ndarray:
        if self.table is None:
            return np.asarray(self._positions(value))
        array = _numbers("the value", value)
        rows = self.table.reshape(len(self.table), -1)
        matches = np.isclose(array.reshape(-1, 1, rows.shape[1]), rows, rtol=1e-6, atol=0)
        if not matches.all(-1).any(-1).all():
            raise InputError(f"{value!r} is not in {self!r}")
        return array

    def shape_of(self, value: Any) -> tuple[int, ...]:
        labelled = self.table is None and not isinstance(value, Array)
        return np.shape(self._positions(value) if labelled else value)

    def _positions(self, value: Any) -> Any:
        """The index of a label, which may itself be a tuple, or nested lists of them."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if value in self.values:
            return self.values.index(value)
        if stored_label(value) in (stored := [stored_label(label) for label in self.values]):
            return stored.index(stored_label(value))
        if not isinstance(value, list | tuple):
            raise InputError(f"{value!r} is not in {self!r}")
        return [self._positions(item) for item in value]

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        if self.table is None:
            return np.fromiter(self.values, object, len(self.values))[value.astype(int)]
        # Rounded as `value` is, a table's entry is matched exactly.
        with np.errstate(over="ignore"):
            rounded = self.table.astype(value.dtype) if value.dtype.kind == "f" else self.table
        stack = value.shape[: value.ndim - len(self.value_shape)]
        index = _nearest(value, rounded, np).reshape(stack)
        if as_listed and not self.shape + self.value_shape:
            listed = (v.item() if hasattr(v, "item") else v for v in self.values)
            return np.fromiter(listed, object, len(self.values))[index]
        return self.table[index]

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r}{f', size={self.shape}' if self.shape else ''})"


class Gray(Space):
    """Real variables searched as a bit string, `bits` Gray-coded bits for each."""

    bit_string = True

    def __init__(self, lower: Any, upper: Any, size: Size = None, bits: int = 20) -> None:
        self.lower, self.upper = _bounds(lower, upper, size)
        self.bits = whole_number("bits", bits, 1, 30)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        length = self.lower.size * self.bits
        return _inward(np.zeros(length), np.ones(length))

    def decode(self, genes: Array) -> Array:
        bits = _as_bits(genes).reshape(*self.shape, self.bits).astype(jnp.int32)
        code = jnp.sum(bits << self._places(), axis=-1, dtype=jnp.int32)
        for shift in (1, 2, 4, 8, 16):  # each bit becomes the parity of those above it
            code = code ^ (code >> shift)
        lower, upper = _inward(self.lower, self.upper)
        share = code.astype(float_dtype()) / (2**self.bits - 1)
        return jnp.clip(lower + (upper - lower) * share, lower, upper)

    def encode(self, value: Array) -> Array:
        width = np.where(self.upper > self.lower, self.upper - self.lower, 1)
        top = 2**self.bits - 1
        lower, _ = _inward(self.lower, self.upper)
        level = jnp.clip(jnp.round((value - lower) / width * top).astype(jnp.int32), 0, top)
        return jnp.ravel(((level ^ (level >> 1))[..., None] >> self._places()) & 1)

    def _places(self) -> np.ndarray:
        return np.arange(self.bits - 1, -1, -1, dtype=np.int32)


def _nearest(values: Any, table: Any, xp: Any) -> Any:
    """For each of a stack of values, the index of the equal entry, or else of the nearest."""
    rows = table.reshape(len(table), -1)
    values = values.reshape(-1, 1, rows.shape[1])
    with np.errstate(invalid="ignore"):
        gaps = xp.nan_to_num(xp.abs(values.astype(float) - rows.astype(float)), nan=np.inf)
    return xp.where((values == rows).all(-1), -1, gaps.sum(-1)).argmin(-1)


def _as_bits(genes: Array) -> Array:
    return genes if genes.dtype == bool else genes >= 0.5


def _numeric_table(values: tuple[Any, ...]) -> np.ndarray | None:
    if not all(isinstance(v, numbers.Real | np.bool_ | np.ndarray | Array | list) for v in values):
        return None
    try:
        table = np.asarray(values)
    except ValueError:
        return None
    return table if table.dtype.kind in "biuf" else None


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind in "biuf":
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a concrete number or array of numbers, got {value!r}")


def _bounds(lower: Any, upper: Any, size: Size) -> tuple[np.ndarray, np.ndarray]:
    low, high = _numbers("lower", lower), _numbers("upper", upper)
    for name, bound in (("lower", low), ("upper", high)):
        if not np.isfinite(bound).all():
            raise InputError(f"{name} must be finite, got {_brief(bound)}; give a real bound")
    shapes = {name: b.shape for name, b in (("lower", low), ("upper", high)) if b.ndim}
    if size is not None:
        lengths = size if isinstance(size, tuple | list) else (size,)
        shapes["size"] = tuple(whole_number("size", length) for length in lengths)
    if len(set(shapes.values())) > 1:
        given = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"sizes disagree: {given}; make them equal, or give a bound as a scalar")
    shape = next(iter(shapes.values()), ())
    if not 1 <= math.prod(shape) <= MAX_VARIABLES:
        raise InputError(f"size must be between 1 and {MAX_VARIABLES:,} variables, got {shape}")
    low, high = np.broadcast_to(low, shape).copy(), np.broadcast_to(high, shape).copy()
    if (wrong := np.flatnonzero(low > high)).size:
        first = wrong[0]
        raise InputError(
            f"lower must not exceed upper, got lower={low.flat[first]}, "
            f"upper={high.flat[first]} for variable {first}; swap them"
        )
    return low, high


def _inward(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in the precision in use, rounded so that no point falls outside the true ones."""
    dtype = float_dtype()
    if max(np.abs(lower).max(), np.abs(upper).max()) > float(np.finfo(dtype).max) / 8:
        raise InputError(
            f"bounds {_brief(lower)} to {_brief(upper)} are too large for {dtype}; rescale them"
        )
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    tiny = np.finfo(dtype).tiny  # XLA reads anything smaller as zero
    inner_low = np.where(lower > 0, np.maximum(inner_low, tiny), inner_low)
    inner_high = np.where(upper < 0, np.minimum(inner_high, -tiny), inner_high)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)


def _brief(bound: np.ndarray) -> str:
    if bound.size and (bound == bound.flat[0]).all():
        return f"{bound.flat[0]:.12g}"
    return np.array2string(bound, threshold=8, separator=", ")
