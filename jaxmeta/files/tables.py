"""Tables of numbers in text files, as spreadsheets, pandas, R and people save them."""

import csv
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from ..base.errors import InputError
from .summaries import summary_rows
from .text import read_text
from .workbooks import UNCOMPUTED, Rows, read_workbook, require_computed

_COMMENT = re.compile(r'"[^"]*"|(^\s*#(?!N/A|[A-Z/0]+[!?])|\s#(?!\S)|(?<=\d) *#(?=[^,;]*$))')
"""A spreadsheet's #DIV/0! is no comment, and nor is the # of a label such as wing #2."""
_LIKE_A_NUMBER = re.compile(
    r"[-+(]?([$€£¥] ?-?)?([.,]?\d|(nan|inf|infinity|na|n/a|null)$)|#(n/?[adv]|\S+[!?]|##+)$",
    re.IGNORECASE,
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_NUMBERS_APART = re.compile(r"[-+\d.,eE]*\d +[-+.\d]")
_DIGIT = re.compile(r"(?<![^\W\d])\d")
_TYPICAL_ROWS = 10


class Row(NamedTuple):
    """One line's cells."""

    where: str
    cells: list[str]
    separator: str = ","

    @property
    def has_numbers(self) -> bool:
        """Whether any cell is, or was meant to be, a number."""
        return any(map(is_like_a_number, self.cells))


def is_like_a_number(cell: str) -> bool:
    """Whether a cell is a number, or a damaged or missing one, and not a word."""
    return bool(_LIKE_A_NUMBER.match(cell))


def is_labelled_row(cells: list[str], plain: list[list[str]]) -> bool:
    """Whether a line with a # is a full row like the `plain` ones, and so no comment.

    Where those begin with a number, a # in front strikes a row out.
    """
    rows = [row for row in plain if any(map(is_like_a_number, row[1:]))] or [cells]
    numbers = [i for i, cell in enumerate(rows[-1]) if i and is_like_a_number(cell)]
    if not numbers or not numbers[-1] < len(cells) <= max(map(len, plain or rows)):
        return False
    labelled = any(row[0] and not is_like_a_number(row[0]) for row in rows)
    enough = all if re.match(r"#+( |$)", cells[0]) else any  # a damaged row is reported later
    struck = cells[0].startswith("#") and not (labelled or is_like_a_number(cells[0]))
    return not struck and enough(is_like_a_number(cells[i]) for i in numbers)


def read_rows(
    path: str | os.PathLike[str], encoding: str | None = None, sheet: Any = None
) -> list[Row]:
    """The lines that hold anything but comments and summaries, cut at the file's separator."""
    if sheets := read_workbook(path, sheet):
        return _rows_of_workbook(list(sheets.values()))
    lines = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), start=1):
        text = _normalised(line)
        # A line ends at one of the marks that may begin a comment, or at none.
        ends = [*(found.start() for found in _COMMENT.finditer(text) if found[1]), len(text)]
        lines.append((f"{os.fspath(path)}, line {number}", [text[:e].strip(" ") for e in ends]))
    shortest, longest = ([t[i] for _, t in lines if _DIGIT.search(t[i])] for i in (0, -1))
    with_digits = shortest or longest or [""]
    separator = _separator(with_digits[len(with_digits) // 2])
    cut = [
        (w, [_cells(t, separator, w) if t.strip(' \t,;"') else [] for t in ts]) for w, ts in lines
    ]
    plain = [readings[0] for _, readings in cut if readings[0]]
    plain = plain[:_TYPICAL_ROWS] + plain[_TYPICAL_ROWS:][-_TYPICAL_ROWS:]
    rows = []
    for where, readings in cut:
        full = (cells for cells in readings if readings[1:] and is_labelled_row(cells, plain))
        if cells := next(full, readings[0]):
            rows.append(Row(where, cells, separator))
    summaries = summary_rows([(row.where, row.cells) for row in rows])
    return [row for i, row in enumerate(rows) if i not in summaries]


def _rows_of_workbook(sheets: list[Rows]) -> list[Row]:
    """From the first sheet that has a row of several numbers, or else the first with anything."""
    chosen = next(filter(_has_a_point, sheets), None) or next(filter(None, sheets), [])
    summaries = summary_rows(chosen)
    chosen = [row for i, row in enumerate(chosen) if i not in summaries]
    for where, cells in chosen:
        for cell in cells:
            if cell != UNCOMPUTED:  # `number` refuses that, if its column is used
                require_computed(cell, where)
    texts = [(where, [*map(_text_of, cells)]) for where, cells in chosen]
    margin = min((next(i for i, c in enumerate(own) if c) for _, own in texts), default=0)
    return [Row(where, own[margin:]) for where, own in texts]


def _has_a_point(rows: Rows) -> bool:
    return any(sum(is_like_a_number(_text_of(cell)) for cell in cells) > 1 for _, cells in rows)


def _text_of(cell: object) -> str:
    return "" if cell is None else _normalised(str(cell)).strip()


def _normalised(text: str) -> str:
    """With plain digits and minus signs, and an apostrophe for a space that parts thousands."""
    text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))", "'", text)
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', '""', line)
    for separator in (";", "|"):
        if separator in bare:
            return separator
    if re.search(r"\t(?<!,\t)", bare.strip()):
        return "\t"
    # In "1,5 2,5" the spaces part the numbers.
    return "," if "," in bare and not _NUMBERS_APART.match(bare) else " "


