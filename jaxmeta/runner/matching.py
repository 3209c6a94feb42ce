"""Whether a stored run may stand for the one that is asked for."""

import json
from typing import Any, NamedTuple

import numpy as np

from ..core.digests import UNKNOWN
from ..core.kernels import float_dtype
from ..core.settings import with_added_defaults
from ..core.solver import Solver
from . import format1


class Verdict(NamedTuple):
    """How a stored run differs from the current one, in words."""

    difference: str | None = None
    """It is another run."""
    doubt: str | None = None
    """An external function's code, or a global that it names, has changed: perhaps in a repair."""


def compare(stored: dict[str, Any], current: dict[str, Any], solver: Solver) -> Verdict:
    """`current` is the identity of the run of `solver`."""
    stored = stored | {"algorithm": with_added_defaults(stored["algorithm"], solver.algorithm)}
    if format1.wrote(stored):
        return Verdict(_first_difference(stored, format1.as_described(current, solver)))
    stored, current = dict(stored), dict(current)
    if "problem" not in stored:
        return Verdict("it does not record its problem")
    before, now = dict(stored.pop("problem")), dict(current.pop("problem"))
    del stored["defaults"], current["defaults"]
    if before.pop("jax") != now.pop("jax"):  # its trace may differ, and the values must tell
        del before["trace"], now["trace"]
    held = before.pop("external"), now.pop("external")
    difference = _first_difference(stored | {"problem": before}, current | {"problem": now})
    return Verdict(difference) if difference else _compare_inventories(*held)


def _compare_inventories(before: dict[str, Any], now: dict[str, Any]) -> Verdict:
    def changed(kind: str) -> list[str]:
        old, new = before[kind], now[kind]
        differing = (p for p in old | new if old.get(p) != new.get(p) or old[p] == UNKNOWN)
        return [path for path in differing if not _within(path, before["changing"])]

    # Where the stored function could not be read, a version is the user's word that it is the same.
    vouched = now["versioned"] * (UNKNOWN in before["holds"].values())
    vouched += ["data"] * (bool(vouched) and UNKNOWN in _under("data", before["holds"]))
    for path in (path for path in changed("holds") if not _within(path, vouched)):
        if UNKNOWN in (before["holds"].get(path), now["holds"].get(path)):
            return Verdict(
                f"{path} cannot be compared with what it was; if the function is the same, "
                'say so with jm.external(fn, version="1")'
            )
        return Verdict(f"problem external {path} has changed")
    doubts = [] if vouched else changed("reads")
    return Verdict(doubt=f"{doubts[0]} has changed" if doubts else None)


def _under(parent: str, texts: dict[str, str]) -> list[str]:
    return [text for path, text in texts.items() if _within(path, [parent])]


def _within(path: str, parents: list[str]) -> bool:
    return any(path == parent or path.startswith(f"{parent}.") for parent in parents)


def _first_difference(stored: Any, current: Any, path: str = "") -> str | None:
    if isinstance(stored, dict) and isinstance(current, dict):
        for key in stored | current:
            where = f"{path} {key}".strip()
            if (key in stored) != (key in current):
                return f"{where} {'is no longer given' if key in stored else 'was not given'}"
            if found := _first_difference(stored[key], current[key], where):
                return found
        return None
    if path == "problem values":
        tolerance = 64 * np.finfo(float_dtype()).eps
        same = len(stored) == len(current) and np.allclose(stored, current, tolerance, 0, True)
        return None if same else "the problem's functions give other values"
    if path.startswith("algorithm") and f" {UNKNOWN}>" in str(current):
        return f"{path} cannot be compared with what it was"
    if json.dumps(stored, sort_keys=True) == json.dumps(current, sort_keys=True):
        return None
    if path == "problem trace":
        return "the problem's functions compute something else"
    return f"{path} was {stored!r} and is now {current!r}"
