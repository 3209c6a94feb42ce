"""The one error type for bad input, and the checks that raise it."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

MAX_SIZE = 10_000_000


class InputError(ValueError):
    """An argument or a file that jaxmeta cannot use. The message names the cause.

    Example:
        >>> try:
        ...     jm.Real(1, 0)
        ... except jm.InputError:
        ...     print("refused")
        refused
    """


def warn_caller(message: str) -> None:
    """Warn at the user's own line. Python shows a warning once for each line, so each is heard."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxmeta.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float within [low, high].

    Args:
        name: What an error calls the value.
        value: What the user gave.
        low, high: The values that it may take.

    Returns:
        A Python float. Anything else raises `InputError`.

    Example:
        >>> jm.operators.real_number("rate", 1, 0, 1)
        1.0
    """
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise InputError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(number) and low <= float(number) <= high):
        raise InputError(f"{name} must be {_range_text(low, high)}, got {value!r}")
    return float(number)


def whole_number(name: str, value: Any, low: float = 1, high: float = math.inf) -> int:
    """Return `value` as an int within [low, high]. `1e5` and `100000.0` are whole numbers."""
    number = _scalar(value)
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and math.isfinite(number) and number == int(number)):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if not low <= number <= high:
        raise InputError(f"{name} must be {_range_text(low, high)}, got {value!r}")
    return int(number)


def size_of(name: str, value: Any, low: int = 1) -> int:
    """A whole number that something is allocated for, which is refused before memory runs out."""
    if (size := whole_number(name, value, low)) > MAX_SIZE:
        raise InputError(f"{name} is {size:,}, and the limit is {MAX_SIZE:,}")
    return size


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is true or false; a string such as "no" is neither.

    Args:
        name: What an error calls the value.
        value: What the user gave.

    Returns:
        A Python bool. Anything else raises `InputError`.

    Example:
        >>> jm.operators.flag("swap", np.True_)
        True
    """
    if not isinstance(_scalar(value), bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _range_text(low: float, high: float) -> str:
    if math.isinf(high):
        return "finite" if math.isinf(low) else f"at least {low:,}"
    return f"between {low:,} and {high:,}"


def known_name(kind: str, given: Any, valid: Iterable[str]) -> str:
    """Return the valid name that `given` spells in any letter case, or suggest the nearest.

    Args:
        kind: What an error calls the value.
        given: What the user gave.
        valid: The names.

    Returns:
        The name as `valid` spells it. Any other raises `InputError`.

    Example:
        >>> jm.operators.known_name("method", "CLIP", ["clip", "wrap"])
        'clip'
    """
    names = list(valid)
    if given in names:
        return str(given)
    by_folded = {name.casefold(): name for name in names}
    folded = str(given).strip().casefold()
    if folded in by_folded:
        return by_folded[folded]
    nearest = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.4)
    hint = f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else "."
    raise InputError(f"unknown {kind} {given!r}{hint} Valid: {', '.join(names) or 'none'}")


def with_known_keys(kind: str, table: Mapping[str, Any], valid: Iterable[str]) -> dict[str, Any]:
    """`table` with each key spelled as the valid one that it stands for."""
    known: dict[str, Any] = {}
    for key, value in table.items():
        if (name := known_name(kind, key, valid)) in known:
            raise InputError(f"{name} is given twice, the second time as {key}")
        known[name] = value
    return known
