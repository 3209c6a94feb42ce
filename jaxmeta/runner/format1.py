"""Reading format 1: how its files described a run, and what its checkpoints lack.

Nothing here may change, or the files that it describes would no longer match.
"""

import dis
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..algorithms import default_algorithm
from ..core.identity import PLAIN
from ..core.inspection import Inspected
from ..core.settings import described, with_added_defaults
from ..core.solver import Solver

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "chex", "builtins")


def wrote(identity: dict[str, Any]) -> bool:
    """Whether a stored identity is of format 1."""
    return "defaults" not in identity


def defaults(identity: dict[str, Any], problem: Inspected) -> list[str]:
    """Which of the algorithm and the budget were those that its release chose by itself."""
    chosen = default_algorithm(problem, **identity["budget"])
    stored = with_added_defaults(identity["algorithm"], chosen)
    usual = {"evaluations": min(10_000 * problem.task.size, 1_000_000)}
    found = {"algorithm": stored == chosen.describe(), "budget": identity["budget"] == usual}
    return [name for name, is_default in found.items() if is_default]


def as_described(current: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """A current identity, as format 1 would have given it."""
    problem, task = solver.problem, solver.task
    spaces, hosted = problem.layout.spaces, solver.evaluator.hosted
    kept = ("space", "maximize", "constraints", "values")
    box = [(leaf.lower, leaf.upper) for leaf in spaces]
    return {name: value for name, value in current.items() if name != "defaults"} | {
        "algorithm": described(solver.algorithm, _digest),
        "x0": None if solver.x0 is None else _arrays_digest(solver.x0),
        "problem": {name: current["problem"][name] for name in kept}
        | {
            "bounds": _arrays_digest([box, task.lower, task.upper]),
            "choices": _digest([getattr(leaf, "values", None) for leaf in spaces]),
            "data": _arrays_digest(problem.data),
            "external": {role: _external_name(function.fn) for role, function in hosted.items()},
        },
    }


def feasible_after(first_feasible: np.ndarray, history: Any) -> np.ndarray:
    """The evaluations until the first feasible point, as nearly as the records tell."""
    rows = zip(first_feasible, history["generation"], history["evaluations"], strict=True)
    found = [np.interp(at, *series) if at >= 0 else series[1][-1] for at, *series in rows]
    return np.round(found).astype(first_feasible.dtype)


def _external_name(function: Any) -> str:
    if isinstance(function, functools.partial):
        return f"{_external_name(function.func)} {_digest([function.args, function.keywords])}"
    name = getattr(function, "__name__", type(function).__name__)
    return _digest(function.__code__) if name == "<lambda>" else name


def _arrays_digest(tree: Any) -> str:
    return _digest([np.asarray(leaf) for leaf in jax.tree.leaves(tree)])


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_snapshot(value, ())).encode()).hexdigest()[:16]


def _snapshot(value: Any, path: tuple[int, ...]) -> Hashable:
    def inner(part: Any) -> Hashable:
        return _snapshot(part, (*path, id(value)))

    if id(value) in path:
        return "recursion"
    if isinstance(value, PLAIN):
        return type(value).__name__, repr(value)
    if isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype):
        content = hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).hexdigest()
        return value.shape, value.dtype.name, content
    if isinstance(value, tuple | list):
        return tuple(map(inner, value))
    if isinstance(value, dict):
        return inner(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, tuple(sorted(value.keywords.items()))))
    if isinstance(value, types.MethodType):
        return inner((value.__func__, value.__self__))
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, *map(inner, value.co_consts)
    if isinstance(value, types.FunctionType):
        package = str(value.__globals__.get("__name__")).partition(".")[0]
        if package not in _LIBRARIES:
            return inner(value.__code__), inner(_values_read(value))
    return getattr(value, "__name__", type(value).__name__)


def _values_read(function: types.FunctionType) -> tuple[Any, ...]:
    read, written = _names(function.__code__)
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return (
        function.__defaults__,
        tuple((function.__kwdefaults__ or {}).items()),
        *(cell if name in written else cell.cell_contents for name, cell in cells),
        *(function.__globals__.get(name) for name in sorted(read - written)),
    )


def _names(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that `code` reads, and the globals and closure cells that it writes."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in (_names(part) for part in code.co_consts if isinstance(part, types.CodeType)):
        read, written = read | inner[0], written | inner[1]
    return read, written
