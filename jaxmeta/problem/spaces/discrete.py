"""Whole numbers, bits, choices and orderings."""

import dataclasses
import functools
import math
import numbers
import reprlib
import types
import warnings
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError, flag, size_of, whole_number
from ...base.kernels import float_dtype, int_dtype, take
from ...base.masks import is_masked
from ...base.precision import USE_FLOAT64
from ..values import stored_label
from .base import Levels, Size, Space, as_bits, as_numbers, checked_bounds, inward

MAX_ITEMS = 1_000_000


class Integer(Space):
    """Whole numbers from lower to upper, both included.

    Args:
        lower, upper: The bounds, both included: numbers or arrays.
        size: A length or a shape; by default that of the bounds.
        log: Give each decade the same share of the search. It needs lower >= 1.

    Example:
        >>> space = {"layers": jm.Integer(1, 6), "counts": jm.Integer(0, 9, size=4)}
    """

    kind = "integer"
    is_whole = True

    log = False

    def __init__(self, lower: Any, upper: Any, size: Size = None, *, log: bool = False) -> None:
        self.lower, self.upper = checked_bounds(lower, upper, size)
        if (self.lower % 1 != 0).any() or (self.upper % 1 != 0).any():
            raise InputError(f"Integer needs whole bounds, got lower={lower!r}, upper={upper!r}")
        if log and (self.lower < 1).any():
            raise InputError(f"log=True needs lower >= 1, got {lower!r}")

    # So that help() shows the arguments.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *given: Any, **named: Any) -> "Integer":
        is_log = cls is Integer and flag("log", named.get("log", False))
        return object.__new__(LogInteger if is_log else cls)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        largest = 2 ** np.finfo(float_dtype()).nmant
        if max(-self.lower.min(), self.upper.max()) >= largest:
            raise InputError(
                f"{float_dtype()} can search integers below {largest:,} only, got {self!r}; "
                "narrow the bounds or turn on jax_enable_x64"
            )
        # The half units give the end values the same share as the others.
        return inward(self.lower.ravel() - 0.5, self.upper.ravel() + 0.5)

    def decode(self, genes: Array) -> Array:
        nearest = jnp.round(genes.reshape(self.shape))
        return jnp.clip(nearest, *inward(self.lower, self.upper)).astype(int_dtype())

    def count(self) -> float:
        return math.prod((self.upper - self.lower + 1).ravel().tolist())

    def numeric(self, value: Any) -> np.ndarray:
        array = super().numeric(value)
        if (array % 1 != 0).any():
            raise InputError(f"{self!r} takes whole numbers, got {array[array % 1 != 0].flat[0]}")
        return array


class LogInteger(Levels, Integer):
    """What `Integer` makes for `log`: levels evenly spaced in the logarithm, rounded."""

    log = True

    @property
    def last(self) -> np.ndarray:  # type: ignore[override]
        """So many that each of the largest values has one too, as far as the precision allows."""
        wanted = np.ceil(2 * (self.upper + 0.5) * self._span) * (self.upper > self.lower)
        return np.minimum(wanted, 2 ** (np.finfo(float_dtype()).nmant - 1))

    @property
    def _span(self) -> np.ndarray:
        return np.log((self.upper + 0.5) / (self.lower - 0.5))

    def check_precision(self) -> None:
        if self.upper.max() > np.iinfo(int_dtype()).max // 2:
            raise InputError(f"{int_dtype()} is too narrow for {self!r}; {USE_FLOAT64}")

    def value_at(self, level: Array) -> Array:
        value = (self.lower - 0.5) * jnp.exp(level * (self._span / np.maximum(self.last, 1)))
        bounds = (own.astype(int_dtype()) for own in (self.lower, self.upper))
        return jnp.clip(jnp.round(value).astype(int_dtype()), *bounds)

    def encode(self, value: Array) -> Array:
        return jnp.ravel(jnp.round(jnp.log(value / (self.lower - 0.5)) * (self.last / self._span)))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1].removeprefix('Log')}, log=True)"


class Binary(Integer):
    """Bits. The objective receives the integers 0 and 1.

    Args:
        size: A length or a shape.

    Example:
        >>> problem = jm.Problem(jnp.sum, jm.Binary(4), maximize=True)
        >>> print(problem.evaluate([1, 0, 1, 1]).f)
        3.0
    """

    kind = "bit"

    def __init__(self, size: int | tuple[int, ...]) -> None:
        super().__init__(0, 1, size)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return inward(self.lower.ravel(), self.upper.ravel())

    def decode(self, genes: Array) -> Array:
        return as_bits(genes).reshape(self.shape).astype(int_dtype())

    def __repr__(self) -> str:
        return f"Binary({self.shape[0] if len(self.shape) == 1 else self.shape})"


