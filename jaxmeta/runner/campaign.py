"""Ask and tell by hand, for a laboratory or a queue of jobs."""

import contextlib
import copy
import functools
import os
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms import ModelSearch
from ..base.errors import InputError, known_name, size_of, whole_number
from ..base.kernels import float_dtype
from ..base.random import raw_trial_keys
from ..core import round as rounds
from ..core.inspection import inspected
from ..core.keepers.best import Keeper
from ..core.solver import Solver
from ..core.trial import Trial
from ..files import archives, durable
from ..files.points import read_points
from ..files.sheets import is_table
from ..host import entering
from ..host.call import Call
from ..host.known import log_of, read_results, seeds_of, warn_of_empty
from ..host.ledger import Ledger, is_id
from ..host.pairing import Rows
from ..problem.problem import Problem
from ..problem.spaces.codes import Codebook, codes_of, variable_columns, variable_names
from ..results.front import Front, front_of, leading
from ..results.log import blank_rows
from ..results.result import Solution
from ..storage import identity, loading, matching
from .engines.compiling import collector_paused, own_settings
from .judging import warn_of_logged_best
from .planning import runs_outside_jax

T = TypeVar("T")
_FRUITLESS_PROPOSALS = 5


def _synchronised(method: Callable[..., T], writes: bool = False) -> Callable[..., T]:
    """Run a method in the campaign's precision, after reading its file again.

    One that `writes` holds the file's lock meanwhile, and changes nothing if it raises.
    """

    @functools.wraps(method)
    def wrapped(campaign: "Campaign", *arguments: Any, **keywords: Any) -> T:
        with campaign._lock, own_settings(campaign._x64), contextlib.ExitStack() as stack:
            if writes and campaign._path is not None:
                stack.enter_context(durable.locked(campaign._path))
            # A long table makes many objects, and scanning them would outgrow the work itself.
            stack.enter_context(collector_paused())
            campaign._read()
            before = campaign._ledger
            campaign._ledger = copy.copy(before)
            try:
                found = method(campaign, *arguments, **keywords)
                if writes:
                    campaign._write()
            except BaseException:
                campaign._ledger = before
                raise
            return found

    return wrapped


_writing = functools.partial(_synchronised, writes=True)


