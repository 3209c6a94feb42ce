"""A finished trial's status, and the warning that a doubtful one gets."""

import numpy as np

from ...base.errors import warn_caller
from ...base.precision import USE_FLOAT64
from .answers import Answers
from .divergence import has_run_off
from .equalities import has_loose_equality
from .evidence import Evidence
from .resolution import flat_and_imprecise

OK = "ok"
INFEASIBLE = "infeasible"
NEVER_FINITE = "never finite"
UNBOUNDED = "unbounded"
FLAT = "flat"
LOOSE_EQUALITY = "loose equality"
IMPRECISE = "imprecise"

DOUBTS = (UNBOUNDED, FLAT, LOOSE_EQUALITY, IMPRECISE)
"""The statuses of a feasible point that is no answer, the gravest first."""
NOT_CONVERGED = (UNBOUNDED, FLAT, IMPRECISE)
"""A search that stops with one of these has stagnated."""

_EXPLANATIONS = {
    NEVER_FINITE: (
        "the objective was NaN or infinite at every point, so the best point is a random one. Look "
        "for NaN in the data, an overflow, or a log, root or power outside its domain; leave out "
        "padding with jnp.where, since NaN times 0 is NaN"
    ),
    UNBOUNDED: (
        "the search ran off: the objective still improves far from the start, so it seems to be "
        "unbounded. Add the bound or the constraint that is missing, or check `maximize`"
    ),
    FLAT: (
        "all values of the objective were equal, so the best point is a random one. If the values "
        "underflow, as a product of probabilities does, sum their logarithms; if the function is "
        "flat but for a small region, narrow the bounds or give x0"
    ),
    LOOSE_EQUALITY: (
        "eq_tol is large against an equality's own values, so the best point counts as feasible "
        "although it is far from meeting it. Divide the equality by its usual size, or lower eq_tol"
    ),
    IMPRECISE: (
        "the precision ran out: the objective's values are so large against their differences that "
        "rounding hides where the optimum is. Leave their common offset out of the function"
    ),
}


def statuses(answers: Answers, evidence: Evidence, trials: int) -> np.ndarray:
    """For each trial, the gravest doubt about any of its feasible `answers`, or `OK`."""
    status = np.full(trials, OK, f"U{max(map(len, DOUBTS))}")
    if not len(answers):
        return status
    with np.errstate(all="ignore"):  # probes far out may overflow, which is evidence too
        flat, imprecise = flat_and_imprecise(answers, evidence)
        masks = {
            UNBOUNDED: has_run_off(answers, evidence),
            FLAT: flat,
            LOOSE_EQUALITY: has_loose_equality(answers, evidence),
            IMPRECISE: imprecise,
        }
    for doubt in reversed(DOUBTS):
        status[answers.trial[masks[doubt]]] = doubt
    return status


def warn_of(status: np.ndarray, unit: str, label: str, precision: str) -> None:
    """Warn once of each doubt, with the count of the trials or instances (`unit`) that it hits."""
    for doubt, explanation in _EXPLANATIONS.items():
        hit = np.flatnonzero(status == doubt)
        if not len(hit):
            continue
        if doubt == IMPRECISE and precision == "float32":
            explanation += f", or, since float32 holds 7 digits, {USE_FLOAT64}"
        where = label
        if len(status) > 1:
            where += f", in {len(hit):,} of {len(status):,} {unit}s"
        if len(hit) < len(status):
            where += f" (the first is number {hit[0]})"
        warn_caller(f"{where}: {explanation}")
