"""A campaign's books: its results and its pending points, each with an id."""

import dataclasses
import re
import warnings
import zlib
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.inspection import Inspected
from ..core.values import NAN_CAUSE
from ..results.log import KNOWN, Log
from .known import empty_log

_ID = re.compile(r"p\d+-[0-9a-f]{4}(\+\d+)?")
"""A count, and a check on the point, which keeps another table's ids from passing for ours. A
further result for the same id gets a suffix."""
_ROUNDING = 1e-3
"""Of a real variable's range: a point without an id that is this near another is taken for it."""


def is_id(given: Any) -> bool:
    """Whether it has the form of an id."""
    return isinstance(given, str) and bool(_ID.fullmatch(given))


class Ledger:
    """Its arrays and lists are replaced and never changed, so that a shallow copy can undo."""

    def __init__(self, problem: Inspected, stored: dict[str, Any] | None = None) -> None:
        self._problem, log = problem, empty_log(problem)
        rows = Log.restored(stored["log"]).rows if stored else log.rows
        self.log = dataclasses.replace(log, rows=rows, causes=["", NAN_CAUSE])
        self.pending: np.ndarray = stored["pending"] if stored else rows["codes"]
        self._count = 0
        if stored and "ids" in stored:
            self.ids, self.pending_ids = (stored[own].tolist() for own in ("ids", "pending_ids"))
            self._count = int(stored["count"])
        else:  # earlier releases had none
            self.ids = [*map(self._new_id, rows["codes"])]
            self.pending_ids = [*map(self._new_id, self.pending)]

    def stored(self) -> dict[str, Any]:
        """As a tree of arrays."""
        ids = {"ids": np.array(self.ids, str), "pending_ids": np.array(self.pending_ids, str)}
        return {"log": self.log.stored(), "pending": self.pending, "count": self._count} | ids

    def codes_of(self, name: str) -> np.ndarray:
        """The point with this id."""
        if name in self.pending_ids:
            return self.pending[self.pending_ids.index(name)]
        if name not in self.ids:
            raise InputError(f"this campaign has no point with the id {name!r}")
        return self.log.rows["codes"][self.ids.index(name)]

    def wait_for(self, codes: np.ndarray) -> None:
        """Add a pending point."""
        self.pending = np.concatenate([self.pending, codes[None]])
        self.pending_ids = [*self.pending_ids, self._new_id(codes)]

    def keep_waiting(self, codes: np.ndarray, name: str) -> None:
        """For a row that has no value yet. A point of the user's own becomes pending."""
        if not is_id(name) and self._waiting(codes, "") is None and not self._logged(codes, ""):
            self.wait_for(codes)

    def tell(self, rows: np.ndarray, ids: list[str], is_table: bool) -> list[bool]:
        """Enter results, and say which were new. A table's row with an id is entered only once."""
        repeated = self._repeated(rows, ids) if is_table else {}
        named = [i in repeated and self.knows(name) for i, name in enumerate(ids)]
        entered, claimed, others = [], {repeated[i] for i in repeated if named[i]}, []
        for row, name, is_there in zip(rows, ids, named, strict=True):
            row["serial"] = self.log.rows["serial"].max(initial=-1) + 1
            earlier = [p for p in self._logged(row["codes"], name) if p not in claimed]
            is_awaited = self._waiting(row["codes"], name) is not None
            is_idle = is_table and _has_failed(row) and earlier and not is_awaited
            entered.append(not (is_there or is_idle))
            if entered[-1]:
                place = self._enter(row, name, [] if is_awaited else earlier)
                if is_table and self.knows(name) and earlier and place not in earlier:
                    others.append((earlier[0], place))
                claimed.add(place)
        if others and not self._problem.problem.is_noisy:
            old, new = others[0]
            warnings.warn(
                f"{len(others)} rows were told before with other values, and both are kept; the "
                f"first is {self._described(old)}, and now {self._described(new)}. If one is a "
                "mistake, drop it with campaign.withdraw(its id)",
                stacklevel=4,
            )
        return entered

    def take_known(self, rows: np.ndarray, ids: list[str]) -> list[bool]:
        """Likewise for `known`, which is given again whenever the campaign is opened.

        A value that has changed there replaces the one that came from there, but not a told one.
        """
        repeated, is_noisy = self._repeated(rows, ids), self._problem.problem.is_noisy
        entered, claimed, changes = [], set(repeated.values()), []
        for i, (row, name) in enumerate(zip(rows, ids, strict=True)):
            same = self._logged(row["codes"], name, rounded=False)
            earlier = [place for place in same if place not in claimed]
            valued = [place for place in same if not _has_failed(self.log.rows[place])]
            is_idle = i in repeated or (same and _has_failed(row) and not is_noisy)
            stale = [p for p in earlier if p in valued and self.log.rows["serial"][p] == KNOWN]
            entered.append(not is_idle and not stale and (is_noisy or not valued))
            if entered[-1]:
                failures = [p for p in same if p not in valued and not _has_failed(row)]
                claimed.add(self._enter(row, name, failures))
            elif not is_idle and (stale or earlier):
                place = (stale or earlier)[0]
                outcome = "which replaces it" if stale else "which is ignored"
                changes.append(f"{self._described(place)}, and {_values(row)} in known=, {outcome}")
                claimed.add(self._put(place, row) if stale else place)
        if changes:
            warnings.warn(
                f"{len(changes)} rows of known= differ from the file's; the first is {changes[0]}",
                stacklevel=5,
            )
        return entered

    def correct(self, row: Any, name: str) -> None:
        """Put a row in the place of its point's result."""
        places = [self.ids.index(name)] if name in self.ids else self._logged(row["codes"], "")
        if not places:
            raise InputError("this point has no result to correct; tell its value instead")
        if places[1:]:
            listed = "; ".join(map(self._described, places))
            raise InputError(
                f"this point has {len(places)} results, so name one by its id: {listed}"
            )
        old = self.log.rows[places[0]]
        row["codes"] = row["codes"] if name in self.ids else old["codes"]
        if not _are_close(old["values"], row["values"]) or not _are_close(
            old["codes"], row["codes"]
        ):
            row["serial"] = max(old["serial"], 0)
            self._put(places[0], row)

    def withdraw(self, codes: np.ndarray, name: str, by_id: bool) -> None:
        """Drop a pending point; or, only if it is named `by_id`, a result."""
        if (place := self._waiting(codes, name)) is not None:
            self._stop_waiting(place)
        elif by_id and name in self.ids:
            rows = np.delete(self.log.rows, self.ids.index(name))
            self.log = dataclasses.replace(self.log, rows=rows)
            self.ids = [own for own in self.ids if own != name]
        elif told := self._logged(codes, name):
            raise InputError(
                f"this point is not pending, but has the result {self._described(told[0])}; "
                "correct it, or drop that result by giving its id"
            )
        else:
            raise InputError("this point is not pending; campaign.to_pandas() lists those that are")

    def _enter(self, row: Any, name: str, earlier: list[int]) -> int:
        """In place of a failure among the `earlier` rows, or else as a new one. Returns where."""
        failures = [place for place in earlier if _has_failed(self.log.rows[place])]
        if failures and not _has_failed(row):
            return self._put(failures[0], row)
        if (place := self._waiting(row["codes"], name)) is not None:
            name = self._stop_waiting(place)
        elif self.knows(name):
            self._count += 1
            name = f"{_stem(name)}+{self._count}"
        else:
            name = self._new_id(row["codes"])
        self.ids = [*self.ids, name]
        self.log = dataclasses.replace(self.log, rows=np.append(self.log.rows, row))
        return self._put(len(self.ids) - 1, row)

    def _put(self, place: int, row: Any) -> int:
        rows = self.log.rows.copy()
        rows[place] = row
        rows["cause"][place] = _has_failed(row) and row["serial"] != KNOWN
        self.log = dataclasses.replace(self.log, rows=rows)
        return place

    def _stop_waiting(self, place: int) -> str:
        name, self.pending = self.pending_ids[place], np.delete(self.pending, place, axis=0)
        self.pending_ids = [own for own in self.pending_ids if own != name]
        return str(name)

    def _repeated(self, rows: np.ndarray, ids: list[str]) -> dict[int, int]:
        """The rows that are in the log as they are, and their places; each place is used once."""
        found: dict[int, int] = {}
        for i, (row, name) in enumerate(zip(rows, ids, strict=True)):
            for place in self._logged(row["codes"], name, rounded=False):
                if (
                    _are_close(self.log.rows["values"][place], row["values"])
                    and place not in found.values()
                ):
                    found[i] = place
                    break
        return found

    def knows(self, name: str) -> bool:
        """Whether it is the id of a pending point or of a result."""
        return is_id(name) and (
            name in self.pending_ids or name in self.ids or _stem(name) in self.ids
        )

    def _waiting(self, codes: np.ndarray, name: str) -> int | None:
        """The place of the pending point that this one answers."""
        if self.knows(name):
            return self.pending_ids.index(name) if name in self.pending_ids else None
        return next(iter(self._nearest(self.pending, codes)), None)

    def _logged(self, codes: np.ndarray, name: str, rounded: bool = True) -> list[int]:
        """The places of a point's results."""
        if self.knows(name):
            return [place for place, own in enumerate(self.ids) if _stem(own) == _stem(name)]
        logged = self.log.rows["codes"]
        return (
            self._nearest(logged, codes)
            if rounded
            else np.flatnonzero(_are_close(logged, codes)).tolist()
        )

    def _nearest(self, points: np.ndarray, codes: np.ndarray) -> list[int]:
        """Of those within rounding of `codes`: the nearest, and its copies."""
        spaces = self._problem.task.layout.spaces
        ranges = np.concatenate(
            [np.ravel(s.upper - s.lower) * (not s.is_whole and s.kind != "integer") for s in spaces]
        )
        gaps = np.abs(points - codes)
        near = (gaps <= _ROUNDING * np.where(np.isfinite(ranges), ranges, np.abs(codes))).all(
            axis=1
        )
        distances = np.where(near, gaps.sum(axis=1), np.inf)
        return np.flatnonzero(near & (distances == distances.min(initial=np.inf))).tolist()

    def _new_id(self, codes: np.ndarray) -> str:
        self._count += 1
        return f"p{self._count}-{zlib.crc32(np.asarray(codes, '<f8').tobytes()) & 0xFFFF:04x}"

    def _described(self, place: int) -> str:
        return f"{_values(self.log.rows[place])} for {self.ids[place]}"


def _stem(name: str) -> str:
    return name.partition("+")[0]


def _has_failed(row: Any) -> bool:
    return bool(np.isnan(row["values"]).any())


def _are_close(first: np.ndarray, second: np.ndarray) -> Any:
    """Up to the digits that a spreadsheet drops."""
    return np.isclose(first, second, 1e-12, 0, equal_nan=True).all(axis=-1)


def _values(row: Any) -> str:
    return ", ".join(f"{value:.12g}" for value in row["values"])
