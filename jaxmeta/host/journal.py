"""The journal: a file beside a checkpoint, with a line for each finished external call.

The first line names the checkpoint's run. Each later one is a row of its `Log`, as JSON.
"""

import contextlib
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..files.durable import sync_folder
from ..files.machine import require_memory
from ..results.log import Log, blank_rows
from .receipts import Receipt, as_line

_FIELDS = ("trial", "codes", "values", "seconds", "attempts", "missing")
_VERSION = 2
"""In version 1, NaN and infinite values were bare words, which JSON lacks."""
_WORTH_A_SYNC = 0.05
"""Seconds. The system holds a cheaper call's line, which only a loss of power could then undo."""


def journal_path(checkpoint: Any) -> Path:
    return Path(f"{os.fspath(checkpoint)}.journal")


def _is_of(heading: bytes, token: str, path: Path) -> bool:
    try:
        run, version = (json.loads(heading)[name] for name in ("run", "version"))
    except (ValueError, TypeError, KeyError):
        return False
    if run == token and version not in (1, _VERSION):
        raise InputError(f"{path} has format version {version}; upgrade jaxmeta")
    return bool(run == token)


class JournalWriter:
    """Writes a new journal. The checkpoint must already hold the old one's calls."""

    def __init__(self, checkpoint: Any, token: str) -> None:
        self.path = journal_path(checkpoint).absolute()
        self._file = self.path.open("ab")  # workers append to it too
        self._file.truncate(0)
        heading = {"format": "jaxmeta journal", "version": _VERSION, "run": token}
        self._write([json.dumps(heading).encode()], sync=True)
        sync_folder(self.path)

    def receipt(self, place: int, row: Any, columns: Any, bit: int) -> Receipt:
        """With which a worker enters the values of a row's call by itself."""
        fields = {name: row[name].tolist() for name in _FIELDS}
        fields["missing"] ^= 1 << bit
        return Receipt(str(self.path), place, fields, np.arange(len(row["values"]))[columns])

    def add(self, places: np.ndarray, rows: np.ndarray, causes: list[str]) -> None:
        """Append the rows that stand at `places` in the log, whose failures `causes` lists."""
        own = [causes[cause] for cause in rows["cause"]]
        entries = zip(places.tolist(), own, *(rows[name].tolist() for name in _FIELDS), strict=True)
        lines = [as_line(entry) for entry in entries]
        self._write(lines, sync=rows["seconds"].sum() >= _WORTH_A_SYNC)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()

    def _write(self, lines: list[bytes], sync: bool) -> None:
        self._file.write(b"".join(line + b"\n" for line in lines))
        self._file.flush()
        if sync:
            os.fsync(self._file.fileno())


def caught_up(log: Log, checkpoint: Any, token: str) -> tuple[Log, np.ndarray]:
    """Replay the journal into a log. Also returns which rows the journal completed."""
    try:
        heading, *lines = journal_path(checkpoint).read_bytes().split(b"\n")
    except FileNotFoundError:
        heading = b""
        lines = []
    causes = {cause: i for i, cause in enumerate(log.causes)}
    later = {}
    shape = log.rows["codes"].shape[1], sum(log.widths)
    for line in lines if _is_of(heading, token, journal_path(checkpoint)) else []:
        with contextlib.suppress(ValueError, TypeError):  # a kill may have torn the last line
            place, cause, *fields = json.loads(line)
            row = blank_rows(1, *shape)
            for name, value in zip(_FIELDS, fields, strict=True):
                row[name] = np.array(value, float)
            row["cause"] = causes.setdefault(str(cause), len(causes))
            later[abs(int(place))] = row[0]
    added = max([*later, len(log.rows) - 1]) + 1 - len(log.rows)
    require_memory(added * log.rows.itemsize, str(journal_path(checkpoint)))
    rows = np.concatenate([log.rows, blank_rows(added, *shape)])
    unfinished = rows["missing"] != 0
    for place, row in later.items():
        if unfinished[place]:
            rows[place] = row
    caught = dataclasses.replace(log, rows=rows, causes=list(causes))
    return caught, unfinished & (rows["missing"] == 0)
