"""The cells of an .xlsx workbook."""

import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ..core.errors import InputError, known_name, whole_number
from .text import MAX_BYTES

Rows = list[tuple[str, list[Any]]]
"""Each row's place, for messages, and its cells."""

_ZIP, _OLDER = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_CELLS = 5_000_000


def read_workbook(path: Any, sheet: Any = None) -> dict[str, Rows] | None:
    """The rows that hold anything, of one sheet or of each visible one; `None` for a text file.

    A formula is its stored value, a cell in per cent is the number that it shows, and an empty one
    is `None`.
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


def _sheets(name: str, file: io.BytesIO, sheet: Any) -> dict[str, Rows]:
    import openpyxl

    if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > 4 * MAX_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {4 * MAX_BYTES >> 20} MB")
    pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    titles = [page.title for page in pages]
    if isinstance(sheet, str):
        pages = [pages[titles.index(known_name("sheet", sheet, titles))]]
    elif sheet is not None:
        pages = [pages[whole_number("sheet", sheet, 0, len(pages) - 1)]]
    else:
        pages = [page for page in pages if page.sheet_state == "visible"] or pages
    return {(own := f"{name}, sheet {page.title}"): _rows(own, page) for page in pages}


def _rows(name: str, page: Any) -> Rows:
    page.reset_dimensions()  # some programs state them wrongly
    rows, count = [], 0
    for number, row in enumerate(page.iter_rows(), start=1):
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise InputError(f"{name} has more than the limit of {_MOST_CELLS:,} cells")
        cells = [*map(_value, row)]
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
    if is_number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return PerCent(value)
    return value


class PerCent(float):
    """The number before the sign."""

    def __new__(cls, fraction: float) -> "PerCent":
        return super().__new__(cls, f"{100 * fraction:.15g}")

    def __str__(self) -> str:
        return f"{float(self)!r}%"
