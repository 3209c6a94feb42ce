"""Thirty trials of L-SHADE on the twelve functions of CEC 2022, against minionpy's C++."""

import contextlib
import os
import tempfile

from .timing import CORES, Contender, Work, first_seconds, measure

_TRIALS, _MEMBERS_A_VARIABLE, _BUDGETS = 30, 18, {10: 200_000, 20: 1_000_000}


def _ours(trials: int, seed: int, dim: int) -> Work:
    import jax

    import jaxmeta as jm

    jax.config.update("jax_enable_x64", True)
    problems = [jm.suites.cec2022(number, dim) for number in range(1, 13)]

    def work() -> tuple[int, list[float]]:
        found = jm.compare(
            problems, jm.LSHADE(_MEMBERS_A_VARIABLE * dim), trials=trials, evaluations=_BUDGETS[dim]
        )
        return sum(int(result.evaluations.sum()) for result in found.values()), [0]

    return work


def _minionpy(trials: int, seed: int, dim: int) -> Work:
    """Its own driver, in which no call passes through Python."""
    import minionpy

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it draws progress bars

    def work() -> tuple[int, list[float]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            settings = dim, "LSHADE", _MEMBERS_A_VARIABLE * dim, 2022, _BUDGETS[dim], CORES
            minionpy.benchmark("cec", trials, *settings, dump_results=False)
        return 12 * trials * _BUDGETS[dim], [0]

    return work


def lshade_on_cec2022() -> None:
    """The peer runs a few trials for each core, and its time is scaled up."""
    print("\n| n | jaxmeta, warm, s | jaxmeta, first call, s | minionpy, s |", flush=True)
    print(f"{'| --- ' * 4}|")
    ours, peer = measure(Contender(_ours, _TRIALS, dim=10), Contender(_minionpy, 3 * CORES, dim=10))
    scaled = peer.warm_seconds * _TRIALS / (3 * CORES)
    print(f"| 10 | {ours.warm_seconds:.0f} | {ours.first_seconds:.0f} | {scaled:.0f} |", flush=True)
    _in_20_variables()


def _in_20_variables() -> None:
    ours = first_seconds(Contender(_ours, _TRIALS, dim=20))
    peer = first_seconds(Contender(_minionpy, CORES, dim=20)) * _TRIALS / CORES
    print(f"| 20 | | {ours:.0f} | {peer:.0f} |", flush=True)
