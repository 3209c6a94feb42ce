"""How many trials to run side by side, on which devices, within how much memory."""

import functools
import math
from typing import Any, NamedTuple

import jax

from ..base.kernels import backend
from ..base.programs import UnstableKeyError, holds_users_code
from ..core.algorithm import Algorithm
from ..core.solver import Solver
from ..core.task import Task
from ..files import machine
from ..host.logbook import caches_points
from ..problem.work import operations
from .engines import disk_cache, narrowing
from .engines.apart.loop import Caller
from .engines.apart.outline import outlines_of
from .engines.apart.search import Answers, ApartEngine
from .engines.compiled import CompiledEngine
from .engines.compiling import mesh_devices, remembered
from .engines.engine import Engine, Shape
from .engines.hosted import HostedEngine, SteadyEngine, pending_rows
from .engines.spread import SpreadEngine, parts_for
from .engines.stages import Stages
from .recording import Recording
from .trials import Inputs, Trials

_GENES_PER_CPU_BATCH = 4096
"""Enough work to hide the cost of launching a kernel, and little enough to stay in cache."""
_COPIES_IN_A_STEP = 8
_INSTANCES_IN_A_BATCH = 1024
_BYTES_OF_INSTANCES = 2**24
_MOST_LANES = 32
_WORTH_SHARDING = 10**7
"""How many numbers a generation's evaluations must compute, to be shared among devices."""
_SMALL_CALL_BYTES = 2**24


class Fit(NamedTuple):
    """An engine whose batches fit in memory, and how many of them run at once."""

    engine: Engine
    shared: list[Any]
    """The inputs that all trials share, on the devices."""
    threads: int
    callers: int
    """Calls made at once. A second for each core keeps it busy while Python handles the first."""
    resident: int
    """Batches whose states fit in memory together."""
    stages: Stages | None
    trials: Trials
    """Those that the engine's inputs come from: the run's own, or their outlines."""
    functions: Caller | None = None
    """The functions' programs, if they are compiled apart from the search."""


