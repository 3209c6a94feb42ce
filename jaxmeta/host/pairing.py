"""Pairing the rows that a campaign is given with the entries of its ledger.

Every look-up goes through an index that is built once, so a table costs time in proportion to its
length, even if thousands of its rows are replicates of one point.
"""

import collections
import functools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..problem.spaces.codes import variable_columns
from ..results.log import KNOWN
from .ledger import CANCELLED, Ledger, have_failed, is_id, stem_of
from .proximity import are_equal, is_rounding_of, labels_of, neighbours

Subject = str | int
"""What a row is about: the stem of its id if the campaign gave that out, else its point's label."""
_ROUNDED_VALUE = 0.05
"""A value with fewer decimals passes for a retired one only within this share of it."""


class Rows(NamedTuple):
    """What a campaign is given."""

    records: np.ndarray
    """Rows for its log."""
    ids: list[str]
    """For each, its id or an empty string."""
    blanks: list[str]
    """For each, where its value was left empty, or an empty string."""


class Queues:
    """The places of entries by key. An entry that has been claimed is not offered again."""

    def __init__(self, keyed: Iterable[tuple[Hashable, int]], claimed: set[int]) -> None:
        self._claimed = claimed
        self._queues: dict[Hashable, collections.deque[int]] = {}
        for key, place in keyed:
            self._queues.setdefault(key, collections.deque()).append(place)

    def first(self, key: Hashable) -> int | None:
        """The first unclaimed place with this key."""
        queue = self._queues.get(key)
        while queue and queue[0] in self._claimed:
            queue.popleft()
        return queue[0] if queue else None

    def claim(self, key: Hashable) -> int | None:
        """Claim the first unclaimed place with this key."""
        if (place := self.first(key)) is not None:
            self._claimed.add(place)
        return place


