"""Thirty trials of L-SHADE on the twelve functions of CEC 2022, against minionpy's C++."""

import contextlib
import os
import tempfile

from .timing import CORES, Contender, Work, measure

_DIM, _MEMBERS, _EVALUATIONS, _TRIALS = 10, 180, 200_000, 30


def _ours(trials: int, seed: int) -> Work:
    import jax

    import jaxmeta as jm

    jax.config.update("jax_enable_x64", True)
    problems = [jm.suites.cec2022(number, _DIM) for number in range(1, 13)]

    def work() -> tuple[int, list[float]]:
        found = jm.compare(problems, jm.LSHADE(_MEMBERS), trials=trials, evaluations=_EVALUATIONS)
        return sum(int(result.evaluations.sum()) for result in found.values()), [0]

    return work


def _minionpy(trials: int, seed: int) -> Work:
    """Its own driver, in which no call passes through Python."""
    import minionpy

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it draws progress bars

    def work() -> tuple[int, list[float]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            settings = _DIM, "LSHADE", _MEMBERS, 2022, _EVALUATIONS, CORES
            minionpy.benchmark("cec", trials, *settings, dump_results=False)
        return 12 * trials * _EVALUATIONS, [0]

    return work


def lshade_on_cec2022() -> None:
    """The peer runs a fifth of the trials, and its time is scaled up."""
    ours, peer = measure(Contender(_ours, _TRIALS), Contender(_minionpy, _TRIALS // 5))
    print("\n| library | warm call, s | first call, s |\n| --- | --- | --- |")
    print(f"| jaxmeta | {ours.warm_seconds:.1f} | {ours.first_seconds:.1f} |")
    print(f"| minionpy | {5 * peer.warm_seconds:.1f} | {5 * peer.first_seconds:.1f} |", flush=True)
