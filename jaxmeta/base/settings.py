"""Frozen dataclasses of settings as pytrees: numbers are leaves, structure is static."""

import dataclasses
import functools
import importlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np

from .digests import deep_digest
from .errors import InputError, flag, known_name, real_number, whole_number, with_known_keys
from .programs import Static

Converter = Callable[[str, Any], Any]


@dataclasses.dataclass(frozen=True)
class TuningRange:
    """Where `tune` looks for a setting."""

    low: float
    high: float
    log: bool = False
    integer: bool = False


def converted(default: Any, convert: Converter, **metadata: Any) -> Any:
    """A field whose value passes through `convert(name, value)`, which may refuse it.

    Args:
        default: The value when none is given.
        convert: Returns the value to keep, or raises `InputError`.
        metadata: With `traced=True` the value is a leaf of the pytree.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     word: str = jm.operators.converted("a", lambda name, value: value.lower())
        >>> Mine("B").word
        'b'
    """
    return dataclasses.field(default=default, metadata={"convert": convert, **metadata})


def setting(
    default: float | None,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    tune: tuple[float, float] | None = None,
    log: bool = False,
    integer: bool = False,
) -> Any:
    """A traced number within [low, high]. `tune` is the range that `jm.tune` searches.

    Args:
        default: The value when none is given.
        low, high: The values that it may take.
        tune: The range to tune over; without one it is not tuned.
        log: Tune its logarithm.
        integer: It is a whole number.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     step: float = jm.setting(0.1, 0, 1, tune=(0.01, 1), log=True)
        >>> Mine(step=0.5).step
        0.5
    """
    check = whole_number if integer else real_number
    tuning = TuningRange(*tune, log, integer) if tune else None
    return converted(
        default,
        lambda name, value: check(name, value, low, high),
        traced=True,
        integer=integer,
        tuning=tuning,
    )


def count(
    default: int | None, minimum: int = 1, maximum: float = math.inf, *, keyword: bool = False
) -> Any:
    """A whole number that fixes an array's shape, and so is static.

    A `keyword` field takes no position, so that adding it moves no argument of a subclass.

    Args:
        default: The value when none is given.
        minimum, maximum: The values that it may take.
        keyword: Whether it must be given by name.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     size: int = jm.operators.count(10, minimum=2)
        >>> Mine(1e3).size
        1000
    """
    field = converted(default, lambda name, value: whole_number(name, value, minimum, maximum))
    field.kw_only = keyword or field.kw_only
    return field


def option(default: str, *others: str) -> Any:
    """One of a few names.

    Args:
        default: The value when none is given.
        others: The other names.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     kind: str = jm.operators.option("bin", "exp")
        >>> Mine().kind
        'bin'
    """
    return converted(default, lambda name, value: known_name(name, value, (default, *others)))


def part(default: Any, base: type["Settings"]) -> Any:
    """Nested settings: an instance of `base`, the name of a subclass, or a table with `use`.

    Args:
        default: The value when none is given.
        base: The class that a value derives from.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     rule: object = jm.operators.part(None, jm.operators.ConstraintHandler)
        >>> Mine("MCR").rule
        MCR()
    """
    return converted(default, lambda name, value: build(base, value, name))


