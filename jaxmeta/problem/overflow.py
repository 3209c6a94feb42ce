"""Warning of a traced function whose integers can go wrong within the problem's bounds."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..base.precision import on_host
from ..tracing.intervals import Finding, integer_finding, point_range
from ..tracing.traces import Trace
from .spaces import Choice, Layout
from .spaces.base import Space

_findings: dict[Hashable, Finding | None] = {}


def warn_of_overflow(traces: Mapping[str, Trace], layout: Layout, data: Any) -> None:
    """Warn if the bounds and the data let a traced function's integers go wrong."""
    has_whole_variables = any(space.is_whole for space in layout.spaces)
    for role, trace in traces.items():
        given = [on_host(a, "iu") for a in (*trace.constants, *jax.tree.leaves(data))]
        if not (has_whole_variables or any(array.size for array in given)):
            continue
        # A digest of a large array would take milliseconds.
        marks = (a.size and (a.sum(dtype=a.dtype), a.flat[:4096].tobytes()) for a in given)
        key = (jax.tree.structure(trace), layout.key, *marks)
        try:
            finding = _findings[key]
        except KeyError:
            ranges = [point_range(a) if a.size else None for a in given]
            ranges[len(trace.constants) : len(trace.constants)] = space_ranges(layout.spaces)
            finding = integer_finding(trace.jaxpr, [*ranges, None])
            if len(_findings) >= 64:
                _findings.clear()
            _findings[key] = finding
        if finding:
            warnings.warn(finding.message(f"the {role}"), stacklevel=2)


def space_ranges(spaces: Sequence[Space]) -> list[np.ndarray]:
    """The range of the values that each space hands to a function."""
    return [_range_of(space) for space in spaces]


def _range_of(space: Space) -> np.ndarray:
    if isinstance(space, Choice) and (table := space.table) is not None:
        return np.stack([table.min(axis=0), table.max(axis=0)], dtype=float)
    bounds = np.stack([space.lower, space.upper])
    return np.where(np.isfinite(bounds), bounds, np.nan)
