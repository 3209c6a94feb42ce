"""Finding a trace's integers that wrap around, or blur as floats, by interval arithmetic.

A range is an array of floats: each element's least values, stacked on its greatest. NaN stands for
what is not followed, such as floats, unsigned hashing and random bits, and never raises an alarm.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ..base.kernels import float_dtype
from ..base.precision import USE_FLOAT64, blurring_offset, lost_differences, on_host
from .guarded_loops import scan_counts

_MOST_ELEMENTS = 2**22
_MOST_ROUNDS = 200
"""Of all loops together. What a longer one gives is unknown."""
_POWER = ["and", "mul", "jit", "mul", "shift_right_logical"] * 6
"""JAX's `a ** b` for integers, whose unused squares wrap around harmlessly."""
_EXACT_IN_FLOAT32 = 2**24


class Finding(NamedTuple):
    """What happens to a function's integers that would not happen in NumPy."""

    overflow: str = ""
    """The type and the operation that overflow."""
    offset: float = 0.0
    """Or else the size of integers, such as Unix times, whose differences float32 loses."""

    def message(self, subject: str) -> str:
        """The warning, about the function that `subject` names."""
        if not self.overflow:
            return lost_differences(f"the integers that {subject} turns into floats", self.offset)
        wider = "" if jax.enable_x64.value else f", or {USE_FLOAT64}"
        return (
            f"{subject} may overflow {self.overflow}, and would wrap around to a wrong value; "
            f"compute in floats, as with x.astype(float){wider}"
        )


class _Walk:
    """What one pass over a jaxpr shares with the jaxprs inside it."""

    def __init__(self) -> None:
        self.rounds = iter(range(_MOST_ROUNDS))
        self.rounded: list[np.ndarray] = []
        """The large integers that are known exactly, and are turned into float32."""


def integer_finding(jaxpr: Any, ranges: list[Any], with_rounding: bool = True) -> Finding | None:
    """What goes wrong in a jaxpr whose inputs have these ranges, or `None` for unknown ones."""
    walk = _Walk()
    try:
        with np.errstate(all="ignore"):
            _propagate(jaxpr, ranges, walk)
    except OverflowError as error:
        return Finding(overflow=str(error))
    if not with_rounding:
        return None
    # Single numbers, such as a start and an end, are judged together.
    singles = np.array([array.item() for array in walk.rounded if array.size == 1])
    for array in (*walk.rounded, singles):
        if (offset := blurring_offset(array)) is not None:
            return Finding(offset=offset)
    return None


def point_range(array: np.ndarray) -> np.ndarray:
    """The range of integers that are known exactly."""
    return np.minimum([array, array], 2.0**63 - 1024, dtype=float)  # the top int64 would round up


