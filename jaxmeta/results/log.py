"""Every point that a run has evaluated, or was given."""

import dataclasses
from typing import Any

import numpy as np

from ..problem.spaces.codes import Codebook, value_names, variable_columns
from ..problem.values import NAN_CAUSE

KNOWN = -2
UNCOUNTED = -1
_NOTHING_CALLED = 255


def blank_rows(count: int, variables: int, functions: int) -> np.ndarray:
    """Rows of a `Log` that stand for no point yet."""
    fields = [
        ("codes", float, (variables,)),
        ("values", float, (functions,)),  # objectives, inequalities, equalities
        ("seconds", float),
        ("serial", np.int64),  # the trial's count of evaluations before it, or one of the marks
        ("trial", np.int32),
        ("attempts", np.int32),
        ("cause", np.int32),  # a place in `Log.causes`
        ("missing", np.uint8),  # a bit for each external function that has not answered
    ]
    rows = np.zeros(count, fields)
    rows["serial"], rows["trial"], rows["missing"] = UNCOUNTED, -1, _NOTHING_CALLED
    return rows


@dataclasses.dataclass(frozen=True)
class Log:
    """Evaluations in the order that they were asked for, those still under way included."""

    rows: np.ndarray
    causes: list[str]
    """Of failures. The first is empty, and stands for none."""
    codebook: Codebook
    widths: tuple[int, int, int]
    eq_tol: float
    answers: bool = True
    """Whether any of its points may be the answer, and not only those that the search kept."""
    whole: bool = True
    """False once the limit of size has left points out."""
    is_fit: bool = False
    """Whether it holds residuals in place of objectives."""

    @property
    def paid(self) -> np.ndarray:
        """Which rows are finished evaluations of this run."""
        return (self.rows["missing"] == 0) & (self.rows["serial"] != KNOWN)

    def failures(self) -> list[str]:
        """The cause of each evaluation that failed."""
        causes = self.rows["cause"][self.paid]
        return [self.causes[cause] for cause in causes[causes > 0]]

    def of_trials(self, first: int, count: int) -> "Log":
        """The rows of `count` trials, numbered from 0."""
        rows = self.rows[(self.rows["trial"] >= first) & (self.rows["trial"] < first + count)]
        rows["trial"] -= first
        return dataclasses.replace(self, rows=rows)

    def scored(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objectives and total violations of some of its rows."""
        f, ineq, eq = np.split(rows["values"], np.cumsum(self.widths)[:2], axis=1)
        with np.errstate(over="ignore"):
            f = np.sum(f**2, axis=1, keepdims=True) if self.is_fit else f
        excess = np.maximum(np.concatenate([ineq, np.abs(eq) - self.eq_tol], axis=1), 0).sum(axis=1)
        return f, np.where(np.isnan(excess) | ~np.isfinite(f).all(axis=1), np.inf, excess)

    def to_pandas(self) -> Any:
        """The finished rows, trial by trial."""
        import pandas as pd

        rows = self.rows[self.rows["missing"] == 0]
        rows = rows[np.argsort(rows["trial"], kind="stable")]
        statuses = np.array(["ok", *(f"failed: {cause}" for cause in self.causes[1:])], object)
        status = statuses[rows["cause"]]
        status[(rows["cause"] == 0) & np.isnan(rows["values"]).any(axis=1)] = f"failed: {NAN_CAUSE}"
        status[rows["serial"] == KNOWN] = "known"
        columns = {"trial": rows["trial"]} | variable_columns(self.codebook.points(rows["codes"]))
        columns |= {"f": self.scored(rows)[0][:, 0]} if self.is_fit else {}
        columns |= dict(zip(value_names(self.widths, self.is_fit), rows["values"].T, strict=True))
        columns |= {"feasible": self.scored(rows)[1] == 0} if sum(self.widths[1:]) else {}
        columns |= {"status": status, "seconds": rows["seconds"]}
        retried = (rows["attempts"] > 1).any()
        return pd.DataFrame(columns | ({"attempts": rows["attempts"]} if retried else {}))

    def stored(self) -> dict[str, Any]:
        """As a tree of arrays."""
        columns = {name: self.rows[name] for name in self.rows.dtype.names or ()}
        extras = {"causes": np.array(self.causes, object), "codebook": list(self.codebook)}
        plain = ("widths", "eq_tol", "answers", "whole", "is_fit")
        return {"rows": columns} | extras | {name: np.array(getattr(self, name)) for name in plain}

    @classmethod
    def restored(cls, tree: dict[str, Any]) -> "Log":
        """From what `stored` gave."""
        count, variables = tree["rows"]["codes"].shape
        rows = blank_rows(count, variables, int(tree["widths"].sum()))
        for name in rows.dtype.names or ():
            rows[name] = tree["rows"][name]
        widths = tuple(tree["widths"].tolist())
        book = Codebook(*tree["codebook"])
        plain = (tree[name].item() for name in ("eq_tol", "answers", "whole", "is_fit"))
        return cls(rows, tree["causes"].tolist(), book, widths, *plain)
