"""Comparing a stored run or campaign with the one that is asked for."""

import json
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..base.digests import UNKNOWN
from ..base.errors import InputError
from ..base.kernels import float_dtype
from ..core.inspection import Inspected
from ..core.solver import Solver
from ..results.result import Result
from . import identity, migrations
from .identity import are_close, narrow_rounding
from .resuming import horizon_of, is_extension

_TRACE_FIELDS = ("trace", "inner", "derivatives")


class Mismatch(NamedTuple):
    """The result of comparing two runs. Both fields are `None` if they match."""

    difference: str | None = None
    """Why it is certainly another run."""
    doubt: str | None = None
    """An external function's code, or a global that it names, has changed: perhaps in a repair."""


def compare(stored: dict[str, Any], current: dict[str, Any], solver: Solver) -> Mismatch:
    """Compare a stored identity with `current`, the identity of `solver`'s run."""
    stored, current = migrations.comparable(stored, current, solver)
    if "problem" not in stored:
        return Mismatch("it does not record its problem")
    if stored.get("known") != current.get("known"):  # which changes the first population too
        return Mismatch("known was given other points or values")
    before = stored["problem"]
    now = current["problem"]
    ignored = ["defaults", "recipe", "problem", "external", "jax"]
    if before["jax"] != now["jax"]:  # its traces may differ, and the values must tell
        ignored += _TRACE_FIELDS
    if not (before.get("derivatives") and now.get("derivatives")):  # differences read no rule
        ignored.append("derivatives")
    difference = _first_difference(stored, current, "", ignored)
    difference = difference or _first_difference(before, now, "problem", ignored)
    if difference:
        return Mismatch(difference)
    return _compare_inventories(before["external"], now["external"])


def check_campaign(stored: dict[str, Any] | None, path: str, problem: Inspected) -> None:
    """Refuse a file that is no campaign's, or is that of a campaign on another problem."""
    if stored is None:
        raise InputError(f"{path} is not a campaign's file; name another")
    for part, now in reversed(identity.describe_campaign(problem).items()):
        if stored.get(part, now) != now:
            shown = "" if part == "bounds" else f" ({stored[part]}, and not {now})"
            raise InputError(
                f"{path} is of a campaign with other {part}{shown}; open it with its own problem. "
                "To go on with this one, name another file, and give it the old campaign's "
                "evaluated() as known="
            )


def check_checkpoint(
    stored: Result | None, path: str, current: dict[str, Any], solver: Solver
) -> None:
    """Refuse a checkpoint of another run, and warn where a match cannot be verified."""
    external = current["problem"]["external"]
    if stored is None:
        for part in [part for part, text in external["holds"].items() if text == UNKNOWN][:1]:
            warnings.warn(
                f"{part} cannot be compared with a later run's, so the checkpoint will go on "
                'only for jm.external(fn, version="...")',
                stacklevel=2,
            )
        return
    begun = stored.provenance["identity"]
    if is_extension(begun, current["budget"]) and horizon_of(current) == horizon_of(begun):
        begun = begun | {"budget": current["budget"], "horizon": current["horizon"]}
    difference, doubt = compare(begun, current, solver)
    versions = identity.versions()
    renewed = migrations.with_renewed_schedules(stored.provenance, solver, versions)
    if renewed and difference:
        difference = compare(begun | {"algorithm": renewed}, current, solver).difference
        doubt = "its schedule cannot be compared after an upgrade"
    if not difference and stored.provenance["versions"]["jax"] != versions["jax"]:
        difference = _recheck_best_points(stored, solver)
    # A crash is repaired before the run has ended; after that, a change can only be a new one.
    if difference := difference or (None if "running" in stored.stop else doubt):
        has_points = stored.log is not None and stored.log.paid.any()
        reuse = ", and give that run known=jm.load(this file).evaluated() if the values still hold"
        raise InputError(
            f"checkpoint {path} belongs to another run: {difference}. Undo the change to go on "
            f"with it. For a new run name another file{reuse * bool(has_points)}"
        )
    if doubt:
        warnings.warn(
            f"checkpoint {path} goes on, though {doubt}. If the function now gives other values, "
            "name another file",
            stacklevel=2,
        )
    external["changing"] = begun["problem"]["external"].get("changing", [])


def _recheck_best_points(stored: Result, solver: Solver) -> str | None:
    """Evaluate the stored best points again, since traces differ between JAX versions."""
    problem = solver.problem
    is_of_many = "instances" in stored.provenance["identity"]
    if problem.is_external or problem.is_noisy or stored.objectives > 1 or is_of_many:
        return None
    room = max(np.finfo(stored.f.dtype).eps ** 0.5, narrow_rounding(solver))
    scale = np.nanmedian(np.abs(stored.provenance["identity"]["problem"]["values"]))
    now = problem.evaluate(stored.x).f
    same = np.isclose(now, stored.f, room, room * scale) | ~np.isfinite(stored.f)
    return None if same.all() else "the objective gives other values at its best points"


def _compare_inventories(before: dict[str, Any], now: dict[str, Any]) -> Mismatch:
    """Compare what the external functions held and read, then and now."""

    def changed(kind: str) -> list[str]:
        old = before[kind]
        new = now[kind]
        differing = (p for p in old | new if old.get(p) != new.get(p) or old[p] == UNKNOWN)
        return [path for path in differing if not _within(path, before["changing"])]

    # Where the stored function could not be read, a version is the user's word that it is the same.
    unread = [path for path, text in before["holds"].items() if text == UNKNOWN]
    vouched = [*now["versioned"]] if unread else []
    if vouched and any(_within(path, ["data"]) for path in unread):
        vouched.append("data")
    for path in (path for path in changed("holds") if not _within(path, vouched)):
        if UNKNOWN in (before["holds"].get(path), now["holds"].get(path)):
            return Mismatch(
                f"{path} cannot be compared with what it was; if the function is the same, "
                'say so with jm.external(fn, version="1")'
            )
        return Mismatch(f"problem external {path} has changed")
    doubts = [] if vouched else changed("reads")
    return Mismatch(doubt=f"{doubts[0]} has changed" if doubts else None)


def _within(path: str, parents: list[str]) -> bool:
    return any(path == parent or path.startswith(f"{parent}.") for parent in parents)


def _first_difference(stored: Any, current: Any, path: str = "", ignored: Any = ()) -> str | None:
    """Describe the first difference between two JSON values, but for `ignored` outer keys."""
    if isinstance(stored, dict) and isinstance(current, dict):
        for key in (key for key in stored | current if key not in ignored):
            where = f"{path} {key}".strip()
            if (key in stored) != (key in current):
                return f"{where} {'is no longer given' if key in stored else 'was not given'}"
            if found := _first_difference(stored[key], current[key], where):
                return found
        return None
    if path == "problem values":
        same = are_close(stored, current, 64 * float(np.finfo(float_dtype()).eps))
        return None if same else "the problem's functions give other values"
    if path.startswith("algorithm") and f" {UNKNOWN}>" in str(current):
        return f"{path} cannot be compared with what it was"
    is_trace = path.removeprefix("problem ") in _TRACE_FIELDS
    if is_trace and UNKNOWN in str(current):
        return "the problem's functions hold an operation that cannot be compared with what it was"
    if json.dumps(stored, sort_keys=True) == json.dumps(current, sort_keys=True):
        return None
    if is_trace:
        return "the problem's functions compute something else"
    if path == "x0":
        return "x0 was given other points"
    return f"{path} was {stored!r} and is now {current!r}"
