"""From format 3 to format 4."""

import zlib
from typing import Any

import numpy as np

from ...files.archives import Archive
from .paths import Arrays, holders_of, renamed, with_marks, with_states

EARLIER_RECIPE = {"name": "earlier default", "reason": "a run that an earlier release began"}

_ADDED_TO_RESULTS = ("log", "standard_error", "distinct", "aux", "verdict")
_ADDED_TO_STATES = (
    r"^\.anchor|\.record_after$|\.tally\.(finished|matches|overturned)$"
    r"|\.path\.(iterations|slight_steps|move|step)$"
)
_OF_A_LINE = ("population", "move", "step", "needs_gradient", "iterations", "slight_steps")
_OF_SQP = ("point", "hessian", "inverse", "multipliers", "radius", "iterations", "trial", "starts")
_OF_SQP_LATER = ("stage", "tried", "tries", "level", "gain")


def upgraded(archive: Archive) -> Archive:
    """Results got a verdict, campaigns a memory, and the quasi-Newton methods one state."""
    if (log := archive.trees.get("log")) is not None:
        archive = archive.with_trees(log={"is_fit": np.array(False)} | log)
    if "campaign" in archive.values:
        return _upgraded_campaign(archive)
    archive = archive._replace(trees=dict.fromkeys(_ADDED_TO_RESULTS) | archive.trees)
    archive = with_states(archive, _upgraded_states, "search", "rewound")
    return with_marks(archive, _ADDED_TO_STATES)


def hides_its_recipe(identity: dict[str, Any]) -> bool:
    """Whether it is too old to tell an algorithm of `default_algorithm` from any other."""
    return "recipe" not in identity


def with_recipe(identity: dict[str, Any]) -> dict[str, Any]:
    was_default = "algorithm" in identity["defaults"]
    return {"recipe": EARLIER_RECIPE if was_default else None} | identity


def _upgraded_campaign(archive: Archive) -> Archive:
    """Nothing had been retired. In the first campaigns, points had no ids either."""
    rows = archive.trees["log"]["rows"]
    no_words = np.array([], str)
    retired = {"codes": rows["codes"][:0], "values": rows["values"][:0]}
    archive = archive.with_trees(retired=retired | {"ids": no_words, "reasons": no_words})
    if "ids" in archive.trees:
        return archive
    points = [*rows["codes"], *archive.trees["pending"]]
    checks = (zlib.crc32(np.asarray(codes, "<f8").tobytes()) & 0xFFFF for codes in points)
    ids = np.array([f"p{number}-{check:04x}" for number, check in enumerate(checks, 1)], str)
    told = len(rows["codes"])
    return archive.with_trees(ids=ids[:told], pending_ids=ids[told:], count=len(ids))


def _upgraded_states(arrays: Arrays) -> Arrays:
    for relay in holders_of(arrays, ".rule.last_leg", ".rule.leg"):
        arrays = renamed(arrays, f"{relay}.rule.leg", f"{relay}.rule.phase")
        arrays = renamed(arrays, f"{relay}.rule.last_leg", f"{relay}.rule.last_phase")
    for at in holders_of(arrays, ".descent.needs_gradient", ".tally.matches"):
        arrays = _upgraded_line_search(arrays, at)
    for at in holders_of(arrays, ".point.gradient", ".multipliers", ".starts"):
        arrays = _upgraded_sqp(arrays, at)
    for at in holders_of(arrays, ".needs_gradient", ".direction", ".length", ".population.x"):
        arrays = _upgraded_optax_descent(arrays, at)
    return arrays


def _upgraded_line_search(arrays: Arrays, at: str) -> Arrays:
    """`BFGS` and `LBFGS`: what is not part of the line belongs to the model."""
    arrays = renamed(arrays, f"{at}.descent.direction", f"{at}.descent.move")
    for field in (*_OF_A_LINE, "first_value"):
        arrays = renamed(arrays, f"{at}.descent.{field}", f"{at}.path.{field}")
    return renamed(arrays, f"{at}.descent", f"{at}.path.model")


def _upgraded_sqp(arrays: Arrays, at: str) -> Arrays:
    """Its best end, and the flag that it had one, became a tally."""
    starts = arrays[f"{at}.starts"]
    is_known = arrays.get(f"{at}.best_known", np.zeros(starts.shape, bool))
    best = f"{at}.best" if f"{at}.best.x" in arrays else f"{at}.point.population"
    tally = _record(arrays, best, is_known, at)
    tally[f"{at}.tally.finished"] = np.maximum(starts - 1, 0)
    for field in (*_OF_SQP, *_OF_SQP_LATER):
        arrays = renamed(arrays, f"{at}.{field}", f"{at}.path.{field}")
    return arrays | tally


def _upgraded_optax_descent(arrays: Arrays, at: str) -> Arrays:
    """Its direction was in other units, so it goes on with a new gradient."""
    is_known = np.zeros_like(arrays[f"{at}.needs_gradient"])
    added = _record(arrays, f"{at}.population", is_known, at)
    added[f"{at}.path.needs_gradient"] = ~is_known
    added[f"{at}.path.first_value"] = arrays[f"{at}.population.f"][..., 0]
    arrays = renamed(arrays, f"{at}.population", f"{at}.path.population")
    return renamed(arrays, f"{at}.optimizer", f"{at}.path.model") | added


def _record(arrays: Arrays, point: str, is_known: np.ndarray, at: str) -> Arrays:
    """A tally's record at the population of one at the path `point`; void unless it `is_known`."""
    record = {f"{at}.tally.record.x": arrays[f"{point}.x"]}
    for field in ("f", "violations"):
        values = arrays[f"{point}.{field}"]
        mask = is_known.reshape(is_known.shape + (1,) * (values.ndim - is_known.ndim))
        record[f"{at}.tally.record.{field}"] = np.where(mask, values, np.inf)
    return record
