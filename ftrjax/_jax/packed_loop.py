"""A `while_loop` whose members, under `vmap`, do not wait for the slowest one.

JAX batches a loop by stepping every member until the last has finished. Here each pass packs the
unfinished members together and steps only those, in blocks that fit the processor's cache.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from ftrjax._jax.sizes import Sizes

State = TypeVar("State")

CPU_BLOCK_DOUBLES = 2**17  # in the largest array of a block


def packed_while_loop(
    goes_on: Callable[[State], Any],
    step: Callable[[Any, State], State],
    data: Any,
    state: State,
    doubles: int,
    cpu_block: int = 8,
) -> State:
    """Replace `state` by `step(data, state)` while `goes_on(state)`.

    The two functions must close over no traced array, and nothing may carry a derivative.
    `doubles` is the size of the largest array in one member's step. A wider `cpu_block` shares the
    cost of launching each operation, but a lone straggler costs a whole block.
    """
    step = jax.jit(step)  # so that the single loop and the batched one share a trace

    @custom_vmap
    def loop(data: Any, state: State) -> State:
        return lax.while_loop(goes_on, partial(step, data), state)

    @loop.def_vmap
    def batched_loop(members: int, is_batched: list[Any], data: Any, states: Any) -> Any:
        def with_batch_axis(leaf: Any, has_it: bool) -> Any:
            return leaf if has_it else jnp.broadcast_to(leaf, (members, *leaf.shape))

        is_own_data, is_own_state = is_batched
        data_axes = jax.tree.map(lambda is_own: 0 if is_own else None, is_own_data)

        def step_rows(states: Any, rows: Any) -> Any:
            def pick(leaf: Any, is_own: bool = True) -> Any:
                return jnp.take(leaf, rows, axis=0, mode="clip") if is_own else leaf

            own_data = jax.tree.map(pick, data, is_own_data)
            return jax.vmap(step, (data_axes, 0))(own_data, jax.tree.map(pick, states))

        are_unfinished = jax.vmap(goes_on)
        block = _block_size(members, doubles, cpu_block)
        states = lax.while_loop(
            lambda states: jnp.any(are_unfinished(states)),
            lambda states: _one_pass(step_rows, states, are_unfinished(states), block),
            jax.tree.map(with_batch_axis, states, is_own_state),
        )
        return states, jax.tree.map(lambda _: True, states)

    return loop(data, state)


def _one_pass(step_rows: Callable[..., Any], states: Any, is_unfinished: Any, block: int) -> Any:
    """Step each unfinished member once."""
    members = len(is_unfinished)
    # The last block is filled up with a row that is out of range, whose result is dropped.
    (waiting,) = jnp.nonzero(is_unfinished, size=members + block, fill_value=members)

    def step_block(number: Any, stepped: Any) -> Any:
        rows = lax.dynamic_slice_in_dim(waiting, number * block, block)
        results = step_rows(states, rows)
        return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), stepped, results)

    blocks = (jnp.sum(is_unfinished) + block - 1) // block
    return lax.fori_loop(0, blocks, step_block, states)


def _block_size(members: int, doubles: int, cpu_block: int) -> int:
    if not Sizes.current().is_cpu:
        return members
    return max(1, min(members, cpu_block, CPU_BLOCK_DOUBLES // doubles))
