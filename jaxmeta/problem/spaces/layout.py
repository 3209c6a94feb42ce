"""A pytree of spaces as one flat vector of genes."""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError
from ...base.kernels import float_dtype
from ...base.programs import key_of
from ...tracing.advice import module_advice
from .base import Levels, Space
from .blocks import Block, blocks_of
from .discrete import Choice
from .reals import Gray, Real, SteppedReal

_LEAST_SCALE = 1e-3
"""Steps of a tinier start's size may not change a value at all, and so could never grow."""


class Layout:
    """Where each space lies in the searched vector.

    The vector is a bit string if every space is one. Otherwise it is real, and a bit is a real
    gene in [0, 1] that is read by rounding.
    """

    def __init__(self, space: Any) -> None:
        self.spaces: list[Space]
        self.structure: Any
        self.space = jax.tree.map(_concrete, as_spaces(space))
        self.spaces, self.structure = jax.tree.flatten(self.space)
        if not self.spaces or not all(isinstance(leaf, Space) for leaf in self.spaces):
            if advice := module_advice(space, "search jm.around(params)"):
                raise InputError(f"space must hold only spaces, but {advice}")
            raise InputError(
                "space must be Real, Integer, Binary, Choice, Permutation or Gray, a dict of them, "
                f"or a list of (lower, upper), such as jm.Real(-5, 5, size=10); got {space!r}"
            )
        self.bit_string = all(leaf.kind == "bit" for leaf in self.spaces)
        self.labelled = any(isinstance(s, Choice) and s.table is None for s in self.spaces)
        lengths = [leaf.lower.size * leaf.bits for leaf in self.spaces]
        self.size = sum(lengths)
        self.variables = sum(leaf.lower.size for leaf in self.spaces)
        self.continuous = np.repeat([leaf.kind == "real" for leaf in self.spaces], lengths)
        self.blocks = blocks_of([leaf.kind for leaf in self.spaces], lengths)
        self._splits = np.cumsum(lengths)[:-1]

    @functools.cached_property
    def searched_variables(self) -> int:
        """How many of the variables have genes."""
        return self.variables

    @property
    def dtype(self) -> np.dtype:
        """The type of a gene."""
        return np.dtype(bool) if self.bit_string else float_dtype()

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A finite box of the genes, in the precision in use: their limits, where they have any."""
        return _end_to_end(leaf.gene_bounds() for leaf in self.spaces)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The box that no gene may leave."""
        return _end_to_end(leaf.gene_limits() for leaf in self.spaces)

    @functools.cached_property
    def roams(self) -> np.ndarray:
        """Which genes may leave the region that the search begins in."""
        return np.concatenate([leaf.roams for leaf in self.spaces])

    def region(self, x0: Any, least_scale: float = _LEAST_SCALE, traced: Any = None) -> Any:
        """The box that the search begins in, and the genes of the spaces' starts, NaN if absent.

        With `traced` arguments, the two limits follow. It is `None` where no space has such an
        argument, a start or a scale, or lacks a bound.
        """
        if not (traced or self.roams.any()) and all(leaf.start is None for leaf in self.spaces):
            return None
        spaces = self.holding(traced)
        given = [None] * len(spaces) if x0 is None else [values for _, values in self._paired(x0)]
        boxes = [leaf.region(own, least_scale) for leaf, own in zip(spaces, given, strict=True)]
        xp: Any = jnp if traced else np
        starts = [np.full(len(lower), np.nan) for lower, _ in boxes]
        for place, leaf in enumerate(spaces):
            if leaf.start is not None:
                starts[place] = leaf.start_genes(xp)
        limits = _end_to_end(leaf.gene_limits() for leaf in spaces) if traced else ()
        return *_end_to_end(boxes), xp.concatenate(starts).astype(self.dtype), *limits

    def holding(self, traced: Any) -> list[Any]:
        """The spaces, with the values from `traced_arguments` in their stand-ins."""
        pairs: Any = zip(self.spaces, traced or [None] * len(self.spaces), strict=True)
        return [leaf.holding(values) if values else leaf for leaf, values in pairs]

    def joined(self, parts: list[Array]) -> Array:
        """Join one array for each block into a gene vector."""
        genes = jnp.concatenate([part.astype(self.dtype) for part in parts], axis=-1)
        places = np.argsort(np.concatenate([block.columns for block in self.blocks]))
        return genes if (places == np.arange(self.size)).all() else genes[..., places]

    def project(self, genes: Array) -> Array:
        """Genes that are inside the box, made valid."""
        if all(block.kind != "ordering" for block in self.blocks):
            return genes
        return self.joined([block.project(block.of(genes)) for block in self.blocks])

    def check_precision(self) -> None:
        """Warn of, or refuse, values that the precision in use cannot tell apart."""
        for leaf in self.spaces:
            leaf.check_precision()

    def decode(self, genes: Array) -> Any:
        """The point, in the user's structure, that one gene vector stands for."""
        return self.structure.unflatten([leaf.decode(piece) for leaf, piece in self._split(genes)])

    def codes(self, genes: Array) -> Array:
        """One gene vector as a row of plain numbers, which `Codebook` reads."""
        pieces = [leaf.codes(piece).ravel() for leaf, piece in self._split(genes)]
        return jnp.concatenate(pieces, dtype=float_dtype())

    def exact_codes(self, codes: np.ndarray) -> np.ndarray:
        """Rows of codes on the host, in which a value with a step is as one would write it."""
        if not any(isinstance(leaf, SteppedReal) for leaf in self.spaces):
            return codes
        ends = np.cumsum([leaf.lower.size for leaf in self.spaces])[:-1]
        pieces = [
            leaf.code_of(own.reshape(-1, *leaf.shape)).reshape(own.shape)
            if isinstance(leaf, SteppedReal)
            else own
            for leaf, own in zip(self.spaces, np.split(codes, ends, axis=-1), strict=True)
        ]
        return np.concatenate(pieces, axis=-1)

    def from_codes(self, codes: Array) -> Array:
        """The gene vector of one row of `codes`."""
        pieces = jnp.split(codes, np.cumsum([leaf.lower.size for leaf in self.spaces])[:-1])
        genes = [leaf.from_codes(own) for leaf, own in zip(self.spaces, pieces, strict=True)]
        return jnp.concatenate([piece.astype(self.dtype) for piece in genes])

    def count(self) -> float:
        """How many points there are."""
        return math.prod(leaf.count() for leaf in self.spaces)

    def coordinates(self, genes: Array) -> Array:
        """One gene vector as variables scaled to [0, 1], in which distances are measured."""
        scaled = []
        for leaf, piece in self._split(genes):
            lower, upper = leaf.gene_bounds()
            if isinstance(leaf, Levels):  # several genes may stand for one value
                piece = leaf.encode(leaf.decode(piece))
            if isinstance(leaf, Gray):
                piece = leaf.decode(piece).ravel()
                lower = leaf.lower.ravel()
                upper = leaf.upper.ravel()
            scaled.append(Block(leaf.kind, np.arange(len(lower))).coordinates(piece, lower, upper))
        return jnp.concatenate(scaled)

    def _split(self, genes: Array) -> list[tuple[Space, Array]]:
        pieces = jnp.split(genes, self._splits) if len(self.spaces) > 1 else [genes]
        return list(zip(self.spaces, pieces, strict=True))

    def encode(self, point: Any) -> Array:
        """The gene vector of one point."""
        pieces = [leaf.encode(jnp.asarray(value)) for leaf, value in self._paired(point)]
        return jnp.concatenate([piece.astype(self.dtype) for piece in pieces])

    def present(self, points: Any, as_listed: bool = False) -> Any:
        """Decoded points on the host, with the very values that a `Choice` lists."""
        return self.structure.unflatten(
            [leaf.present(np.asarray(value), as_listed) for leaf, value in self._paired(points)]
        )

    def stacked(self, name: str, points: Any) -> tuple[Any, bool]:
        """Check a user's point or points. Returns a numeric stack, and whether it was one point."""
        are_dicts = isinstance(points, list | tuple) and all(isinstance(p, Mapping) for p in points)
        if are_dicts and points and not isinstance(self.space, list | tuple | Space):
            each = [self.stacked(f"{name}[{i}]", point)[0] for i, point in enumerate(points)]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *each), False
        values = []
        leading = set()
        try:
            for leaf, value in self._paired(_rebuilt(self.space, points)):
                shape = leaf.shape + leaf.value_shape
                given = leaf.shape_of(value)
                if given != shape and (given[1:] != shape or not given or not given[0]):
                    raise InputError(
                        f"expected shape {shape} for a point or (k, *{shape}) for a population, "
                        f"got {given}"
                    )
                leading.add(given[: len(given) - len(shape)])
                numbers = value if isinstance(value, jax.core.Tracer) else leaf.numeric(value)
                values.append(numbers.reshape(-1, *shape))
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        if len(leading) > 1:
            raise InputError(f"{name}: its parts hold different numbers of points: {leading}")
        return self.structure.unflatten(values), leading == {()}

    @functools.cached_property
    def key(self) -> Hashable:
        """A cache key, equal for equal layouts."""
        return self.structure, key_of(tuple(self.spaces))

    def identity(self) -> tuple[Any, ...]:
        return str(self.structure), *self.spaces

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "key"}

    def _paired(self, point: Any) -> list[tuple[Space, Any]]:
        try:
            return list(zip(self.spaces, self.structure.flatten_up_to(point), strict=True))
        except ValueError as error:
            raise InputError(f"the point must have the structure of the space: {error}") from None


