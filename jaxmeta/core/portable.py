"""The state that a `Solver` hands out, in a form that orbax, flax and `jax.export` can store.

Algorithms hold empty arrays, such as the violations of no constraint, which orbax refuses; and
classes of their own, which the other two do not know. So `search` is kept as its other leaves.
"""

import contextlib
import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey, keystr

from .state import Candidates, State, exportable

T = TypeVar("T")

_FIELDS = sorted(field.name for field in dataclasses.fields(State))


@exportable
@jax.tree_util.register_pytree_with_keys_class
class _Packed:
    """A pytree's leaves that are not empty. The others are static, without the axes of trials."""

    def __init__(self, outline: Any, leaves: Any) -> None:
        self.outline = outline
        self.leaves = leaves

    @classmethod
    def of(cls, tree: Any, trial_axes: int) -> "_Packed":
        found, structure = jax.tree.flatten_with_path(tree)
        empties = []
        names = []
        leaves = []
        for place, (path, leaf) in enumerate(found):
            if 0 in (shape := getattr(leaf, "shape", ())[trial_axes:]):
                empties.append((place, shape, leaf.dtype))
            else:
                names.append(keystr(path, simple=True, separator="."))
                leaves.append(leaf)
        return cls((structure, tuple(empties), tuple(names)), leaves)

    def unpacked(self, trials: tuple[int, ...]) -> Any:
        leaves = list(self.leaves)
        for place, shape, dtype in self.outline[1]:
            with jax.ensure_compile_time_eval():
                leaves.insert(place, jax.device_put(np.zeros(trials + shape, dtype)))
        return self.outline[0].unflatten(leaves)

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.leaves, self.outline

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return [*zip(map(GetAttrKey, self.outline[2]), self.leaves, strict=True)], self.outline

    @classmethod
    def tree_unflatten(cls, outline: Any, leaves: Any) -> "_Packed":
        return cls(outline, leaves)


@exportable
@jax.tree_util.register_pytree_with_keys_class
class PortableState(State):
    """A `State` whose `search` is unpacked when it is read."""

    def __init__(self, *fields: Any, **named: Any) -> None:
        own = vars(State(*fields, **named))
        vars(self).update(own, search=_Packed.of(own["search"], len(_trials(own))))
        _introduce_to_flax()

    @property
    def search(self) -> Any:  # type: ignore[override]
        packed = vars(self)["search"]
        return packed.unpacked(_trials(vars(self))) if isinstance(packed, _Packed) else packed

    def tree_flatten(self) -> tuple[Any, None]:
        return [vars(self)[name] for name in _FIELDS], None

    def tree_flatten_with_keys(self) -> tuple[Any, None]:
        return [(GetAttrKey(name), vars(self)[name]) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "PortableState":
        state = object.__new__(cls)
        vars(state).update(zip(_FIELDS, children, strict=True))
        return state


def portable(tree: T) -> T:
    """The tree with each of its states in the portable form."""
    return _with_states(PortableState, tree)


def opened(tree: T) -> T:
    """The tree with each of its states in the plain form."""
    return _with_states(State, tree)


def _with_states(kind: type[State], tree: Any) -> Any:
    if isinstance(tree, State):
        return kind(**{name: getattr(tree, name) for name in _FIELDS})
    if isinstance(tree, Candidates):
        return dataclasses.replace(tree, before=_with_states(kind, tree.before))
    if isinstance(tree, dict):
        return {name: _with_states(kind, own) for name, own in tree.items()}
    return tuple(_with_states(kind, own) for own in tree) if type(tree) is tuple else tree


def _trials(fields: dict[str, Any]) -> tuple[int, ...]:
    return getattr(fields["generation"], "shape", ())


@functools.cache
def _introduce_to_flax() -> None:
    def by_path(state: State) -> dict[str, Any]:
        return {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}

    def restored(like: State, stored: dict[str, Any]) -> State:
        if differing := sorted(stored.keys() ^ by_path(like).keys()):
            raise ValueError(f"the stored state is of another solver: it differs in {differing[0]}")
        return jax.tree.map_with_path(lambda path, _: stored[keystr(path)], like)

    with contextlib.suppress(ImportError):
        from flax import serialization

        serialization.register_serialization_state(PortableState, by_path, restored)
