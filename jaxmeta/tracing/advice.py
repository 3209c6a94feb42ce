"""Recognising the errors that other libraries' objects cause, and saying how to cure each."""

import re
import traceback
from typing import Any

import jax

from ..base.masks import MASK_CURE

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
RUNTIME_ERRORS = (jax.errors.JaxRuntimeError, ValueError)
"""A failure inside a compiled program is the second when JAX takes its fast path."""
_THROWN = re.compile(r"EquinoxRuntimeError: (.*)")


def foreign_array_advice(error: Exception) -> str | None:
    """What to do, if `error` came of giving JAX a pandas object or a masked array."""
    packages = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    is_untraceable = isinstance(error, NOT_TRACEABLE)
    in_pandas = is_untraceable and any(name.startswith("pandas.") for name in packages)
    if in_pandas or (isinstance(error, TypeError) and "<class 'pandas." in str(error)):
        return (
            "computes with a pandas Series or DataFrame, which JAX cannot trace; take its values "
            'with .to_numpy(), as in df["y"].to_numpy()'
        )
    in_masked_arrays = is_untraceable and any(name.startswith("numpy.ma.") for name in packages)
    if in_masked_arrays or "masked arrays are not supported" in str(error):
        return (
            "computes with a masked array, and JAX has no masks. If nothing in it is masked, use "
            f"np.asarray(y); otherwise {MASK_CURE}"
        )
    return None


def was_thrown(error: Exception) -> bool:
    """Whether `equinox.error_if` raised it, through which diffrax, lineax and optimistix throw."""
    return bool(_THROWN.search(str(error)))


def thrown_advice(error: Exception, point: Any) -> str:
    """The message for an error that `was_thrown` at `point`, which is `None` if not known."""
    place = "" if point is None else f" at x = {point}"
    return (
        f'a function of the problem threw{place}: "{_THROWN.findall(str(error))[-1]}" A search '
        "also visits points at which a solve fails. Pass throw=False to diffrax, lineax or "
        "optimistix, and return NaN where the solution's result is not successful: such a point "
        'loses to every other. For equinox.error_if, pass on_error="nan". Or narrow the bounds'
    )


def module_advice(tree: Any, use: str) -> str | None:
    """What to do, if `tree` holds an equinox module. `use` says where its arrays go."""
    if not any(map(_is_module, jax.tree.leaves(tree, is_leaf=_is_module))):
        return None
    return (
        "an equinox module also holds what is not an array of floats. Split it with params, static "
        f"= eqx.partition(model, eqx.is_inexact_array), {use}, and call "
        "eqx.combine(params, static) in your function"
    )


def _is_module(node: Any) -> bool:
    return any(base.__module__.startswith("equinox.") for base in type(node).__mro__)
