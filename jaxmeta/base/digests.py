"""Content hashes of Python values that are the same in every process, for stored runs."""

import copyreg
import dataclasses
import enum
import functools
import hashlib
import io
import pathlib
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .programs import PLAIN, array_digest, bound_values, is_library_code

UNKNOWN = "unknown"
"""In place of the digest of a value whose contents cannot be read. It is equal to nothing."""
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_MOST_ENTRIES_APART = 50
_DEEPEST_APART = 4


def digest(value: Any) -> str:
    """Hash a value's contents, leaving out the bodies of named functions; or `UNKNOWN`."""
    try:
        return _Digester().of(value)
    except Exception:  # a value's own __reduce__ may raise anything
        return UNKNOWN


class _Digester:
    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        if isinstance(value, PLAIN) and not isinstance(value, enum.Enum):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            text = repr([type(value).__name__, *self._texts(value)])
            self._known[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:16]
        return self._known[id(value)][1]

    def _texts(self, value: Any) -> list[str]:
        if isinstance(value, jax.Array) or (type(value) is np.ndarray and value.dtype != object):
            return [array_digest(value)]
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value))
        if type(value) in (dict, types.MappingProxyType):
            return sorted(self.of(key) + self.of(item) for key, item in value.items())
        return [self.of(part) for part in self._parts(value)]

    def _parts(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return value
        if isinstance(value, type | types.ModuleType | enum.Enum | pathlib.PurePath):
            return [getattr(value, "__name__", None) or str(value)]
        if isinstance(value, _LOCKS):
            return []
        if isinstance(value, io.IOBase) and hasattr(value, "name"):
            return [str(value.name)]
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, types.FunctionType):
            with_code = value.__name__ == "<lambda>" and _is_users(value)
            return value.__name__, bound_values(value), value.__code__ if with_code else None
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if callable(value) and hasattr(value, "__wrapped__"):  # such as jax.jit's and lru_cache's
            return [value.__wrapped__]
        if callable(getattr(type(value), "identity", None)) and is_library_code(type(value)):
            return [value.identity()]
        if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # pandas, whose blocks vary
            return value.to_numpy(), [axis.tolist() for axis in value.axes]
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _is_users(function: types.FunctionType) -> bool:
    """Whether a function is the user's own, and not from an installed package."""
    places = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    installed = function.__code__.co_filename.startswith((*places, "<frozen"))
    return not installed and not is_library_code(function)


@dataclasses.dataclass
class Inventory:
    """Digests of a callable's parts by name, so that an error can say which part changed."""

    holds: dict[str, str] = dataclasses.field(default_factory=dict)
    """Digests of its fields, bound arguments and closure."""
    reads: dict[str, str] = dataclasses.field(default_factory=dict)
    """Digests of the user's code that it runs, and of the globals which that code names."""

    def add(self, path: str, value: Any, depth: int = 0) -> None:
        """Record the digests of `value` and its parts under the name `path`."""
        self._add_code(value)
        parts = _named_parts(value) if depth < _DEEPEST_APART else None
        if parts is None:
            self.holds[path] = digest(value)
            return
        self.holds[path] = _kind(value)
        for name, part in parts.items():
            self.add(f"{path}.{name}", part, depth + 1)

    def _add_code(self, value: Any) -> None:
        if isinstance(value, types.FunctionType):
            self._add_function(value)
        elif type(value).__module__.partition(".")[0] not in sys.stdlib_module_names:
            for method in (m for base in type(value).__mro__ for m in vars(base).values()):
                if isinstance(method, types.FunctionType):
                    self._add_function(method)

    def _add_function(self, function: types.FunctionType) -> None:
        label = f"the code of {function.__qualname__}"
        if label in self.reads or not _is_users(function):
            return
        self.reads[label] = digest(function.__code__)
        for name in sorted(names_in(function.__code__) & function.__globals__.keys()):
            value = function.__globals__[name]
            self._add_code(value)
            if (text := digest(value)) != UNKNOWN:
                self.reads[f"the global {name}"] = text


def deep_digest(value: Any) -> str:
    """Hash a value with the user code in it and the globals that code reads; or `UNKNOWN`."""
    found = Inventory()
    found.add("", value)
    return UNKNOWN if UNKNOWN in found.holds.values() else digest(vars(found))


def _kind(value: Any) -> str:
    name = getattr(value, "__name__", type(value).__name__)
    return digest(value.__code__) if name == "<lambda>" else str(name)


def _named_parts(value: Any) -> Mapping[str, Any] | None:
    """A value's fields, bound arguments or closure by name; `None` to hash it whole."""
    if isinstance(value, functools.partial):
        positional = {str(i): argument for i, argument in enumerate(value.args)}
        return {"func": value.func} | positional | value.keywords
    if isinstance(value, types.MethodType):
        return {"func": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        return bound_values(value)
    if type(value) is dict:
        few = 0 < len(value) <= _MOST_ENTRIES_APART
        return value if few and all(isinstance(key, str) for key in value) else None
    made_of_fields = all(
        base is object or (base.__flags__ & 1 << 9 and not vars(base).get("__slots__"))
        for base in type(value).__mro__
    )  # bit 9 marks a class that is written in Python
    own_pickling = any(
        getattr(type(value), name) is not getattr(object, name)
        for name in ("__reduce_ex__", "__reduce__", "__getstate__")
    )
    if isinstance(value, types.SimpleNamespace) or (made_of_fields and not own_pickling):
        return getattr(value, "__dict__", None) or None
    return None


def names_in(code: types.CodeType) -> set[str]:
    """The global and attribute names that the code uses, in nested functions too."""
    inner = (names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)
