"""One call for many trials."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from ..base.errors import InputError, flag, real_number
from ..core.algorithm import Algorithm
from ..problem.problem import Problem
from ..results.doubts import warn_of_doubts
from ..results.result import Result
from .job import Job
from .planning import DEFAULT_HISTORY, specify
from .spec import Spec
from .team import team_for

_SOON_SECONDS = 5
_last_interrupt = -math.inf


def run(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    trials: int = 1,
    seed: int = 0,
    generations: int | None = None,
    evaluations: int | None = None,
    target: float | None = None,
    patience: int | None = None,
    tol: float | None = None,
    until: Callable[[Any], Any] | None = None,
    seconds: float | None = None,
    optima: int | None = None,
    x0: Any = None,
    known: Any = None,
    horizon: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    history: int = DEFAULT_HISTORY,
    record: Iterable[str] = (),
    progress: bool | None = None,
    fuse: bool | None = None,
) -> Result:
    """Run independent trials of an algorithm, on all cores or devices.

    Ctrl-C returns what has been found so far, with a warning; a second one soon after is raised.

    Args:
        problem: What to optimise.
        algorithm: By default, a strong one for this kind of problem; the result names it.
        trials: How many independent runs to make.
        seed: Trial i's random stream depends only on this and i.
        generations: Steps after the first population.
        evaluations: The exact number for each trial. With neither budget, 10,000 for each variable,
            up to a million; the default algorithm stops sooner, once it has converged.
        target: A trial stops once a feasible point is this good.
        patience: A trial stops after this many generations without a better point.
        tol: A trial stops once its best point or its front has settled to this relative tolerance.
        until: A trial stops once this `jax.numpy` function of its state returns true.
        seconds: All trials stop after about this much wall time, not counting compilation.
        optima: Also find up to this many distinct local optima in each trial, for `Result.optima`.
            A named algorithm then gets the first half of the budget.
        x0: A point, a stack, a list of dicts or a table to put into each trial's first population.
        known: Earlier points with their values, as a DataFrame or a CSV file. They seed the search,
            cost nothing, and can be the answer.
        horizon: What schedules plan for, in the budget's unit; by default the budget.
        checkpoint: A file to keep the run in. If it exists, the run goes on from there, also under
            a larger budget.
        callback: Gets the result so far between chunks; a true return value stops the run.
        history: About how many records to keep, besides a few dozen early ones.
        record: Costly series to add to the history: "diversity", "population", "hypervolume" and
            "igd_plus"; and "evaluated" to keep every point, as an external problem always does.
        progress: Whether to show a bar; by default, once a run proves long.
        fuse: True compiles the search and the functions as one program, which runs fastest. False
            compiles them apart, so that a new function compiles no search. By default they are
            fused.

    Returns:
        A `Result`, with trials on the first axis of its arrays.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> result.f.shape, result.best.f < 0.01
        ((4,), True)
    """
    spec = specify(
        problem,
        algorithm,
        trials=trials,
        seed=seed,
        generations=generations,
        evaluations=evaluations,
        target=target,
        patience=patience,
        tol=tol,
        until=until,
        may_converge=True,
        optima=optima,
        x0=x0,
        known=known,
        horizon=horizon,
        checkpoint=checkpoint,
        history=history,
        record=record,
        fuse=fuse,
    )
    return executed(spec, seconds, callback, progress)


def executed(spec: Spec, seconds: Any, callback: Any, progress: Any) -> Result:
    """The result of a run that a user has called for, shared with any other processes."""
    global _last_interrupt
    if seconds is not None and real_number("seconds", seconds) <= 0:
        raise InputError(f"seconds must be more than 0, got {seconds!r}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the result so far, got {callback!r}")
    show = None if progress is None else flag("progress", progress)
    job = Job(spec, team=team_for(spec))
    result = job.execute(seconds=seconds, callback=callback, progress=show)[0]
    if job.reason == "interrupted":
        if time.monotonic() - _last_interrupt < _SOON_SECONDS:
            _last_interrupt = -math.inf
            raise KeyboardInterrupt
        _last_interrupt = time.monotonic()
        warnings.warn(
            "the run was interrupted, and returns what it had found; press Ctrl-C again within "
            f"{_SOON_SECONDS} seconds to end the program",
            stacklevel=3,
        )
    elif job.reason != "failures" and not job.has_warned_of_rounding:  # each names its own cause
        warn_of_doubts(result)
    return result
