"""NumPy arrays that a function closes over, and that JAX has changed on their way into its trace.

JAX drops a mask in `jnp.array(y)`, and wraps int64 around to int32, both in silence. The trace
holds only the outcome, so it is compared with the arrays that the function can reach.
"""

import functools
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend import core

from ..base.digests import names_in
from ..base.kernels import int_dtype
from ..base.masks import is_marked_by, is_masked, is_pandas, masked_entries
from ..base.precision import USE_FLOAT64, on_host
from ..base.programs import PLAIN, bound_values, is_library_code
from .traces import Trace

_DEEPEST = 4
_MOST_ITEMS = 32
"""Of one container. The search runs before every run, so it has to be short."""
_SAMPLE = 8


def warn_of_changed_arrays(role: str, function: Callable[..., Any], trace: Trace) -> None:
    """Warn if the trace holds the values behind a mask, or integers that have wrapped around."""
    for name, array in _reachable_arrays(role, function, _DEEPEST, set()):
        if is_masked(array) and _has_lost_its_mask(array, trace):
            warnings.warn(masked_entries(f"`{name}`, which the {role} reads,", array), stacklevel=2)
        elif array.dtype == np.int64 and _has_wrapped_around(np.asarray(array), trace):
            warnings.warn(
                f"`{name}`, which the {role} reads, holds integers that overflow int32, and JAX "
                "has wrapped them around to wrong values; subtract their common offset in NumPy, "
                f"such as the first time, or convert them with .astype(float), or {USE_FLOAT64}",
                stacklevel=2,
            )


def _has_lost_its_mask(array: np.ma.MaskedArray, trace: Trace) -> bool:
    constants = [on_host(constant, "biuf") for constant in trace.constants]
    copies = [own for own in constants if _is_copy(own, array.data)]
    others = [own for own in constants if not _is_copy(own, array.data)]
    # NaN behind a mask cannot pass for a measurement.
    is_misleading = np.isfinite(array.data[array.mask]).any()
    return bool(copies and is_misleading and not is_marked_by(array, others))


def _is_copy(constant: np.ndarray, original: np.ndarray) -> bool:
    if constant.shape != original.shape or constant.dtype == bool:
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(constant, original.astype(constant.dtype), equal_nan=True)


def _has_wrapped_around(array: np.ndarray, trace: Trace) -> bool:
    limits = np.iinfo(np.int32)
    if int_dtype() == np.int64 or not array.size:
        return False
    if limits.min <= array.min() and array.max() <= limits.max:
        return False
    narrow = array.astype(np.int32)
    # Small numbers, such as 2**32 wrapped to 0, could be in the trace for any reason.
    wrapped = narrow[(narrow != array) & (np.abs(narrow) > 2**16)]
    operands = [variable for step in trace.jaxpr.eqns for variable in step.invars]
    literals = [variable.val for variable in operands if isinstance(variable, core.Literal)]
    for value in (*trace.constants, *literals):
        found = on_host(value, "if").ravel()
        sample = np.append(found[:_SAMPLE], found[-_SAMPLE:])
        if found.dtype.itemsize == 4 and np.isin(wrapped.astype(found.dtype), sample).any():
            return True
    return False


def _reachable_arrays(
    name: str, value: Any, depth: int, seen: set[int]
) -> Iterator[tuple[str, Any]]:
    """The NumPy arrays and scalars in `value`, each with its name in the user's code."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, np.ndarray | np.int64):
        if value.dtype.kind in "iuf":
            yield name, value
    elif is_pandas(value, "Series", "DataFrame"):
        yield from _integer_columns(name, value)
    elif depth:
        for inner_name, part in _parts(name, value):
            yield from _reachable_arrays(inner_name, part, depth - 1, seen)


def _integer_columns(name: str, table: Any) -> Iterator[tuple[str, np.ndarray]]:
    if table.ndim == 1:
        if table.dtype == np.int64:
            yield name, table.to_numpy()
        return
    for place, dtype in enumerate(table.dtypes.to_numpy()[:_MOST_ITEMS]):
        if dtype == np.int64:
            yield f"{name}[{table.columns[place]!r}]", table.iloc[:, place].to_numpy()


def _parts(name: str, value: Any) -> list[tuple[str, Any]]:
    """What a function, a container or an object of the user's holds, by name."""
    if isinstance(value, (*PLAIN, type, types.ModuleType)):
        return []
    if isinstance(value, functools.partial):
        return [(name, value.func), *((name, own) for own in value.args), *value.keywords.items()]
    if isinstance(value, types.MethodType):
        return [(name, value.__func__), ("self", value.__self__)]
    if isinstance(value, dict):
        items = zip(range(_MOST_ITEMS), value.items(), strict=False)
        return [(f"{name}[{key!r}]", item) for _, (key, item) in items]
    if isinstance(value, list | tuple):
        return [(f"{name}[{i}]", item) for i, item in enumerate(value[:_MOST_ITEMS])]
    if isinstance(value, types.FunctionType):
        if is_library_code(value):
            return []
        used = sorted(names_in(value.__code__) & value.__globals__.keys())
        return [*bound_values(value).items(), *((own, value.__globals__[own]) for own in used)]
    if is_library_code(type(value)):
        return []
    fields = list(getattr(value, "__dict__", {}).items())[:_MOST_ITEMS]
    return [(f"{name}.{field}", item) for field, item in fields]
