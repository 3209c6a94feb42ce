"""Checking that every instance of `run_each` means in JAX what it means in NumPy."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError
from ..base.masks import is_marked_by, is_masked, masked_entries
from ..base.precision import on_host, warn_of_offsets
from ..problem.evaluator import argument_shapes
from ..problem.overflow import space_ranges
from ..problem.problem import Problem
from ..problem.spaces import Layout
from ..tracing.intervals import Finding, integer_finding, point_range

_LARGE = 2**21
"""Below this size, float32 keeps the differences that a usual series has."""
_ELEMENTS_AT_ONCE = 2**18
_MOST_FALSE_ALARMS = 16


def require_no_hidden_values(instances: Any) -> None:
    """Refuse masked entries, unless another of the instances' arrays says where they are."""
    named = jax.tree.leaves_with_path(instances)
    plain = [np.asarray(leaf) for _, leaf in named if _may_hold_flags(leaf)]
    for path, leaf in named:
        if not is_masked(leaf) or is_marked_by(leaf, plain):
            continue
        message = masked_entries(f"instances{jax.tree_util.keystr(path)}", leaf)
        if leaf.dtype.kind != "f" or np.isfinite(leaf.data[leaf.mask]).any():
            raise InputError(message)
        # NaN cannot pass for a measurement, and the function may test for it.
        warnings.warn(message, stacklevel=4)


def _may_hold_flags(leaf: Any) -> bool:
    return not is_masked(leaf) and on_host(leaf, "biuf").size > 0


def warn_of_instance_offsets(instances: Any) -> None:
    """Warn once if float32 loses the differences in an instance's floats."""
    floats = [on_host(leaf, "f") for leaf in jax.tree.leaves(instances)]
    for row in _telling_rows(floats):
        if warn_of_offsets(jax.tree.map(lambda a, row=row: a[row], instances), []):
            return


def warn_of_instance_integers(
    make_problem: Callable[[Any], Problem], instances: Any, layout: Layout
) -> None:
    """Warn once if an instance's integers can overflow, or lose their differences as floats.

    That may happen in `make_problem` as well as in the functions, so both are traced as one.
    """
    leaves, structure = jax.tree.flatten(instances)
    integers = [on_host(leaf, "iu") for leaf in leaves]
    if not any(own.size for own in integers):
        return

    def values(instance: list[Any], x: Any, key: Any) -> Any:
        with jax.ensure_compile_time_eval():  # what all instances share stays concrete
            problem = make_problem(jax.tree.unflatten(structure, instance))
        evaluator = problem.evaluator()
        return [trace(x, evaluator.data, key) for trace in evaluator.traces.values()]

    traced = jax.make_jaxpr(values)([leaf[0] for leaf in leaves], *argument_shapes(layout))
    search = _Search(traced, integers, layout)
    if found := search.first_finding():
        row, finding = found
        # What is wrong whatever the instance holds has been said when the problem was traced.
        if search.without_an_instance() != finding:
            warnings.warn(finding.message(f"the problem of instance {row}"), stacklevel=3)


class _Search:
    """Looks for an instance with a `Finding`, by halving the batches that have one."""

    def __init__(self, traced: Any, integers: list[np.ndarray], layout: Layout) -> None:
        self._traced = traced
        self._integers = integers
        self._others = [*space_ranges(layout.spaces), None]
        self._count = max(map(len, integers))
        variables = [*traced.jaxpr.invars, *(v for e in traced.jaxpr.eqns for v in e.outvars)]
        largest = max(np.prod(variable.aval.shape, dtype=int) for variable in variables)
        self._size = int(np.clip(_ELEMENTS_AT_ONCE // largest, 1, self._count))

    def first_finding(self) -> tuple[int, Finding] | None:
        """An instance's row and its finding, if any has one."""
        for row in _telling_rows(self._integers):
            if finding := self._of_row(row):
                return row, finding
        starts = range(0, self._count, self._size)
        waiting = [range(start, min(start + self._size, self._count)) for start in starts][::-1]
        false_alarms = 0
        while waiting and false_alarms < _MOST_FALSE_ALARMS:
            rows = waiting.pop()
            if len(rows) == 1:
                if finding := self._of_row(rows[0]):
                    return rows[0], finding
                false_alarms += self._size > 1
            elif self._may_overflow(rows):
                middle = len(rows) // 2
                waiting += [rows[middle:], rows[:middle]]
        return None

    def without_an_instance(self) -> Finding | None:
        """The finding for an instance whose values are not known."""
        return integer_finding(self._traced, [None] * len(self._integers) + self._others)

    def _of_row(self, row: int) -> Finding | None:
        return integer_finding(self._traced, self._ranges(row))

    def _may_overflow(self, rows: range) -> bool:
        """An indexed array's range covers all rows of a batch, so this may be a false alarm."""
        repeated = np.resize(rows, self._size)
        return bool(integer_finding(self._batched, self._ranges(repeated), with_rounding=False))

    def _ranges(self, rows: Any) -> list[Any]:
        own = [point_range(leaf[rows]) if leaf.size else None for leaf in self._integers]
        return own + self._others

    @functools.cached_property
    def _batched(self) -> Any:
        """The trace for a batch of instances."""
        traced = self._traced
        axes = [0] * len(self._integers) + [None] * len(self._others)
        shapes = [
            jax.ShapeDtypeStruct((self._size,) * (axis == 0) + own.shape, own.dtype)
            for axis, own in zip(axes, traced.in_avals, strict=True)
        ]
        one = functools.partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts)
        return jax.make_jaxpr(jax.vmap(one, axes))(*shapes)


def _telling_rows(arrays: list[np.ndarray]) -> list[int]:
    """The first instance, and those with large values: the largest, and the closest together."""
    rows = {0}
    for array in arrays:
        if not array.size:
            continue
        extremes = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
        if max(map(abs, extremes)) < _LARGE:  # the usual case, and quick
            continue
        table = array.reshape(len(array), -1)
        low = np.fmin.reduce(table, axis=1).astype(float)
        high = np.fmax.reduce(table, axis=1).astype(float)
        sizes = np.nan_to_num(np.maximum(high, -low), posinf=0)
        is_series = (sizes >= _LARGE) & (high > low)
        closeness = np.divide(sizes, high - low, out=np.zeros(len(sizes)), where=is_series)
        rows |= {int(sizes.argmax()), int(closeness.argmax())}
    return sorted(rows)
