"""Masked maps: costly work on only the rows of a batch that need it, at fixed shapes.

The method is stream compaction. A prefix sum of the mask gives each needed row a place at the
front of an array, and the blocks beyond the last of them are skipped. n is the count of rows.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Int, Shaped

from ftrjax.arrays import Array

# Even a skipped block takes a step of the loop. More than this many are skipped a group at a time.
MOST_UNGROUPED_BLOCKS = 64


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it.

    A branch or a loop on this stays one branch or loop. On a batched flag, `vmap` would run both
    sides of a branch, and copy a loop's state at every step.
    """
    return flag


@anywhere.def_vmap
def _anywhere_batched(axis_size: int, batched: list[bool], flag: Any) -> tuple[Any, bool]:
    is_result_batched = False
    return anywhere(jnp.any(flag)), is_result_batched


def map_where(f: Callable[[Any], Any], need: Bool[Array, " n"], xs: Any, block: int) -> Any:
    """Apply the batched function `f` to the rows of `xs` where `need` holds; zeros elsewhere.

    Those rows are packed into blocks of `block` rows and empty blocks are skipped. A scan of
    conditionals does that, since a loop of varying length has no reverse derivative. The last
    block is filled up with copies of a needed row, which cannot slow a loop inside `f`.
    """
    n = need.shape[0]
    block = max(1, min(block, n))
    layout = _block_layout(math.ceil(n / block))
    capacity = math.prod(layout) * block

    place = jnp.cumsum(need, dtype=jnp.int32) - 1
    count = jnp.sum(need, dtype=jnp.int32)
    packed_rows = jnp.full(capacity, jnp.argmax(need), jnp.int32)
    target = jnp.where(need, place, capacity)  # a row that is not needed falls off the end
    packed_rows = packed_rows.at[target].set(jnp.arange(n, dtype=jnp.int32), mode="drop")

    def work(rows: Int[Array, " block"], first_place: Int[Array, ""]) -> Any:
        return f(take(xs, rows))

    for _ in layout:
        work = _over_blocks(work, count)
    blocks = packed_rows.reshape(*layout, block)
    first_places = jnp.arange(0, capacity, block).reshape(layout)
    results = work(blocks, first_places)

    def unpack(by_block: Shaped[Array, "..."]) -> Shaped[Array, "n ..."]:
        row_shape = by_block.shape[blocks.ndim :]
        by_place = by_block.reshape(capacity, *row_shape)
        by_row = by_place[jnp.maximum(place, 0)]
        return choose(need, by_row, jnp.zeros_like(by_row))

    return jax.tree.map(unpack, results)


def _block_layout(blocks: int) -> tuple[int, ...]:
    """The lengths of the nested loops over so many blocks: one loop, or a square of two."""
    if blocks <= MOST_UNGROUPED_BLOCKS:
        return (blocks,)
    side = math.isqrt(blocks) + 1
    return (side, side)


def _over_blocks(work: Callable[..., Any], count: Int[Array, ""]) -> Any:
    """Map `work` over blocks, or groups of them, skipping each that starts at or past `count`."""

    def run_unless_empty(job: tuple[Int[Array, "..."], Int[Array, "..."]]) -> Any:
        rows, first_places = job
        has_rows = first_places.ravel()[0] < count
        return run_if(has_rows, work, rows, first_places)

    def run_all(rows: Int[Array, "..."], first_places: Int[Array, "..."]) -> Any:
        return lax.map(run_unless_empty, (rows, first_places))

    return run_all


def run_if(wanted: Bool[Array, ""], f: Callable[..., Any], *operands: Any) -> Any:
    """`f(*operands)` if `wanted`, else zeros at no cost. Under `vmap`, if any member wants it."""
    traced = jax.jit(f)  # so that both branches share one trace of `f`

    def skip(*operands: Any) -> Any:
        results = traced.eval_shape(*operands)
        return jax.tree.map(lambda result: jnp.zeros(result.shape, result.dtype), results)

    # A reverse derivative recomputes it. Stored residuals would take room even where it is skipped.
    @jax.checkpoint
    def run(wanted: Bool[Array, ""], *operands: Any) -> Any:
        return lax.cond(anywhere(wanted), traced, skip, *operands)

    return run(wanted, *operands)


def packed(
    chosen: Bool[Array, "*few n"], size: int
) -> tuple[Int[Array, "blocks size"], Int[Array, ""]]:
    """The flat indices where `chosen` holds, in rows of `size`, and their count.

    `chosen` is [n] or [a few, n], and is read by columns. Indices past the count are out of range.
    """
    flags = jnp.atleast_2d(chosen).astype(jnp.int32)
    capacity = math.ceil(chosen.size / size) * size

    # The prefix sum goes down each of the short columns first, and then across their totals.
    down_column = list(accumulate(flags))
    column_total = down_column[-1]
    through_column = jnp.cumsum(column_total)
    before_column = through_column - column_total
    place = before_column + jnp.stack(down_column) - 1

    target = jnp.where(flags, place, capacity).ravel()  # what is not chosen falls off the end
    indices = jnp.full(capacity, chosen.size, jnp.int32)
    indices = indices.at[target].set(jnp.arange(chosen.size, dtype=jnp.int32), mode="drop")
    return indices.reshape(-1, size), through_column[-1]


def choose(flag: Bool[Array, "..."], yes: Any, no: Any) -> Any:
    """`where` over two pytrees, with `flag` spanning the leading axes of each leaf."""

    def pick(if_true: Any, if_false: Any) -> Shaped[Array, "..."]:
        trailing_axes = (1,) * (jnp.ndim(if_true) - flag.ndim)
        return jnp.where(flag.reshape(flag.shape + trailing_axes), if_true, if_false)

    return jax.tree.map(pick, yes, no)


def take(tree: Any, index: Int[Array, "..."] | int) -> Any:
    """The rows `index` of each leaf."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)


def take_or_share(x: Shaped[Array, "..."], row: Any, *index: Any) -> Shaped[Array, "..."]:
    """`x[row, *index]`, where a first axis of length 1 stands for every row."""
    if len(x) == 1:
        row = 0
    return jnp.asarray(x)[row, *index]
