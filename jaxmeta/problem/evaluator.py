"""A problem's functions as they are at one moment, ready to evaluate stacks of points."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.kernels import float_dtype, in_batches, strongly_typed, usual_promotion
from ..base.masks import without_masks
from ..base.precision import require_representable, warn_of_offsets
from ..base.programs import Static, is_library_code, key_of
from ..base.random import typed
from ..tracing.advice import NOT_TRACEABLE, foreign_array_advice, module_advice
from ..tracing.meshes import spread_rows
from ..tracing.traces import Trace
from .overflow import warn_of_overflow
from .spaces import Layout
from .values import ROLES, Declared, Evaluation, as_vector

Function = Callable[..., Any]


@jax.tree_util.register_pytree_node_class
class Evaluator:
    """A pytree whose leaves are the data, and the arrays that the functions close over.

    Two have the same structure, and so share compiled programs, if their functions do the same.
    """

    def __init__(
        self,
        functions: dict[str, Function],
        layout: Layout,
        data: Any,
        is_fit: bool = False,
        has_aux: bool = False,
        batch_size: int | None = None,
    ) -> None:
        self.layout = layout
        self.is_fit = is_fit
        self.batch_size = batch_size
        self.hosted: dict[str, Any] = {
            role: f for role, f in functions.items() if isinstance(f, Declared)
        }
        traced = {role: f for role, f in functions.items() if role not in self.hosted}
        # JAX narrows the data that it hands to a callback, and NumPy's int32 wraps silently.
        leaves = jax.tree.leaves(data) if self.hosted else ()
        self._wide = tuple(type(a) is int or getattr(a, "dtype", "") == np.int64 for a in leaves)
        self.data = _traceable(data) if traced else data
        point, key = argument_shapes(layout)
        shapes = (point, self.data, key)
        calls = {
            role: functools.partial(_checked_call, role, f, is_fit, has_aux and role == "objective")
            for role, f in traced.items()
        }
        self.with_aux = Trace(calls["objective"], *shapes) if has_aux else None
        """The objective with its second output, of which `traces` know nothing."""
        self.traces = {
            role: Trace(lambda *given, call=call: call(*given)[0], *shapes)
            for role, call in calls.items()
        }

    @property
    def widths(self) -> Evaluation:
        """How many objectives, or a fit's residuals; and inequalities and equalities."""
        widths: dict[str, Any] = {}
        for role in self._roles():
            if role in self.hosted:
                output = self.hosted[role].split(np.empty(sum(self.hosted[role].widths)))
            else:
                output = self.traces[role].outputs
            widths |= {r: part.shape[0] for r, part in self._by_role(role, output).items()}
        return Evaluation(*(widths.get(role, 0) for role in ROLES))

    @property
    def draws_keys(self) -> bool:
        """Whether any function may use its candidate's random key."""
        return bool(self.hosted) or any(trace.uses_key for trace in self.traces.values())

    @property
    def screens(self) -> bool:
        """Whether no external function is called where the traced inequalities fail."""
        return "ineq" in self.traces and any(f.feasible_only for f in self.hosted.values())

    def inequalities(self, x: Any, keys: Any) -> Array:
        """The values of the traced ones, a row for each decoded point."""
        return self._each(self.traces["ineq"], x, keys).f

    def concurrency(self) -> int:
        """How many points can be evaluated at once."""
        return max((function.concurrency() for function in self.hosted.values()), default=1)

    def computes(self, part: str) -> bool:
        """Whether a constraint has a function of its own."""
        return part in self.traces or part in self.hosted

    def evaluate(
        self, x: Any, active: Array, keys: Array, known: Evaluation, spread: bool = False
    ) -> Evaluation:
        """Three matrices with a row for each decoded point. Parts in `known` are not computed.

        With `spread`, the devices of a mesh share the rows, and there is no reverse derivative.
        """
        values = dict(zip(ROLES, known, strict=True))
        if self.screens and values["ineq"] is None:
            values["ineq"] = self.inequalities(x, keys)
            active &= ~breaks_any(values["ineq"])
        for role in [role for role in self._roles() if values[role] is None]:
            if role in self.hosted:
                output = self._call_back(role, x, active, keys)
            else:
                output = self._each(self.traces[role], x, keys, spread)
            values |= self._by_role(role, output)
        empty = jnp.zeros((len(active), 0))
        return Evaluation(*(empty if values[role] is None else values[role] for role in ROLES))

    def evaluate_with_aux(
        self, x: Any, active: Array, keys: Array, known: Evaluation
    ) -> tuple[Evaluation, Any]:
        """Likewise for a round, and the objective's second outputs, if it has any."""
        aux = None
        if self.with_aux is not None:
            own, aux = self._each(self.with_aux, x, keys, spread=True)
            self._by_role("objective", own)
            known = Evaluation(*(b if a is None else a for a, b in zip(known, own, strict=True)))
        return self.evaluate(x, active, keys, known, spread=True), aux

    def holding(self, data: Any) -> "Evaluator | None":
        """The same traces on other data; `None` unless that has the shapes and types of its own."""
        if self.hosted:
            return None
        data = _traceable(data)
        old, new = (
            (
                jax.tree.structure(own),
                [(t.shape, t.dtype) for t in map(jax.typeof, jax.tree.leaves(own))],
            )
            for own in (self.data, data)
        )
        if old != new:
            return None
        warn_of_offsets(data, [])
        warn_of_overflow(self.traces, self.layout, data)
        return self._replace(data=data)

    def objectives_of(self, f: Array) -> Array:
        """The rows of `f` that `evaluate` gave; for a fit, the sums of their squares."""
        return jnp.sum(f**2, axis=-1, keepdims=True) if self.is_fit else f

    def evaluate_on_host(self, x: Any, active: np.ndarray, keys: np.ndarray) -> Evaluation:
        """The values of the external functions alone, for `evaluate` to complete."""
        values: dict[str, Any] = dict.fromkeys(ROLES)
        if self.screens:
            active = active & ~np.asarray(breaks_any(self.inequalities(x, keys)))
        for role, function in self.hosted.items():
            output = _call_host(role, function, self.layout, x, active, keys, self.data)
            function.end_workers()
            values |= self._by_role(role, function.split(output))
        return Evaluation(*values.values())

    def traced_values(self, x: Any, keys: Any) -> Array:
        """A row of objectives and constraints for each point; NaN for the external ones."""
        blank = self.split(jnp.full((len(keys), sum(self.widths)), jnp.nan))
        known = Evaluation(
            *(None if r in self.traces else p for r, p in zip(ROLES, blank, strict=True))
        )
        return jnp.concatenate(self.evaluate(x, jnp.ones(len(keys), bool), keys, known), axis=1)

    def split(self, table: Any) -> Evaluation:
        """Rows such as `traced_values` gives, as their three parts."""
        f, ineq, _ = self.widths
        return Evaluation(table[..., :f], table[..., f : f + ineq], table[..., f + ineq :])

    def columns(self, role: str) -> np.ndarray:
        """The columns of such rows that an external function fills."""
        parts = self.split(np.arange(sum(self.widths)))
        if role != "objective":
            return parts[ROLES.index(role)]
        filled = zip(parts, self.hosted[role].widths, strict=True)
        return np.concatenate([part[:width] for part, width in filled])

    def traced_columns(self) -> np.ndarray:
        """The columns that no external function fills."""
        filled = [place for role in self.hosted for place in self.columns(role)]
        return np.setdiff1d(np.arange(sum(self.widths)), filled)

    def repaired(self, x: Any, keys: Array) -> Any:
        """A stack of decoded points, mended. `keys` are raw, as in `evaluate`."""
        return self._each(self.traces["repair"], x, keys)

    def without_host_functions(self) -> "Evaluator":
        """The part that a host-driven run compiles, which is alike for all external functions."""
        hosted = {
            role: _placeholder(tuple(f.widths), f.feasible_only) for role, f in self.hosted.items()
        }
        return self._replace(hosted=hosted, data=self.data if self.traces else None, _wide=())

    def outline(self, layout: Layout) -> "Evaluator":
        """One that has only the numbers of values, and the repair: it must be told every value."""
        f, ineq, eq = self.widths
        repairs = {role: trace for role, trace in self.traces.items() if role == "repair"}
        return self._replace(
            layout=layout,
            hosted={"objective": _placeholder((1 if self.is_fit else f, ineq, eq), False)},
            traces=repairs,
            data=self.data if repairs else None,
            is_fit=False,
            with_aux=None,
            batch_size=self.batch_size if repairs else None,
        )

    def key(self) -> Hashable:
        """Equal for evaluators that give equal values on equal data."""
        traces = tuple((role, trace.key()) for role, trace in self.traces.items())
        return self.tree_flatten()[1].key, traces, self.with_aux and self.with_aux.key()

    def _roles(self) -> list[str]:
        return [role for role in ROLES if self.computes(role)]

    def _each(self, trace: Trace, x: Any, keys: Array, spread: bool = False) -> Any:
        def at_once(rows: Any) -> Any:
            shared = trace, self.data
            return spread_rows(_mapped, shared, rows) if spread else _mapped(shared, rows)

        return in_batches(at_once, (x, keys), self.batch_size)

    def _by_role(self, role: str, output: Evaluation) -> dict[str, Any]:
        extra = {r: part for r, part in zip(ROLES[1:], output[1:], strict=True) if part is not None}
        if extra and (role != "objective" or any(map(self.computes, extra))):
            raise InputError(
                f"{role} returns an Evaluation with {' and '.join(extra)}; only the objective may, "
                "and only for constraints that have no function of their own"
            )
        return {role: output.f, **extra}

    def _call_back(self, role: str, x: Any, active: Array, keys: Array) -> Evaluation:
        function = self.hosted[role]
        layout = self.layout
        dtype = float_dtype()
        wide = self._wide
        structure = jax.tree.structure(self.data)

        def call(x: Any, active: Any, keys: Any, data: Any) -> np.ndarray:
            flags = jax.tree.unflatten(structure, wide)
            data = jax.tree.map(lambda a, w: np.asarray(a, np.int64) if w else a, data, flags)
            rows = _call_host(role, function, layout, x, active, keys, data)
            return function.rounding.narrowed(rows, dtype)

        values = jax.pure_callback(
            call,
            jax.ShapeDtypeStruct((len(active), sum(function.widths)), dtype),
            *(x, active, keys, self.data),
            vmap_method="sequential",
        )
        return function.split(values)

    def _replace(self, **changes: Any) -> "Evaluator":
        evaluator = object.__new__(Evaluator)
        vars(evaluator).update(vars(self) | changes)
        return evaluator

    def tree_flatten(self) -> tuple[tuple[Any, ...], Static]:
        hosted = tuple(self.hosted.items())
        plain = self._wide, self.is_fit, self.batch_size
        static = Static((self.layout, self.hosted, plain), (self.layout.key, key_of(hosted), plain))
        return (self.data, self.traces, self.with_aux), static

    @classmethod
    def tree_unflatten(cls, static: Static, children: tuple[Any, ...]) -> "Evaluator":
        evaluator = object.__new__(cls)
        evaluator.layout, evaluator.hosted, plain = static.value
        evaluator._wide, evaluator.is_fit, evaluator.batch_size = plain
        evaluator.data, evaluator.traces, evaluator.with_aux = children
        return evaluator


