"""JAX keys in an algorithm's state, kept as plain integers between two rounds.

NumPy cannot hold a typed key, and a batch's states are packed, joined and stored as NumPy arrays.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from ...core.state import State

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RawKey:
    """The data of a typed key, and the name of its generator."""

    data: jax.Array
    impl: Any = dataclasses.field(metadata={"static": True})


def with_raw_keys(tree: T) -> T:
    """The tree, in whose states each typed key is a `RawKey`."""

    def raw(key: jax.Array) -> RawKey:
        return RawKey(jax.random.key_data(key), jax.random.key_impl(key))

    return _in_searches(tree, is_key, raw)


def with_typed_keys(tree: T) -> T:
    """The tree that `with_raw_keys` was given."""

    def typed(key: RawKey) -> jax.Array:
        return jax.random.wrap_key_data(key.data, impl=key.impl)

    return _in_searches(tree, lambda node: isinstance(node, RawKey), typed)


def is_key(leaf: Any) -> bool:
    """Whether it is an array of typed JAX keys."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _in_searches(tree: T, is_wanted: Callable[[Any], bool], convert: Callable[[Any], Any]) -> T:
    """Convert the wanted nodes of the algorithm's part of every state in the tree."""
    if not any(map(is_wanted, jax.tree.leaves(tree, is_leaf=is_wanted))):
        return tree

    def of_node(node: Any) -> Any:
        return convert(node) if is_wanted(node) else node

    def of_state(node: Any) -> Any:
        if not isinstance(node, State):
            return node
        search = jax.tree.map(of_node, node.search, is_leaf=is_wanted)
        return dataclasses.replace(node, search=search)

    return jax.tree.map(of_state, tree, is_leaf=lambda node: isinstance(node, State))
