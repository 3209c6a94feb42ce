"""What a problem's functions return, and the checks on it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError, size_of


class Evaluation(NamedTuple):
    """The objective and constraint values from one call. Feasible: `ineq <= 0` and `eq == 0`.

    Args:
        f: The objective, or several.
        ineq: The inequalities' values.
        eq: The equalities' values.

    Example:
        >>> problem = jm.Problem(lambda x: jm.Evaluation(x**2, ineq=1 - x), jm.Real(-5, 5))
        >>> print(problem.evaluate(3.0).ineq)
        [-2.]
    """

    f: Any
    ineq: Any = None
    eq: Any = None


NAN_CAUSE = "returned NaN"
NOTHING_KNOWN = Evaluation(None)
_LARGEST_FLOAT = float(np.finfo(float).max)
ROLES = ("objective", "ineq", "eq")
"""The functions that give an `Evaluation`'s parts."""


class Declared:
    """Base of external functions, which declare how many values they return."""

    fn: Any = None
    batched = is_elastic = feasible_only = False

    def __init__(self, outputs: Any) -> None:
        counts = outputs if isinstance(outputs, Evaluation) else Evaluation(outputs)
        self.widths = [size_of("outputs", 1 if counts.f is None else counts.f)]
        self.widths += [size_of("outputs", width or 0, 0) for width in counts[1:]]

    def identity(self) -> Any:
        """The values that cache keys and digests compare it by."""
        return tuple(self.widths) + ("feasible only",) * self.feasible_only

    def in_batches(self, size: int) -> "Declared":
        """The same function, to which no call gives more points than this."""
        return self

    def around(self, fn: Any, outputs: int) -> Any:
        """Another function of one point, which is called under the same rules."""
        raise NotImplementedError

    def concurrency(self) -> int:
        """How many points it can evaluate at once."""
        return 1

    def split(self, values: Any) -> Evaluation:
        """Rows of its values as objective, inequalities and equalities."""
        f, ineq, eq = self.widths
        return Evaluation(
            values[..., :f],
            values[..., f : f + ineq] if ineq else None,
            values[..., f + ineq :] if eq else None,
        )


def plain_numbers(value: Any, masked: float = math.nan) -> Any:
    """Prepare an output for `np.asarray`, which would drop masks and keep huge ints as objects."""
    if isinstance(value, list | tuple):
        return [plain_numbers(item, masked) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), masked) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray) and value.dtype == object:
        return plain_numbers(value.tolist(), masked)
    if type(value) is int and abs(value) > _LARGEST_FLOAT:
        return math.inf if value > 0 else -math.inf
    return float(value) if type(value) is int else value


def as_vector(role: str, value: Any, xp: Any = np) -> Any:
    """A scalar, a vector, or a list or tuple of them, as one vector of floats."""
    if isinstance(value, list | tuple):
        pieces = [as_vector(role, piece, xp) for piece in value]
        return xp.concatenate(pieces) if pieces else xp.zeros(0)
    if not (isinstance(value, int | float) or hasattr(value, "dtype")):
        raise InputError(f"{role} must return a number or a vector of numbers, got {value!r}")
    array = xp.asarray(value)
    if array.ndim > 1:
        raise InputError(
            f"{role} must return a scalar or a vector for one candidate, got shape {array.shape}; "
            "sum or flatten it yourself"
        )
    kind = np.dtype(array.dtype).kind
    if kind == "b" and role != "objective":
        raise InputError(
            f"{role} must return how far the constraint is from met, such as x[0] - 1, "
            "not true or false"
        )
    if kind not in "biufV":  # NumPy files bfloat16 under V
        raise InputError(f"{role} must return real numbers, got {array.dtype}")
    return array.astype(float).reshape(-1)


def stored_label(label: Any) -> Any:
    """A `Choice`'s label as a JSON value: itself if possible, and else its name."""
    if isinstance(label, tuple | list):
        return [stored_label(part) for part in label]
    if isinstance(label, np.generic):
        return label.item()
    plain = label is None or isinstance(label, bool | int | float | str)
    return label if plain else getattr(label, "__name__", None) or repr(label)
