"""What `tell`, `known=`, `correct` and `withdraw` do to a campaign's ledger.

A table may be told again at any time. It then neither brings back a result that was withdrawn or
corrected, nor differs from the ledger in silence.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .ledger import WITHDRAWN, Ledger, is_id
from .pairing import Pairing, Queues, Rows, Subject
from .proximity import are_equal

# Warnings, each with the number of rows that it concerns, and the first of them.
_BOTH_KEPT = (
    "{count} rows were told before with other values, and both are kept; the first is {first}. If "
    "one is a mistake, drop it with campaign.withdraw(its id)"
)
_MOVED = (
    "{count} rows were told before with other variables, which they replace; the first is {first}. "
    "If that is a mistake, undo it with campaign.correct(table)"
)
_PERHAPS_MOVED = (
    "{count} rows have the values of an earlier result that the table no longer lists, and count "
    "as new points; the first is {first}. If a variable was mended, make sure that only one of the "
    "two stays, with campaign.withdraw(its id)"
)
_LEFT_OUT = (
    "{count} rows repeat a result that was withdrawn or corrected, and are left out; the first is "
    "{first}. Mend or delete the row; if it is right, use campaign.correct or tell(point, value)"
)
_FAILURE_IGNORED = (
    "{count} rows call a point failed that has a value, which is kept; the first is {first}. If "
    "the value is wrong, use campaign.correct(its id, None)"
)
_CAME_BACK = (
    "{count} rows may bring back a result that was withdrawn or corrected; the first is {first}. "
    "If that is a mistake, drop it with campaign.withdraw(its id)"
)
_KNOWN_DIFFERS = (
    "{count} rows of known= differ from the file's; the first is {first}. To change a result for "
    "good, use campaign.correct and mend the table too"
)


class Entered(NamedTuple):
    """The outcome of entering rows."""

    blanks: list[str]
    """For each row, the place of its empty value if that was entered as a failure."""
    warnings: list[str]


def tell(ledger: Ledger, given: Rows, *, is_table: bool, waits: bool) -> Entered:
    """Enter told results. With `waits`, a row that lacks its value is, or stays, pending."""
    entry = _Entry(Pairing(ledger, given))
    rows = entry.set_blanks_aside(waits, is_table)
    if is_table:
        entry.tell_table(rows)
    else:
        entry.tell_points(rows)
    first_serial = ledger.log.rows["serial"].max(initial=-1) + 1
    given.records["serial"] = first_serial + np.arange(len(given.ids))
    return entry.commit()


def take_known(ledger: Ledger, given: Rows) -> Entered:
    """Enter the table of `known=`, which is given again whenever the campaign is opened.

    A row that has changed there replaces the result that came from there, but not a told one.
    """
    entry = _Entry(Pairing(ledger, given, rounded=False), is_known=True)
    entry.take_known(entry.set_blanks_aside(waits=False, is_table=True))
    return entry.commit()


def correct(ledger: Ledger, given: Rows, *, is_table: bool) -> None:
    """Put each row in the place of its point's result."""
    pairing = Pairing(ledger, given)
    by_id = {name: place for place, name in enumerate(ledger.ids)}
    changes = {}
    for row, name in enumerate(given.ids):
        if is_table and (given.blanks[row] or (name not in by_id and _is_withdrawn(pairing, row))):
            continue
        place = by_id[name] if name in by_id else _only_result(pairing, row)
        old = ledger.log.rows[place]
        new = given.records[row]
        if not pairing.is_named[row]:  # its point only served to find the result
            new["codes"] = old["codes"]
        if not all(are_equal(old[field], new[field]).all() for field in ("codes", "values")):
            new["serial"] = max(old["serial"], 0)
            changes[place] = row
    ledger.replace(list(changes), given.records[list(changes.values())])


def _is_withdrawn(pairing: Pairing, row: int) -> bool:
    return any(pairing.reason(place) == WITHDRAWN for place in pairing.retired_like(row))


def _only_result(pairing: Pairing, row: int) -> int:
    places = pairing.results_of(row)
    if not places:
        raise InputError("this point has no result to correct; tell its value instead")
    if len(places) > 1:
        listed = "; ".join(map(pairing.described, places))
        raise InputError(f"this point has {len(places)} results, so name one by its id: {listed}")
    return places[0]