def _concrete(leaf: Any) -> Any:
    return leaf.stand_in or leaf if isinstance(leaf, Space) else leaf


def as_spaces(space: Any) -> Any:
    """The pytree with a `Real` in place of SciPy's bounds."""
    return jax.tree.map(_from_bounds, space, is_leaf=_is_bounds)


def traced_arguments(space: Any) -> tuple[dict[str, Array], ...] | None:
    """For each space of a pytree, its traced bounds, start and scale; `None` if none has any."""
    found = tuple(
        {name: vars(leaf)[name] for name in leaf.traced} if isinstance(leaf, Space) else {}
        for leaf in jax.tree.leaves(space)
    )
    return found if any(found) else None


def _is_bounds(node: Any) -> bool:
    """Whether it is SciPy's `Bounds`, or its list of (lower, upper)."""
    if isinstance(node, np.ndarray):
        return node.ndim == 2 and node.shape[1] == 2
    if type(node) not in (list, tuple) or not node:
        return hasattr(node, "lb") and hasattr(node, "ub")
    pairs = all(isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in node)
    return pairs and all(
        b is None or np.isscalar(b) or isinstance(b, np.ndarray | Array)
        for pair in node
        for b in pair
    )


def _from_bounds(node: Any) -> Any:
    if not _is_bounds(node):
        return node
    lower, upper = (node.lb, node.ub) if hasattr(node, "lb") else zip(*node, strict=True)
    return Real(lower, upper)


def _end_to_end(boxes: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    lower, upper = zip(*boxes, strict=True)
    xp: Any = jnp if any(isinstance(bound, Array) for bound in lower) else np
    return xp.concatenate(lower), xp.concatenate(upper)


def _rebuilt(space: Any, point: Any) -> Any:
    """`point` with the space's own classes, where a file has turned those into dicts."""
    if isinstance(space, Space) or space is None:
        return point
    children, node = jax.tree.flatten_with_path(space, is_leaf=lambda child: child is not space)
    if type(space) in (list, tuple) and type(point) in (list, tuple) and len(point) == len(space):
        return type(space)(map(_rebuilt, space, point))
    if not isinstance(point, Mapping):
        return point
    named = {str(name): part for name, part in point.items()}
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if named.keys() != set(names):
        return point
    parts = zip(names, children, strict=True)
    return jax.tree.unflatten(node, [_rebuilt(child, named[name]) for name, (_, child) in parts])