def _mapped(shared: tuple[Trace, Any], rows: tuple[Any, Array]) -> Any:
    return jax.vmap(shared[0], (0, None, 0))(rows[0], shared[1], typed(rows[1]))


@functools.cache
def _placeholder(widths: tuple[int, ...], feasible_only: bool) -> Declared:
    function = Declared(Evaluation(*widths))
    function.feasible_only = feasible_only
    return function


def breaks_any(inequalities: Any) -> Any:
    """For each row, whether any of them is not met."""
    return ~(inequalities <= 0).all(axis=-1)


def argument_shapes(layout: Layout) -> tuple[Any, Any]:
    """The shapes of the point and of the key that a traced function gets."""
    return _decoded_shapes(Static(layout, layout.key), float_dtype()), key_shape()


@functools.lru_cache(maxsize=16)
def _decoded_shapes(layout: Static, precision: np.dtype) -> Any:
    genes = jax.ShapeDtypeStruct((layout.value.size,), layout.value.dtype)
    return jax.eval_shape(lambda genes: layout.value.decode(genes), genes)


@functools.cache
def key_shape() -> Any:
    """The shape and type of a JAX key."""
    return jax.eval_shape(typed, jax.ShapeDtypeStruct((2,), np.uint32))


def _traceable(data: Any) -> Any:
    """The data as JAX takes it. What it cannot take, or would change, is refused."""
    data = without_masks("data", data)
    for leaf in jax.tree.leaves(data):
        require_representable("data", leaf)
        try:
            jax.typeof(leaf)
        except TypeError:
            advice = module_advice(data, "give params as the data") or (
                "give a table's columns by .to_numpy(), and dates as the time since the first, "
                "since float32 blurs Unix times"
            )
            raise InputError(
                f"data must hold only numbers and arrays, got {leaf!r}; {advice}"
            ) from None
    return data


