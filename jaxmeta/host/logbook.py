"""The log of a running search: it caches evaluations and calls the external functions."""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.kernels import float_dtype
from ..core.inspection import Inspected
from ..core.solver import Solver
from ..problem.evaluator import takes_key
from ..problem.spaces.codes import Codebook
from ..results.log import UNCOUNTED, Log, blank_rows
from .journal import JournalWriter, caught_up
from .known import Known, empty_log
from .pool import Outcome

MAX_BYTES = 2**29
"""For the rows of all trials, and the index that finds a repeat."""
FIRST_FAILURES = 48
_INDEX_BYTES = 120


class FailingError(Exception):
    """An external function has failed in each of its first calls."""


def caches_points(solver: Solver) -> bool:
    """Whether repeated points are looked up in the log instead of evaluated again."""
    functions = solver.evaluator.hosted.values()
    return bool(functions) and all(f.cache for f in functions) and not solver.problem.is_noisy


def all_failed(log: Log, ended: bool) -> bool:
    """Whether every evaluation failed, so that starting again loses nothing."""
    failed = log.rows["cause"] > 0
    return failed.sum() >= (1 if ended else FIRST_FAILURES) and bool(failed[log.paid].all())


class Logbook:
    """Keeps a run's `Log`, and evaluates its new points. Calls report from any thread."""

    def __init__(self, solver: Solver, trials: int, known: Known | None, x64: bool) -> None:
        evaluator = solver.evaluator
        layout = solver.task.layout
        hosted = solver.evaluator.hosted
        answers = bool(hosted or known) and not solver.task.noisy
        self._blank = empty_log(Inspected(solver.problem, evaluator, solver.task), answers)
        self._empty_row = blank_rows(1, layout.variables, sum(evaluator.widths))
        self._known = known
        self._trials = trials
        self._caches = caches_points(solver)
        self._points = layout.count() if self._caches else np.inf
        self._functions = [
            (
                function.pool(role, evaluator.data, x64, is_fit=evaluator.is_fit),
                Codebook.of(layout, as_listed=not function.batched),
                takes_key(function),
                _as_index(evaluator.columns(role)),
            )
            for role, function in hosted.items()
        ]
        for pool, *_ in self._functions:
            pool.is_noisy = solver.problem.is_noisy
        self.is_elastic = any(function.is_elastic for function in hosted.values())
        index = self._caches * (_INDEX_BYTES + 8 * layout.variables)
        self._max_rows = MAX_BYTES // (self._blank.rows.itemsize + index)
        self._lock = threading.RLock()
        self.journal: JournalWriter | None = None
        self.on_call: Callable[[], None] = lambda: None
        rows = np.tile(known.log.rows, trials) if known else self._blank.rows
        rows["trial"] = np.arange(trials).repeat(len(rows) // trials)
        self.resume(dataclasses.replace(self._blank, rows=rows), [])

    @property
    def width(self) -> int:
        """How many points can be evaluated at once now."""
        return max((pool.width for pool, *_ in self._functions), default=1)

    def open_journal(self, checkpoint: Any, token: str) -> None:
        """Enter each call from now on in a new journal."""
        self.journal = JournalWriter(checkpoint, token)
        for pool, *_ in self._functions:
            pool.is_patient = True

    def catch_up(self, checkpoint: Any, token: str) -> None:
        """Take in the calls that workers have entered in the journal, but could not report."""
        if (self._rows["missing"][: self._size] != 0).any():
            log, late = caught_up(self.snapshot([])[0], checkpoint, token)
            self._rows[late.nonzero()] = log.rows[late]

    def resume(self, log: Log, spent: Any) -> None:
        """Load a stored log. `spent` are the evaluation counts of the stored states."""
        self._set_rows(log.rows.copy())
        self._size = len(log.rows)
        self._whole = log.whole
        self._causes = {cause: place for place, cause in enumerate(log.causes)}
        self._rows["serial"][self._beyond(self._rows, spent)] = UNCOUNTED
        self._seen: list[dict[bytes, int]] = [{} for _ in range(self._trials)]
        self._uncounted: list[dict[bytes, list[int]]] = [{} for _ in range(self._trials)]
        columns = (
            _keys(log.rows["codes"]),
            log.rows["trial"].tolist(),
            self._rows["serial"].tolist(),
        )
        for place, (key, trial, serial) in enumerate(zip(*columns, strict=True)):
            if serial == UNCOUNTED and trial >= 0:
                self._uncounted[trial].setdefault(key, []).append(place)
            elif self._caches and trial >= 0:
                self._seen[trial][key] = place
        # Another release may not propose these again, yet they have been paid for.
        owed = (self._rows["serial"] == UNCOUNTED) & (self._rows["missing"] == 0)
        self._owed = np.bincount(self._rows["trial"][owed], minlength=self._trials).tolist()
        self.calls = int(log.paid.sum())
        self.failures = len(log.failures())
        self._failures_so_far = [self.failures if self.calls == self.failures else -np.inf] * 3

    def snapshot(self, spent: Any) -> tuple[Log, np.ndarray]:
        """The log, and which of its finished rows no state with the counts `spent` has seen."""
        with self._lock:
            rows = self._rows[: self._size].copy()
            causes = list(self._causes)
        log = dataclasses.replace(self._blank, rows=rows, causes=causes, whole=self._whole)
        return log, (rows["missing"] == 0) & (self._beyond(rows, spent) | (rows["serial"] < 0))

    def _beyond(self, rows: np.ndarray, spent: Any) -> np.ndarray:
        """Which rows were evaluated after their trial's count in `spent`."""
        counts = np.zeros(self._trials, np.int64)
        counts[: len(spent)] = spent[: self._trials]
        return rows["serial"] >= counts[rows["trial"]]

    def claim(
        self, trial: int, codes: np.ndarray, traced: np.ndarray, spent: Any, room: Any
    ) -> tuple[list[int], list[int]]:
        """Find or add a log row for each point, with at most `room` new evaluations.

        `traced` are the values that JAX has computed, and NaN for the external functions. Returns
        each point's place in the log, or -1, and the points that count toward the budget.
        """
        seen = self._seen[trial]
        uncounted = self._uncounted[trial]
        places = [-1] * len(codes)
        paid: list[int] = []
        new: list[int] = []
        for row, key in enumerate(_keys(codes)):
            if (place := seen.get(key)) is None:
                earlier = uncounted.get(key) if uncounted else None
                if len(paid) >= room or (not earlier and len(paid) + self._owed[trial] >= room):
                    continue
                if earlier:
                    place = earlier.pop(0)
                    self._owed[trial] -= int(self._fields["missing"][place] == 0)
                    if not earlier:
                        del uncounted[key]
                else:
                    place = self._size + len(new)
                    new.append(row)
                paid.append(row)
                if self._caches and place < self._max_rows:
                    seen[key] = place
            places[row] = place
        with self._lock:
            added = self._append(len(new))
            fields = self._fields
            fresh = new if len(new) < len(codes) else slice(None)
            fields["codes"][added], fields["values"][added] = codes[fresh], traced[fresh]
            fields["trial"][added], fields["missing"][added] = trial, 2 ** len(self._functions) - 1
            self.count(added if paid == new else [places[row] for row in paid], spent, len(paid))
        return places, paid

    def count(self, places: Any, spent: int | None, size: int = 1) -> None:
        """Number rows as a trial's next evaluations; `None` while its state has yet to see them."""
        with self._lock:
            serials = UNCOUNTED if spent is None else np.arange(spent, spent + size)
            self._fields["serial"][places] = serials

    def seeds(self, trial: int, codes: np.ndarray) -> dict[int, int]:
        """The rows of a first population that are known points, and their places in the log.

        They are matched to within rounding, since a point's genes may not hold it exactly.
        """
        if self._known is None:
            return {}
        found: dict[int, int] = {}
        precision = 64 * np.finfo(float_dtype()).eps
        for seed in self._known.seeds:
            place = trial * len(self._known.log.rows) + seed
            same = np.isclose(codes, self._rows["codes"][place], precision, 0).all(axis=1)
            found |= {row: place for row in np.flatnonzero(same).tolist() if row not in found}
        if self._caches:
            keys = _keys(codes)
            self._seen[trial] |= {keys[row]: place for row, place in found.items()}
        return found

    def next_point(self, trial: int, proposed: np.ndarray) -> np.ndarray:
        """`proposed`, unless a resume has left other points pending, which come first."""
        uncounted = self._uncounted[trial]
        if not uncounted or _keys(proposed)[0] in uncounted:
            return proposed
        return self.read("codes", next(iter(uncounted.values()))[:1])

    def is_used_up(self, trial: int) -> bool:
        """Whether the trial has evaluated every point of the space."""
        return len(self._seen[trial]) >= self._points

    def read(self, field: str, places: Any) -> np.ndarray:
        """A copy of one field of some rows."""
        with self._lock:
            return self._fields[field][places]

    def complete(self, places: np.ndarray, keys: Any) -> None:
        """Call the external functions that these rows still lack, and wait for them."""
        for bit, (pool, book, is_random, _) in enumerate(self._functions):
            if (wanted := (self.read("missing", places) & 1 << bit).nonzero()[0]).size:
                own = places[wanted]
                report = functools.partial(self._report, bit, own)
                points = book.points(self.read("codes", own))
                receipts = self.journal and functools.partial(self._receipt, bit, own)
                pool.evaluate(points, keys[wanted] if is_random else None, report, receipts)

    def _receipt(self, bit: int, places: np.ndarray, index: int) -> Any:
        with self._lock:
            place = int(places[index])
            if self.journal is None or place >= self._max_rows or self._fields["cause"][place]:
                return None
            return self.journal.receipt(place, self._rows[place], self._functions[bit][3], bit)

    def _report(self, bit: int, places: np.ndarray, index: Any, outcome: Outcome) -> None:
        at = places[index]
        with self._lock:
            fields = self._fields
            count = at.size
            columns = self._functions[bit][3]
            rows = at if isinstance(columns, slice) or not at.ndim else at[:, None]
            fields["values"][rows, columns] = outcome.values
            fields["seconds"][at] += outcome.seconds
            if outcome.attempts > 1:
                fields["attempts"][at] = outcome.attempts
            if outcome.cause:
                self.failures += int(np.sum(fields["cause"][at] == 0))
                fields["cause"][at] = self._causes.setdefault(outcome.cause, len(self._causes))
            fields["missing"][at] ^= 1 << bit
            self.calls += count * (bit + 1 == len(self._functions))
            if self.journal is not None:
                kept = np.extract(at < self._max_rows, at)
                self.journal.add(kept, self._rows[kept], list(self._causes))
            self._failures_so_far[bit] += count if outcome.cause or not count else -np.inf
            self.on_call()
            if self._failures_so_far[bit] >= FIRST_FAILURES:
                raise FailingError

    def _append(self, count: int) -> slice:
        """Append `count` blank rows, and return their places."""
        size = self._size + count
        if size > len(self._rows):
            room = max(size, min(2 * size, self._max_rows)) - len(self._rows)
            self._set_rows(np.concatenate([self._rows, self._empty_row.repeat(room)]))
        self._size = size
        return slice(size - count, size)

    def _set_rows(self, rows: np.ndarray) -> None:
        """Store the rows with a view of each field, since looking one up by name is slow."""
        self._rows = rows
        self._fields = {name: rows[name] for name in rows.dtype.names or ()}

    def trim(self) -> None:
        """Drop the rows past the size limit, once their trials have seen them."""
        kept = max(self._max_rows, self._trials * len(self._known.log.rows) if self._known else 0)
        if self._size <= kept:
            return
        if self._whole:
            warnings.warn(
                f"the run keeps its first {kept:,} evaluations, in {MAX_BYTES >> 20} MB; later "
                "ones count and can be the answer, but are not listed or remembered",
                stacklevel=2,
            )
        self._rows[kept : self._size] = self._empty_row
        self._size = kept
        self._whole = False

    def close(self) -> None:
        """End the workers, and any call that is under way."""
        for pool, *_ in self._functions:
            pool.close()
        with self._lock:
            if self.journal is not None:
                self.journal.close()
            self.journal = None
            self.on_call = lambda: None


def _as_index(columns: np.ndarray) -> Any:
    adjoining = columns[-1] - columns[0] < len(columns)
    return slice(columns[0], columns[-1] + 1) if adjoining else columns


def _keys(codes: np.ndarray) -> list[bytes]:
    rows = np.add(codes, 0.0, dtype=float, order="C")  # the sum makes -0 into 0
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
