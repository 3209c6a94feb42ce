"""A campaign's books: its results, its pending points, and what was withdrawn or corrected."""

import dataclasses
import re
import zlib
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..core.inspection import Inspected
from ..problem.values import NAN_CAUSE
from ..results.log import KNOWN, Log
from .known import empty_log

_ID = re.compile(r"p\d+-[0-9a-f]{4}(\+\d+)?")
"""A count, and a check on the point, which keeps another table's ids from passing for ours. A
further result for the same id gets a suffix."""

# Why an entry has left the books. Campaign files store these words.
WITHDRAWN = "withdrawn"
CORRECTED = "corrected"
CANCELLED = "cancelled"
"""A point that was withdrawn while it was pending."""


def is_id(given: object) -> bool:
    """Whether it has the form of an id."""
    return isinstance(given, str) and bool(_ID.fullmatch(given))


def stem_of(name: str) -> str:
    """The part of an id that all results for one point share."""
    return name.partition("+")[0]


def have_failed(values: np.ndarray) -> np.ndarray:
    """Mask of the rows of values that stand for a failed evaluation."""
    return np.asarray(np.isnan(values).any(axis=-1))


class Retired(NamedTuple):
    """Former entries, kept so that a table which still lists one cannot bring it back."""

    codes: np.ndarray
    values: np.ndarray
    ids: np.ndarray
    reasons: np.ndarray


class Ledger:
    """Its arrays and lists are replaced and never changed, so that a shallow copy can undo."""

    def __init__(self, problem: Inspected, stored: dict[str, Any] | None = None) -> None:
        self.layout = problem.task.layout
        self.is_noisy = problem.problem.is_noisy
        log = empty_log(problem)
        no_words = np.array([], str)
        codes = log.rows["codes"]
        values = log.rows["values"]
        self.log = dataclasses.replace(log, causes=["", NAN_CAUSE])
        self.pending: np.ndarray = codes
        self.ids: list[str] = []
        self.pending_ids: list[str] = []
        self.count = 0
        """How many ids have been given out."""
        self.retired = Retired(codes, values, no_words, no_words)
        if stored:
            self._restore(stored)

    def _restore(self, stored: dict[str, Any]) -> None:
        self.log = dataclasses.replace(self.log, rows=Log.restored(stored["log"]).rows)
        self.pending = stored["pending"]
        self.ids = stored["ids"].tolist()
        self.pending_ids = stored["pending_ids"].tolist()
        self.count = int(stored["count"])
        self.retired = Retired(**stored["retired"])

    def stored(self) -> dict[str, Any]:
        """As a tree of arrays."""
        return {
            "log": self.log.stored(),
            "pending": self.pending,
            "count": self.count,
            "ids": np.array(self.ids, str),
            "pending_ids": np.array(self.pending_ids, str),
            "retired": self.retired._asdict(),
        }

    def codes_of(self, names: list[str]) -> np.ndarray:
        """The points with these ids."""
        places = {name: place for place, name in enumerate([*self.ids, *self.pending_ids])}
        for name in names:
            if name not in places:
                since = "; it was withdrawn" if name in self.retired.ids else ""
                raise InputError(f"this campaign has no point with the id {name!r}{since}")
        points = np.concatenate([self.log.rows["codes"], self.pending])
        return points[[places[name] for name in names]]

    def new_id(self, codes: np.ndarray) -> str:
        """Give out an id for a new point."""
        self.count += 1
        return f"p{self.count}-{zlib.crc32(np.asarray(codes, '<f8').tobytes()) & 0xFFFF:04x}"

    def further_id(self, name: str) -> str:
        """Give out an id for one more result of the point with this id."""
        self.count += 1
        return f"{stem_of(name)}+{self.count}"

    def wait_for(self, points: np.ndarray) -> None:
        """Add pending points."""
        self.pending = np.concatenate([self.pending, points])
        self.pending_ids = [*self.pending_ids, *map(self.new_id, points)]

    def stop_waiting(self, places: list[int]) -> None:
        """Remove the pending points that have been answered."""
        self.pending = np.delete(self.pending, places, axis=0)
        self.pending_ids = _without(self.pending_ids, places)

    def cancel(self, places: list[int]) -> None:
        """Retire pending points that will not be made."""
        no_values = np.full((len(places), sum(self.log.widths)), np.nan)
        names = [self.pending_ids[place] for place in places]
        self._retire(self.pending[places], no_values, names, CANCELLED)
        self.stop_waiting(places)

    def append(self, rows: np.ndarray, names: list[str]) -> None:
        """Add results."""
        self._set_rows(np.concatenate([self.log.rows, rows]))
        self.ids = [*self.ids, *names]

    def replace(self, places: list[int], rows: np.ndarray) -> None:
        """Retire results, and put others in their places under the same ids."""
        self._retire_results(places, CORRECTED)
        changed = self.log.rows.copy()
        changed[places] = rows
        self._set_rows(changed)

    def withdraw(self, places: list[int]) -> None:
        """Retire results."""
        self._retire_results(places, WITHDRAWN)
        self._set_rows(np.delete(self.log.rows, places))
        self.ids = _without(self.ids, places)

    def _retire_results(self, places: list[int], reason: str) -> None:
        rows = self.log.rows[places]
        self._retire(rows["codes"], rows["values"], [self.ids[place] for place in places], reason)

    def _retire(self, codes: np.ndarray, values: np.ndarray, names: list[str], reason: str) -> None:
        added = Retired(codes, values, np.array(names, str), np.full(len(names), reason))
        self.retired = Retired(*map(np.concatenate, zip(self.retired, added, strict=True)))

    def _set_rows(self, rows: np.ndarray) -> None:
        rows["cause"] = have_failed(rows["values"]) & (rows["serial"] != KNOWN)
        self.log = dataclasses.replace(self.log, rows=rows)


def _without(names: list[str], places: list[int]) -> list[str]:
    if not places:
        return names
    dropped = set(places)
    return [name for place, name in enumerate(names) if place not in dropped]
