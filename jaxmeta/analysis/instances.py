"""Pooling the instances of one function, so that tables and tests count it once."""

import dataclasses
import re

import numpy as np

from ..results import derived
from .measures import Cell, Judging

Cells = dict[str, dict[str, Cell]]
_INSTANCE = re.compile(r" instance=\S+")


def by_function(cells: Cells) -> dict[str, list[str]]:
    """The problems' labels, under the label of the row that they share."""
    alike: dict[str, list[str]] = {}
    for label in cells:
        alike.setdefault(_INSTANCE.sub("", label), []).append(label)
    groups: dict[str, list[str]] = {}
    for name, labels in alike.items():
        shared = f"{name} ({len(labels)} instances)"
        rows = [cells[label] for label in labels]
        can_pool = len(labels) > 1 and shared not in cells and _are_comparable(rows)
        groups |= {shared: labels} if can_pool else {label: [label] for label in labels}
    return groups


def _are_comparable(rows: list[dict[str, Cell]]) -> bool:
    results = [cell.result for row in rows for cell in row.values()]
    kinds = {(r.maximize, r.constraints > 0) for r in results}
    tables = {tuple((a, *cell.own_measures) for a, cell in row.items()) for row in rows}
    have_errors = all(r.objectives == 1 and r.optimum is not None for r in results)
    return have_errors and len(kinds) == len(tables) == 1


def pooled(
    groups: dict[str, list[str]], cells: Cells, judging: dict[str, Judging]
) -> tuple[Cells, dict[str, Judging]]:
    """The cells and the judging of each group."""
    rows = {}
    rules = {}
    for name, labels in groups.items():
        rows[name] = cells[labels[0]]
        rules[name] = judging[labels[0]]
        if len(labels) > 1:
            rows[name] = {a: _cell([cells[label][a] for label in labels]) for a in rows[name]}
            rank_by = "error" if rules[name].rank_by in (None, "f") else rules[name].rank_by
            rules[name] = dataclasses.replace(rules[name], success=None, rank_by=rank_by)
    return rows, rules


def _cell(cells: list[Cell]) -> Cell:
    parameters = {name: value for name, value in cells[0].parameters.items() if name != "instance"}
    measured = {
        name: np.concatenate([cell.own_measures[name] for cell in cells])
        for name in cells[0].own_measures
    }
    return Cell(derived.pooled([cell.result for cell in cells]), parameters, measured)
