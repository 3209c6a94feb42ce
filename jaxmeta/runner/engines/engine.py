"""What the engines share: programs that apply one trial's function to a batch."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base.errors import InputError
from ...core.algorithm import Algorithm
from ...core.solver import Solver
from ...core.state import State
from ..recording import Recording, observe
from ..trials import Inputs, Tree
from .compiling import TREE_SUMS, Program
from .raw_keys import with_raw_keys, with_typed_keys

Leaves = list[Any]


class Shape(NamedTuple):
    """All that decides an engine's programs, besides the shapes of its inputs."""

    tree: Tree
    size: int
    recording: Recording
    devices: tuple[Any, ...]
    """Those that share the trials, or the population of a lone one."""
    lanes: tuple[int, ...] = ()
    """If not all of a device's trials step at once: how many do, in each stage."""


class Advance(NamedTuple):
    """A batch after a chunk of generations."""

    state: Leaves
    records: dict[str, Any]
    """On the host, (trials, stops, ...)."""
    members: Any
    """The population in the user's terms, if there are several objectives."""
    done: np.ndarray
    error: BaseException | None = None
    """What cut the chunk short, to be raised once its whole generations are kept."""
    stages: Any = None
    """For a staged algorithm, where each trial goes on."""


class Engine(abc.ABC):
    """The compiled programs for one shape of solver and batch. It holds no run's values."""

    state_shapes: State
    record_shapes: dict[str, Any]
    programs: list[Program]
    _structure: Any

    def __init__(self, shape: Shape, solver: Solver) -> None:
        self._tree, self.size, self.recording, self.devices, self.lanes = shape
        self._mesh = Mesh(np.array(self.devices), ("trials",)) if self.devices[1:] else None
        long_sums = any(trace.summary.has_long_sums for trace in solver.evaluator.traces.values())
        self._skipped: tuple[str, ...] = () if long_sums else (TREE_SUMS,)

    def __getstate__(self) -> dict[str, Any]:
        """What it needs to run, without what only served to trace."""
        return vars(self) | {"devices": None, "_tree": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for program in self.programs:  # they load side by side, and a failure must show now
            program.compiled()

    @abc.abstractmethod
    def start(self, lookup: Any, inputs: Inputs) -> Leaves:
        """The states after the first population."""

    @abc.abstractmethod
    def advance(self, lookup: Any, inputs: Inputs, state: Leaves, stops: Any, room: Any) -> Advance:
        """Step until every trial's effort reaches each of `stops` in turn, and record there.

        `room` is how many generations there would be time for.
        """

    def place(self, leaves: Leaves, *, by_trial: bool = True) -> Leaves:
        """Host arrays, put where the programs expect them."""
        if self._mesh is None:
            return jax.device_put(leaves)
        by_trial &= self.size > 1
        # A program keeps an empty array whole on every device.
        specs = [PartitionSpec(*["trials"] * (by_trial and np.size(leaf) > 0)) for leaf in leaves]
        return jax.device_put(leaves, [NamedSharding(self._mesh, spec) for spec in specs])

    def unflatten(self, state: Leaves) -> State:
        """The states that a flat list holds."""
        return self._structure.unflatten(state)

    def _program(self, function: Callable[..., Any], *arguments: Any, skip: Any = ()) -> Program:
        """`function(inputs, *batched)`, compiled for each device's share of the batch."""

        def on_device(inputs: Inputs, *batched: Any) -> Any:
            if self.size > len(self.devices):
                return function(inputs, *batched)
            # A lone trial runs without vmap, whose gathers and scatters are slower.
            own, *rest = jax.tree.map(lambda a: a.squeeze(0), (inputs.own, *batched))
            return jax.tree.map(lambda a: a[None], function(Inputs(inputs.shared, own), *rest))

        if self._mesh is None:
            return Program(on_device, *arguments, skipped=self._skipped + skip)
        if self.size == 1:  # the devices share its population
            whole = NamedSharding(self._mesh, PartitionSpec())
            with jax.set_mesh(self._mesh):
                return Program(on_device, *arguments, skipped=self._skipped + skip, placed=whole)
        # Each device loops on its own: trials share nothing, so nothing is communicated.
        trials = PartitionSpec("trials")
        specs: Any = (Inputs(PartitionSpec(), trials), *[trials] * (len(arguments) - 1))  # type: ignore[arg-type]
        sharded = jax.shard_map(
            on_device, mesh=self._mesh, in_specs=specs, out_specs=trials, check_vma=False
        )
        return Program(sharded, *arguments, skipped=self._skipped + skip)

    def _each_trial(self, function: Callable[..., Any], inputs: Inputs, *batched: Any) -> Any:
        """`function(solver, key, *one_trial)` for every trial of the batch."""

        def one(own: Leaves, *arguments: Any) -> Any:
            solver = self._tree.solver(Inputs(inputs.shared, own))
            return with_raw_keys(function(solver, own[0], *with_typed_keys(arguments)))

        return (one if inputs.own[0].ndim == 1 else jax.vmap(one))(inputs.own, *batched)

    def _observe(self, inputs: Inputs, state: State) -> dict[str, Any]:
        extras = self.recording.extras
        return self._each_trial(lambda solver, _, s: observe(solver, s, extras), inputs, state)

    def _ending(self, inputs: Inputs, state: State) -> Any:
        def members(solver: Solver, _: Any, state: State) -> Any:
            task = solver.task
            has_many = task.objectives > 1 or solver.algorithm.hints(task).keeps_optima
            return solver.answers(state) if has_many else None

        return self._each_trial(members, inputs, state), state.done


def require_same_shapes(algorithm: Algorithm, before: State, after: State) -> None:
    """Name the part of an algorithm's state whose shape or type a round has changed."""

    def types_of(state: State) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(state.search)
        return {jax.tree_util.keystr(path): f"{a.dtype}{list(a.shape)}" for path, a in leaves}

    old = types_of(before)
    new = types_of(after)
    if changed := sorted(path for path in old | new if old.get(path) != new.get(path)):
        raise InputError(
            f"{algorithm.label()} must keep its state's shapes and types, but state"
            f"{changed[0]} is {old.get(changed[0])} after init and {new.get(changed[0])} after tell"
        )
