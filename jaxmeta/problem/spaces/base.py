"""The base class of spaces, which map the user's values to genes and back."""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import MAX_SIZE, InputError, whole_number
from ...base.kernels import float_dtype, is_traced
from ...base.masks import is_masked

Size = int | tuple[int, ...] | None
MAX_VARIABLES = MAX_SIZE


class Space(abc.ABC):
    """An array of variables of one kind."""

    lower: np.ndarray
    upper: np.ndarray
    kind: str
    """The kind of its genes, which decides how they are varied."""
    start: np.ndarray | None = None
    traced: tuple[str, ...] = ()
    """The names of its arguments that are tracers."""
    stand_in: Any = None
    """If any are: a space of the same shape whose arguments are all concrete."""
    bits = 1
    """The genes for each variable."""
    log = False
    """Whether it is searched on a logarithmic scale."""
    is_whole = False
    """Whether its codes are whole numbers."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value that the objective receives."""
        return self.lower.shape

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The further axes of each variable's value, as for a choice among arrays."""
        return ()

    @abc.abstractmethod
    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A flat, finite box of genes: the limits, where there are any."""

    def gene_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat box that no gene may leave."""
        return self.gene_bounds()

    @property
    def roams(self) -> np.ndarray:
        """Which genes may leave the region that the search begins in."""
        return np.zeros(len(self.gene_bounds()[0]), bool)

    def region(self, given: Any, least_scale: float) -> tuple[Any, Any]:
        """The flat box that the search begins in, with `given` as the stack of its first values."""
        return self.gene_bounds()

    @abc.abstractmethod
    def decode(self, genes: Array) -> Array:
        """The value of one flat gene vector."""

    def encode(self, value: Array) -> Array:
        """The flat gene vector of one value."""
        return jnp.ravel(value)

    def codes(self, genes: Array) -> Array:
        """The value of one gene vector as plain numbers, one for each variable."""
        return self.decode(genes)

    def from_codes(self, codes: Array) -> Array:
        """The flat gene vector of one value's `codes`."""
        return self.encode(codes.reshape(self.shape))

    def code_of(self, value: np.ndarray) -> np.ndarray:
        """The codes of what `numeric` returns."""
        return value

    def count(self) -> float:
        """How many values it has; infinite where they could never all be tried."""
        return 1.0 if (self.lower == self.upper).all() else math.inf

    def shape_of(self, value: Any) -> tuple[int, ...]:
        """The shape of a user's value, or of a stack of them."""
        return np.shape(value)

    def numeric(self, value: Any) -> np.ndarray:
        """A user's value, or a stack of them, as numbers; one outside the space is refused."""
        array = as_numbers("the value", value)
        slack = np.finfo(np.float32).eps if np.asarray(value).dtype == np.float32 else 0
        room = slack * np.abs(np.nan_to_num(array))
        outside = ~(
            (array + room >= self.lower) & (array - room <= self.upper) & np.isfinite(array)
        )
        if outside.any():
            raise InputError(f"{array[outside].flat[0]} lies outside {self!r}")
        return array

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        """Decoded values in the user's terms; `as_listed` keeps each one's own Python type."""
        # NumPy's int32 would wrap around silently.
        return value.astype(np.int64) if self.is_whole else value

    def check_precision(self) -> None:  # noqa: B027
        """Warn of, or refuse, values that the precision in use cannot tell apart."""

    def identity(self) -> tuple[Any, ...]:
        """The values that cache keys and digests compare it by."""
        return tuple(vars(self).values())

    def __repr__(self) -> str:
        size = f", size={self.shape[0] if len(self.shape) == 1 else self.shape}"
        bounds = f"{brief(self.lower)}, {brief(self.upper)}"
        return f"{type(self).__name__}({bounds}{size if self.shape else ''})"


