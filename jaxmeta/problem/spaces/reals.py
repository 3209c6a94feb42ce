"""Real variables, searched as they are or in Gray code."""

import copy
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError, flag, whole_number
from ...base.kernels import float_dtype, is_traced
from ...base.precision import warn_of_coarse_box
from ...tracing.advice import module_advice
from .base import Levels, Size, Space, as_bits, as_numbers, brief, checked_bounds, inward


class Real(Space):
    """Real variables in [lower, upper]. A bound that is `None` or infinite is no bound.

    Args:
        lower, upper: The bounds, both included: numbers or arrays. They may be traced, as may the
            start and the scale.
        size: A length or a shape; by default that of the bounds, or of `start`.
        log: Search the logarithm, so that each decade gets the same share.
        start: The first point, unless the run has an `x0`. A variable that lacks a bound needs one.
        scale: How far from the start to look at first; the search may go on beyond. By default the
            whole box, or without one the size of the start, and at least 0.001. With `log`, in
            units of ln x.
        step: Take only `lower`, `lower + step`, ... They are then searched as integers are.

    Example:
        >>> space = jm.Real(-5, 5, size=3)
        >>> rate = jm.Real(1e-5, 0.1, log=True)
        >>> positive = jm.Real(0, None, start=1.0)
    """

    kind = "real"
    narrow: np.dtype | None = None
    """The type of its values, where `around` found one that is narrower than the genes'."""
    traced: tuple[str, ...] = ()
    """The arguments that were traced."""
    stand_in: "Real | None" = None
    """Then the static space that a layout holds, with values that rule nothing out."""

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        size: Size = None,
        log: bool = False,
        *,
        start: Any = None,
        scale: Any = None,
        step: Any = None,
    ) -> None:
        self.log = flag("log", log)
        given = {"lower": _or_else(lower, -np.inf), "upper": _or_else(upper, np.inf)}
        given |= {"start": start, "scale": scale, "step": step}
        traced = {name: jnp.asarray(own, float) for name, own in given.items() if is_traced(own)}
        if step is not None and (traced or self.log or scale is not None):
            raise InputError("a Real with a step takes no log, no scale and no traced argument")
        lowest = np.finfo(np.float32).tiny if self.log else -np.inf
        neutral = {"lower": lowest, "upper": np.inf, "start": 1.0, "scale": 1.0}
        given |= {name: np.full(own.shape, neutral[name]) for name, own in traced.items()}
        lower = given.pop("lower")
        upper = given.pop("upper")
        others = {name: as_numbers(name, own) for name, own in given.items() if own is not None}
        self.lower, self.upper = checked_bounds(lower, upper, size, others, may_be_open=True)
        if self.log and (self.lower <= 0).any():
            raise InputError(f"log=True needs lower > 0, got {brief(self.lower)}")
        self.start, self.scale = (
            np.broadcast_to(others[name], self.shape) if name in others else None
            for name in ("start", "scale")
        )
        if self.scale is not None and not ((self.scale > 0) & (self.scale < np.inf)).all():
            raise InputError(f"scale must be finite and more than 0, got {brief(self.scale)}")
        if step is not None:
            self._take_step(np.broadcast_to(others["step"], self.shape))
        try:
            if self.start is not None and "start" not in traced:
                self.numeric(start)
        except InputError as error:
            raise InputError(f"start: {error}") from None
        if traced:
            self.traced = tuple(traced)
            values = {name: jnp.broadcast_to(own, self.shape) for name, own in traced.items()}
            vars(self).update(vars(copy.copy(self).holding(values)))

    # So that help() shows the arguments.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *given: Any, step: Any = None, **others: Any) -> "Real":
        return object.__new__(SteppedReal if cls is Real and step is not None else cls)

    def _take_step(self, step: np.ndarray) -> None:
        raise InputError(f"{type(self).__name__} takes no step")

    def start_genes(self, xp: Any) -> Any:
        """The flat genes of `start`."""
        return xp.ravel(xp.log(self.start) if self.log else self.start)

    def holding(self, traced: dict[str, Any]) -> "Real":
        """From a stand-in, the space with these values of its traced arguments."""
        space = copy.copy(self)
        vars(space).update(traced, stand_in=self)
        return space

    @property
    def is_open(self) -> np.ndarray:
        """Which variables are known to lack a bound."""
        known = [getattr(self, name) for name in ("lower", "upper") if name not in self.traced]
        return np.isinf([np.zeros(self.shape), *known]).any(axis=0).ravel()

    @property
    def roams(self) -> np.ndarray:
        return self.is_open | (self.scale is not None)

    def gene_limits(self) -> tuple[Any, Any]:
        if self.stand_in is not None:
            return self._traced_limits(*self.stand_in.gene_limits())
        lower, upper = (bound.ravel() for bound in self._finite_bounds())
        return inward(np.log(lower), np.log(upper)) if self.log else inward(lower, upper)

    def _traced_limits(self, floor: Any, ceiling: Any) -> tuple[Array, Array]:
        """Bounds that hold no point give NaN, since a trace cannot raise."""
        lower, upper = (jnp.ravel(jnp.asarray(own, float)) for own in (self.lower, self.upper))
        is_sound = (lower <= upper) & (lower > (0 if self.log else -np.inf)) | (lower == -np.inf)
        if self.log:  # a little inside, so that no rounding carries a value out
            room = 2 * np.finfo(floor.dtype).eps
            lower = jnp.log(lower)
            upper = jnp.log(upper)
            lower = lower + room * jnp.maximum(jnp.abs(lower), 1)
            upper = jnp.maximum(
                jnp.minimum(upper * (1 - room * jnp.sign(upper)), upper - room), lower
            )
        floor = jnp.maximum(floor, lower)
        ceiling = jnp.minimum(ceiling, upper)
        return jnp.where(is_sound, floor, jnp.nan), jnp.where(is_sound, ceiling, jnp.nan)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        floor, ceiling = self.gene_limits()
        centre = np.clip(np.zeros_like(floor), floor, ceiling)
        is_open = np.isinf(self.upper - self.lower).ravel()
        return _near(centre, 1 + np.abs(centre), is_open, floor, ceiling, np)

    def region(self, given: Any, least_scale: float) -> tuple[Any, Any]:
        floor, ceiling = self.gene_limits()
        if given is None and self.start is None and self.is_open.any():
            raise InputError(f"{self!r} lacks a bound, so it needs a start: give start= or x0=")
        if not (self.roams.any() or self.traced):
            return floor, ceiling
        xp: Any = jnp if self.traced or is_traced(given) else np
        points = self.start if given is None else given
        is_open = xp.ravel(xp.isinf(self.upper - self.lower))
        if points is None:
            genes = xp.where(is_open, 0, (floor + ceiling) / 2)[None]
        else:
            genes = xp.reshape(xp.log(points) if self.log else points, (-1, len(floor)))
        genes = xp.clip(genes, floor[None], ceiling[None]) if self.traced else genes
        centre = genes[0].astype(floor.dtype)
        if self.scale is not None:
            scale: Any = self.scale.ravel()
        else:  # a variable that starts at zero takes the size of its neighbours
            usual = xp.minimum(xp.sqrt(xp.mean(centre**2)), 1)
            usual = xp.where(usual > 0, xp.maximum(usual, least_scale), 1)
            scale = 1 if self.log else xp.maximum(abs(centre), usual)
            scale = xp.maximum(scale, abs(genes - centre).max(axis=0))
        return _near(centre, scale, self.roams | is_open, floor, ceiling, xp)

    def check_precision(self) -> None:
        warn_of_coarse_box(self, *self._finite_bounds())

    def decode(self, genes: Array) -> Array:
        value = genes.reshape(self.shape)
        if self.narrow is not None:
            own = jnp.finfo(self.narrow)
            wide = jnp.finfo(value.dtype)
            # XLA may skip the rounding of a mere cast, and the function would see another point.
            value = jax.lax.reduce_precision(value, wide.nexp, own.nmant)
            return jnp.clip(value, float(own.min), float(own.max)).astype(self.narrow)
        return jnp.clip(jnp.exp(value), *inward(*self._finite_bounds())) if self.log else value

    def encode(self, value: Array) -> Array:
        return jnp.ravel(jnp.log(value) if self.log else value)

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        return value if self.narrow is None else value.astype(self.narrow)

    def identity(self) -> tuple[Any, ...]:
        more = (() if self.narrow is None else (self.narrow.name,)) + self.traced
        # The start and the scale are traced, so that others compile nothing.
        return self.lower, self.upper, self.log, self.start is None, self.scale is None, *more

    def _finite_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A missing bound is so far out that a sum of a few such numbers is still finite."""
        far = float(np.finfo(float_dtype()).max) / 16
        lower, upper = (np.nan_to_num(b, posinf=far, neginf=-far) for b in (self.lower, self.upper))
        return np.asarray(lower), np.asarray(upper)


class SteppedReal(Levels, Real):
    """What `Real` makes for a `step`."""

    def _take_step(self, step: np.ndarray) -> None:
        if not ((step > 0) & np.isfinite(step + self.upper - self.lower)).all():
            raise InputError(f"step must be more than 0, and needs both bounds; got {brief(step)}")
        self.step = step
        self.last = np.floor((self.upper - self.lower) / step * (1 + 1e-12) + 1e-9)

    def value_at(self, level: Array) -> Array:
        value = self.lower + level * self.step
        return jnp.clip(value, *(np.asarray(own, value.dtype) for own in (self.lower, self.upper)))

    def encode(self, value: Any) -> Array:
        return jnp.ravel(jnp.round((value - self.lower) / self.step))

    def start_genes(self, xp: Any) -> Any:
        return np.ravel(np.round((self.start - self.lower) / self.step))

    def count(self) -> float:
        return math.prod((self.last + 1).ravel().tolist())

    def code_of(self, value: np.ndarray) -> np.ndarray:
        """The nearest values as one would write them: 0.35, and not 0.35000000000000003."""
        exact = self.lower + np.round((value - self.lower) / self.step) * self.step
        largest = max(np.abs(self.lower).max(), np.abs(self.upper).max(), self.step.max())
        return np.clip(exact.round(13 - math.ceil(math.log10(largest))), self.lower, self.upper)

    def present(self, value: np.ndarray, as_listed: bool = False) -> np.ndarray:
        return self.code_of(value) if value.size else value.astype(float)

    def numeric(self, value: Any) -> np.ndarray:
        array = super().numeric(value)
        slack = np.minimum(1e-4 * self.step + 1e-6 * np.abs(array), self.step / 4)
        if (wrong := np.abs(self.code_of(array) - array) > slack).any():
            raise InputError(f"{array[wrong].flat[0]} lies between the steps of {self!r}")
        return array

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), np.array(self.step)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1].removeprefix('Stepped')}, step={brief(self.step)})"


def around(params: Any, scale: Any = None) -> Any:
    """An unbounded space with the structure of a pytree of arrays, which starts at those arrays.

    Args:
        params: The pytree of float arrays to start from. Each keeps its dtype, if JAX has it.
        scale: How far to look at first: one number, or a pytree of them like `params`. By default
            the size of the arrays' own values.

    Returns:
        A pytree of `Real` spaces.

    Example:
        >>> space = jm.around({"weights": jnp.zeros((4, 2)), "bias": jnp.ones(2)}, scale=0.1)
    """
    for path, leaf in jax.tree.leaves_with_path(params):
        # A lone array of whole numbers is a start, as SciPy's x0; in a tree it is a counter.
        kinds = (jnp.floating,) if path else (jnp.floating, jnp.signedinteger)
        dtype = np.dtype(bool) if isinstance(leaf, bool) else getattr(leaf, "dtype", float)
        if not any(jnp.issubdtype(dtype, kind) for kind in kinds):
            advice = module_advice(params, "search jm.around(params)") or (
                "leave counters, masks and keys out, and give them to the function as data=, or "
                "convert it with .astype(float) to search it"
            )
            name = f"params{jax.tree_util.keystr(path)}"
            raise InputError(f"around searches floats, but {name} is {dtype}; {advice}")

    def space(leaf: Any, own: Any = scale) -> Real:
        real = Real(start=leaf, scale=own)
        dtype = np.dtype(getattr(leaf, "dtype", float))
        if dtype.kind != "i" and dtype.itemsize < float_dtype().itemsize:
            real.narrow = (real.stand_in or real).narrow = dtype
        return real

    try:
        if scale is None or jax.tree_util.all_leaves([scale]):
            return jax.tree.map(space, params)
        return jax.tree.map(space, params, scale)
    except ValueError as error:
        has_functions = any(map(callable, jax.tree.leaves(params)))
        cure = module_advice(params, "search jm.around(params)") if has_functions else None
        raise InputError(f"around takes a pytree of arrays alone: {cure or error}") from None


def _or_else(bound: Any, missing: float) -> Any:
    if isinstance(bound, list | tuple) or getattr(bound, "dtype", None) == np.dtype(object):
        return [_or_else(item, missing) for item in bound]
    return missing if bound is None else bound


def _near(centre: Any, reach: Any, mask: Any, floor: Any, ceiling: Any, xp: Any) -> Any:
    lower = xp.where(mask, xp.maximum(centre - reach, floor), floor)
    upper = xp.where(mask, xp.minimum(centre + reach, ceiling), ceiling)
    return lower.astype(floor.dtype), upper.astype(floor.dtype)


class Gray(Space):
    """Real variables searched as a bit string, `bits` Gray-coded bits for each.

    Args:
        lower, upper: The bounds, both included: numbers or arrays.
        size: A length or a shape; by default that of the bounds.
        bits: The bits of each variable, up to 30.

    Example:
        >>> space = jm.Gray(0, 1, size=10, bits=12)
    """

    kind = "bit"

    def __init__(self, lower: Any, upper: Any, size: Size = None, bits: int = 20) -> None:
        self.lower, self.upper = checked_bounds(lower, upper, size)
        self.bits = whole_number("bits", bits, 1, 30)

    def gene_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        length = self.lower.size * self.bits
        return inward(np.zeros(length), np.ones(length))

    def decode(self, genes: Array) -> Array:
        bits = as_bits(genes).reshape(*self.shape, self.bits).astype(jnp.int32)
        code = jnp.sum(bits << self._places(), axis=-1, dtype=jnp.int32)
        for shift in (1, 2, 4, 8, 16):  # each bit becomes the parity of those above it
            code = code ^ (code >> shift)
        lower, upper = inward(self.lower, self.upper)
        share = code.astype(float_dtype()) / (2**self.bits - 1)
        return jnp.clip(lower + (upper - lower) * share, lower, upper)

    def encode(self, value: Array) -> Array:
        width = np.where(self.upper > self.lower, self.upper - self.lower, 1)
        top = 2**self.bits - 1
        lower, _ = inward(self.lower, self.upper)
        level = jnp.clip(jnp.round((value - lower) / width * top).astype(jnp.int32), 0, top)
        return jnp.ravel(((level ^ (level >> 1))[..., None] >> self._places()) & 1)

    def count(self) -> float:
        return math.prod([2.0**self.bits] * int((self.upper > self.lower).sum()))

    def _places(self) -> np.ndarray:
        return np.arange(self.bits - 1, -1, -1, dtype=np.int32)
