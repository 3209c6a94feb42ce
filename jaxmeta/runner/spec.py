"""A run's checked arguments and its identity."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..base.digests import digest
from ..core.solver import Solver
from ..host.known import Known
from ..storage import identity as runs
from ..storage import matching
from .engines.compiling import own_settings
from .recording import Recording
from .trials import Trials


@dataclasses.dataclass
class Spec:
    """The checked arguments of a run."""

    trials: Trials
    recording: Recording
    checkpoint_path: Any = None
    defaults: Sequence[str] = ()
    """The arguments that the user left open."""
    known: Known | None = None
    sources: Sequence[str | None] = ()
    """Digests of the user's files, where values cannot tell that the code has changed."""
    users_x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)
    _identity: dict[str, Any] | None = None

    @property
    def solver(self) -> Solver:
        """The first solver. The others differ only in numbers."""
        return self.trials.solvers[0]

    @property
    def x64(self) -> bool:
        """The run's precision, which may be wider than the user's."""
        return self.solver.task.dtype == np.float64

    def identity(self) -> dict[str, Any]:
        """The JSON values that a stored run must match to be reused."""
        if self._identity is None:
            with own_settings(self.x64):
                # The run comes first: another precision also changes the problem's values.
                problem = runs.describe_problem(self.solver)
                run = self.describe(self.solver)
                if self.trials.instances:
                    problem["instances"] = digest([*self.trials.stacks.values()])
                self._identity = run | {"problem": problem, "sources": [*self.sources]}
        return self._identity

    def compare(self, stored: dict[str, Any]) -> matching.Mismatch:
        """How the run with the identity `stored` differs from this one."""
        with own_settings(self.x64):
            return matching.compare(stored, self.identity(), self.solver)

    def describe(self, solver: Solver) -> dict[str, Any]:
        """The identity if it has been computed, and else just the arguments of this solver."""
        if self._identity is not None:
            return self._identity
        run = runs.describe_run(solver, self.trials.seed, self.trials.each, self.recording)
        known = {"known": self.known.digest()} if self.known else {}
        count = {"instances": self.trials.instances} if self.trials.instances else {}
        return run | {"defaults": [*map(str, self.defaults)]} | known | count

    def note_changes(self) -> None:
        """Exclude from comparisons the state that the functions changed as they ran."""
        if self._identity is not None:
            self._identity = runs.with_changes_noted(self._identity, self.solver)