class Campaign:
    """Proposes points with `ModelSearch`, and takes their values whenever you have them.

    Args:
        problem: Its objective is usually `jm.external(None, outputs=...)`.
        checkpoint: A file that every change updates. If it exists, the campaign goes on. Any number
            of processes may use it at once.
        known: Earlier points with their values, as for `run`.
        seed: The seed of its proposals.

    Example:
        >>> campaign = jm.Campaign(jm.Problem(jm.external(None), {"ph": jm.Real(3, 9)}))
        >>> campaign.tell({"ph": 7.0}, 0.25)
        >>> campaign.best.f
        0.25
    """

    def __init__(
        self,
        problem: Problem,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        known: Any = None,
        seed: int = 0,
    ) -> None:
        self._x64 = jax.enable_x64.value or runs_outside_jax(problem, None)
        self._path = checkpoint
        self._seed = whole_number("seed", seed, 0)
        self._asked = 0
        with own_settings(self._x64):
            self._problem = inspected(problem)
            if self._problem.evaluator.hosted.keys() - {"objective"}:
                raise InputError(
                    "a campaign is told all outside values at once; declare them with "
                    "jm.external(None, outputs=jm.Evaluation(f=1, ineq=...))"
                )
            self._solver = Solver(self._problem, ModelSearch())
            self._ledger = Ledger(self._problem)
            self._lock = _Lock()
            if checkpoint is not None:
                durable.require_writable(checkpoint)
            self._read()
            if known is not None:
                self._take_known(known)

    @_writing
    def _take_known(self, table: Any) -> None:
        codes, values, empty, ids = read_results("known", table, self._problem)
        rows = log_of(codes, values, self._problem).rows
        entered = entering.take_known(self._ledger, Rows(rows, ids, empty))
        for warning in entered.warnings:
            warnings.warn(warning, stacklevel=4)
        warn_of_empty(entered.blanks, "leave out those that have yet to be made")

    @_writing
    def ask(self, count: int | None = None) -> Any:
        """A point to evaluate, or a list of `count`: new ones, away from those not yet told.

        The list is shorter, and the point `None`, once the space is used up.

        Args:
            count: How many points; by default one, and not in a list.

        Returns:
            A point in the space's structure, or a list of them.
        """
        ledger = self._ledger
        wanted = 1 if count is None else size_of("count", count)
        state = self._state()
        before = len(ledger.pending)
        fruitless = 0
        room = max(8, 1 << (before + wanted - 1).bit_length())  # few sizes, so few compilations
        while len(ledger.pending) < before + wanted and fruitless < _FRUITLESS_PROPOSALS:
            others = np.full((room, ledger.pending.shape[1]), np.nan, float_dtype())
            others[: len(ledger.pending)] = ledger.pending
            codes, is_ruled_out = _proposed(self._solver, state, self._key(), others)
            codes = self._problem.task.layout.exact_codes(np.asarray(codes, float))
            self._asked += 1
            had = np.concatenate([ledger.log.rows["codes"], ledger.pending])
            is_repeat = (had == codes).all(axis=1).any() and not self._problem.problem.is_noisy
            fruitless = fruitless + 1 if is_repeat or is_ruled_out else 0
            if not fruitless:
                ledger.wait_for(codes)
        points = self._listed(ledger.pending[before:])
        return points if count is not None else next(iter(points), None)

    @_writing
    def tell(self, points: Any, values: Any = ..., *, empty: str = "failed") -> None:
        """Record the values of a point, or of each of a list of points, asked for or not.

        A value is what the objective would return; `None` or NaN is a failure, which a later value
        replaces. A table that holds both points and values, like `known`, may be told alone. Its
        rows that have an id may be told again, as the table fills. A row that was withdrawn or
        corrected does not come back.

        Args:
            points: A point or its id, a list of them, or a table.
            values: A value, or a list with one for each point.
            empty: What a missing value means: "failed", or "pending" to go on waiting for it.
        """
        waits = known_name("empty", empty, ("failed", "pending")) == "pending"
        given = self._results(points, values)
        entered = entering.tell(self._ledger, given, is_table=values is ..., waits=waits)
        for warning in entered.warnings:
            warnings.warn(warning, stacklevel=3)
        if values is ...:
            warn_of_empty(entered.blanks, 'tell with empty="pending" to go on waiting for them')

    @_writing
    def correct(self, point: Any, value: Any = ...) -> None:
        """Replace the value that a point was told, or that `known` gave it.

        Args:
            point: A point or its id, a list of them, or a table that holds the values too.
            value: The right value, or a list with one for each point.
        """
        entering.correct(self._ledger, self._results(point, value), is_table=value is ...)

    @_writing
    def withdraw(self, point: Any) -> None:
        """Drop a pending point that will not be made. By its id, a result can be dropped too.

        Args:
            point: A point or its id, a list of them, or a table.
        """
        codes, ids, _ = self._named(point)
        rows = blank_rows(len(ids), codes.shape[1], sum(self._ledger.log.widths))
        rows["codes"] = codes
        entering.withdraw(self._ledger, Rows(rows, ids, [""] * len(ids)), by_id=not is_table(point))

    @property
    @_synchronised
    def pending(self) -> list[Any]:
        """The points that were asked for and have not been told."""
        return self._listed(self._ledger.pending)

    @_synchronised
    def to_pandas(self) -> Any:
        """The pending points as a table, each with its id. With values added, it can be told."""
        import pandas as pd

        ledger = self._ledger
        columns = variable_columns(ledger.log.codebook.points(ledger.pending))
        return pd.DataFrame(columns | {"id": ledger.pending_ids})

    @_synchronised
    def evaluated(self) -> Any:
        """Every point that is known or was told, as `Result.evaluated` gives them, with its id."""
        return self._ledger.log.to_pandas().assign(id=self._ledger.ids)

    @property
    @_synchronised
    def best(self) -> Solution:
        """The best point so far. Check `feasible` before you use it."""
        f, violation = self._ledger.log.scored(self._ledger.log.rows)
        if f.shape[1] > 1:
            raise InputError("with several objectives no point is best; use campaign.front")
        if not len(row := leading(f, violation, self._maximize)):
            raise InputError("no point has a value yet; tell one first")
        warn_of_logged_best(self._ledger.log, row, self._problem.task, self._problem.problem.name)
        x = self._listed(self._ledger.log.rows["codes"][row])[0]
        excess = violation[row].item()
        return Solution(x, f[row].item(), excess, excess == 0, 0)

    @property
    @_synchronised
    def front(self) -> Front:
        """The non-dominated points so far."""
        log = self._ledger.log
        return front_of(
            log.codebook.points(log.rows["codes"]), *log.scored(log.rows), self._maximize
        )

    @property
    def _maximize(self) -> tuple[bool, ...]:
        return tuple((self._problem.task.sign < 0).tolist())

    def _key(self) -> np.ndarray:
        return raw_trial_keys(self._seed * 2**32 + self._asked, 1)[0]

    def _state(self) -> Any:
        """Fit the model to the logged points, which are a campaign's only state."""
        memory = ModelSearch().memory
        log = self._ledger.log
        rows = log.rows[seeds_of(log, self._problem.task.sign, memory, spread=True)]
        padding = ((0, memory - len(rows)), (0, 0))
        codes, values = (np.pad(rows[name], padding) for name in ("codes", "values"))
        return _fitted(self._solver, self._key(), codes, values, np.arange(memory) < len(rows))

    def _table(self, values: Any, count: int) -> np.ndarray:
        """Check the told values, and return a row of objectives and constraints for each."""
        if isinstance(values, Mapping) or not hasattr(values, "__len__") or len(values) != count:
            raise InputError(f"tell needs a value for each of the {count} points, got {values!r}")
        evaluator = self._problem.evaluator
        table = np.full((count, sum(evaluator.widths)), np.nan)
        told = evaluator.hosted.get("objective")
        widths = told.widths if told else [evaluator.widths.f, 0, 0]
        columns = evaluator.columns("objective") if told else np.arange(widths[0])
        check = Call(lambda given: given, "objective", widths, (), evaluator.is_fit)
        for row, value in zip(table, values, strict=True):
            reply = check(value, None, None)
            if reply.error is not None:
                raise reply.error
            row[columns] = np.nan if reply.values is None else reply.values
        return table

    def _named(self, points: Any) -> tuple[np.ndarray, list[str], bool]:
        """The codes of points, their ids where given, and whether it was one point."""
        layout = self._problem.task.layout
        listed = points if isinstance(points, list) else [points]
        are_rows = listed and all(isinstance(own, Mapping) and "id" in own for own in listed)
        if is_table(points) or (are_rows and "x.id" not in variable_names(layout)):
            found = read_points("points", points if is_table(points) else listed, layout)
            return found.codes, found.ids, not is_table(points) and listed is not points
        if all(map(is_id, listed)):
            return self._ledger.codes_of(listed), listed, listed is not points
        stack, single = layout.stacked("points", points)
        codes = codes_of(layout, stack)
        return codes, [""] * len(codes), single

    def _results(self, points: Any, values: Any) -> Rows:
        """Read a table, or points and their values."""
        if values is ...:
            codes, table, blanks, ids = read_results("the table", points, self._problem)
        else:
            codes, ids, single = self._named(points)
            table = self._table([values] if single else values, len(codes))
            blanks = ["values" * bool(np.isnan(row).all()) for row in table]
        return Rows(log_of(codes, table, self._problem).rows, ids, blanks)

    def _listed(self, codes: np.ndarray) -> list[Any]:
        stack = Codebook.of(self._problem.task.layout, as_listed=True).points(codes)
        leaves, structure = jax.tree.flatten(stack)
        columns = (leaf.tolist() if leaf.ndim == 1 else leaf for leaf in leaves)
        return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]

    def _write(self) -> None:
        if self._path is not None:
            values = {"campaign": identity.describe_campaign(self._problem), "asked": self._asked}
            archives.write(self._path, values, self._ledger.stored())

    def _read(self) -> None:
        if self._path is None or not os.path.exists(self._path):
            return
        _, values, trees = loading.read(self._path)
        matching.check_campaign(values.get("campaign"), os.fspath(self._path), self._problem)
        self._ledger = Ledger(self._problem, trees)
        self._asked = values["asked"]


class _Lock:
    """Between threads. A copy of a campaign gets its own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def __reduce__(self) -> Any:
        return _Lock, ()


@jax.jit
def _fitted(solver: Solver, key: Any, codes: Any, values: Any, active: Any) -> Any:
    points = Trial(solver).candidates_at(None, key, codes).replace(active=active)  # type: ignore[attr-defined]
    state = rounds.finish(Trial(solver), points, solver.evaluator.split(values))[0]
    return state.replace(stop=jnp.zeros_like(state.stop))  # type: ignore[attr-defined]


@jax.jit
def _proposed(solver: Solver, state: Any, key: Any, pending: Any) -> Any:
    trial = Trial(solver)
    trial.keeper = Keeper()  # a campaign has no budget to set aside for measuring an answer
    genes = rounds.ask(trial, state, key, pending).genes
    screen = trial.task_after(state).screen
    return jax.vmap(solver.task.layout.codes)(genes), screen and screen(genes)[0] > 0
