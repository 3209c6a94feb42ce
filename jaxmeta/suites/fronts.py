"""Reading a Pareto front from a text file."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, flag, known_name, whole_number
from ..base.settings import call_checked
from ..files import tables
from ..files.tables import Row, is_like_a_number

_INDEX_NAME = re.compile(r"(unnamed: ?\d+|id|idx|index|no\.?|nr\.?|row|番号|\.\.\.1)?")


def read_front(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    columns: Sequence[int | str] | Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    objectives: int | None = None,
    sheet: str | int | None = None,
) -> np.ndarray:
    """The points of a file with one a line, as pandas, R, a spreadsheet or `np.savetxt` saves it.

    Comments, headings, an index column and columns of text are left out. The arguments are needed
    only where the file can be read in two ways, and then an error asks for them.

    Args:
        path: A text file, or an .xlsx workbook.
        header: Whether a first line of numbers, such as pandas's `0,1`, names the columns.
        columns: The objectives' columns, by name or counted from 0. By default those named f1, f2,
            ..., or else all that hold numbers. A dict renames columns to f1, f2, ...
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp932" or "cp1252".
        objectives: How many columns there must be.
        sheet: Of a workbook, by name or counted from 0; by default the first.

    Returns:
        An array with a row for each point.

    Example:
        >>> _ = Path("front.csv").write_text("f1,f2\\n1,3\\n3,1\\n")
        >>> jm.indicators.read_front("front.csv").tolist()
        [[1.0, 3.0], [3.0, 1.0]]
    """
    name = os.fspath(path)
    rows = tables.read_rows(path, encoding, sheet)
    typical = next((row for row in reversed(rows) if row.has_numbers), Row(name, []))
    first = next((i for i, row in enumerate(rows) if _is_data(row, typical)), len(rows))
    heading, units = _heading_and_units([row.cells for row in rows[:first]], columns)
    rows = rows[first:]
    if isinstance(columns, Mapping):
        columns = sorted(columns, key=lambda own, to=columns: (len(to[own]), to[own]))  # type: ignore[misc]
    declared = header is not None and flag("header", header) and not heading
    unnamed = rows[1:] and len(heading) != len(rows[0].cells)
    if rows and (declared or (unnamed and _numbers_its_columns(rows[0].cells) == "with an index")):
        heading = rows[0].cells
        rows = rows[1:]
    if not rows:
        raise InputError(f"{name} holds no points")
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(f"{row.where}: {len(row.cells)} values, expected {width}")
    numbered = header is None and len(rows) > 1 and _numbers_its_columns(rows[0].cells)
    names = _names_for(heading, rows)
    body = rows[1:] if numbered else rows
    chosen = _objective_columns(names, body, objectives) if columns is None else columns
    places = [_place(column, names, width) for column in chosen]

    cells = [[(row.where, row.cells[place]) for place in places] for row in rows]
    mark = decimal or tables.decimal_mark(
        [cell for row in cells for cell in row], rows[0].separator
    )
    for place, column in zip(places, zip(*cells, strict=True), strict=True):
        label = f"{names[place] or f'column {place}'} {''.join(units[place : place + 1])}".strip()
        if tables.has_per_cent([*column], label):
            tables.warn_of_per_cent(name, label)
    mark = known_name("decimal mark", mark, (".", ","))
    if len(places) != (objectives or max(len(places), 2)):
        raise InputError(
            f"{rows[0].where}: {len(places)} values, expected {objectives or 'at least 2'}; "
            "name the objectives' columns with columns="
        )
    points = np.array([[tables.number(c, mark, where) for where, c in row] for row in cells])
    if numbered and not any(names) and _is_pandas_header(rows, places, points):
        return points[1:]
    return points


def front_from(given: Any, objectives: int | None = None) -> Any:
    """The points that a path names, or a table of `read_front`'s arguments; else `given` itself."""
    if isinstance(given, Mapping):
        return call_checked(read_front, {"objectives": objectives, **given})
    is_path = isinstance(given, str | os.PathLike)
    return read_front(given, objectives=objectives) if is_path else given