class Choice(Integer):
    """One of `values`.

    A `jnp` function can receive numbers, or arrays of one shape. Other values, such as strings,
    need `external`.

    Args:
        values: What there is to choose from.
        size: A length or a shape, for several such variables.
        ordered: Whether neighbours in the list are alike, so that the search steps between them. By
            default numbers are, and other values are not.

    Example:
        >>> space = {"width": jm.Choice([32, 64]), "metal": jm.Choice(["steel", "brass"])}
    """

    def __init__(
        self, values: Iterable[Any], size: Size = None, *, ordered: bool | None = None
    ) -> None:
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            raise InputError(f"Choice needs a list of values, got {values!r}")
        if isinstance(values, Sized):
            size_of("the number of a Choice's values", len(values), 0)
        self.values = tuple(values)
        if not self.values:
            raise InputError("Choice needs at least one value, got none")
        if any(map(is_masked, self.values)):
            raise InputError("Choice's values have masked entries; list values.compressed()")
        super().__init__(0, len(self.values) - 1, size)
        self.table = _numeric_table(self.values)
        if self.table is None and (inner := _space_within(self.values)) is not None:
            raise InputError(
                f"a Choice's values are passed on as they are, so {inner!r} among them would not "
                "be searched. Put each space beside the Choice, as in {'kind': jm.Choice(['a', "
                "'b']), 'size_a': jm.Real(0, 1), 'size_b': jm.Integer(1, 8)}, and let the function "
                "read those that the kind needs"
            )
        are_numbers = self.table is not None and self.table.ndim == 1
        self.ordered = are_numbers if ordered is None else flag("ordered", ordered)
        self.kind = "integer" if self.ordered else "unordered"

    def decode(self, genes: Array) -> Array:
        index = super().decode(genes)
        return index if self.table is None else take(jnp.array(self._held()), index)

    def codes(self, genes: Array) -> Array:
        return super().decode(genes)

    def from_codes(self, codes: Array) -> Array:
        return codes

    def code_of(self, value: np.ndarray) -> np.ndarray:
        return value if self.table is None else _nearest(value, self.table, np)

    def listed(self, as_listed: bool = False) -> np.ndarray:
        """Its values as an array; `as_listed` keeps each number's own Python type."""
        if self.table is None:
            return np.fromiter(self.values, object, len(self.values))
        if as_listed and not self.shape + self.value_shape:
            plain = (v.item() if hasattr(v, "item") else v for v in self.values)
            return np.fromiter(plain, object, len(self.values))
        return self.table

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
        array = as_numbers("the value", value)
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
            return self.listed()[value.astype(int)]
        # Rounded as `value` is, a table's entry is matched exactly.
        with np.errstate(over="ignore"):
            rounded = self.table.astype(value.dtype) if value.dtype.kind == "f" else self.table
        stack = value.shape[: value.ndim - len(self.value_shape)]
        return self.listed(as_listed)[_nearest(value, rounded, np).reshape(stack)]

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r}{f', size={self.shape}' if self.shape else ''})"


class Permutation(Space):
    """An ordering. The function receives each of 0 to `size - 1` once.

    Args:
        size: The number of items.

    Example:
        >>> problem = jm.Problem(lambda order: order[0], jm.Permutation(3))
        >>> print(problem.evaluate([2, 0, 1]).f)
        2.0
    """

    kind = "ordering"
    is_whole = True

    def __init__(self, size: int) -> None:
        size = whole_number("size", size, 1, MAX_ITEMS)
        self.lower, self.upper = checked_bounds(0, size - 1, size)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return inward(self.lower, self.upper)

    def decode(self, genes: Array) -> Array:
        return genes.astype(int_dtype())

    def count(self) -> float:
        return math.prod(map(float, range(1, self.lower.size + 1)))

    def numeric(self, value: Any) -> np.ndarray:
        array = as_numbers("the value", value)
        if (np.sort(array, axis=-1) != np.arange(self.lower.size)).any():
            raise InputError(
                f"{self!r} takes each of 0 to {self.lower.size - 1} once, got {reprlib.repr(value)}"
            )
        return array

    def __repr__(self) -> str:
        return f"Permutation({self.lower.size})"


def _nearest(values: Any, table: Any, xp: Any) -> Any:
    """For each of a stack of values, the index of the equal entry, or else of the nearest."""
    rows = table.reshape(len(table), -1)
    values = values.reshape(-1, 1, rows.shape[1])
    with np.errstate(invalid="ignore"):
        gaps = xp.nan_to_num(xp.abs(values.astype(float) - rows.astype(float)), nan=np.inf)
    return xp.where((values == rows).all(-1), -1, gaps.sum(-1)).argmin(-1)


def _space_within(values: tuple[Any, ...]) -> Space | None:
    """A space among the values, or at any depth of their containers and fields."""
    waiting = list(values)
    seen: dict[int, Any] = {}  # it keeps them alive, so that no id is used twice
    while waiting:
        value = waiting.pop()
        if isinstance(value, Space):
            return value
        if id(value) not in seen:
            seen[id(value)] = value
            waiting += _contents(value)
    return None


def _contents(value: Any) -> Iterable[Any]:
    if isinstance(value, str | numbers.Number | type | types.ModuleType):
        return ()
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, np.ndarray):
        return list(value.flat) if value.dtype == object else ()
    if isinstance(value, functools.partial):
        return *value.args, *value.keywords.values()
    if isinstance(value, types.SimpleNamespace):
        return vars(value).values()
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return ()


def _numeric_table(values: tuple[Any, ...]) -> np.ndarray | None:
    if not all(isinstance(v, numbers.Real | np.bool_ | np.ndarray | Array | list) for v in values):
        return None
    try:
        table = np.asarray(values)
    except ValueError:
        return None
    return table if table.dtype.kind in "biuf" else None