def _propagate(jaxpr: Any, inputs: list[Any], walk: _Walk) -> list[Any]:
    """Propagate ranges through a jaxpr. Raises `OverflowError` at the first too wide."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    constants = dict(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=False))

    def read(variable: Any) -> np.ndarray:
        literal = isinstance(variable, core.Literal)
        found = None if literal else known.get(variable)
        shape = getattr(variable.aval, "shape", ())
        if (own := on_host(variable.val if literal else constants.get(variable), "ib")).size:
            found = point_range(own)
        if found is None:
            found = np.array([0.0, 1.0] if _kind(variable) == "b" else [np.nan, np.nan])
        padded = found.reshape(2, *[1] * (len(shape) + 1 - found.ndim), *found.shape[1:])
        return np.broadcast_to(padded, (2, *shape))

    names = [step.primitive.name for step in jaxpr.eqns]
    skipped = 0
    for place, (name, step) in enumerate(zip(names, jaxpr.eqns, strict=True)):
        operands = step.invars
        results = step.outvars
        if name == "and" and names[place : place + len(_POWER)] == _POWER:
            name = "pow"
            skipped = place + len(_POWER)
            operands = jaxpr.eqns[place + 1].invars[1], operands[0]
            results = jaxpr.eqns[skipped - 3].outvars
        elif place < skipped:
            continue
        name = "remainder" if step.params.get("name") == "remainder" else name
        if name in _TO_FLOATS and _rounds_to_float32(results[0]):
            integers = [read(own) for own in operands if _kind(own) in ("i", "u")]
            walk.rounded += [own[0] for own in integers if _is_large_and_exact(own)]
        if name in _FOLLOWED:
            sizes = [v.aval.size for v in (*operands, *results)]
            if _kind(results[0]) != "i" or not 0 < min(sizes) <= max(sizes) <= _MOST_ELEMENTS:
                continue
            found = _apply(name, step.params, [*map(read, operands)], results)
            limit = np.iinfo(results[0].aval.dtype)
            for reach in _hull(found[0]):
                if reach < limit.min or reach >= limit.max + 1:
                    raise OverflowError(f"{limit.dtype}: its `{name}` can reach {reach:.3g}")
            known.update(zip(results, found, strict=False))
        elif any(True for _ in core.jaxprs_in_params(step.params)):
            found = _descend(step, [*map(read, operands)], walk)
            known.update(zip(results, found, strict=False))
    return [*map(read, jaxpr.outvars)]


def _rounds_to_float32(result: Any) -> bool:
    return float_dtype() == np.float32 and result.aval.dtype == np.float32


def _is_large_and_exact(own: np.ndarray) -> bool:
    low, high = own
    return bool(np.abs(low).max(initial=0) > _EXACT_IN_FLOAT32 and (low == high).all())


def _descend(step: Any, inputs: list[Any], walk: _Walk) -> list[Any]:
    """Propagate ranges through a call, a branch or a loop."""
    name = step.primitive.name
    p = step.params
    if name == "cond":
        branches = [_propagate(branch, inputs[1:], walk) for branch in p["branches"]]
        return [_union(*ranges) for ranges in zip(*branches, strict=True)]
    if name == "while":  # how often it goes round is not known
        _propagate(p["body_jaxpr"], inputs[p["cond_nconsts"] :], walk)
    if name in ("jit", "remat2", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return _propagate(p.get("jaxpr", p.get("call_jaxpr")), inputs, walk)
    if name != "scan":
        return []
    fixed, carried = scan_counts(p)
    way = -1 if p["reverse"] else 1
    rows = []
    carry = inputs[fixed : fixed + carried]
    sliced = inputs[fixed + carried :]
    for i, _ in zip(range(p["length"])[::way], itertools.chain([0], walk.rounds), strict=False):
        row = [stack[:, i] for stack in sliced]
        outputs = _propagate(p["jaxpr"], inputs[:fixed] + carry + row, walk)
        carry = outputs[:carried]
        rows.append(outputs[carried:])
    stacks = [np.stack(own[::way], 1) for own in zip(*rows, strict=True)]
    return carry + stacks if len(rows) == p["length"] else []


def _apply(name: str, p: dict[str, Any], inputs: list[np.ndarray], results: Any) -> list[Any]:
    """Propagate ranges through one primitive."""
    first = inputs[0]
    shape = results[0].aval.shape
    if name in _PICKING:
        return [_hull(own) for own in inputs[: len(results)]]
    if name in _ARITHMETIC:  # the extremes lie at the bounds, or where the first operand is zero
        others = [[p["y"]]] if name == "integer_pow" else inputs[1:]
        ends = itertools.product([*first, np.clip(0, *first)], *others)
        return [_union(*((value, value) for value in itertools.starmap(_ARITHMETIC[name], ends)))]
    if name in _MONOTONE:
        return [np.stack([_MONOTONE[name](p, shape, *ends) for ends in zip(*inputs, strict=True)])]
    if name in ("split", "unstack"):
        parts = np.split(first, np.cumsum(p.get("sizes", [1] * len(results)))[:-1], p["axis"] + 1)
        return [part.reshape(2, *v.aval.shape) for part, v in zip(parts, results, strict=True)]
    return [_RULES[name](p, *inputs)]


def _kind(variable: Any) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def _hull(own: np.ndarray) -> np.ndarray:
    """One interval that covers all elements of a range."""
    return np.array([np.fmin.reduce(own, None), np.fmax.reduce(own, None)])


def _union(*ranges: Any) -> np.ndarray:
    """The elementwise union of ranges."""
    lows, highs = zip(*ranges, strict=True)
    return np.stack([functools.reduce(np.fmin, lows), functools.reduce(np.fmax, highs)])


def _dot(p: dict[str, Any], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = p["dimension_numbers"]
    shared = dict(zip((*summed_b, *batch_b), (*summed_a, *batch_a), strict=True))
    left = [*range(a.ndim - 1)]
    right = [shared.get(i, a.ndim + i) for i in range(b.ndim - 1)]
    kept = [*batch_a, *(i for i in left + right if i not in shared.values())]
    (mid_a, half_a), (mid_b, half_b) = ((own.mean(0), np.ptp(own, 0) / 2) for own in (a, b))
    pairs = (mid_a, mid_b), (abs(mid_a) + half_a, half_b), (half_a, abs(mid_b))
    middle, *reach = (np.einsum(u, left, v, right, kept, optimize=True) for u, v in pairs)
    return np.stack([middle - sum(reach), middle + sum(reach)])


def _product(p: dict[str, Any], a: np.ndarray) -> np.ndarray:
    def over(own: np.ndarray) -> np.ndarray:
        return own.prod(p["axes"]) if "axes" in p else own.cumprod(p["axis"])

    largest = over(abs(a).max(0))
    return np.stack([over(a[0]) if (a >= 0).all() else -largest, largest])


_TO_FLOATS = ("convert_element_type", "dot_general")
"""These take integers and may give floats."""
_PICKING = ("gather", "dynamic_slice", "sort", "tile", "pad", "cummax", "cummin")
"""These give some of an operand's elements."""
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.positive),
    "max": np.maximum,
    "min": np.minimum,
    "sign": np.sign,
    "square": np.square,
    "integer_pow": np.power,
    "pow": lambda a, b: a ** np.maximum(b, 0),
    "div": lambda a, b: np.trunc(a / np.where(b == 0, 1, b)),
    "shift_left": lambda a, b: a * 2**b,
    "shift_right_arithmetic": lambda a, b: a // 2**b,
}
_MONOTONE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("reshape", "squeeze"), lambda p, shape, a: a.reshape(shape)),
    "broadcast_in_dim": lambda p, shape, a: np.expand_dims(
        a, [axis for axis in range(len(shape)) if axis not in p["broadcast_dimensions"]]
    ),
    "slice": lambda p, _, a: a[
        *map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim)
    ],
    "transpose": lambda p, _, a: a.transpose(p["permutation"]),
    "rev": lambda p, _, a: np.flip(a, p["dimensions"]),
    "concatenate": lambda p, _, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, _, *parts: np.stack(parts, p["axis"]),
    "reduce_sum": lambda p, _, a: a.sum(tuple(p["axes"])),
    "reduce_max": lambda p, _, a: a.max(tuple(p["axes"])),
    "reduce_min": lambda p, _, a: a.min(tuple(p["axes"])),
    "cumsum": lambda p, _, a: a.cumsum(p["axis"]),
}
"""These are applied to the lower bounds and to the upper bounds in turn."""
_RULES: dict[str, Callable[..., Any]] = {
    "select_n": lambda p, which, *cases: _union(*cases),
    "remainder": lambda p, a, b: _hull(b - np.sign(b)) * (_hull(b) * [-1, 1] > 0),
    **dict.fromkeys(("reduce_prod", "cumprod"), _product),
    "dot_general": _dot,
}
_FOLLOWED = {*_PICKING, *_ARITHMETIC, *_MONOTONE, *_RULES, "split", "unstack"}
