"""Tables of numbers in text files, as spreadsheets, pandas, R and people save them."""

import csv
import math
import os
import re
import unicodedata
from typing import NamedTuple

from .errors import InputError
from .textfiles import read_text

_COMMENT = re.compile(r'("[^"]*")|^\s*#(?!N/A|[A-Z/0]+[!?]).*|\s#(?:\s.*|$)|(?<=\d) *#[^,;]*$')
"""A spreadsheet's #DIV/0! is no comment, and nor is the # of a label such as wing #2."""
_LIKE_A_NUMBER = re.compile(r"[-+(]?([.,]?\d|(nan|inf|infinity|na|n/a|null)$)|#", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_NUMBERS_APART = re.compile(r"[-+\d.,eE]*\d +[-+.\d]")


class Row(NamedTuple):
    """One line's cells."""

    where: str
    cells: list[str]

    @property
    def has_numbers(self) -> bool:
        """Whether any cell is, or was meant to be, a number."""
        return any(map(is_like_a_number, self.cells))


def is_like_a_number(cell: str) -> bool:
    """Whether a cell is a number, or a damaged or missing one, and not a word."""
    return bool(_LIKE_A_NUMBER.match(cell))


def read_rows(path: str | os.PathLike[str], encoding: str | None = None) -> list[Row]:
    """The lines that hold anything but comments, cut at the file's separator."""
    lines = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), start=1):
        line = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))", "'", line)  # they part thousands
        text = unicodedata.normalize("NFKC", line).replace("−", "-")
        if (text := _COMMENT.sub(r"\1", text).strip(" ")).strip(' \t,;"'):
            lines.append((f"{os.fspath(path)}, line {number}", text))
    with_digits = [text for _, text in lines if re.search(r"(?<![^\W\d])\d", text)]
    separator = _separator(with_digits[len(with_digits) // 2] if with_digits else "")
    return [Row(where, _cells(text, separator, where)) for where, text in lines]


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


def decimal_mark(cells: list[tuple[str, str]]) -> str:
    """The mark that these cells, each with its place, agree on."""
    commas = [(where, cell) for where, cell in cells if "," in cell]
    if not commas:
        return "."
    if not all(_GROUPED["."].fullmatch(cell) for _, cell in commas):
        return ","
    if any("." in cell or cell.count(",") > 1 for _, cell in cells):
        return "."
    raise InputError(
        f"{commas[0][0]}: the comma in {commas[0][1]!r} could be a decimal mark or a thousands "
        'mark; say which with decimal="," or decimal="."'
    )


def number(cell: str, decimal: str, where: str) -> float:
    """The finite number in a cell."""
    text = re.sub(f"[^-+\\d{decimal}]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    try:
        other_mark = "," if decimal == "." else "."
        value = math.nan if other_mark in text or "_" in text else float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        among = " among decimal commas" * (decimal == "," and "." in cell)
        raise InputError(f"{where}: {cell!r} is not a finite number{among}")
    return value
