"""The cells of an .xlsx workbook."""

import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ..base.errors import InputError, known_name, whole_number
from .number_formats import per_cent_signs
from .text import MAX_BYTES

Rows = list[tuple[str, list[Any]]]
"""Each row's place, for messages, and its cells."""

_ZIP = b"PK\x03\x04"
_OLDER = b"\xd0\xcf\x11\xe0"
_MOST_CELLS = 5_000_000
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
UNCOMPUTED = "#UNCOMPUTED!"
"""Stands for a formula that no program has computed. It has the form of Excel's own errors."""
_COMPUTE_IT = "open the workbook in Excel or LibreOffice, recalculate it, and save it"


def read_workbook(path: Any, sheet: Any = None) -> dict[str, Rows] | None:
    """The rows that hold anything, of one sheet or of each visible one; `None` for a text file.

    A formula is its stored value, a cell in per cent is the number that it shows, and an empty one
    is `None`. Pass each cell that is used to `require_computed`.
    """
    try:
        with Path(path).open("rb") as file:
            mark = file.read(len(_ZIP))
            contents = mark + file.read(MAX_BYTES) if mark == _ZIP else b""
    except (OSError, TypeError):
        return None  # the reader of text names the cause
    name = os.fspath(path)
    if mark == _OLDER:
        raise InputError(f"{name} is an old .xls workbook, or has a password; save it as .xlsx")
    if not contents:
        if sheet is not None:
            raise InputError(f"{name} is a text file, which has no sheet {sheet!r}")
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            return _sheets(name, io.BytesIO(contents), sheet)
    except InputError:
        raise
    except Exception as error:  # damage can surface from zipfile, XML or openpyxl in any type
        raise InputError(
            f"{name} is not an .xlsx workbook, or it is damaged or past {MAX_BYTES >> 20} MB "
            f"({error}); save it again as .xlsx or CSV"
        ) from error


def require_computed(cell: object, where: str) -> None:
    """Refuse a formula that has no value, and warn of one whose value may be a placeholder."""
    if isinstance(cell, str) and cell == UNCOMPUTED:
        raise InputError(f"{where}: this formula was saved without its value; {_COMPUTE_IT}")
    if isinstance(cell, _DoubtfulZero):
        warnings.warn(
            f"{where}: this formula is read as 0, which may be only the placeholder of the program "
            f"that wrote it; {_COMPUTE_IT}",
            stacklevel=2,
        )


def _sheets(name: str, file: io.BytesIO, sheet: Any) -> dict[str, Rows]:
    import openpyxl

    archive = zipfile.ZipFile(file)
    if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {4 * MAX_BYTES >> 20} MB")
    pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    titles = [page.title for page in pages]
    if isinstance(sheet, str):
        pages = [pages[titles.index(known_name("sheet", sheet, titles))]]
    elif sheet is not None:
        pages = [pages[whole_number("sheet", sheet, 0, len(pages) - 1)]]
    else:
        pages = [page for page in pages if page.sheet_state == "visible"] or pages
    # openpyxl gives either the values or the formulas, so those take a second reading.
    parts = (part for part in archive.namelist() if "worksheets/" in part)
    has_formulas = any(_FORMULA.search(archive.read(part)) for part in parts)
    formulas = openpyxl.load_workbook(file, read_only=True) if has_formulas else None
    is_stale = has_formulas and _asks_for_calculation(archive)
    sheets = {}
    for page in pages:
        title = f"{name}, sheet {page.title}"
        cells = _cells(title, page)
        values = [[*map(_value, row)] for row in cells]
        if formulas is not None:
            _mark_uncomputed(values, cells, _cells(title, formulas[page.title]), is_stale)
        sheets[title] = _filled_rows(title, values)
    return sheets


def _asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the writer left the formulas to Excel. openpyxl says so of every workbook."""
    for part in archive.namelist():
        if part.endswith("workbook.xml"):
            settings = ElementTree.fromstring(archive.read(part)).find("{*}calcPr")
            return settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
    return False


def _cells(name: str, page: Any) -> list[tuple[Any, ...]]:
    page.reset_dimensions()  # some programs state them wrongly
    rows = []
    count = 0
    for row in page.iter_rows():
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise InputError(f"{name} has more than the limit of {_MOST_CELLS:,} cells")
        rows.append(row)
    return rows


def _mark_uncomputed(
    values: list[list[Any]],
    cells: list[tuple[Any, ...]],
    formulas: list[tuple[Any, ...]],
    is_stale: bool,
) -> None:
    """Replace the values of formulas that were saved with none, or with a placeholder."""
    places = [
        (row, column)
        for row, own in enumerate(formulas)
        for column, cell in enumerate(own)
        if cell.data_type == "f"
    ]
    # XlsxWriter saves 0 with a formula, unless it is given the true value.
    some_are_computed = any(cells[row][column].value for row, column in places)
    for row, column in places:
        cell = cells[row][column]
        if cell.value is None and cell.data_type != "str":  # "str" is a computed empty text
            values[row][column] = UNCOMPUTED
        elif is_stale and cell.value == 0 and cell.data_type == "n":
            values[row][column] = _DoubtfulZero() if some_are_computed else UNCOMPUTED


def _filled_rows(name: str, values: list[list[Any]]) -> Rows:
    rows = []
    for number, cells in enumerate(values, start=1):
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            rows.append((f"{name}, row {number}", cells))
    return rows


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value if value.strip() else None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or "%" not in (cell.number_format or ""):
        return value
    scaling_signs, has_literal_sign = per_cent_signs(cell.number_format, value)
    if scaling_signs:
        return PerCent(f"{100**scaling_signs * value:.15g}")
    return LiteralPerCent(value) if has_literal_sign else value


class PerCent(float):
    """The number that a cell in per cent shows before its sign."""

    def __str__(self) -> str:
        return f"{float(self):.15g}%"


class LiteralPerCent(float):
    """A number whose format shows a per cent sign as text, and leaves its size alone."""


class _DoubtfulZero(float):
    """A formula's 0 in a workbook that awaits calculation, but has values for other formulas."""
