"""The headings and rows of a user's table: a DataFrame, a list of dicts, or a file."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..base.errors import InputError, known_name, with_known_keys
from . import tables
from .text import read_text
from .workbooks import Rows, read_workbook

_OPTIONS = ("path", "sheet", "columns", "decimal", "encoding")
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_COMMENT = re.compile(r"#( |$)")
_UNIT = re.compile(r"\s*(\(.*\)|\[[^\]]*[^\]\d, ][^\]]*\]|/.+|, .+)$")
_TITLE_LINES = 50


class Sheet(NamedTuple):
    name: str
    headings: list[str]
    rows: Rows
    separator: str = ","
    decimal: str | None = None


def is_table(given: Any) -> bool:
    """Whether it is a DataFrame, a file's path, or a dict of a path and how to read it."""
    if isinstance(given, Mapping):
        return isinstance(given.get("path"), str | os.PathLike) and is_table(given["path"])
    is_file = isinstance(given, str) and given.casefold().endswith(_SUFFIXES)
    return is_file or isinstance(given, os.PathLike) or hasattr(given, "columns")


def plain(text: str) -> str:
    """Text with wide characters narrowed, and without a spreadsheet's leading quote."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip().removeprefix("'")


def key_of_heading(heading: Any) -> str:
    """Normalise a heading, so that x.a[0], a_0 and A 0 match."""
    words = re.sub(r"[\W_]+", " ", plain(str(heading)).casefold()).strip()
    return re.sub(r"(?<=\D) (?=\d)", "", re.sub(r"^x (?=\D)", "", words))


def without_unit(heading: Any) -> str:
    """A heading less a closing (min), [min] or / min."""
    return _UNIT.sub("", " ".join(plain(str(heading)).split()))


def read_sheet(name: str, given: Any, variables: list[str], labels: set[str]) -> Sheet:
    """A table whose columns name `variables`, some of which may hold `labels`."""
    if isinstance(given, str | os.PathLike):
        given = {"path": given}
    if not (isinstance(given, Mapping) and isinstance(given.get("path"), str | os.PathLike)):
        return _of_frame(name, given)
    options = dict.fromkeys(_OPTIONS) | with_known_keys("option of a table", given, _OPTIONS)
    path = options["path"]
    renamed = options["columns"] or {}
    decimal = options["decimal"]
    if not isinstance(renamed, Mapping):
        raise InputError(f'columns must be a dict such as {{"Yield (%)": "f"}}, got {renamed!r}')
    wanted = {*map(key_of_heading, [*variables, *renamed])}

    def named(cells: list[Any]) -> int:
        return len(wanted & {key_of_heading(own) for c in cells for own in (c, without_unit(c))})

    if sheets := read_workbook(path, options["sheet"]):
        sheet = _of_workbook(sheets, named)
    else:
        sheet = _of_text(path, options["encoding"], named, wanted, labels)
    decimal = decimal and known_name("decimal mark", decimal, (".", ","))
    return sheet._replace(headings=_renamed(sheet, renamed), decimal=decimal)


def _renamed(sheet: Sheet, names: Mapping[Any, Any]) -> list[str]:
    """The headings, less those whose name another column has been given."""
    taken = {*map(key_of_heading, names.values())}
    headings = [own * (key_of_heading(own) not in taken) for own in sheet.headings]
    spelled = [" ".join(plain(own).casefold().split()) for own in sheet.headings]
    for old, new in names.items():
        places = [
            i
            for i, own in enumerate(spelled)
            if own == " ".join(plain(str(old)).casefold().split())
        ]
        if len(places) != 1:
            raise InputError(
                f"{sheet.name} has {len(places) or 'no'} columns {old!r}; its columns are "
                f"{', '.join(sheet.headings[:30])}"
            )
        headings[places[0]] = f"{new}{' %' * ('%' in spelled[places[0]])}"
    return headings


def _of_frame(name: str, given: Any) -> Sheet:
    if not hasattr(given, "columns"):
        import pandas as pd

        listed = isinstance(given, list | tuple) and all(isinstance(r, Mapping) for r in given)
        if not (listed and given):
            raise InputError(
                f"{name} must be a DataFrame, a list of dicts, or the path of a CSV or .xlsx file"
            )
        given = pd.DataFrame(list(given), dtype=object)
    cells: Any = zip(*(list(given.iloc[:, i]) for i in range(given.shape[1])), strict=True)
    rows = [(f"{name}, row {i}", list(row)) for i, row in enumerate(cells)]
    return Sheet(name, [str(heading) for heading in given.columns], rows)


def _of_workbook(sheets: dict[str, Rows], named: Callable[[list[Any]], int]) -> Sheet:
    """From the first sheet and row that name the most variables."""
    choices = [(name, i) for name, rows in sheets.items() for i in range(len(rows))[:_TITLE_LINES]]
    if not choices:
        raise InputError(f"{next(iter(sheets))} is empty")

    def worth(choice: tuple[str, int]) -> tuple[int, bool]:
        cells = [cell for cell in sheets[choice[0]][choice[1]][1] if cell is not None]
        return named(cells), len(cells) > 1

    name, first = max(choices, key=worth)
    (_, top), *rows = sheets[name][first:]
    filled = [i for i, cell in enumerate(top) if cell is not None]
    rows = [(where, [*cells, *[None] * (len(top) - len(cells))]) for where, cells in rows]
    rows = [
        (w, cells)
        for w, cells in rows
        if cells != top and any(cells[i] is not None for i in filled)
    ]
    return Sheet(name, ["" if cell is None else str(cell) for cell in top], rows, "\t")


def _of_text(
    path: Any, encoding: Any, named: Callable[[list[Any]], int], wanted: set[str], labels: set[str]
) -> Sheet:
    """From the header line and the separator that name the most variables."""
    name = os.fspath(path)
    lines = read_text(path, encoding).split("\n")
    if not any(map(str.strip, lines)):
        raise InputError(f"{name} is empty; a table needs at least its headings")

    def cut(texts: list[str], separator: str) -> Any:
        texts = [text.strip() for text in texts] if separator == " " else texts
        return csv.reader(io.StringIO("\n".join(texts)), delimiter=separator, skipinitialspace=True)

    def worth(choice: tuple[int, str]) -> tuple[int, int]:
        cells: list[str] = next(cut(lines[choice[0] : choice[0] + 1], choice[1]), [])
        has_marks = re.search(r"[;\t|]|,(?![^\[]*\])", lines[choice[0]])
        if choice[1] == " ":
            return 0 if has_marks else named(cells), 0
        return named(cells), len(cells)

    try:
        choices = ((i, mark) for i in range(min(len(lines), _TITLE_LINES)) for mark in ",;\t| ")
        first, separator = max(choices, key=worth)
        reader = cut(lines[first:], separator)
        headings: list[str] = next(reader, [])
        read = [(f"{name}, line {first + reader.line_num}", cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name}: {error}") from None
    rows = [(where, cells) for where, cells in read if "".join(cells).strip() and cells != headings]
    usual = [headings, *[cells for _, cells in rows if not _COMMENT.match(cells[0])][-20:]]

    def is_data(cells: list[str]) -> bool:
        if key_of_heading(headings[0]) in wanted:
            is_full = len(cells) >= len(headings) - 1 and (any(cells[1:]) or not headings[1:])
            return is_full and plain(cells[0]) in labels
        return tables.is_labelled_row(cells, usual)

    rows = [(w, cells) for w, cells in rows if not _COMMENT.match(cells[0]) or is_data(cells)]
    counted = [cells[0] for _, cells in rows] == [str(i + 1) for i in range(len(rows))]
    if len(rows) > 1 and counted and all(len(cells) == len(headings) + 1 for _, cells in rows):
        headings = ["", *headings]  # R's write.table leaves the index's name out
    for where, cells in rows:
        if len(cells) < len(headings) - 1 or "".join(cells[len(headings) :]).strip():
            raise InputError(f"{where}: {len(cells)} values, expected {len(headings)}")
        cells += [""] * (len(headings) - len(cells))
    return Sheet(name, headings, rows, separator)