def parts(base: type["Settings"], default: Any = None, *, functions: bool = False) -> Any:
    """One `part` or a list of them; with `functions`, a plain function may stand for one.

    Args:
        base: The class that each derives from.
        default: The value when none is given.
        functions: Whether plain functions are taken too.

    Returns:
        A dataclass field.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     moves: object = jm.operators.parts(jm.operators.Mutation)
        >>> len(Mine(["SwapMutation", "FlipMutation"]).moves)
        2
    """

    def one(name: str, value: Any) -> Any:
        is_function = functions and callable(value) and not isinstance(value, type | Settings)
        return value if is_function else build(base, value, name)

    def convert(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return one(name, value)
        if not value:
            raise InputError(f"{name} must hold at least one, got none")
        return tuple(one(name, item) for item in value)

    return converted(default, convert)


def schedule() -> Any:
    """An optax schedule, or a table that names one with its arguments.

    Returns:
        A dataclass field whose default is `None`.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     level: object = jm.operators.schedule()
        >>> mine = Mine({"use": "constant_schedule", "value": 0.5})
    """

    def convert(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return _NamedSchedule(name, value)
        if not callable(value):
            raise InputError(
                f"{name} must be an optax schedule, such as optax.constant_schedule({value!r})"
            )
        return value

    return converted(None, convert)


def optimizer_field() -> Any:
    """An optax optimiser, or a table that names one with its arguments.

    Returns:
        A dataclass field whose default is `None`.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     optimizer: object = jm.operators.optimizer_field()
        >>> mine = Mine({"use": "adam", "learning_rate": 0.01})
    """

    def convert(name: str, value: Any) -> Any:
        import optax

        if isinstance(value, Mapping):
            return _NamedOptimizer(name, value)
        if not isinstance(value, optax.GradientTransformation | _NamedOptimizer):
            raise InputError(
                f"{name} must be an optax optimiser, such as optax.adam(0.01), got {value!r}"
            )
        return value

    return converted(None, convert)


class _Named:
    """An optax object built from a table, and compared by that table."""

    table: dict[str, Any]

    def __repr__(self) -> str:
        return repr(self.table)

    def identity(self) -> str:
        return repr(self.table)


class _NamedOptimizer(_Named):
    def __init__(self, name: str, table: Mapping[str, Any]) -> None:
        import optax

        use, arguments = split_use(name, table)
        makers = [key for key, maker in vars(optax).items() if _takes_a_rate(maker)]
        self.table = {"use": known_name("optax optimiser", use, makers), **arguments}
        self.init, self.update = call_checked(getattr(optax, self.table["use"]), arguments)


def _takes_a_rate(maker: Any) -> bool:
    return inspect.isfunction(maker) and "learning_rate" in inspect.signature(maker).parameters


class _NamedSchedule(_Named):
    def __init__(self, name: str, table: Mapping[str, Any]) -> None:
        import optax

        makers = [maker for maker in dir(optax.schedules) if maker.endswith(("schedule", "decay"))]
        use, arguments = split_use(name, table)
        self.table = {"use": known_name("optax schedule", use, makers), **arguments}
        self._function = call_checked(getattr(optax.schedules, self.table["use"]), arguments)

    def __call__(self, step: Any) -> Any:
        return self._function(step)


def split_use(name: str, table: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Split a table into what it names under `use` and the remaining arguments."""
    arguments = {key: value for key, value in table.items() if key.casefold() != "use"}
    if len(arguments) == len(table):
        raise InputError(f'{name} needs a key use = "..." that names it, got {dict(table)!r}')
    return next(table[key] for key in table if key not in arguments), arguments


def call_checked(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call with keyword arguments from a file; a wrong or missing name is an `InputError`."""
    name = getattr(function, "__name__", repr(function))
    signature = inspect.signature(function)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        arguments = with_known_keys(f"{name} setting", arguments, signature.parameters)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None
    return function(**arguments)


def subclasses(base: type) -> list[Any]:
    """jaxmeta's own concrete, public subclasses of `base`, by name."""
    packages = ("jaxmeta.operators", "jaxmeta.algorithms")
    for package in map(importlib.import_module, packages):
        for name in package.__all__:
            getattr(package, name)  # each is loaded on first use
    own = {c for c in _descendants(base) if c.__module__.startswith("jaxmeta.")}
    public = (c for c in own if not (c.__name__.startswith("_") or inspect.isabstract(c)))
    return sorted(public, key=lambda child: child.__name__)


def _descendants(base: type) -> Iterator[type]:
    child: type
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def build(base: type["Settings"], value: Any, name: str) -> Any:
    """An instance of `base` from an instance, a subclass's name, or a table with `use`."""
    if isinstance(value, base):
        return value
    classes = {child.__name__: child for child in subclasses(base)}
    classes |= {} if inspect.isabstract(base) else {base.__name__: base}
    if not isinstance(value, str | Mapping):
        raise InputError(
            f"{name} must be an instance of {', '.join(classes)} or the like, got {value!r}"
        )
    use, arguments = (value, {}) if isinstance(value, str) else split_use(name, value)
    return call_checked(classes[known_name(name, use, classes)], arguments)


def _fields(settings: Any) -> dict[str, dataclasses.Field[Any]]:
    return _class_fields(settings.__class__)


@functools.cache
def _class_fields(cls: type) -> dict[str, dataclasses.Field[Any]]:
    return {f.name: f for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}


def _is_traced(field: dataclasses.Field[Any]) -> bool:
    plain_float = field.type in (float, float | None, "float", "float | None")
    return bool(field.metadata.get("traced", plain_float and not field.metadata))


class Settings:
    """Base of algorithms and their parts. A subclass is a frozen dataclass and a pytree.

    Fields made by `setting` or annotated `float` are leaves, so a new value compiles nothing.

    Example:
        >>> @dataclass(frozen=True)
        ... class Mine(jm.operators.Settings):
        ...     step: float = 0.1
        >>> Mine().replace(step=0.2).step
        0.2
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, Settings._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name, field in _fields(self).items():
            value = getattr(self, name)
            if isinstance(value, jax.core.Tracer) and _is_traced(field):
                continue
            if value is None and field.default is None:
                continue
            label = f"{type(self).__name__}'s {name}"
            if "convert" in field.metadata:
                value = field.metadata["convert"](label, value)
            elif _is_traced(field):
                value = real_number(label, value)
            elif field.type in (bool, "bool"):
                value = flag(label, value)
            elif field.type in (int, "int"):
                value = whole_number(label, value, 1 if name == "population" else -math.inf)
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed. `"constraints.weight"` reaches a nested one."""
        values = {name: getattr(self, name) for name in _fields(self)}
        for path, value in changes.items():
            head, _, rest = path.partition(".")
            head = known_name(f"{type(self).__name__} setting", head, values)
            values[head] = _replaced(values[head], rest, value, path)
        return type(self)(**values)

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, in the form that a study file uses."""
        return described(self, deep_digest)

    def described_as(self) -> Any:
        """The settings that stand for it in files: itself, unless it only wraps others."""
        return self

    def field_values(self) -> list[tuple[dataclasses.Field[Any], Any]]:
        """Each field, with its value."""
        return [(field, getattr(self, name)) for name, field in _fields(self).items()]

    def label(self) -> str:
        """What tables call it."""
        return type(self).__name__

    def numeric_settings(self) -> dict[str, Mapping[str, Any]]:
        """The dotted name of each traced setting, with its `value` and its field's metadata."""
        found: dict[str, Mapping[str, Any]] = {}
        for name, field in _fields(self).items():
            value = getattr(self, name)
            if isinstance(value, Settings):
                found |= {f"{name}.{k}": v for k, v in value.numeric_settings().items()}
            elif _holds_settings(value):
                for i, item in enumerate(value):
                    found |= {f"{name}.{i}.{k}": v for k, v in item.numeric_settings().items()}
            elif _is_traced(field):
                found[name] = {**field.metadata, "value": value}
        return found

    def identity(self) -> tuple[Any, ...]:
        """The values that cache keys and digests compare it by."""
        return tuple(getattr(self, name) for name in _fields(self))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        children: dict[str, Any] = {}
        static: dict[str, Any] = {}
        for name, field in _fields(self).items():
            value = getattr(self, name)
            (children if _is_traced(field) or _holds_settings(value) else static)[name] = value
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
        return keyed, (tuple(children), Static(tuple(static.items())))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        instance = object.__new__(cls)  # leaves may be placeholders, which no check would pass
        vars(instance).update(static.value)
        vars(instance).update(zip(names, children, strict=True))
        return instance


def _holds_settings(value: Any) -> bool:
    items = value if isinstance(value, tuple) and value else (value,)
    return all(isinstance(item, Settings) for item in items)


def _replaced(holder: Any, rest: str, value: Any, path: str) -> Any:
    """`holder` with `value` at the dotted name `rest`, which ends `path`."""
    if not rest:
        return value
    if isinstance(holder, Settings):
        return holder.replace(**{rest: value})
    index, _, rest = rest.partition(".")
    if not (isinstance(holder, tuple) and index in map(str, range(len(holder)))):
        raise InputError(f"{path!r} is no setting: it leads into {holder!r}")
    return tuple(
        _replaced(item, rest, value, path) if str(i) == index else item
        for i, item in enumerate(holder)
    )


def described(value: Any, stand_in: Callable[[Any], str]) -> Any:
    """Settings as plain values, with a text from `stand_in` for each that has no plain form."""
    if isinstance(value, Settings):
        value = value.described_as()
        table = {field.name: described(own, stand_in) for field, own in value.field_values()}
        return {"use": type(value).__name__} | table
    if isinstance(value, _Named):
        return value.table
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [described(item, stand_in) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__)} {stand_in(value)}>"
