"""Costly work on the few rows of a batch that need it, at fixed shapes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """The flag, or under `vmap` whether any member has it, so that a `cond` on it still skips."""
    return flag


@_anywhere.def_vmap
def _anywhere_batched(axis_size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _anywhere(jnp.any(flag)), False


def map_where(f: Callable[[Any], Any], need: Array, xs: Any, block: int) -> Any:
    """Apply the batched function `f` to the rows of `xs` where `need` [n] holds; zeros elsewhere.

    Those rows are packed into blocks of `block` rows and empty blocks are skipped. A scan of
    conditionals does that, since a loop of varying length has no reverse derivative. The last
    block is filled up with copies of a needed row, which cannot slow a loop inside `f`.
    """
    n = need.shape[0]
    block = max(1, min(block, n))
    blocks = -(-n // block)
    position = jnp.cumsum(need, dtype=jnp.int32) - 1
    count = jnp.sum(need, dtype=jnp.int32)
    packed = jnp.full(blocks * block, jnp.argmax(need), jnp.int32)
    packed = packed.at[jnp.where(need, position, packed.size)].set(
        jnp.arange(n, dtype=jnp.int32), mode="drop"
    )

    @jax.jit
    def work(rows: Array) -> Any:
        return f(jax.tree.map(lambda x: jnp.asarray(x)[rows], xs))

    def skip(rows: Array) -> Any:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), work.eval_shape(rows))

    # Recomputed on the way back: stored residuals would take room for the skipped blocks too.
    @jax.checkpoint
    def run(job: tuple[Array, Array]) -> Any:
        rows, first = job
        return lax.cond(_anywhere(first < count), work, skip, rows)

    results = lax.map(run, (packed.reshape(blocks, block), block * jnp.arange(blocks)))

    def unpack(y: Array) -> Array:
        y = y.reshape(blocks * block, *y.shape[2:])[jnp.maximum(position, 0)]
        return choose(need, y, jnp.zeros_like(y))

    return jax.tree.map(unpack, results)


def choose(flag: Array, yes: Any, no: Any) -> Any:
    """`where` over two pytrees, with `flag` spanning the leading axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(flag.reshape(flag.shape + (1,) * (jnp.ndim(a) - flag.ndim)), a, b)

    return jax.tree.map(pick, yes, no)
