"""Masked maps: costly work on only the rows of a batch that need it, at fixed shapes."""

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


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it, so that a branch or loop stays one."""
    return flag


@anywhere.def_vmap
def _anywhere_batched(axis_size: int, batched: list[bool], flag: Any) -> tuple[Any, bool]:
    return anywhere(jnp.any(flag)), False


def map_where(f: Callable[[Any], Any], need: Bool[Array, " n"], xs: Any, block: int) -> Any:
    """Apply the batched function `f` to the rows of `xs` where `need` holds; zeros elsewhere.

    Those rows are packed into blocks of `block` rows and empty blocks are skipped. A scan of
    conditionals does that, since a loop of varying length has no reverse derivative. The last
    block is filled up with copies of a needed row, which cannot slow a loop inside `f`.
    """
    n = need.shape[0]
    block = max(1, min(block, n))
    blocks = -(-n // block)
    # Many blocks are skipped a group at a time.
    layout = (blocks,) if blocks <= 64 else (math.isqrt(blocks) + 1,) * 2
    room = math.prod(layout) * block
    position = jnp.cumsum(need, dtype=jnp.int32) - 1
    count = jnp.sum(need, dtype=jnp.int32)
    packed = jnp.full(room, jnp.argmax(need), jnp.int32)
    packed = packed.at[jnp.where(need, position, packed.size)].set(
        jnp.arange(n, dtype=jnp.int32), mode="drop"
    )

    def work(rows: Int[Array, " block"], first: Int[Array, ""]) -> Any:
        return f(take(xs, rows))

    for _ in layout:
        work = _over_blocks(work, count)
    results = work(packed.reshape(*layout, block), jnp.arange(0, room, block).reshape(layout))

    def unpack(y: Shaped[Array, "..."]) -> Shaped[Array, "n ..."]:
        y = y.reshape(room, *y.shape[len(layout) + 1 :])[jnp.maximum(position, 0)]
        return choose(need, y, jnp.zeros_like(y))

    return jax.tree.map(unpack, results)


def _over_blocks(work: Callable[..., Any], count: Int[Array, ""]) -> Any:
    """Map `work` over blocks of rows, skipping each block that starts at or past `count`."""

    def run(job: tuple[Int[Array, "..."], Int[Array, "..."]]) -> Any:
        return run_if(job[1].ravel()[0] < count, work, *job)

    return lambda rows, first: lax.map(run, (rows, first))


def run_if(wanted: Bool[Array, ""], f: Callable[..., Any], *operands: Any) -> Any:
    """`f(*operands)` if `wanted`, else zeros at no cost. Under `vmap`, if any member wants it."""
    traced = jax.jit(f)

    def skip(*operands: Any) -> Any:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), traced.eval_shape(*operands))

    # Recomputed on the way back: stored residuals would take room even where it is skipped.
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
    rows, room = jnp.atleast_2d(chosen).astype(jnp.int32), -(-chosen.size // size) * size
    within = list(accumulate(rows))
    count = jnp.cumsum(within[-1])
    place = jnp.where(rows, count - within[-1] + jnp.stack(within) - 1, room).ravel()
    index = jnp.full(room, chosen.size, jnp.int32).at[place]
    return index.set(jnp.arange(chosen.size, dtype=jnp.int32), mode="drop").reshape(
        -1, size
    ), count[-1]


def choose(flag: Bool[Array, "..."], yes: Any, no: Any) -> Any:
    """`where` over two pytrees, with `flag` spanning the leading axes of each leaf."""

    def pick(a: Any, b: Any) -> Shaped[Array, "..."]:
        return jnp.where(flag.reshape(flag.shape + (1,) * (jnp.ndim(a) - flag.ndim)), a, b)

    return jax.tree.map(pick, yes, no)


def take(tree: Any, index: Int[Array, "..."] | int) -> Any:
    """The rows `index` of each leaf."""
    return jax.tree.map(lambda x: jnp.asarray(x)[index], tree)


def take_or_share(x: Shaped[Array, "..."], row: Any, *index: Any) -> Shaped[Array, "..."]:
    """`x[row, *index]`, where a first axis of length 1 stands for every row."""
    return jnp.asarray(x)[0 if len(x) == 1 else row, *index]
