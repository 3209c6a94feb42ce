"""Points, and their values, from the columns of a user's table."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..problem.spaces import Choice, Layout, Space
from ..problem.spaces.codes import Codebook, codes_of, variable_names
from ..problem.values import stored_label
from . import tables
from .sheets import Sheet, is_table, key_of_heading, plain, read_sheet, without_unit
from .summaries import summary_rows
from .workbooks import UNCOMPUTED, LiteralPerCent, PerCent, require_computed

_MISSING = re.compile(r"|-+|nan|na|n/a|<na>|none|null|fail(ed)?|error|#.*", re.IGNORECASE)
_ERROR = re.compile(r"#(N/A|\S+[!?])", re.IGNORECASE)
_BLOCK_ROWS = 64
_TRUTH = {"true": 1.0, "false": 0.0}
_UNIT_WITH_DIGITS = re.compile(r"1$|1 ?/|10 ?(\^|\*\*)")


class Points(NamedTuple):
    """A table's rows."""

    codes: np.ndarray
    values: np.ndarray
    empty: list[str]
    """For each, the place of a value that was left empty, or nothing."""
    ids: list[str]
    """For each, its cell in a column `id`, or nothing."""


def stack_of(name: str, given: Any, layout: Layout) -> Any:
    """`Layout.stacked` of a point, a stack, a list of dicts or a table."""
    if is_table(given):
        codes = read_points(name, given, layout).codes
        if not len(codes):
            raise InputError(f"{name} holds no points: its table has only headings")
        given = Codebook.of(layout).points(codes)
    return layout.stacked(name, given)[0]


def read_points(
    name: str, given: Any, layout: Layout, values: Any = (), optional: Any = ()
) -> Points:
    """The rows of a table. `values` names the objectives and constraints.

    A value that is missing is NaN; its whole column may be, if its place is among `optional`. A
    table with values may hold rows outside the space, which are left out with a warning.
    """
    if isinstance(given, list | tuple) and not given:
        return Points(np.zeros((0, layout.variables)), np.zeros((0, len(values))), [], [])
    variables = variable_names(layout)
    labels = {plain(str(v)) for s in layout.spaces if isinstance(s, Choice) for v in s.values}
    table = read_sheet(name, given, variables, labels)
    *places, of_ids, of_statuses = _places(table, variables, values, [values[i] for i in optional])
    shapes = [space.shape + space.value_shape for space in layout.spaces]
    owners = [s for s, shape in zip(layout.spaces, shapes, strict=True) for _ in np.ndindex(shape)]
    numeric = {
        place: owner
        for place, owner in zip(places, [*owners, *[None] * len(values)], strict=True)
        if place >= 0 and not _has_labels(owner)
    }
    table = _without_idle_formulas(table, places[: len(variables)])
    table = _without_summaries(table, labels)
    used = [place for place in (*places, of_ids) if place >= 0]
    for where, cells in table.rows:
        for place in used:
            require_computed(cells[place], f"{where}, {table.headings[place]}")
    table = _without_units(table, numeric, labels)
    mark = table.decimal or _decimal_mark(table, numeric)
    divisors = {place: _divisor(table, place, owner, mark) for place, owner in numeric.items()}
    columns = list(zip(places, [*variables, *values], strict=True))
    entries = [
        [
            _number(cells[p], mark, f"{where}, {column}", i >= len(owners)) / divisors[p]
            if p in numeric
            else (cells[p] if p >= 0 else math.nan)
            for i, (p, column) in enumerate(columns)
        ]
        for where, cells in table.rows
    ]
    needed = [p for i, p in enumerate(places[len(owners) :]) if i not in optional]
    found = Points([], [], [], [])  # type: ignore[arg-type]
    outside = []
    points = _codes_or_errors(entries, shapes, layout)
    for (where, cells), own, codes in zip(table.rows, entries, points, strict=True):
        if isinstance(codes, InputError):
            outside.append(f"{where}: {codes}")
            continue
        has_failed = of_statuses >= 0 and _text(cells[of_statuses]).startswith(("failed", "known"))
        is_empty = not has_failed and not all(_text(cells[place]) for place in needed)
        point = codes, own[len(owners) :], where * is_empty, _text(cells[of_ids]) * (of_ids >= 0)
        for column, entry in zip(found, point, strict=True):
            column.append(entry)  # type: ignore[attr-defined]
    if outside and not (values and found.ids):
        raise InputError(outside[0])
    if outside:
        warnings.warn(
            f"{len(outside)} of {len(table.rows)} rows lie outside the space, and are left out; "
            f"the first is {outside[0]}",
            stacklevel=2,
        )
    stack = np.reshape(found.codes, (len(found.ids), layout.variables))
    return found._replace(codes=stack, values=np.reshape(found.values, (len(stack), len(values))))


