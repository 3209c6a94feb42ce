"""How many trials to run side by side, on which devices, within how much memory."""

import math
from typing import Any

import jax

from ..core.errors import InputError
from ..core.kernels import backend
from ..core.solver import Solver
from . import machine
from .engines import Engine

MAX_TRIALS = 1_000_000
_GENES_PER_CPU_BATCH = 4096
"""Enough work to hide the cost of launching a kernel, and little enough to stay in cache."""
_COPIES_IN_A_STEP = 8
_USABLE_MEMORY = 0.7
_SMALL_CALL_BYTES = 2**24


def devices_for(solver: Solver, trials: int) -> list[Any]:
    """All local devices, unless there are fewer trials, or the user chose a default device."""
    chosen = jax.default_device.value
    if chosen is not None:
        return [jax.devices(chosen)[0] if isinstance(chosen, str) else chosen]
    return jax.local_devices()[: 1 if solver.problem.is_external else trials]


def threads_for(solver: Solver, devices: list[Any]) -> int:
    """Batches computed at once. Only a lone CPU device needs threads to fill its cores."""
    threaded = backend() == "cpu" and len(devices) == 1 and not solver.problem.is_external
    return machine.cores() if threaded else 1


def callers_for(threads: int, working: int, limit: int) -> int:
    """Calls made at once. A second for each core keeps it busy while Python handles the first."""
    small = working <= _SMALL_CALL_BYTES and 2 * threads * working <= limit
    return 2 * threads if threads > 1 and small else threads


def batch_size(solver: Solver, trials: int, devices: list[Any]) -> int:
    """Trials in one call: a multiple of the devices, that fits in memory."""
    threads = threads_for(solver, devices)
    task, algorithm = solver.task, solver.algorithm
    largest_population = max(algorithm.population_size(task), algorithm.generation_size(task))
    each = largest_population * task.size * solver.problem.layout.dtype.itemsize * _COPIES_IN_A_STEP
    require_memory(each, devices, f"one trial of {largest_population:,} × {task.size:,} variables")
    largest = max(1, memory_limit(devices) // (each * threads))
    if backend() == "cpu" and len(devices) == 1 and not solver.problem.is_external:
        genes = algorithm.generation_size(task) * max(task.size, 4)
        # Sorting into fronts is work enough, and it too waits for the slowest trial.
        alone = algorithm.trials_diverge or task.objectives > 1
        largest = min(largest, 1 if alone else max(1, _GENES_PER_CPU_BATCH // genes))
        largest = 1 if largest < 4 else largest
    per_device = math.ceil(trials / len(devices))
    batches = threads * math.ceil(per_device / (largest * threads))
    return math.ceil(per_device / batches) * len(devices)


def memory_limit(devices: list[Any]) -> int:
    """The bytes that a run may plan to use on one device."""
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit * _USABLE_MEMORY)
    return host_memory_limit()


def host_memory_limit() -> int:
    """The bytes that a run may plan to use on the host, inside a container too."""
    return int(machine.memory() * _USABLE_MEMORY)


def bytes_of(shapes: Any) -> int:
    """The size of a tree of arrays with these shapes."""
    return sum(math.prod(s.shape) * s.dtype.itemsize for s in jax.tree.leaves(shapes))


def require_room_for_results(engine: Engine, solver: Solver, trials: int, records: int) -> None:
    """Refuse a run whose result, with the copies made while joining it, cannot fit on the host."""
    state = engine.state_shapes
    ending = state.best if solver.task.objectives == 1 else state
    each = (records * bytes_of(engine.record_shapes) + bytes_of(ending)) // engine.size
    what = f"the result of {trials:,} trials with {records:,} history records"
    require_memory(3 * each * trials, None, what)


def require_memory(needed: int, devices: list[Any] | None, what: str) -> None:
    """Refuse what cannot fit on a device, or on the host if `devices` is `None`."""
    limit = host_memory_limit() if devices is None else memory_limit(devices)
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, and {limit / 2**30:,.1f} GB "
            "can be used; make it smaller"
        )