def withdraw(ledger: Ledger, given: Rows, *, by_id: bool) -> None:
    """Drop pending points; or, only if they are named `by_id`, results."""
    pairing = Pairing(ledger, given)
    places = {name: place for place, name in enumerate(ledger.ids)} if by_id else {}
    for row, name in enumerate(given.ids):
        if (pending := pairing.awaited(row)) is not None:
            pairing.answered.add(pending)
        elif name in places:
            pairing.claimed.add(places[name])
        elif told := pairing.results_of(row):
            raise InputError(
                f"this point is not pending, but has the result {pairing.described(told[0])}; "
                "correct it, or drop that result by giving its id"
            )
        else:
            raise InputError("this point is not pending; campaign.to_pandas() lists those that are")
    ledger.cancel(sorted(pairing.answered))
    ledger.withdraw(sorted(pairing.claimed))


class _Entry:
    """Decides what each given row changes, and then makes all the changes at once."""

    def __init__(self, pairing: Pairing, is_known: bool = False) -> None:
        self._pairing = pairing
        self._is_known = is_known
        self._is_noisy = pairing.ledger.is_noisy
        self._ids_in_use = set(pairing.ledger.ids)
        self._added: dict[int, str] = {}
        """The id of each row that becomes a new result."""
        self._replaced: dict[int, int] = {}
        """The row that takes each place."""
        self._waiting: dict[Subject, int] = {}
        self._notes: dict[str, list[str]] = {}

    def set_blanks_aside(self, waits: bool, is_table: bool) -> list[int]:
        """Handle the empty rows that stand for no failure, and return all other rows."""
        pairing = self._pairing
        rows = []
        for row, blank in enumerate(pairing.given.blanks):
            if not blank or (pairing.awaited(row) is not None and not waits):
                rows.append(row)
                continue
            has_id = is_id(pairing.given.ids[row])
            is_withdrawn = is_table and pairing.was_retired(row)
            is_foreign = has_id and not pairing.is_named[row] and not self._is_known
            if is_withdrawn or is_foreign:
                continue
            if not waits:
                rows.append(row)
            elif not (has_id or pairing.results_of(row)) and pairing.awaited(row) is None:
                self._waiting.setdefault(pairing.exact_subject(row), row)
        return rows

    def tell_points(self, rows: list[int]) -> None:
        """Every row is a result of its own, even if the ledger has or had its like."""
        pairing = self._pairing
        for row in rows:
            if not self._replace_failure(row):
                self._add(row)
            # A single point is told on purpose, but a list may be an old one.
            if len(rows) > 1 and not pairing.row_failed[row] and (old := pairing.retired_like(row)):
                self._note(_CAME_BACK, pairing.described(old[0]))

    def tell_table(self, rows: list[int]) -> None:
        """A row with an id is entered once; one without is a further result each time."""
        pairing = self._pairing
        repeats = pairing.claim_repeats(rows)
        changed = {row for row in rows if row not in repeats and not self._settle_old(row)}
        for row in rows:
            if row in changed:
                self._tell_changed(row, is_told_again=bool(repeats))
            elif row in repeats and not pairing.is_named[row]:
                is_news = not pairing.row_failed[row] or pairing.awaited(row) is not None
                if is_news:
                    self._add(row)

    def _tell_changed(self, row: int, is_told_again: bool) -> None:
        pairing = self._pairing
        if pairing.awaited(row) is not None:
            self._add(row)
            return
        if self._replace_failure(row):
            return
        # Another value for a point is a replicate, unless an id or the other rows say otherwise.
        is_doubtful = is_told_again or (pairing.is_named[row] and not self._is_noisy)
        earlier = self._unlisted.first(pairing.exact_subject(row)) if is_doubtful else None
        subject = pairing.subjects[row]
        has_result = any(own.first(subject) is not None for own in (self._valued, self._failures))
        if pairing.row_failed[row] and has_result:
            if earlier is not None and not pairing.given.blanks[row]:
                self._note(_FAILURE_IGNORED, pairing.described(earlier))
            return
        name = self._add(row)
        if earlier is not None:
            now = f"{pairing.told(row)} for {name}"
            self._note(_BOTH_KEPT, f"{pairing.described(earlier)}, and now {now}")
        elif is_told_again:
            self._note_if_moved(row, name)

    def take_known(self, rows: list[int]) -> None:
        """Every row is entered once. Without noise, so is every point."""
        pairing = self._pairing
        if not self._is_noisy:
            valued = {pairing.subjects[row] for row in rows if not pairing.row_failed[row]}
            rows = [
                r for r in rows if not (pairing.row_failed[r] and pairing.subjects[r] in valued)
            ]
        repeats = pairing.claim_repeats(rows)
        from_known = [place for place in pairing.results if pairing.is_from_known[place]]
        # A table in which a whole column was mended repeats no row, but has the same values.
        old_values = [pairing.entry_labels(place)[1] for place in from_known]
        is_same_table = bool(repeats) or old_values == [pairing.row_labels(r)[1] for r in rows]
        stale = pairing.by_subject(p for p in from_known if not pairing.is_failure[p])
        entered = {pairing.subjects[row] for row in repeats}
        for row in [row for row in rows if row not in repeats and not self._settle_old(row)]:
            subject = pairing.subjects[row]
            if pairing.row_failed[row]:
                is_new = self._is_noisy or not (subject in entered or pairing.results_of(row))
                earlier = None if is_new else self._valued.first(subject)
                if earlier is not None and not pairing.given.blanks[row]:
                    self._note_known(earlier, row, "which is ignored")
            elif (place := stale.claim(subject)) is not None:
                self._replaced[place] = row
                self._note_known(place, row, "which replaces it")
                is_new = False
            elif not self._is_noisy and (place := self._valued.claim(subject)) is not None:
                self._note_known(place, row, "which is ignored")
                is_new = False
            else:
                is_new = (self._is_noisy or subject not in entered) and not self._replace_failure(
                    row
                )
            entered.add(subject)
            if is_new:
                name = self._add(row)
                if is_same_table:
                    self._note_if_moved(row, name)

    def _settle_old(self, row: int) -> bool:
        """Handle a row that is a retired result, or a result with other variables, if it is."""
        pairing = self._pairing
        result = pairing.result_with_same_values(row)
        if result is not None and pairing.is_at(row, result):
            pairing.claimed.add(result)
            return True
        if pairing.row_failed[row] and pairing.awaited(row) is not None:
            return False
        retired = [place for place in pairing.retired_like(row) if not self._follows_known(place)]
        unchanged = [place for place in retired if pairing.is_at(row, place)]
        if result is not None and not unchanged:
            self._move(result, row)
        elif retired:
            self._leave_out((unchanged or retired)[0], row, is_at_point=bool(unchanged))
        return result is not None or bool(retired)

    def _follows_known(self, retired: int) -> bool:
        """Whether only `known=` has changed this entry, and so may change it back."""
        return self._is_known and self._pairing.ids[retired] in self._ids_from_known

    @functools.cached_property
    def _ids_from_known(self) -> set[str]:
        pairing = self._pairing
        return {pairing.ids[place] for place in pairing.results if pairing.is_from_known[place]}

    def _move(self, place: int, row: int) -> None:
        """Give a result the mended variables of a row."""
        pairing = self._pairing
        pairing.claimed.add(place)
        change = f"{pairing.described(place)}, with {pairing.move(place, row)}"
        if self._is_known and not pairing.is_from_known[place]:
            self._note(_KNOWN_DIFFERS, f"{change} in known=, which is ignored")
        else:
            self._replaced[place] = row
            self._note(_MOVED, change)

    def _leave_out(self, retired: int, row: int, is_at_point: bool) -> None:
        pairing = self._pairing
        if self._is_noisy:  # a further row like it is a replicate
            pairing.claimed.add(retired)
        reason = pairing.reason(retired)
        is_unchanged = (
            is_at_point and pairing.row_labels(row)[1] == pairing.entry_labels(retired)[1]
        )
        is_certain = is_unchanged and (self._is_known or pairing.is_named[row])
        if pairing.row_failed[row] or (reason == WITHDRAWN and is_certain):
            return
        former = f"{pairing.described(retired)}, which was {reason}"
        if self._is_known:
            self._note(
                _KNOWN_DIFFERS, f"{former}, and {pairing.told(row)} in known=, which is ignored"
            )
        else:
            self._note(_LEFT_OUT, former)

    def _note_known(self, place: int, row: int, outcome: str) -> None:
        told = self._pairing.told(row)
        self._note(
            _KNOWN_DIFFERS, f"{self._pairing.described(place)}, and {told} in known=, {outcome}"
        )

    def _note_if_moved(self, row: int, name: str) -> None:
        """Without an id, a mended variable shows only as a vanished result with the same values."""
        pairing = self._pairing
        if pairing.is_named[row] or pairing.row_failed[row]:
            return
        place = self._unlisted_by_values.claim(pairing.row_labels(row)[1])
        if place is not None and (change := pairing.move(place, row)):
            self._note(_PERHAPS_MOVED, f"{pairing.described(place)}, and now {name} with {change}")

    @functools.cached_property
    def _unlisted_places(self) -> list[int]:
        """The entries with values, retired ones too, of which the table has no copy."""
        pairing = self._pairing
        listed = {*map(pairing.row_labels, range(len(pairing.given.ids)))}
        valued = (place for place, failed in enumerate(pairing.is_failure) if not failed)
        return [place for place in valued if pairing.entry_labels(place) not in listed]

    @functools.cached_property
    def _unlisted(self) -> Queues:
        results = self._pairing.results
        return self._pairing.by_subject(p for p in self._unlisted_places if p in results)

    @functools.cached_property
    def _unlisted_by_values(self) -> Queues:
        pairing = self._pairing
        keyed = []
        for place in self._unlisted_places:
            if place in pairing.results:
                may_be_from_table = pairing.is_from_known[place] == self._is_known
            else:
                may_be_from_table = pairing.reason(place) == WITHDRAWN
            if may_be_from_table:
                keyed.append((pairing.entry_labels(place)[1], place))
        return Queues(keyed, pairing.claimed)

    @functools.cached_property
    def _valued(self) -> Queues:
        pairing = self._pairing
        return pairing.by_subject(p for p in pairing.results if not pairing.is_failure[p])

    @functools.cached_property
    def _failures(self) -> Queues:
        pairing = self._pairing
        return pairing.by_subject(p for p in pairing.results if pairing.is_failure[p])

    @functools.cached_property
    def _has_failures(self) -> bool:
        return any(self._pairing.is_failure)

    def _replace_failure(self, row: int) -> bool:
        """Put a row with values in the place of its point's failure, if there is one."""
        pairing = self._pairing
        if pairing.row_failed[row] or not self._has_failures:
            return False
        if pairing.awaited(row) is not None and not self._is_known:
            return False
        if (place := self._failures.claim(pairing.subjects[row])) is not None:
            self._replaced[place] = row
        return place is not None

    def _add(self, row: int) -> str:
        """Make a row a new result, and return its id."""
        pairing = self._pairing
        ledger = pairing.ledger
        name = pairing.given.ids[row]
        if (pending := pairing.awaited(row)) is not None:
            pairing.answered.add(pending)
            name = ledger.pending_ids[pending]
        elif not pairing.is_named[row]:
            name = ledger.new_id(pairing.given.records["codes"][row])
        elif name in self._ids_in_use or name not in self._retired_ids:
            name = ledger.further_id(name)
        if pairing.has_forgotten_id(row) and not pairing.row_failed[row]:
            self._note(_CAME_BACK, f"{pairing.told(row)} for {name}")
        self._ids_in_use.add(name)
        self._added[row] = name
        return name

    @functools.cached_property
    def _retired_ids(self) -> set[str]:
        return set(self._pairing.ledger.retired.ids.tolist())

    def _note(self, warning: str, case: str) -> None:
        self._notes.setdefault(warning, []).append(case)

    def commit(self) -> Entered:
        """Make the changes in the ledger."""
        ledger = self._pairing.ledger
        records, _, blanks = self._pairing.given
        if self._replaced:
            ledger.replace(list(self._replaced), records[list(self._replaced.values())])
        ledger.append(records[list(self._added)], list(self._added.values()))
        ledger.stop_waiting(sorted(self._pairing.answered))
        ledger.wait_for(records["codes"][list(self._waiting.values())])
        notes = self._notes.items()
        return Entered(
            [blank if row in self._added else "" for row, blank in enumerate(blanks)],
            [warning.format(count=len(cases), first=cases[0]) for warning, cases in notes],
        )
