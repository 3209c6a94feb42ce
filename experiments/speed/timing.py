"""Timing contenders in fresh processes, so that a first call and its memory are each one's own."""

import contextlib
import dataclasses
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

Outcome = tuple[int, list[float]]
"""The evaluations of all trials together, and each trial's quality."""
Work = Callable[[], Outcome]

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_FEWEST_ROUNDS, _MOST_ROUNDS, _SECONDS_EACH = 3, 15, 5.0


class Contender:
    """`setup` takes `trials`, `seed` and the arguments, does its imports and returns the work."""

    def __init__(
        self,
        setup: Callable[..., Work],
        trials: int,
        *,
        single_threaded: bool = False,
        **arguments: Any,
    ) -> None:
        self.setup, self.single_threaded = setup, single_threaded
        self.processes = min(CORES, trials) if single_threaded else 1
        self.arguments = arguments | {"trials": trials // self.processes}


@dataclasses.dataclass(frozen=True)
class Timing:
    """What a contender took, and what it found."""

    first_seconds: float
    warm_seconds: float
    evaluations: int
    quality: float
    megabytes: float

    @property
    def nanoseconds(self) -> float:
        """Warm time for each evaluation."""
        return self.warm_seconds / self.evaluations * 1e9


class _Call(NamedTuple):
    seconds: float
    outcome: Outcome
    megabytes: float


def measure(*contenders: Contender) -> list[Timing]:
    """Time the contenders in turn, round after round, so that a slow minute slows them all."""
    with contextlib.ExitStack() as stack:
        teams = [_started(contender, stack) for contender in contenders]
        calls = [[_called(team)] for team in teams]
        for finished in range(_MOST_ROUNDS):
            for team, made in zip(teams, calls, strict=True):
                spent = sum(call.seconds for call in made[1:])
                if finished < _FEWEST_ROUNDS or spent < _SECONDS_EACH:
                    made.append(_called(team))
    return [
        Timing(
            first_seconds=first.seconds,
            warm_seconds=statistics.median(call.seconds for call in warm),
            evaluations=first.outcome[0],
            quality=statistics.median(first.outcome[1]),
            megabytes=first.megabytes,
        )
        for first, *warm in calls
    ]


def first_seconds(contender: Contender) -> float:
    """The first call alone, of work that is too long to repeat."""
    with contextlib.ExitStack() as stack:
        return _called(_started(contender, stack)).seconds


def _started(contender: Contender, stack: contextlib.ExitStack) -> list[ProcessPoolExecutor]:
    spawn = multiprocessing.get_context("spawn")
    team = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(contender.processes)]
    for ready in [process.submit(_set_up, contender, seed) for seed, process in enumerate(team)]:
        ready.result()
    return team


def _called(team: list[ProcessPoolExecutor]) -> _Call:
    """One call in all of a contender's processes at once."""
    shares = [share.result() for share in [process.submit(_call) for process in team]]
    evaluations, qualities = zip(*(share.outcome for share in shares), strict=True)
    return _Call(
        seconds=statistics.mean(share.seconds for share in shares),
        outcome=(sum(evaluations), [value for values in qualities for value in values]),
        megabytes=sum(share.megabytes for share in shares),
    )


_work: Work
"""In a contender's process."""


def _set_up(contender: Contender, seed: int) -> None:
    global _work
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # which turns jaxmeta's off too
    if contender.single_threaded:
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    _work = contender.setup(seed=seed, **contender.arguments)


def _call() -> _Call:
    began = time.perf_counter()
    outcome = _work()
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _Call(seconds, outcome, peak / 2 ** (20 if sys.platform == "darwin" else 10))
