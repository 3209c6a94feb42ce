"""Ask and tell by hand, for a laboratory or a queue of jobs."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms import ModelSearch
from ..core import round as rounds
from ..core.errors import InputError, whole_number
from ..core.inspection import inspected
from ..core.keepers.best import Keeper
from ..core.kernels import float_dtype
from ..core.problem import Problem
from ..core.random import raw_trial_keys
from ..core.solver import Solver
from ..core.spaces.codes import Codebook, codes_of, variable_columns
from ..core.trial import Trial
from ..core.values import NAN_CAUSE
from ..files import durable
from ..files.points import is_table, stack_of
from ..host.call import Call
from ..host.known import empty_log, log_of, read_known, read_results, seeds_of
from ..identity import matching, runs
from ..results import storage
from ..results.front import Front, front_of, leading
from ..results.log import Log
from ..results.result import Solution
from .engines.compiling import own_settings
from .planning import runs_outside_jax

T = TypeVar("T")
_FRUITLESS_PROPOSALS = 5
_ROUNDING = 1e-3
"""Of a real variable's range: a told point this near an asked one is taken to answer it."""


def _synchronised(method: Callable[..., T]) -> Callable[..., T]:
    """Run a method in the campaign's precision, after reading its file again."""

    @functools.wraps(method)
    def wrapped(campaign: "Campaign", *arguments: Any, **keywords: Any) -> T:
        with own_settings(campaign._x64):
            campaign._read()
            return method(campaign, *arguments, **keywords)

    return wrapped


