"""A study's folder: a result file for each cell, and `study.json`, which lists them."""

import dataclasses
import itertools
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..analysis.findings import Findings
from ..analysis.measures import Cell, Judging
from ..base.errors import InputError, whole_number
from ..files import durable
from ..files.durable import file_stem, write_text
from ..storage.loading import load as load_result

FORMAT = "jaxmeta study"
FORMAT_VERSION = 2
"""Version 1 lacks each problem's group and tolerance, which then have their defaults."""
MANIFEST = "study.json"
T = TypeVar("T", bound=Findings)
PathLike = str | os.PathLike[str]


def cell_path(directory: PathLike, problem: str, algorithm: str) -> Path:
    """Where a cell's result is kept."""
    return Path(directory) / "cells" / f"{file_stem(problem, algorithm)}.npz"


def holds_any(directory: PathLike, problems: Iterable[str], algorithms: Iterable[str]) -> bool:
    """Whether any of these problems' cells is there, finished or not."""
    paths = (cell_path(directory, *key) for key in itertools.product(problems, algorithms))
    return any(path.exists() or path.with_suffix(".checkpoint").exists() for path in paths)


def prepare(directory: PathLike) -> None:
    """Make the folder, and clear it of the half-written files that a killed run left."""
    durable.require_writable(Path(directory) / MANIFEST)
    for part in ("", "cells", "plots", "fronts", "tuning"):
        for draft in Path(directory, part).glob(".*.????????.partial"):
            draft.unlink(missing_ok=True)


def save(comparison: Findings, directory: PathLike) -> None:
    """Write every cell, and the manifest."""
    for key, result in comparison.items():
        result.save(cell_path(directory, *key))
    write_manifest(comparison, directory)


def write_manifest(comparison: Findings, directory: PathLike) -> None:
    """Write what a report needs besides the results, so that it runs none of the user's code."""
    problems = [
        {
            "label": problem,
            "judging": dataclasses.asdict(comparison.judging[problem]),
            "cells": [
                {"label": label, "parameters": cell.parameters, "measures": cell.own_measures}
                for label, cell in row.items()
            ],
        }
        for problem, row in comparison.cells.items()
    ]
    manifest = {"format": FORMAT, "version": FORMAT_VERSION, "title": comparison.title}
    manifest |= {"baseline": comparison.baseline, "at": comparison.smaller_budgets}
    manifest["problems"] = problems
    write_text(Path(directory) / MANIFEST, json.dumps(manifest, indent=1, default=_listed))


def _listed(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "shape") else str(value)


def load(directory: PathLike, kind: type[T]) -> T:
    """What a folder holds, as a `kind`."""
    path = Path(directory) / MANIFEST
    if not path.is_file():
        raise InputError(f"{os.fspath(directory)} holds no finished study: there is no {path}")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        if manifest["version"] > FORMAT_VERSION:
            raise InputError(f"{path} has format version {manifest['version']}; upgrade jaxmeta")
        judging = {row["label"]: Judging(**row["judging"]) for row in manifest["problems"]}
        cells = {
            row["label"]: {
                cell["label"]: Cell(
                    load_result(cell_path(directory, row["label"], cell["label"])),
                    cell["parameters"],
                    cell["measures"],
                )
                for cell in row["cells"]
            }
            for row in manifest["problems"]
        }
        names = {"title": manifest["title"], "baseline": manifest["baseline"]}
        budgets = [whole_number("at", budget) for budget in manifest.get("at", ())]
        return kind(cells, judging, **names, smaller_budgets=budgets)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a jaxmeta study, or it is damaged ({error!r})") from error
