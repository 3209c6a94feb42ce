"""CSV files."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.findings import Findings
from ..base.errors import InputError
from ..files.durable import write_text
from ..results.tables import printable


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table in which no text can start a spreadsheet formula."""
    texts = {name: frame[name].map(_defused) for name in frame if frame[name].dtype.kind == "O"}
    safe = frame.assign(**texts).rename(columns=_defused)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))


def _defused(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Python's CSV writer leaves a lone carriage return unquoted, which would split the row.
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda control: printable(control[0]), value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_iohanalyzer(comparison: Findings, path: str | os.PathLike[str]) -> None:
    """Each run's best feasible value at every count of evaluations at which any run improved.

    IOHanalyzer lays the runs side by side, and ends one at the first count that it lacks.
    """
    frames = []
    for (problem, algorithm), result in comparison.items():
        if result.objectives > 1:
            continue
        spent = result.history.evaluations
        worst = -np.inf if result.maximize[0] else np.inf
        f = np.where(result.history.violation == 0, result.history.f.astype(float), worst)
        wanted = np.ones_like(f, dtype=bool)
        wanted[:, 1:-1] = f[:, 1:-1] != f[:, :-2]
        counts = np.unique(spent[wanted])
        for run, (own, values) in enumerate(zip(spent, f, strict=True), start=1):
            so_far = np.append(worst, values)[np.searchsorted(own, counts, side="right")]
            labels: dict[str, Any] = {"function_id": problem, "algorithm_name": algorithm}
            labels |= {"dimension": result.variables, "run_id": run}
            frames.append(pd.DataFrame({"evaluations": counts, "raw_y": so_far} | labels))
    if not frames:
        raise InputError("the IOHanalyzer form holds runs of one objective, and there are none")
    write_csv(pd.concat(frames), path)
