"""A rough count of what traced functions compute, which no timing can change."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from .evaluator import Evaluator

_ROUNDS_OF_AN_OPEN_LOOP = 100


def looped_operations(evaluator: Evaluator) -> list[tuple[int, int]]:
    """For each operation inside a loop: how often one point repeats it, and on how many numbers."""
    return [found for trace in evaluator.traces.values() for found in _operations(trace.jaxpr, 0)]


def operations(evaluator: Evaluator) -> int:
    """About how many numbers the functions compute for one point."""
    found = (each for trace in evaluator.traces.values() for each in _operations(trace.jaxpr, 1))
    return sum(times * size for times, size in found)


def _operations(jaxpr: Any, repeats: int) -> Iterator[tuple[int, int]]:
    for step in jaxpr.eqns:
        name = step.primitive.name
        inner = [*core.jaxprs_in_params(step.params)]
        times = repeats
        if name in ("scan", "while"):
            times = max(repeats, 1) * step.params.get("length", _ROUNDS_OF_AN_OPEN_LOOP)
        for part in inner:
            yield from _operations(part, times)
        if repeats and not inner:
            sizes = [getattr(v.aval, "size", 1) for v in (*step.invars, *step.outvars)] or [0]
            yield repeats, math.isqrt(math.prod(sizes)) if name == "dot_general" else sizes[-1]