def _text(cell: Any) -> str:
    """Empty for what a workbook or pandas holds in an empty cell."""
    is_blank = not isinstance(cell, str) and str(cell) in ("None", "nan", "<NA>")
    return "" if is_blank else plain(str(cell))


def _without_idle_formulas(table: Sheet, variables: list[int]) -> Sheet:
    """Leave out the rows of a template that have formulas filled down, but no point yet."""

    def is_idle(cells: list[Any]) -> bool:
        filled = {str(cell) for cell in cells if cell is not None}
        return filled == {UNCOMPUTED}

    rows = [
        (where, cells)
        for where, cells in table.rows
        if any(cells[place] is not None for place in variables) or not is_idle(cells)
    ]
    return table._replace(rows=rows)


def _without_summaries(table: Sheet, labels: set[str]) -> Sheet:
    summaries = summary_rows(table.rows, labels)
    return table._replace(rows=[row for i, row in enumerate(table.rows) if i not in summaries])


def _without_units(table: Sheet, numeric: dict[int, Any], labels: set[str]) -> Sheet:
    """A first row with words in place of all numbers holds units, which join the headings."""
    if not table.rows:
        return table
    cells = [_text(cell) for cell in table.rows[0][1]]
    words = [cells[place] for place in numeric if not _MISSING.fullmatch(cells[place])]
    is_a_point = any(
        (tables.is_like_a_number(word) and not _UNIT_WITH_DIGITS.match(word))
        or word.casefold() in _TRUTH
        for word in words
    )
    is_a_point |= any(_ERROR.fullmatch(cells[place]) for place in numeric)
    has_no_point = any(own is not None for own in numeric.values()) and not words
    if is_a_point or not (has_no_point or {*words} - {"1"}) or labels & {*cells} - {"", "-"}:
        return table
    headings = [f"{heading} {unit}" for heading, unit in zip(table.headings, cells, strict=False)]
    return table._replace(headings=headings, rows=table.rows[1:])


def _decimal_mark(table: Sheet, numeric: dict[int, Any]) -> str:
    def column(place: int) -> list[tuple[str, str]]:
        return [
            (w, plain(cells[place])) for w, cells in table.rows if isinstance(cells[place], str)
        ]

    def fits(mark: str) -> bool:
        """Whether the variables lie within their bounds."""
        reals = (
            (place, own) for place, own in numeric.items() if own and not isinstance(own, Choice)
        )
        return all(
            _count_inside(column(place), mark, own, 1) == len(column(place)) for place, own in reals
        )

    texts = [cell for place in numeric for cell in column(place)]
    return tables.decimal_mark(texts, table.separator, fits)


def _count_inside(column: list[tuple[str, Any]], mark: str, space: Space, divisor: int) -> int:
    """How many of a column's numbers, once divided, the variable can take."""
    values = np.array([_number(cell, mark, where, True) for where, cell in column]) / divisor
    if isinstance(space, Choice):
        return int(np.isclose(values[:, None], space.listed().ravel(), 1e-6, 0).any(axis=1).sum())
    return int(((values >= space.lower.min()) & (values <= space.upper.max())).sum())


def _divisor(table: Sheet, place: int, space: Space | None, mark: str) -> int:
    """100 for a variable that is written in per cent and searched as a fraction."""
    column = [(where, cells[place]) for where, cells in table.rows]
    heading = table.headings[place]
    has_literal_signs = any(isinstance(cell, LiteralPerCent) for _, cell in column)
    if not (has_literal_signs or any(_text(cell).endswith("%") for _, cell in column)):
        return 1
    if space is None:
        if tables.has_per_cent(column, heading):
            tables.warn_of_per_cent(table.name, heading)
        return 1
    as_shown = _count_inside(column, mark, space, 1)
    as_fraction = _count_inside(column, mark, space, 100)
    if isinstance(space, Choice):
        is_fraction = as_fraction > as_shown
        is_settled = as_fraction != as_shown
    else:
        is_fraction = not space.is_whole and np.abs([space.lower, space.upper]).max() <= 1
        is_settled = (as_fraction == len(column)) != (as_shown == len(column))
    fits_only_as_fraction = is_settled and as_fraction > as_shown
    if not tables.has_per_cent(column, heading.replace("%", "") if is_fraction else heading):
        return 100 if has_literal_signs and fits_only_as_fraction else 1
    if is_fraction or fits_only_as_fraction:
        return 100
    if not is_settled:
        tables.warn_of_per_cent(table.name, heading)
    return 1


def _has_labels(space: Space | None) -> bool:
    return isinstance(space, Choice) and space.table is None