class Levels(Space):
    """Variables whose genes are the integers from 0 to `last`, each of which stands for a value."""

    kind = "integer"
    last: np.ndarray

    @abc.abstractmethod
    def value_at(self, level: Array) -> Array:
        """The values of whole genes, in the space's shape."""

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        if self.last.max() >= 2 ** np.finfo(float_dtype()).nmant:
            raise InputError(
                f"{float_dtype()} cannot count the {self.last.max():,.0f} steps of {self!r}; "
                "take larger ones or turn on jax_enable_x64"
            )
        return inward(np.full(self.last.size, -0.5), self.last.ravel() + 0.5)

    gene_limits = gene_bounds

    def region(self, given: Any, least_scale: float) -> tuple[Any, Any]:
        return self.gene_bounds()

    def decode(self, genes: Array) -> Array:
        return self.value_at(jnp.clip(jnp.round(genes.reshape(self.shape)), 0, self.last))


def as_bits(genes: Array) -> Array:
    return genes if genes.dtype == bool else genes >= 0.5


def as_numbers(name: str, value: Any) -> np.ndarray:
    if is_masked(value):
        raise InputError(f"{name} has masked entries; say what they stand for with .filled(value)")
    try:
        dtype = np.asarray(value).dtype
        if dtype.kind in "biuf" or jnp.issubdtype(dtype, jnp.floating):  # such as bfloat16
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    only = "; only a Real takes traced ones" * is_traced(value)
    raise InputError(f"{name} must be a concrete number or array of numbers, got {value!r}{only}")


def checked_bounds(
    lower: Any,
    upper: Any,
    size: Size,
    others: dict[str, np.ndarray] | None = None,
    may_be_open: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Both bounds in the shape that they, `size` and the arrays of `others` agree on."""
    low = as_numbers("lower", lower)
    high = as_numbers("upper", upper)
    for name, bound, missing in (("lower", low, -np.inf), ("upper", high, np.inf)):
        if not (np.isfinite(bound) | (bound == missing) & may_be_open).all():
            raise InputError(
                f"{name} must be finite{', or None' * may_be_open}, got {brief(bound)}"
            )
    arrays = {"lower": low, "upper": high} | (others or {})
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if size is not None:
        lengths = size if isinstance(size, tuple | list) else (size,)
        shapes["size"] = tuple(whole_number("size", length) for length in lengths)
    if len(set(shapes.values())) > 1:
        given = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"sizes disagree: {given}; make them equal, or give a bound as a scalar")
    shape = next(iter(shapes.values()), ())
    if not 1 <= math.prod(shape) <= MAX_VARIABLES:
        raise InputError(f"size must be between 1 and {MAX_VARIABLES:,} variables, got {shape}")
    low = np.broadcast_to(low, shape).copy()
    high = np.broadcast_to(high, shape).copy()
    if (wrong := np.flatnonzero(low > high)).size:
        first = wrong[0]
        raise InputError(
            f"lower must not exceed upper, got lower={low.flat[first]}, "
            f"upper={high.flat[first]} for variable {first}; swap them"
        )
    return low, high


def inward(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in the precision in use, rounded so that no point falls outside the true ones."""
    dtype = float_dtype()
    if max(np.abs(lower).max(), np.abs(upper).max()) > float(np.finfo(dtype).max) / 8:
        raise InputError(
            f"bounds {brief(lower)} to {brief(upper)} are too large for {dtype}; rescale them"
        )
    low = lower.astype(dtype)
    high = upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    tiny = np.finfo(dtype).tiny  # XLA reads anything smaller as zero
    inner_low = np.where(lower > 0, np.maximum(inner_low, tiny), inner_low)
    inner_high = np.where(upper < 0, np.minimum(inner_high, -tiny), inner_high)
    empty = inner_low > inner_high
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)


def brief(bound: Any) -> str:
    if is_traced(bound):
        return "traced"
    if bound.size and (bound == bound.flat[0]).all():
        return f"{bound.flat[0]:.12g}"
    return np.array2string(np.asarray(bound), threshold=8, separator=", ")
