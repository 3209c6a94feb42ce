"""From format 1 to format 2.

The digests and the default here are that release's, and must not change.
"""

import dis
import functools
import hashlib
import json
import math
import re
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ... import algorithms
from ...base.programs import PLAIN
from ...base.settings import described
from ...core.algorithm import Algorithm
from ...core.inspection import Inspected
from ...core.solver import Solver
from ...files.archives import Archive
from ...problem.evaluator import takes_key
from ...problem.spaces import Choice
from ...results.history import evaluations_at
from .paths import Arrays, renamed, with_marks, with_states
from .settings import with_added_settings

_RENAMED = (
    (".judge", ".handler"),
    (".judge", ".survival"),
    (".run.slices", ".run.multiple"),
    (".large_slices", ".large_multiple"),
)
_ADDED = r"^\.kept|\.(stage|tried|tries|level|gain|best|inverse|trend)\b"
"""The parts of states that it lacks. Zeros are a sound value for each."""
_DIGEST = re.compile(r" [0-9a-f]{16}>")
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "chex", "builtins")


def wrote(identity: dict[str, Any]) -> bool:
    """Whether a stored identity is of format 1."""
    return "defaults" not in identity


def upgraded(archive: Archive) -> Archive:
    """Trials got more counters, chains became alternations, and the history got a timetable."""
    values = archive.values
    trees = archive.trees
    spent = evaluations_at(trees["first_feasible"], trees["history"])
    archive = archive.with_trees(feasible_after=spent if values["constraints"] else None)
    if "resume" not in values:
        return archive

    # A checkpoint lists its series in the order of their names.
    history = dict(zip(sorted(trees["history"]), trees["resume"]["history"], strict=True))
    archive = with_states(archive, lambda own: _upgraded_counters(own, history), "counters")
    archive = with_states(archive, lambda own: _upgraded_search(own, values["settings"]), "search")
    return with_marks(archive, _ADDED, is_retimed=True)


def with_defaults(identity: dict[str, Any], problem: Inspected) -> dict[str, Any]:
    """An identity that says which of "algorithm" and "budget" were left at their defaults."""
    if not wrote(identity):
        return identity
    chosen = _default_algorithm(problem, **identity["budget"])
    stored = with_added_settings(identity["algorithm"], chosen)
    usual = {"evaluations": min(10_000 * problem.task.size, 1_000_000)}
    found = {"algorithm": stored == chosen.describe(), "budget": identity["budget"] == usual}
    return identity | {"defaults": [name for name, is_default in found.items() if is_default]}


def comparable(
    stored: dict[str, Any], current: dict[str, Any], solver: Solver
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Both identities, with only what this format recorded, by its own digests."""
    problem = solver.problem
    task = solver.task
    spaces = problem.layout.spaces
    kept = ["space", "maximize", "constraints", "values"] + ["start"] * (solver.region is not None)
    box = [(leaf.lower, leaf.upper) for leaf in spaces]
    now = {name: current["problem"][name] for name in kept} | {
        "bounds": _arrays_digest([box, task.lower, task.upper]),
        "choices": _digest([leaf.values if isinstance(leaf, Choice) else None for leaf in spaces]),
        "data": _arrays_digest(problem.data),
        "functions": {role: _external_name(f.fn) for role, f in solver.evaluator.hosted.items()},
    }
    before = stored["problem"] | {"functions": stored["problem"]["external"]}
    no_inventory: dict[str, Any] = {"holds": {}, "reads": {}, "versioned": [], "changing": []}
    unrecorded = {"jax": None, "external": no_inventory}
    current = current | {
        "algorithm": described(solver.algorithm, _digest),
        "x0": None if solver.x0 is None else _arrays_digest(solver.x0),
        "problem": now | unrecorded,
    }
    return {"horizon": None} | stored | {"problem": before | unrecorded}, current


def upgraded_tuning(stored: dict[str, Any], sources: list[Any]) -> dict[str, Any]:
    """A study's tuning file of version 1 did not record the digests of the user's files."""
    if stored["version"] != 1:
        return stored
    pairs = zip(stored["problems"], sources, strict=True)
    return stored | {"problems": [problem | {"sources": own} for problem, own in pairs]}


def with_todays_digests(stored: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """A stored algorithm's description. It knew a schedule by its bytecode, which may change."""
    digests = iter(_DIGEST.findall(json.dumps(described(solver.algorithm, _digest))))
    return dict(json.loads(_DIGEST.sub(lambda old: next(digests, old[0]), json.dumps(stored))))


def _upgraded_counters(arrays: Arrays, history: dict[str, Any]) -> Arrays:
    """Add the counters that do not start at zero."""
    spent = evaluations_at(arrays[".first_feasible"], history)
    lowest = np.full(len(spent), np.inf, arrays[".best.f"].dtype)
    return arrays | {".feasible_after": spent, ".kept.lowest": lowest}


def _upgraded_search(arrays: Arrays, settings: dict[str, Any], at: str = "") -> Arrays:
    """Convert the algorithm's state arrays under the path `at` to the next layout."""
    use = settings["use"]
    if use in ("Chain", "Refined"):
        arrays = dict(arrays)
        stage = arrays.pop(f"{at}.stage")
        began = arrays.pop(f"{at}.began")
        arrays |= {
            f"{at}.running": np.minimum(stage, 1),
            f"{at}.begun": np.stack([stage >= 0, stage == 2], axis=1),
            f"{at}.finder": 0 * stage,
            f"{at}.idle": np.stack([0 * began, began], axis=1),
            f"{at}.paused": np.stack([began, 0 * began], axis=1),
        }
        for i, name in enumerate(("first", "second")):
            arrays = renamed(arrays, f"{at}.{name}", f"{at}.states[{i}]")
            inner = settings.get(name if use == "Chain" else "algorithm" * (i == 0))
            arrays = _upgraded_search(arrays, inner, f"{at}.states[{i}]") if inner else arrays
        return arrays
    # The old names stay too, since a user's own state may have a field of that name.
    for old, new in _RENAMED:
        arrays = renamed(arrays, at + old, at + new) | arrays
    return arrays


def _default_algorithm(problem: Inspected, generations: int = 0, evaluations: int = 0) -> Algorithm:
    task = problem.task
    budget = evaluations or 50 * generations
    n = task.size
    real = task.continuous.all()
    roomy = budget >= 1000 * task.size

    def members(wanted: int) -> int:
        return max(12, min(wanted, budget // 100))

    if task.objectives > 1 or task.bit_string:
        return (
            algorithms.NSGA2(max(40, members(100)))
            if task.objectives > 1
            else algorithms.GA(members(100))
        )
    if (
        0 < task.constraints <= 200
        and n <= 100
        and real
        and not any(map(takes_key, problem.problem.functions.values()))
    ):
        share = 0.5 if generations else min(max(0.1, 100 * (n + 1) / budget), 0.7)
        return algorithms.Chain(
            algorithms.SQP(), algorithms.EpsilonDE(members(max(60, 3 * n))), share, 0
        )
    if task.constraints or not real:
        adaptive = algorithms.LSHADE(members(min(18 * n, 1000)))
        return algorithms.Chain(adaptive, algorithms.DE(), 0.6, 0) if roomy else adaptive
    usual = 4 + int(3 * math.log(n))
    if not roomy:
        return algorithms.CMAES(max(usual, 50) if generations else usual, doublings=4)
    return algorithms.Chain(
        algorithms.LSHADE(max(20, min(6 * n, 600))),
        algorithms.CMAES(2 * usual, doublings=4),
        0.35,
        0,
    )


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
        read = read | inner[0]
        written = written | inner[1]
    return read, written