def _codes_or_errors(
    rows: list[list[Any]], shapes: list[tuple[int, ...]], layout: Layout
) -> list[np.ndarray | InputError]:
    """Each row's codes, or why it is outside the space. Rows are checked a block at a time."""
    found: list[np.ndarray | InputError] = []
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = rows[start : start + _BLOCK_ROWS]
        try:
            found.extend(_codes(block, shapes, layout))
        except InputError as error:
            if len(block) == 1:
                found.append(error)
            else:
                found.extend(_codes_or_errors([row], shapes, layout)[0] for row in block)
    return found


def _codes(rows: list[list[Any]], shapes: list[tuple[int, ...]], layout: Layout) -> np.ndarray:
    leaves = []
    start = 0
    for space, shape in zip(layout.spaces, shapes, strict=True):
        end = start + math.prod(shape)
        cells = [cell for row in rows for cell in row[start:end]]
        if _has_labels(space):
            leaves.append(np.reshape([_place_of(cell, space) for cell in cells], (-1, *shape)))
        else:
            leaves.append(space.numeric(_within_rounding(np.reshape(cells, (-1, *shape)), space)))
        start = end
    return codes_of(layout, layout.structure.unflatten(leaves))


def _within_rounding(values: np.ndarray, space: Space) -> np.ndarray:
    """Snap values that lie a rounding error outside a bound onto it."""
    if space.is_whole:
        return values
    inside = np.clip(values, space.lower, space.upper)
    return np.where(np.isclose(values, inside, rtol=1e-7, atol=0), inside, values)


def _fraction_among(cell: object, labels: tuple[object, ...]) -> int | None:
    """The place of the label that a cell in per cent stands for, such as "5%" or 0.05."""
    if not isinstance(cell, str | PerCent | LiteralPerCent):
        return None
    text = f"{cell:.15g}%" if isinstance(cell, float) else plain(cell)
    if text.endswith("%") and text in labels:
        return labels.index(text)
    if not (found := re.fullmatch(r"(\d+([.,]\d+)?) ?%", text)):
        return None
    fraction = float(found[1].replace(",", ".")) / 100
    for place, label in enumerate(labels):
        if isinstance(label, float) and math.isclose(label, fraction):
            return place
    return None


def _place_of(cell: Any, space: Any) -> int:
    if not (isinstance(cell, str) or _text(cell)) and None in space.values:  # pandas's blanks
        cell = None
    if (fraction := _fraction_among(cell, space.values)) is not None:
        return fraction
    for text in (repr, str, lambda label: plain(str(stored_label(label))).casefold()):
        listed = [text(label) for label in space.values]
        for spelled in (text(cell), text(cell).removeprefix("'"), text(cell) or text(None)):
            if spelled in listed:
                return listed.index(spelled)
    return int(space.numeric(cell))


def _number(cell: Any, mark: str, where: str, is_value: bool) -> float:
    if not isinstance(cell, str | bool | int | float | np.number):
        cell = "" if cell is None else str(cell)
    if not isinstance(cell, str):
        value = float(cell)
    elif _MISSING.fullmatch(text := plain(cell)):
        value = math.nan
    elif re.fullmatch("[-+]?inf(inity)?", text, re.IGNORECASE):
        value = float(text)
    else:
        value = _TRUTH.get(text.casefold(), math.nan)
        value = tables.number(text, mark, where) if math.isnan(value) else value
    if not (is_value or math.isfinite(value)):
        raise InputError(f"{where}: {cell!r} is not a finite number")
    return value


def _places(table: Sheet, variables: list[str], values: list[str], spared: list[str]) -> list[int]:
    """The column of each variable and value, of the ids and of the statuses; or -1."""
    headings = [plain(heading) for heading in table.headings]
    places = []
    keys = [key_of_heading(heading) for heading in headings]
    from_one = "x0" not in keys and "x[0]" in variables and f"x{len(variables)}" in keys
    for i, name in enumerate([*variables, *values]):
        short = name.removeprefix("x.")
        key = f"x{i + 1}" if from_one else key_of_heading(name)
        aliases = {key} if name in variables else {key_of_heading(name), f"{name}1"}
        found = (
            [p for p, heading in enumerate(headings) if heading == name and not from_one]
            or [p for p, heading in enumerate(headings) if heading == short and not from_one]
            or [p for p, own in enumerate(keys) if own in aliases]
            or [p for p, own in enumerate(headings) if key_of_heading(without_unit(own)) in aliases]
        )
        found = [place for place in found if place not in places]
        if len(found) > 1:
            raise InputError(f"{table.name} has {len(found)} columns for {short}; keep one")
        if not found and name not in spared:
            raise InputError(
                f"{table.name} has no column {short}, only {', '.join(headings[:30])}; "
                f"name its columns {', '.join([*variables[:30], *values])}, or say which is which, "
                f'as in {{"path": ..., "columns": {{"Its heading": "{short}"}}}}'
            )
        places.append(found[0] if found else -1)
    spare = {key: place for place, key in enumerate(keys) if place not in places}
    return [*places, spare.get("id", -1), spare.get("status", -1)]
