"""The host's loop over a chunk of rounds, which calls the search and the functions in turn."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np

from ....base.kernels import int_dtype
from ....core.solver import Solver
from ....tracing.advice import RUNTIME_ERRORS, thrown_advice, was_thrown
from ...trials import Inputs
from ..compiling import Program
from ..engine import Leaves
from ..packing import Packing
from ..throwing import throwing_point
from .exchange import Asking, Reply, Request
from .functions import Functions


class Searching(Protocol):
    """What the functions' programs are compiled for."""

    askings: list[Asking]
    second: dict[int, Any]


class Caller:
    """A run's compiled functions, for the first population and for the rounds of each stage."""

    def __init__(self, solver: Solver, engine: Searching, one_core: bool) -> None:
        self._solver = solver
        self._one_core = one_core
        self._first = Functions(solver, engine.askings[0], one_core)
        self._by_stage: dict[int, Functions] = {}
        self.programs = [*self._first.programs, *self.add(0, engine).programs]
        for stage, second in engine.second.items():  # compiled while the first stage runs
            self.add(stage, second)

    def add(self, stage: int, engine: Searching) -> Functions:
        """Begin to compile the functions for the rounds of a stage."""
        self._by_stage[stage] = Functions(self._solver, engine.askings[-1], self._one_core)
        return self._by_stage[stage]

    def first_reply(self, request: Request) -> Reply:
        with _naming_the_point(self._first, [request]):
            return jax.block_until_ready(self._first.reply(request))

    def functions(self, stage: int) -> Functions:
        return self._by_stage[stage]


class Chunk:
    """Steps each trial until its effort reaches the last of `stops`, and records it at each.

    The host reads a round's status only `lag` rounds later, so it never waits for the latest. A
    round in which no trial moves changes nothing, so those that it makes too many do no harm.
    """

    def __init__(
        self, one_round: Program, moving: list[int], records: Packing, stops: Any, lag: int
    ) -> None:
        self._round = one_round.compiled()
        self._moving = moving
        self._packing = records
        self._stops = np.asarray(stops)
        self._lag = lag
        self._efforts: list[np.ndarray] = []
        self._records: list[Leaves] = []

    def run(self, inputs: Inputs, state: Leaves, opening: Any, functions: Functions) -> Leaves:
        """The states afterwards. `opening` is a round in which no trial moves."""
        last = int(self._stops[-1])
        goal = jax.device_put(np.asarray(last, int_dtype()))
        state = list(state)
        carried, reply = opening
        unread: collections.deque[tuple[Any, Leaves]] = collections.deque()
        requests: collections.deque[Request] = collections.deque(maxlen=self._lag + 2)
        with _naming_the_point(functions, requests):
            while True:
                moved, carried, request, *report = self._round(inputs, goal, state, carried, reply)
                for place, array in zip(self._moving, moved, strict=True):
                    state[place] = array
                unread.append(tuple(report))
                requests.append(request)
                if len(unread) > self._lag and self._read(*unread.popleft()) >= last:
                    return state
                reply = functions.reply(request)

    def _read(self, status: Any, record: Leaves) -> int:
        """Keep a round's record. Returns the least effort of the trials that this stage moves."""
        self._status = np.asarray(status)
        efforts = self._status[:, 0]
        self._efforts.append(efforts)
        self._records.append(record)
        return min(efforts.tolist())

    @property
    def done(self) -> np.ndarray:
        return self._status[:, 1] > 0

    @property
    def stages(self) -> np.ndarray:
        return self._status[:, 2]

    def records(self) -> dict[str, Any]:
        """(trials, stops, ...): each trial's first record at or past each stop, or its last."""
        efforts = np.stack(self._efforts, axis=1)
        rounds = np.stack([np.searchsorted(own, self._stops) for own in efforts])
        needed, places = np.unique(rounds, return_inverse=True)
        trials = np.arange(len(efforts))[:, None]
        columns = zip(*(self._records[index] for index in needed), strict=True)
        packed = [np.stack(column)[places.reshape(rounds.shape), trials] for column in columns]
        return self._packing.unpacked(packed)


@contextlib.contextmanager
def _naming_the_point(functions: Functions, requests: Any) -> Iterator[None]:
    """If a solve throws, say at which point of the latest requests, and what to do."""
    try:
        yield
    except RUNTIME_ERRORS as error:
        if not was_thrown(error):
            raise
        points = (_throwing_point(functions, request) for request in requests)
        point = next((own for own in points if own is not None), None)
        raise type(error)(thrown_advice(error, point)) from error


def _throwing_point(functions: Functions, request: Request) -> Any:
    try:
        count = int(request.counts[0])
    except RUNTIME_ERRORS:  # it came after the failure
        return None
    evaluator = functions.evaluator
    x = jax.vmap(evaluator.layout.decode)(request.genes[:count])
    keys = np.zeros((count, 2), np.uint32) if request.keys is None else request.keys[:count]
    return throwing_point(evaluator, x, keys)