def fitted(trials: Trials, size: int, recording: Recording, records: int, may_shrink: bool) -> Fit:
    """Compile for batches of `size`, or for smaller ones if a step needs too much memory."""
    if _runs_apart(trials, recording.logs):
        return _fitted_apart(trials, size, recording, records, may_shrink)
    solver = trials.solvers[0]
    devices = devices_for(len(trials), recording.logs)
    devices = devices[: math.gcd(size, len(devices))]
    if len(trials) == 1 and not recording.logs and _is_worth_sharding(solver):
        devices = devices_for(solver.algorithm.generation_size(solver.task), hosted=False)
    lanes = _lanes_for(solver, size // len(devices)) if trials.instances else ()
    threads = _threads_for(devices, recording.logs)
    limit = memory_limit(devices)
    shared = jax.device_put(trials.flat[1].shared)
    while True:
        shape = Shape(trials.flat[0], size, recording, tuple(devices), lanes)
        parts = parts_for(solver, threads // trials.batches(size)) if size == 1 else 1
        tuning = 1 < threads <= trials.batches(size), narrowing.widths(solver, len(trials)), parts
        engine = _engine_for(shape, solver, trials.batch(0, size, shared), tuning)
        _require_room_for_results(engine, solver, len(trials), records)
        working = max(program.working_bytes for program in engine.programs)
        if working * threads > limit and max(lanes, default=1) > 1:
            fitting = _power_of_two(max(lanes) * limit // (working * threads))
            lanes = tuple(min(own, fitting) for own in lanes)
            continue
        if working * threads <= limit or size <= len(devices) or not may_shrink:
            break
        fitting = size * limit // (working * threads)
        size = max(len(devices), fitting - fitting % len(devices))
    machine.require_memory(working, "one step, with its objective,", limit)
    alone = any(program.runs_alone for program in engine.programs)
    threads = 1 if alone else max(1, min(threads, limit // max(working, 1)))
    small = working <= _SMALL_CALL_BYTES and 2 * threads * working <= limit
    callers = 2 * threads if threads > 1 and small else threads
    resident = max(threads, (limit - working * callers) // 2 // _bytes_of(engine.state_shapes))

    def later(stage: int) -> Engine:
        made = _engine_for(shape, solver, trials.batch(0, size, shared), (*tuning, stage), engine)
        working = threads * max(program.working_bytes for program in made.programs)
        machine.require_memory(working, "a later step, with its objective,", limit)
        return made

    is_staged = solver.algorithm.hints(solver.task).staged is not None and not recording.logs
    stages = Stages(engine, later, solver.stop_rule.by_generations) if is_staged else None
    return Fit(
        engine, engine.place(shared, by_trial=False), threads, callers, resident, stages, trials
    )


def _runs_apart(trials: Trials, logs: bool) -> bool:
    """Whether the search gets a program of its own. No cache or clock has a say in that."""
    has_own_engine = logs or trials.instances or len(devices_for(2, hosted=False)) > 1
    return trials.fuse is False and not has_own_engine


def _fitted_apart(
    trials: Trials, size: int, recording: Recording, records: int, may_shrink: bool
) -> Fit:
    """Likewise, with the search's programs apart from the functions'."""
    solver = trials.solvers[0]
    outlines = Trials(outlines_of(trials.solvers), trials.each, trials.seed)
    devices = devices_for(1, hosted=False)
    threads = _threads_for(devices, hosted=False)
    limit = memory_limit(devices)
    shared = jax.device_put(outlines.flat[1].shared)
    answers = Answers.of(solver)

    def search(stage: int, first: ApartEngine | None = None) -> ApartEngine:
        shape = Shape(outlines.flat[0], size, recording, tuple(devices))
        tuning = (answers, 1 < threads <= trials.batches(size), stage)
        inputs = outlines.batch(0, size, shared)
        options = (*tuning, first)
        return _compiled_once(ApartEngine, tuning, shape, outlines.solvers[0], inputs, options)

    while True:
        engine = search(0)
        caller = Caller(solver, engine, one_core=1 < threads <= trials.batches(size))
        _require_room_for_results(engine, solver, len(trials), records)
        programs = [*engine.programs, *caller.programs]
        working = max(program.working_bytes for program in programs)
        if working * threads <= limit or size == 1 or not may_shrink:
            break
        size = max(size * limit // (working * threads), 1)
    machine.require_memory(working, "one step, with its objective,", limit)
    alone = any(program.runs_alone for program in programs)
    threads = 1 if alone else max(1, min(threads, limit // max(working, 1)))
    resident = max(threads, (limit - working * threads) // 2 // _bytes_of(engine.state_shapes))

    def later(stage: int) -> Engine:
        made = search(stage, engine)
        own = [*made.programs, *caller.add(stage, made).programs]
        working = threads * max(program.working_bytes for program in own)
        machine.require_memory(working, "a later step, with its objective,", limit)
        return made

    is_staged = solver.algorithm.hints(solver.task).staged is not None
    stages = Stages(engine, later, solver.stop_rule.by_generations) if is_staged else None
    return Fit(engine, shared, threads, threads, resident, stages, outlines, caller)


def _engine_for(shape: Shape, solver: Solver, inputs: Inputs, tuning: Any, *first: Any) -> Engine:
    """The engine for this shape of solver and batch, compiled at most once."""
    kind = SpreadEngine if tuning[2] > 1 else CompiledEngine
    options = (*tuning, *first)
    if shape.recording.logs:
        steady = _is_steady(solver) and shape.size == 1  # a checkpoint keeps its own batch size
        kind = SteadyEngine if steady else HostedEngine  # type: ignore[assignment]
        options = ()  # type: ignore[assignment]
        tuning = caches_points(solver), steady and pending_rows(solver)
    return _compiled_once(kind, tuning, shape, solver, inputs, options)


def _compiled_once(
    kind: Any, tuning: Any, shape: Shape, solver: Solver, inputs: Inputs, options: Any
) -> Any:
    """`kind(shape, solver, inputs, *options)`, from memory or from the disk if it is there."""
    types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
    key = (kind, tuning, shape.tree, types, shape.recording.extras, shape.devices, shape.lanes)
    make = functools.partial(kind, shape, solver, inputs, *options)

    def lasting_key() -> Any:
        first_cpu = list(shape.devices) == jax.local_devices(backend="cpu")[:1]
        if not first_cpu or holds_users_code(solver.algorithm):
            raise UnstableKeyError
        return key, machine.cores()

    return remembered(key, lambda: disk_cache.kept(lasting_key, make))


def _is_steady(solver: Solver) -> bool:
    """Whether each free worker gets a point at once. Under noise, finalists need whole rounds."""
    return solver.algorithm.steady and not solver.problem.is_noisy


def devices_for(trials: int, hosted: bool) -> list[Any]:
    """All local devices, unless there are fewer trials, or the user chose a device or a mesh."""
    chosen = jax.default_device.value
    if chosen is not None:
        return [jax.devices(chosen)[0] if isinstance(chosen, str) else chosen]
    return (mesh_devices() or jax.local_devices())[: 1 if hosted else trials]


def _is_worth_sharding(solver: Solver) -> bool:
    """Whether a lone trial's devices would gain more on a generation than they wait."""
    if mesh_devices() or len(devices_for(2, hosted=False)) == 1:
        return bool(mesh_devices())
    rows = solver.algorithm.generation_size(solver.task)
    return rows * operations(solver.evaluator) >= _WORTH_SHARDING


def batch_size_for(trials: Trials, share: int, logs: bool) -> int:
    """`batch_size` for a process's `share` of these trials."""
    is_apart = _runs_apart(trials, logs)
    return batch_size(trials.solvers[0], share, logs, bool(trials.instances), is_apart)


def batch_size(
    solver: Solver, trials: int, hosted: bool, of_instances: bool = False, is_apart: bool = False
) -> int:
    """Trials in one call: a multiple of the devices, that fits in memory."""
    devices = devices_for(trials, hosted)
    threads = _threads_for(devices, hosted)
    limit = memory_limit(devices)
    task = solver.task
    algorithm = solver.algorithm
    largest_population = max(algorithm.population_size(task), algorithm.generation_size(task))
    each = largest_population * task.size * task.layout.dtype.itemsize * _COPIES_IN_A_STEP
    what = f"one trial of {largest_population:,} × {task.size:,} variables"
    machine.require_memory(each, what, limit)
    largest = max(1, limit // (each * threads))
    if hosted and _is_steady(solver):
        return 1
    if of_instances:  # a power of two, so that other numbers of instances share the programs
        if backend() == "cpu":
            largest = min(largest, _INSTANCES_IN_A_BATCH, _BYTES_OF_INSTANCES // each)
        return _power_of_two(min(largest, trials // (4 * threads * len(devices)))) * len(devices)
    largest = min(largest, _trials_at_once(solver))
    if is_apart:  # each call has a fixed cost, so a core takes all of its trials at once
        return min(math.ceil(trials / threads), largest)
    if _on_one_cpu(devices, hosted):
        alone = _is_faster_alone(algorithm, solver.task_at(0, 0))
        largest = min(largest, 1 if alone else _side_by_side(algorithm, task))
        largest = 1 if largest < 4 else largest
    per_device = math.ceil(trials / len(devices))
    batches = threads * math.ceil(per_device / (largest * threads))
    size = math.ceil(per_device / batches)
    if _on_one_cpu(devices, hosted) and algorithm.generation_size(task) == 1 and size % 8 > 4:
        # Its trials are a vector's lanes, and a remainder is slow.
        size = min(size + -size % 8, largest)
    return size * len(devices)


def _trials_at_once(solver: Solver) -> Any:
    """The most trials that the problem's `batch_size` lets evaluate their populations together."""
    algorithm = solver.algorithm
    task = solver.task
    most = solver.evaluator.batch_size
    rows = max(algorithm.population_size(task), algorithm.generation_size(task))
    return math.inf if most is None else max(most // rows, 1)


def _lanes_for(solver: Solver, size: int) -> tuple[int, ...]:
    """For each stage, how many of a device's `size` instances step side by side.

    Few reach the later stages of a default, and there they seldom do the same work.
    """
    task = solver.task_at(0, 0)
    staged = solver.algorithm.hints(task).staged
    first, *later = [solver.algorithm] if staged is None else staged.stages
    lanes = [size // 4] * (1 + len(later))
    if backend() == "cpu":
        is_alone = _is_faster_alone(first, task) and not first.hints(task).steps_in_lanes
        lanes = [1 if is_alone else min(_side_by_side(first, task), _MOST_LANES)] + [1] * len(later)
    return tuple(_power_of_two(min(own, size, _trials_at_once(solver))) for own in lanes)


def _side_by_side(algorithm: Algorithm, task: Task) -> int:
    """How many trials a CPU's core steps at once. Fewer than four do not repay a `vmap`."""
    most = _GENES_PER_CPU_BATCH // (algorithm.generation_size(task) * max(task.size, 4))
    return most if most >= 4 else 1


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


def _is_faster_alone(algorithm: Algorithm, task: Task) -> bool:
    """Whether to run trials without `vmap`, under which they wait for each other's work."""
    return bool(
        task.objectives > 1  # sorting into fronts is work enough, and it too waits for the slowest
        or task.has("ordering")
        or algorithm.steady
        or algorithm.fewest_rows(task) == 1
        or algorithm.hints(task).trials_diverge
    )


def memory_limit(devices: list[Any]) -> int:
    """The bytes that a run may plan to use on one device."""
    total = (devices[0].memory_stats() or {}).get("bytes_limit") or machine.memory()
    return int(total * machine.USABLE_MEMORY)


def _on_one_cpu(devices: list[Any], hosted: bool) -> bool:
    return backend() == "cpu" and len(devices) == 1 and not hosted


def _threads_for(devices: list[Any], hosted: bool) -> int:
    """Batches computed at once. Only a lone CPU device needs threads to fill its cores."""
    return machine.cores() if _on_one_cpu(devices, hosted) else 1


def _bytes_of(shapes: Any) -> int:
    return sum(math.prod(s.shape) * s.dtype.itemsize for s in jax.tree.leaves(shapes))


def _require_room_for_results(engine: Engine, solver: Solver, trials: int, records: int) -> None:
    """Refuse a run whose result, with the copies made while joining it, cannot fit on the host."""
    state = engine.state_shapes
    ending = state.best if solver.task.objectives == 1 else state
    each = (records * _bytes_of(engine.record_shapes) + _bytes_of(ending)) // engine.size
    what = f"the result of {trials:,} trials with {records:,} history records"
    machine.require_memory(3 * each * trials, what)
