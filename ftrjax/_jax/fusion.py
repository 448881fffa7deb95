"""Control over which operations XLA fuses into one kernel on the CPU.

`jnp.sum` and `@` go to library kernels there, which need their operands written to memory. On
the large, short-lived arrays of the probes that takes several times as long as the arithmetic.
So this module has sums and maxima that do fuse, a barrier against fusion where it does harm, and a
way to make a whole loop one kernel. k counts the terms of a sum, and n the entries of each.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax._jax.masked import run_if
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array

Terms = list[Float[Array, "..."]]  # arrays of one shape

FEW_ROWS = 16  # a sum of so many is written out, and so fuses with what uses it
ROWS_PER_PASS = 4  # that `sparse_sum` adds each time it reads and writes the total

# Whether `one_kernel` acts. Only `compiled` turns it on, where `tunings.allows_one_kernel` says so.
# It stays off under a user's own `jit`, whose compiler options are unknown.
whole_loops = jax.make_user_context(default_value=False)


def one_kernel(f: Callable[[], Any]) -> Any:
    """`f()`, compiled as a single function under `whole_loops`.

    XLA otherwise dispatches each operation of each loop step, which outlasts a small step's
    arithmetic. `f` must carry no derivative, and neither sort nor call LAPACK: XLA aborts the
    process when it cannot compile such a kernel.
    """
    if not whole_loops.value:
        return f()
    # XLA also aborts if it has simplified away every use of one of the kernel's operands, as it
    # may where an axis has length 1. The condition reads them all.
    traced = jax.jit(f)
    operands = jax.make_jaxpr(traced)().consts
    kernel = jax.jit(lambda: run_if(_opaque_true(operands), traced))
    return set_xla_metadata(kernel(), xla_cpu_small_call="true", inlineable="false")


def apart(f: Callable[..., Any], *operands: Shaped[Array, "..."]) -> Any:
    """A fusion barrier: `f(*operands)`, with the operands written to memory first.

    Left alone, XLA pulls the gathers that make them into the inner loop of `f`, which then runs
    up to ten times slower. Some versions drop `optimization_barrier` too early to prevent that,
    but none fuses across a conditional, here one that is always taken.
    """
    if not Sizes.current().is_cpu:  # on a GPU, a conditional would wait for the host
        return f(*operands)
    return run_if(_opaque_true(operands[:1]), f, *operands)


def _opaque_true(arrays: Sequence[Any]) -> Bool[Array, ""]:
    """An opaque predicate: it is true, but XLA must read an entry of each array to know that."""
    first_entries = (jnp.ravel(array)[:1] for array in lax.stop_gradient(arrays))
    total = sum(jnp.sum(entry, dtype=float) for entry in first_entries)
    return jnp.logical_or(total != 0, total != 1)


def weighted_sum(
    weights: Float[Array, "*batch k"], rows: Float[Array, "k n"]
) -> Float[Array, "*batch n"]:
    """`weights @ rows`, written out where the rows are few."""
    if len(rows) > FEW_ROWS:
        return weights @ rows
    products = (weights[..., k, None] * rows[k] for k in range(len(rows)))
    return reduce(operator.add, products)


def sparse_sum(weights: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`weights @ rows`, reading only the rows of nonzero weight. It is quick in `one_kernel`."""

    def list_if_nonzero(row: Any, listed: Any) -> Any:
        # Every row is written at the end of the list, which grows only for a nonzero weight.
        nonzero_rows, count = listed
        nonzero_rows = lax.dynamic_update_index_in_dim(nonzero_rows, row, count, 0)
        return nonzero_rows, count + (weights[row] != 0)

    spare = ROWS_PER_PASS - 1  # the last pass may read this far beyond the end of the list
    empty_list = (jnp.zeros(len(rows) + spare, int), 0)
    nonzero_rows, count = lax.fori_loop(0, len(rows), list_if_nonzero, empty_list)

    def add_rows(pass_number: Any, total: Float[Array, " n"]) -> Float[Array, " n"]:
        for offset in range(ROWS_PER_PASS):
            place = ROWS_PER_PASS * pass_number + offset
            weight = jnp.where(place < count, weights[nonzero_rows[place]], 0.0)
            total += weight * rows[nonzero_rows[place]]
        return total

    passes = (count + spare) // ROWS_PER_PASS
    return lax.fori_loop(0, passes, add_rows, jnp.zeros(rows.shape[1]))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sums(terms: Terms, axis: int) -> Terms:
    """The sums of two or more arrays of one shape along `axis`, in one pass."""
    return _reduce_together(terms, jnp.add, axis)


@fused_sums.defjvp
def _fused_sums_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Terms, Terms]:
    """JAX cannot transpose a reduction of several arrays, so the tangents take plain sums."""
    (terms,) = primals
    (d_terms,) = tangents
    return fused_sums(terms, axis), [jnp.sum(d_term, axis) for d_term in d_terms]


def fused_excesses(terms: Terms, axis: int) -> Terms:
    """As `fused_sums`, but `max(0, largest entry)`. Maxima vectorise, which sums do not."""
    return _reduce_together(terms, jnp.maximum, axis)


def place_of_excess(terms: Terms) -> Int[Array, ""]:
    """The argmax of the positive part of two or more vectors; the first of equals, or of NaNs.

    `argmax` does not vectorise. Positive floats sort as their bits do, so each entry's last bits
    are replaced by its place, and a plain maximum finds it. Entries that differ only there tie.
    """
    size = terms[0].size
    place_mask = (1 << size.bit_length()) - 1

    def sort_key(term: Float[Array, " n"]) -> Int[Array, " n"]:
        # A NaN is kept, and without its sign its bits exceed those of any number.
        bits = jnp.where(term <= 0, 0, lax.bitcast_convert_type(jnp.abs(term), jnp.int64))
        return (bits | place_mask) - jnp.arange(size)  # counts down, so that the first wins

    largest_keys = _reduce_together([sort_key(term) for term in terms], jnp.maximum, 0)
    largest_key = reduce(jnp.maximum, largest_keys)
    return place_mask - (largest_key & place_mask)


def _reduce_together(terms: list[Array], combine: Callable[..., Any], axis: int) -> list[Array]:
    """One variadic reduction that starts from 0. XLA gives no such reduction to a library."""

    def combine_each(left: Any, right: Any) -> list[Any]:
        return [combine(a, b) for a, b in zip(left, right, strict=True)]

    first = terms[0]
    zeros = [jnp.zeros((), first.dtype)] * len(terms)
    return lax.reduce(terms, zeros, combine_each, (axis % first.ndim,))