def _cells(text: str, separator: str, where: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ").strip()
    try:
        row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{where}: {error}") from None
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells[:1] + [cell for cell in cells[1:] if cell or separator != "\t" or not cells[0]]


def decimal_mark(
    cells: list[tuple[str, str]], separator: str = ",", fits: Callable[[str], bool] = bool
) -> str:
    """Infer the decimal mark from (place, text) pairs, or refuse if it is ambiguous.

    `fits` says whether the numbers make sense with a mark.
    """
    cells = [(where, without_per_cent(cell)) for where, cell in cells]
    dots, commas = ([(w, c) for w, c in cells if mark in c and _DIGIT.search(c)] for mark in ".,")
    if not all(_GROUPED["."].fullmatch(cell) for _, cell in commas):
        return ","
    if not all(_GROUPED[","].fullmatch(cell) for _, cell in dots):
        return "."
    for mark, others in ((".", commas), (",", dots)):
        if any(cell.count("," if mark == "." else ".") > 1 for _, cell in others):
            return mark
    # Spreadsheets that write decimal commas part their cells by semicolons or tabs.
    if (not commas or dots) and not (dots and separator in ";\t"):
        return "."
    if len(fitting := [*filter(fits, ".,")]) == 1:
        return fitting[0]
    where, cell = (commas or dots)[0]
    sign = "comma" if commas else "point"
    doubt = (
        f"{where}: the {sign} in {cell!r} could be a decimal mark or a thousands mark; say which "
        'with decimal="," or decimal="."'
    )
    if commas or separator == ";":
        raise InputError(doubt)
    warnings.warn(f"{doubt}. It is read as a decimal mark", stacklevel=2)
    return "."


def without_per_cent(cell: str) -> str:
    """The text less a closing per cent sign."""
    return cell.removesuffix("%").rstrip()


def has_per_cent(column: list[tuple[str, Any]], heading: str) -> bool:
    """Whether a column's numbers have per cent signs, which its heading does not account for."""
    numbers = [(where, str(cell).strip()) for where, cell in column if _DIGIT.search(str(cell))]
    signs = [cell.endswith(("%", "％")) for _, cell in numbers]
    if not any(signs) or "%" in heading:
        return False
    bare = [
        (w, c) for w, c in numbers if not c.endswith(("%", "％")) and c.strip("0.,") and c[0] != "#"
    ]
    if bare:
        raise InputError(
            f"{bare[0][0]}: {bare[0][1]!r} has no per cent sign, but others in its column have; "
            "if all are in per cent, put (%) after the column's name"
        )
    return True


def warn_of_per_cent(where: str, heading: str) -> None:
    """For a column of values, which has no bounds to tell its scale by."""
    warnings.warn(
        f"{where}: {heading} has per cent signs, and 50% is read as 50, not 0.5; put (%) after the "
        "column's name if that is right",
        stacklevel=2,
    )


def number(cell: str, decimal: str, where: str) -> float:
    """The finite number in a cell."""
    require_computed(cell, where)
    cell = without_per_cent(cell)
    text = re.sub(f"[^-+\\d{decimal}]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    try:
        other_mark = "," if decimal == "." else "."
        value = math.nan if other_mark in text or "_" in text else float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        among = " among decimal commas" * (decimal == "," and "." in cell)
        if re.fullmatch(r"[-+]?([\d.,]+ ?[^-\d.,\s]\D*|[$€£¥] ?-?[\d.,]+)", cell):
            among = "; a unit belongs in the column's heading"
        raise InputError(f"{where}: {cell!r} is not a finite number{among}")
    return value
