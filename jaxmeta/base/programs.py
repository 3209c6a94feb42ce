"""Cache keys that decide when two values may share a compiled program."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_LIBRARIES = ("jaxmeta", "jax", "jaxlib", "optax", "numpy", "builtins", "functools")


class _ByIdentity:
    """A key that compares an object by identity, and keeps it alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.target is self.target


class Static:
    """Any value as static data of a pytree, compared by `key`, or else by `key_of(value)`."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value = value
        self.key = key_of(value) if key is None else key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


class Recent(Generic[T]):
    """The values of the last few keys. The key `None` stands for what cannot be kept."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable) -> T | None:
        return self._values.get(key)

    def put(self, key: Hashable, value: T) -> None:
        if key is not None:  # threads share the dict, so it is replaced whole
            self._values = dict([*self._values.items(), (key, value)][-self._size :])


def array_digest(array: Any) -> str:
    """Hash a numeric array's shape, dtype and contents."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    flat = np.ascontiguousarray(array).reshape(-1)
    return f"{array.dtype}{array.shape}{hashlib.sha256(flat.view(np.uint8).data).hexdigest()[:32]}"


def key_of(value: Any, enclosing: tuple[int, ...] = ()) -> Hashable:
    """A cache key: data by value, functions by code and closure, and the rest by identity.

    What a function reads from elsewhere is not here: its trace tells that.
    """
    if isinstance(value, PLAIN):
        return type(value).__name__, repr(value)
    if type(value) is np.ndarray and value.dtype != object and not enclosing:
        return array_digest(value)
    parts = None if id(value) in enclosing else _parts(value)
    if parts is None:
        return _ByIdentity(value)
    if callable(value):  # an array that a callback closes over must be that very array
        enclosing = (*enclosing, id(value))
    return type(value), *(key_of(part, enclosing) for part in parts)


def _parts(value: Any) -> tuple[Any, ...] | None:
    """The components of an immutable value, or `None` for any other."""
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
    if callable(getattr(type(value), "identity", None)) and is_library_code(type(value)):
        return (value.identity(),)
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def bound_values(function: types.FunctionType) -> dict[str, Any]:
    """A function's defaults and the values in its closure, by name."""
    code = function.__code__
    defaults = function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    values = dict(zip(names, defaults, strict=False)) | (function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            values[name] = None
    return values


def is_library_code(code: Any) -> bool:
    """Whether a class or function belongs to jaxmeta or a library that it builds on."""
    return str(getattr(code, "__module__", "")).partition(".")[0] in _LIBRARIES


def holds_users_code(value: Any) -> bool:
    """Whether `value` is, or is made with, a class or a function of the user's."""
    waiting = [value]
    seen = {}
    while waiting:
        part = waiting.pop()
        if isinstance(part, PLAIN) or id(part) in seen:
            continue
        seen[id(part)] = part
        code = part if isinstance(part, types.FunctionType | type) else type(part)
        if not (isinstance(part, tuple) or is_library_code(code)):
            return True
        inside = part.values() if isinstance(part, dict) else part
        waiting += inside if isinstance(part, list | dict) else _parts(part) or ()
    return False


class UnstableKeyError(Exception):
    """A key depends on object identity, so another process cannot use it."""


def stable_text(key: Any) -> str:
    """Serialise a cache key so that it is the same in another process."""
    if isinstance(key, Static):
        return stable_text(key.key)
    if isinstance(key, tuple | list):
        return f"({','.join(map(stable_text, key))})"
    if isinstance(key, jax.tree_util.PyTreeDef):
        return stable_text((key.node_data(), key.children()))
    if isinstance(key, type):
        # The fields of a user's own class could change places under the same name.
        if not (is_library_code(key) or hasattr(key, "_fields")):
            raise UnstableKeyError
        return f"{key.__module__}.{key.__qualname__}{getattr(key, '_fields', '')}"
    if isinstance(key, (*PLAIN, np.dtype, jax.core.ShapedArray, jax.Device)):
        return repr(key)
    raise UnstableKeyError