def _heading_and_units(above: list[list[str]], columns: Any) -> tuple[list[str], list[str]]:
    """Of the lines above the points. The last is of units if the one before names the columns."""
    wanted = {str(name).casefold() for name in columns or ("f1", "f2")}
    names = [wanted <= {cell.casefold() for cell in cells} for cells in above[-2:]]
    return (above[-2], above[-1]) if names == [True, False] else (above[-1] if above else [], [])


def _is_data(row: Row, typical: Row) -> bool:
    """Whether it is no title or header: those have words where a typical row has numbers."""
    if len(row.cells) != len(typical.cells):
        return all(map(is_like_a_number, row.cells)) and len(row.cells) > 1
    pairs = zip(row.cells, typical.cells, strict=True)
    own = [cell for cell, below in pairs if is_like_a_number(below)]
    named = [cell for cell in own if cell and not is_like_a_number(cell)]
    if named and _numbers_its_columns([cell for cell in own if cell not in named]):
        return False
    return any(map(is_like_a_number, own))


def _numbers_its_columns(cells: list[str]) -> str | None:
    """Whether the cells are pandas's default names 0, 1, ..., after an index's name or alone."""
    for skipped, kind in ((0, "alone"), (1, "with an index")):
        rest = cells[skipped:]
        if len(rest) > 1 and rest == [str(i) for i in range(len(rest))]:
            is_label = is_like_a_number(cells[0]) or cells[0].startswith("#")
            return None if skipped and is_label else kind
    return None


def _is_pandas_header(rows: list[Row], places: list[int], points: np.ndarray) -> bool:
    """Whether a first row 0,1 names the columns. It is also where many true fronts begin."""
    first = points[0]
    rest = points[1:]

    def comparable(point: np.ndarray) -> Any:
        return (point <= rest).all(axis=1) ^ (point >= rest).all(axis=1)

    is_a_front = len(rest) > 1 and not any(comparable(point).any() for point in rest[:200])
    if is_a_front and comparable(first).any():
        return True
    whole = np.array([[row.cells[p].lstrip("-").isdigit() for p in places] for row in rows[1:]])
    # pandas writes a column's numbers all with a decimal mark, or all without.
    if (whole.any(axis=0) != whole.all(axis=0)).any() or (
        whole.all() and not comparable(first).any()
    ):
        return False
    raise InputError(
        f"{rows[0].where}: {', '.join(rows[0].cells)} could be a point or pandas's names of the "
        "columns; say which with header=False or header=True"
    )


def _names_for(names: list[str], rows: list[Row]) -> list[str | None]:
    """Each column's name: empty for an index, and `None` where the file gives none."""
    width = len(rows[0].cells)
    counts = [row.cells[0] for row in rows]
    if len(names) == width - 1 > 1 and all(count.isdigit() for count in counts):
        return ["", *names]  # R's write.table and pandas's to_string leave the index's name out
    return [*names] if len(names) == width else [None] * width


def _objective_columns(names: list[str | None], rows: list[Row], wanted: int | None) -> list[int]:
    folded = [name and name.casefold() for name in names]
    usual = [f"f{m + 1}" for m in range(len(names))]
    count = next((m for m, name in enumerate(usual) if name not in folded), len(usual))
    if count > 1 and "f0" not in folded:
        return [folded.index(name) for name in usual[:count]]
    places = [
        place
        for place, name in enumerate(folded)
        if any(is_like_a_number(row.cells[place]) for row in rows)
        and not (name is not None and _INDEX_NAME.fullmatch(name))
    ]
    leading = [row.cells[places[0]] for row in rows] if places else []
    counts = any(leading == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    if not counts or len(places) < 3 or len(places) == wanted or len(rows) < 2:
        return places
    if len(places) - 1 == wanted:
        return places[1:]
    raise InputError(
        f"{rows[0].where}: the first column counts up, so it could be an index or an objective; "
        f"say which with columns={places[1:]} or columns={places}"
    )


def _place(column: int | str, names: list[str | None], width: int) -> int:
    if isinstance(column, str):
        return names.index(known_name("column", column, filter(None, names)))
    return whole_number("a column", column, 0, width - 1)
