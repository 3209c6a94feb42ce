"""Points as rows of plain numbers, for comparing and storing them on the host.

A point's codes are its variables' values, and for a `Choice` the place in its list.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.kernels import float_dtype
from .discrete import Choice
from .layout import Layout


class Codebook(NamedTuple):
    """Turns codes into points. It holds only arrays, so a file can store it without the space."""

    places: Any
    """For each space, in its shape, the columns of its codes."""
    tables: Any
    """For each space, a `Choice`'s values, or else an empty array of its type."""

    @classmethod
    def of(cls, layout: Layout, as_listed: bool = False) -> "Codebook":
        """`as_listed` keeps the Python type of each of a `Choice`'s values."""
        places = []
        tables = []
        used = 0
        for leaf in layout.spaces:
            places.append(used + np.arange(leaf.lower.size).reshape(leaf.shape))
            used += leaf.lower.size
            blank = np.zeros(0, float_dtype())
            tables.append(
                leaf.listed(as_listed) if isinstance(leaf, Choice) else leaf.present(blank)
            )
        return cls(layout.structure.unflatten(places), layout.structure.unflatten(tables))

    def points(self, codes: np.ndarray) -> Any:
        """The stack of points that a matrix of codes stands for."""

        def values(places: np.ndarray, table: np.ndarray) -> np.ndarray:
            own = codes.take(places, axis=1)
            return table[own.astype(int)] if len(table) else own.astype(table.dtype)

        return jax.tree.map(values, self.places, self.tables)


def codes_of(layout: Layout, stack: Any) -> np.ndarray:
    """The codes of points as `Layout.stacked` gives them."""
    parts = zip(layout.spaces, layout.structure.flatten_up_to(stack), strict=True)
    blocks = [leaf.code_of(np.asarray(own)).reshape(len(own), -1) for leaf, own in parts]
    return np.concatenate(blocks, axis=1, dtype=float)


def variable_columns(points: Any) -> dict[str, np.ndarray]:
    """A named column for each number or label of a stack of points."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(points):
        name = ".".join(["x", *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        if leaf.dtype.name in ("float16", "bfloat16"):  # pandas cannot work with them
            leaf = leaf.astype(np.float32)
        for index in np.ndindex(leaf.shape[1:]):
            columns[name + (str(list(index)) if index else "")] = leaf[:, *index]
    return columns


def variable_names(layout: Layout) -> list[str]:
    """The names of a table's columns for the variables."""
    return list(variable_columns(Codebook.of(layout).points(np.zeros((1, layout.variables)))))


def value_names(widths: Any, is_fit: bool = False) -> list[str]:
    """The names of the columns for so many objectives or residuals, inequalities and equalities."""
    parts = zip(("residual" if is_fit else "f", "ineq", "eq"), widths, strict=True)
    return [f"{name}{i + 1}" if n > 1 else name for name, n in parts for i in range(n)]
