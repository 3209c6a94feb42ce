"""Stepping a large batch a few trials at a time, so that those that have ended cost nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.kernels import in_batches, indices, take
from ...core.state import State

_IDLE_SHARE = 4
"""A block gives way once one in this many of its lanes has nothing to do."""


def in_blocks(function: Callable[[Any], Any], own: Any, lanes: int) -> Any:
    """`function` of the trials' inputs, for `lanes` of them at a time. One alone has no axis."""
    return lax.map(function, own) if lanes == 1 else in_batches(function, own, lanes)


def in_lanes(
    steps: Callable[..., State],
    are_short: Callable[[Any, State], Array],
    own: Any,
    state: State,
    moving: list[int],
    lanes: int,
) -> State:
    """Step blocks of the trials that `are_short`, until none is.

    `steps(own, state, idle)` goes on until `idle` of a block's trials are not short. It changes
    only the state's leaves at the places `moving`.
    """
    leaves, structure = jax.tree.flatten(state)
    size = len(state.generation)

    def whole(moved: dict[int, Array]) -> State:
        return jax.tree.unflatten(
            structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)]
        )

    def one_pass(carry: Any) -> Any:
        count = carry[1].sum(dtype=jnp.int32)
        queue = jnp.nonzero(carry[1], size=size + lanes, fill_value=size)[0].astype(jnp.int32)

        def one_block(block: Array, moved: dict[int, Array]) -> dict[int, Array]:
            rows = lax.dynamic_slice_in_dim(queue, block * lanes, lanes)
            if lanes == 1:
                part = jax.tree.map(
                    lambda a: lax.dynamic_index_in_dim(a, rows[0], 0, False), (own, whole(moved))
                )
                after = jax.tree.leaves(steps(*part))
                return {
                    i: lax.dynamic_update_index_in_dim(moved[i], after[i], rows[0], 0)
                    for i in moved
                }
            sources = jnp.where(rows < size, rows, take(rows, indices(lanes) % (rows < size).sum()))
            part = jax.tree.map(lambda a: take(a, sources), (own, whole(moved)))
            # The last block has no others to take in.
            idle = jnp.where(count > lanes, -(-lanes // _IDLE_SHARE), lanes)
            after = jax.tree.leaves(steps(*part, idle))
            return {i: moved[i].at[rows].set(after[i], mode="drop") for i in moved}

        moved = lax.fori_loop(0, -(-count // lanes), one_block, carry[0])
        return moved, are_short(own, whole(moved))

    first = {place: leaves[place] for place in moving if leaves[place].size}, are_short(own, state)
    return whole(lax.while_loop(lambda carry: carry[1].any(), one_pass, first)[0])