def _checked_call(
    role: str, function: Function, is_fit: bool, has_aux: bool, x: Any, data: Any, key: Array
) -> tuple[Any, Any]:
    arguments = (x,) if data is None else (x, data)
    try:
        with usual_promotion() if is_library_code(function) else contextlib.nullcontext():
            output = function(*arguments, **({"key": key} if takes_key(function) else {}))
    except (*NOT_TRACEABLE, TypeError, ValueError) as error:
        advice = "" if role == "repair" else ", or wrap it: jm.external(fn)"
        if cure := foreign_array_advice(error):
            otherwise = "" if role == "repair" else ". Or wrap the function: jm.external(fn)"
            raise InputError(f"{role} {cure}{otherwise}") from error
        assigns = isinstance(error, TypeError) and "immutable" in str(error)
        if not (isinstance(error, NOT_TRACEABLE) or assigns):
            raise
        raise InputError(
            f"{role} uses NumPy, math, assignment or a Python `if` on its argument, which JAX "
            f"cannot trace. Write it with jax.numpy and jnp.where{advice}"
        ) from error
    if role == "repair":
        wanted, given = (jax.tree.map(jnp.shape, point) for point in (x, output))
        if given != wanted:
            raise InputError(f"repair must return a point of shape {wanted}, got {given}")
        return output, None
    output, aux = _value_and_aux(output) if has_aux else (output, None)
    f, ineq, eq = output if isinstance(output, Evaluation) else Evaluation(output)
    values = Evaluation(
        as_vector(role, jax.tree.map(jnp.ravel, f) if is_fit and role == "objective" else f, jnp),
        None if ineq is None else as_vector("ineq", ineq, jnp),
        None if eq is None else as_vector("eq", eq, jnp),
    )
    return values, aux


def _value_and_aux(output: Any) -> tuple[Any, Any]:
    if type(output) not in (tuple, list) or len(output) != 2:
        raise InputError(f"with has_aux, objective must return (value, aux), got {output!r}")
    try:
        return output[0], jax.tree.map(strongly_typed, output[1])
    except TypeError as error:
        raise InputError(f"aux must hold only numbers and arrays: {error}") from None


def _call_host(
    role: str, function: Any, layout: Layout, x: Any, active: Any, keys: Any, data: Any
) -> np.ndarray:
    return function.evaluate(
        role,
        layout.present(x, as_listed=not function.batched),
        np.asarray(active),
        data,
        np.asarray(keys) if takes_key(function) else None,
    )


def signature_of(function: Any) -> inspect.Signature | None:
    """The signature of a function, or of the one that `external` wraps, if it has one."""
    target: Any = function.fn if isinstance(function, Declared) else function
    try:
        return inspect.signature(target)
    except (TypeError, ValueError):
        return None


def takes_key(function: Function) -> bool:
    """Whether `function` is random: it has a parameter `key` with no default, or `None`."""
    signature = signature_of(function)
    key = signature.parameters.get("key") if signature else None
    return key is not None and (key.default is key.empty or key.default is None)
