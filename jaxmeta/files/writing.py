"""Writing a table in the format that its file's name says."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.errors import InputError
from .durable import PathLike, atomic, require_writable, write_text

if TYPE_CHECKING:
    import pandas as pd

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".json")
_OTHER_FORMATS = re.compile(
    r"\.(xl[st][bmx]?|f?ods|numbers|parquet|pq|feather|arrow|orc|h5|hdf5?|nc|np[yz]|pkl|pickle|mat"
    r"|rds|rdata|dta|sav|db|sqlite3?|jsonl|ndjson|xml|html?|md|tex|ya?ml|toml|pdf|docx?|png|svg"
    r"|gz|bz2|xz|zst|zip|7z|tar)"
)
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384


def require_table_name(path: PathLike) -> None:
    """Refuse a name that promises a format which cannot be written, or a place that cannot."""
    suffix = Path(path).suffix.casefold()
    if _OTHER_FORMATS.fullmatch(suffix) and suffix not in TABLE_SUFFIXES:
        raise InputError(
            f"cannot write a table as {suffix}; end the name {path} in .csv, .tsv, .xlsx or .json"
        )
    require_writable(path)


def write_table(frame: "pd.DataFrame", path: PathLike) -> None:
    """Write a workbook, JSON, or text with tabs or commas. No text can start a formula there."""
    require_table_name(path)
    suffix = Path(path).suffix.casefold()
    if suffix == ".xlsx":
        _write_workbook(frame, Path(path))
    elif suffix == ".json":
        write_text(path, frame.to_json(orient="records", double_precision=15, default_handler=str))
    else:
        texts = {name: frame[name].map(_defused) for name in frame if frame[name].dtype.kind == "O"}
        safe = frame.assign(**texts).rename(columns=_defused)
        separator = "\t" if suffix in (".tsv", ".tab") else ","
        write_text(path, safe.to_csv(index=False, sep=separator, lineterminator="\n"))


def _write_workbook(frame: "pd.DataFrame", path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        spare = path.with_name(f"{path.name}.csv")
        write_table(frame, spare)
        raise InputError(f"the table is too large for a workbook, so it was written to {spare}")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell_of(value: object) -> object:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return None
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        cell = WriteOnlyCell(sheet, _without_controls(str(value)))
        cell.data_type = "s"  # openpyxl would make a formula of "=..."
        return cell

    sheet.append([*map(cell_of, frame.columns)])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([*map(cell_of, row)])
    with atomic(path) as file:
        book.save(file)


def _without_controls(text: str) -> str:
    """Spell out control characters. A workbook forbids most, and CSV leaves a lone CR unquoted."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda control: ascii(control[0])[1:-1], text)


def _defused(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = _without_controls(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