class Campaign:
    """Proposes points with `ModelSearch`, and takes their values whenever you have them.

    Args:
        problem: Its objective is usually `jm.external(None, outputs=...)`.
        checkpoint: A file that every `ask` and `tell` updates. If it exists, the campaign goes on.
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
        self._path, self._seed, self._asked = checkpoint, whole_number("seed", seed, 0), 0
        with own_settings(self._x64):
            self._problem = inspected(problem)
            if self._problem.evaluator.hosted.keys() - {"objective"}:
                raise InputError(
                    "a campaign is told all outside values at once; declare them with "
                    "jm.external(None, outputs=jm.Evaluation(f=1, ineq=...))"
                )
            self._solver = Solver(self._problem, ModelSearch())
            self._log = empty_log(self._problem)
            self._pending = self._log.rows["codes"]
            if checkpoint is not None:
                durable.require_writable(checkpoint)
            self._read()
            if known is not None:
                rows, have = read_known(known, self._problem).rows, self._log.rows["codes"]
                self._add(rows[[not (codes == have).all(axis=1).any() for codes in rows["codes"]]])

    @_synchronised
    def ask(self, count: int | None = None) -> Any:
        """A point to evaluate, or a list of `count`: new ones, away from those not yet told.

        The list is shorter, and the point `None`, once the space is used up.

        Args:
            count: How many points; by default one, and not in a list.

        Returns:
            A point in the space's structure, or a list of them.
        """
        wanted, before = 1 if count is None else whole_number("count", count), len(self._pending)
        state, fruitless = self._state(), 0
        room = max(8, 1 << (before + wanted - 1).bit_length())  # few sizes, so few compilations
        while len(self._pending) < before + wanted and fruitless < _FRUITLESS_PROPOSALS:
            others = np.full((room, self._pending.shape[1]), np.nan, float_dtype())
            others[: len(self._pending)] = self._pending
            codes = np.asarray(_proposed(self._solver, state, self._key(), others), float)
            self._asked += 1
            had = np.concatenate([self._log.rows["codes"], self._pending])
            if (had == codes).all(axis=1).any() and not self._problem.problem.is_noisy:
                fruitless += 1
            else:
                self._pending, fruitless = np.concatenate([self._pending, codes]), 0
        self._write()
        points = self._listed(self._pending[before:])
        return points if count is not None else next(iter(points), None)

    @_synchronised
    def tell(self, points: Any, values: Any = ...) -> None:
        """Record the values of a point, or of each of a list of points, asked for or not.

        A value is what the objective would return; `None` or NaN is a failure. A table that holds
        both points and values, like `known`, may be told alone.

        Args:
            points: A point, a list of them, or a table.
            values: A value, or a list with one for each point.
        """
        layout = self._problem.task.layout
        if values is ...:
            codes, table = read_results("the table", points, self._problem)
        else:
            single = not is_table(points) and layout.stacked("points", points)[1]
            codes = codes_of(layout, stack_of("points", points, layout))
            table = self._table([values] if single else values, len(codes))
        rows = log_of(codes, table, self._problem).rows
        rows["serial"] = self._log.paid.sum() + np.arange(len(rows))
        rows["cause"] = np.isnan(rows["values"]).any(axis=1)
        self._add(rows)

    @property
    @_synchronised
    def pending(self) -> list[Any]:
        """The points that were asked for and have not been told."""
        return self._listed(self._pending)

    @_synchronised
    def to_pandas(self) -> Any:
        """The pending points as a table. With their values added, it can be told."""
        import pandas as pd

        return pd.DataFrame(variable_columns(self._log.codebook.points(self._pending)))

    @_synchronised
    def evaluated(self) -> Any:
        """Every point that is known or was told, as `Result.evaluated` gives them."""
        return self._log.to_pandas()

    @property
    @_synchronised
    def best(self) -> Solution:
        """The best point so far. Check `feasible` before you use it."""
        f, violation = self._log.scored(self._log.rows)
        if f.shape[1] > 1:
            raise InputError("with several objectives no point is best; use campaign.front")
        if not len(row := leading(f, violation, self._maximize)):
            raise InputError("no point has a value yet; tell one first")
        x, excess = self._listed(self._log.rows["codes"][row])[0], violation[row].item()
        return Solution(x, f[row].item(), excess, excess == 0, 0)

    @property
    @_synchronised
    def front(self) -> Front:
        """The non-dominated points so far."""
        log = self._log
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
        memory, log = ModelSearch().memory, self._log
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
        for row, value in zip(table, values, strict=True):
            reply = Call(lambda given: given, "objective", widths, ())(value, None, None)
            if reply.error is not None:
                raise reply.error
            row[columns] = np.nan if reply.values is None else reply.values
        return table

    def _add(self, rows: np.ndarray) -> None:
        """Log these rows, and remove the pending points that they answer."""
        spaces = self._problem.task.layout.spaces
        ranges = np.concatenate([np.ravel(s.upper - s.lower) * (not s.is_whole) for s in spaces])
        for codes in rows["codes"]:
            slack = _ROUNDING * np.where(np.isfinite(ranges), ranges, np.abs(codes))
            gaps = np.abs(self._pending - codes)
            if (near := (gaps <= slack).all(axis=1)).any():
                answered = np.where(near, gaps.sum(axis=1), np.inf).argmin()
                self._pending = np.delete(self._pending, answered, axis=0)
        rows = np.concatenate([self._log.rows, rows])
        self._log = dataclasses.replace(self._log, rows=rows, causes=["", NAN_CAUSE])
        self._write()

    def _listed(self, codes: np.ndarray) -> list[Any]:
        stack = Codebook.of(self._problem.task.layout, as_listed=True).points(codes)
        leaves, structure = jax.tree.flatten(stack)
        columns = (leaf.tolist() if leaf.ndim == 1 else leaf for leaf in leaves)
        return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]

    def _write(self) -> None:
        if self._path is not None:
            values = {"campaign": runs.describe_campaign(self._problem), "asked": self._asked}
            storage.write(self._path, values, {"log": self._log.stored(), "pending": self._pending})

    def _read(self) -> None:
        if self._path is None or not os.path.exists(self._path):
            return
        values, trees = storage.read(self._path)
        matching.check_campaign(values.get("campaign"), os.fspath(self._path), self._problem)
        stored = Log.restored(trees["log"])
        self._log = dataclasses.replace(self._log, rows=stored.rows, causes=stored.causes)
        self._pending, self._asked = trees["pending"], values["asked"]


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
    return jax.vmap(solver.task.layout.codes)(genes)