class Pairing:
    """Given rows beside a ledger as it stands. Each entry is paired with one row at most.

    A `row` is an index of the given rows. A `place` is an index of the ledger's results, followed
    by its retired entries. With `rounded`, a row without an id is about the nearest result within
    rounding, and otherwise only about one at the very same point.
    """

    def __init__(self, ledger: Ledger, given: Rows, rounded: bool = True) -> None:
        self.ledger = ledger
        self.given = given
        self._rounded = rounded
        self._count = ledger.count
        results = ledger.log.rows
        self.results = range(len(results))
        self.codes = np.concatenate([results["codes"], ledger.retired.codes])
        self.values = np.concatenate([results["values"], ledger.retired.values])
        self.ids: list[str] = [*ledger.ids, *ledger.retired.ids.tolist()]
        self.is_failure: list[bool] = have_failed(self.values).tolist()
        self.is_from_known: list[bool] = (results["serial"] == KNOWN).tolist()
        self.row_failed: list[bool] = have_failed(given.records["values"]).tolist()
        stems = {*map(stem_of, [*self.ids, *ledger.pending_ids])} if any(given.ids) else set()
        self.is_named = [is_id(name) and stem_of(name) in stems for name in given.ids]
        """Mask of the rows with an id that this campaign gave out."""
        self.claimed: set[int] = set()
        self.answered: set[int] = set()
        """Indices of the pending points that have been claimed."""

    @functools.cached_property
    def _point_labels(self) -> list[int]:
        return labels_of(np.concatenate([self.codes, self.given.records["codes"]]))

    @functools.cached_property
    def _value_labels(self) -> list[int]:
        return labels_of(np.concatenate([self.values, self.given.records["values"]]))

    def entry_labels(self, place: int) -> tuple[int, int]:
        """Numbers for an entry's point and its values; equal ones have equal numbers."""
        return self._point_labels[place], self._value_labels[place]

    def row_labels(self, row: int) -> tuple[int, int]:
        """Numbers for a row's point and its values, comparable with `entry_labels`."""
        return self.entry_labels(len(self.ids) + row)

    def entry_subjects(self, place: int) -> tuple[Subject, Subject]:
        """The two subjects under which a row may refer to an entry."""
        return stem_of(self.ids[place]), self._point_labels[place]

    def exact_subject(self, row: int) -> Subject:
        """A row's subject, with no allowance for rounding."""
        return stem_of(self.given.ids[row]) if self.is_named[row] else self.row_labels(row)[0]

    @functools.cached_property
    def subjects(self) -> list[Subject]:
        """Each row's subject among the results."""
        return self._subjects_among(self.results if self._rounded else range(0))

    def _subjects_among(self, places: range) -> list[Subject]:
        subjects = [*map(self.exact_subject, range(len(self.is_named)))]
        distinct = {self._point_labels[place]: place for place in places}
        labels = list(distinct)
        unmatched = [
            row for row, own in enumerate(subjects) if isinstance(own, int) and own not in distinct
        ]
        points = self.codes[list(distinct.values())]
        found = neighbours(self.ledger.layout, points, self.given.records["codes"][unmatched])
        for row, near in zip(unmatched, found, strict=True):
            if near:
                subjects[row] = labels[near[0]]
        return subjects

    def by_subject(self, places: Iterable[int]) -> Queues:
        """Index entries by each of their subjects."""
        keyed = ((subject, place) for place in places for subject in self.entry_subjects(place))
        return Queues(keyed, self.claimed)

    def _grouped(self, places: range) -> dict[Subject, list[int]]:
        groups: dict[Subject, list[int]] = {}
        for place in places:
            for subject in self.entry_subjects(place):
                groups.setdefault(subject, []).append(place)
        return groups

    @functools.cached_property
    def _results_by_subject(self) -> dict[Subject, list[int]]:
        return self._grouped(self.results)

    def results_of(self, row: int) -> list[int]:
        """The places of all results that a row is about, claimed or not."""
        return self._results_by_subject.get(self.subjects[row], [])

    def claim_repeats(self, rows: Iterable[int]) -> set[int]:
        """Pair rows with the results that they repeat exactly, and return those rows."""
        keyed = (
            ((subject, self.entry_labels(place)), place)
            for place in self.results
            for subject in self.entry_subjects(place)
        )
        queues = Queues(keyed, self.claimed)
        keys = {row: (self.exact_subject(row), self.row_labels(row)) for row in rows}
        return {row for row, key in keys.items() if queues.claim(key) is not None}

    def result_with_same_values(self, row: int) -> int | None:
        """The unclaimed result that has a row's id and values, wherever its point is."""
        for place in self.results_of(row) if self.is_named[row] else ():
            if place not in self.claimed and self.entry_labels(place)[1] == self.row_labels(row)[1]:
                return place
        return None

    @functools.cached_property
    def _retired(self) -> list[list[int]]:
        places = range(len(self.results), len(self.ids))
        if not places:
            return [[] for _ in self.is_named]
        groups = self._grouped(places)
        return [groups.get(subject, []) for subject in self._subjects_among(places)]

    def was_retired(self, row: int) -> bool:
        """Whether any retired entry, or cancelled point, has a row's subject."""
        return bool(self._retired[row])

    def retired_like(self, row: int) -> list[int]:
        """The unclaimed retired results that have a row's subject and, up to rounding, values."""
        if not (places := self._retired[row]):
            return []
        told = self.given.records["values"][row]
        former = self.values[places]
        alike = np.isclose(told, former, _ROUNDED_VALUE, 0, equal_nan=True).all(axis=1)
        is_exact = are_equal(told, former).all(axis=1)
        if is_exact.any():
            alike = is_exact
        elif alike.any():
            alike &= is_rounding_of(told, former)
        found = [places[index] for index in np.flatnonzero(alike)]
        return [p for p in found if p not in self.claimed and self.reason(p) != CANCELLED]

    def reason(self, place: int) -> str:
        """Why an entry was retired."""
        return str(self.ledger.retired.reasons[place - len(self.results)])

    def is_at(self, row: int, place: int) -> bool:
        """Whether a row has an entry's point, perhaps with fewer decimals."""
        if self.row_labels(row)[0] == self.entry_labels(place)[0]:
            return True
        point = self.given.records["codes"][row]
        if not is_rounding_of(point, self.codes[place]):
            return False
        return bool(neighbours(self.ledger.layout, self.codes[[place]], point[None])[0])

    @functools.cached_property
    def _pending(self) -> list[list[int]]:
        ledger = self.ledger
        by_id = {name: [index] for index, name in enumerate(ledger.pending_ids)}
        near = neighbours(ledger.layout, ledger.pending, self.given.records["codes"])
        rows = zip(self.given.ids, self.is_named, near, strict=True)
        return [by_id.get(name, []) if is_named else own for name, is_named, own in rows]

    def awaited(self, row: int) -> int | None:
        """The index of the unclaimed pending point that a row answers."""
        return next((index for index in self._pending[row] if index not in self.answered), None)

    @functools.cached_property
    def _id_numbers(self) -> set[int]:
        return {*map(_number_of, [*self.ids, *self.ledger.pending_ids])}

    def has_forgotten_id(self, row: int) -> bool:
        """Whether a row's id may have been withdrawn by a release that kept no retired entries."""
        name = self.given.ids[row]
        if not is_id(name):
            return False
        number = _number_of(name)
        return 0 < number <= self._count and number not in self._id_numbers

    def described(self, place: int) -> str:
        """An entry's values and id, for a message."""
        return f"{_spelled(self.values[place])} for {self.ids[place]}"

    def told(self, row: int) -> str:
        """A row's values, for a message."""
        return _spelled(self.given.records["values"][row])

    def move(self, place: int, row: int) -> str:
        """The variables in which a row differs from an entry, for a message."""
        both = np.stack([self.codes[place], self.given.records["codes"][row]])
        columns = variable_columns(self.ledger.log.codebook.points(both))
        changes = [
            f"{name} = {new} in place of {old}"
            for name, (old, new) in columns.items()
            if old != new
        ]
        return ", ".join(changes[:5])


def _number_of(name: str) -> int:
    """The ledger's count when it gave out an id."""
    stem, _, suffix = name.partition("+")
    return int(suffix or stem[1:].partition("-")[0])


def _spelled(values: np.ndarray) -> str:
    return "a failure" if have_failed(values) else ", ".join(f"{value:.12g}" for value in values)
