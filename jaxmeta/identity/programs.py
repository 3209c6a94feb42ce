"""When two values may share a compiled program."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_SETTLED_PACKAGES = ("jaxmeta", "jax", "jaxlib", "optax", "numpy", "builtins", "functools")


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


class Static:
    """Any value as static data of a pytree, compared by `key`, or else by `key_of(value)`."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value = value
        self.key = key_of(value) if key is None else key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


def array_digest(array: Any) -> str:
    """A text that stands for a numeric array's shape, type and contents."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    flat = np.ascontiguousarray(array).reshape(-1)
    return f"{array.dtype}{array.shape}{hashlib.sha256(flat.view(np.uint8).data).hexdigest()[:32]}"


def key_of(value: Any, enclosing: tuple[int, ...] = ()) -> Hashable:
    """Numbers, text and arrays by value; a function by its code and closure; the rest by identity.

    What a function reads from elsewhere is not here: its trace tells that.
    """
    if isinstance(value, PLAIN):
        return type(value).__name__, repr(value)
    if type(value) is np.ndarray and value.dtype != object and not enclosing:
        return array_digest(value)
    parts = None if id(value) in enclosing else _parts(value)
    if parts is None:
        return _Same(value)
    if callable(value):  # an array that a callback closes over must be that very array
        enclosing = (*enclosing, id(value))
    return type(value), *(key_of(part, enclosing) for part in parts)


def _parts(value: Any) -> tuple[Any, ...] | None:
    """What a value that cannot change is made of."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        return value.__code__, value.__globals__, tuple(bound_values(value).values())
    if isinstance(value, type):
        return None
    if callable(getattr(type(value), "identity", None)) and is_settled(type(value)):
        return (value.identity(),)
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def bound_values(function: types.FunctionType) -> dict[str, Any]:
    """A function's defaults and the values in its closure, by name."""
    code, defaults = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    values = dict(zip(names, defaults, strict=False)) | (function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            values[name] = None
    return values


def is_settled(code: Any) -> bool:
    """Whether a class or function is jaxmeta's or a library's, and so reads nothing of a user's."""
    return str(getattr(code, "__module__", "")).partition(".")[0] in _SETTLED_PACKAGES


def holds_users_code(value: Any) -> bool:
    """Whether `value` is, or is made with, a class or a function of the user's."""
    waiting, seen = [value], {}
    while waiting:
        part = waiting.pop()
        if isinstance(part, PLAIN) or id(part) in seen:
            continue
        seen[id(part)] = part
        code = part if isinstance(part, types.FunctionType | type) else type(part)
        if not (isinstance(part, tuple) or is_settled(code)):
            return True
        inside = part.values() if isinstance(part, dict) else part
        waiting += inside if isinstance(part, list | dict) else _parts(part) or ()
    return False


class UnstableKeyError(Exception):
    """A key holds something that only this process can tell from another."""


def stable_text(key: Any) -> str:
    """A key as a text that means the same in another process."""
    if isinstance(key, Static):
        return stable_text(key.key)
    if isinstance(key, tuple | list):
        return f"({','.join(map(stable_text, key))})"
    if isinstance(key, jax.tree_util.PyTreeDef):
        return stable_text((key.node_data(), key.children()))
    if isinstance(key, type):
        # The fields of a user's own class could change places under the same name.
        if not (is_settled(key) or hasattr(key, "_fields")):
            raise UnstableKeyError
        return f"{key.__module__}.{key.__qualname__}{getattr(key, '_fields', '')}"
    if isinstance(key, (*PLAIN, np.dtype, jax.core.ShapedArray, jax.Device)):
        return repr(key)
    raise UnstableKeyError
