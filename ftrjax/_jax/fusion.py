"""Control over what XLA fuses on the CPU.

`jnp.sum` and `@` go to library kernels there, which need their operands written to memory. On
the large, short-lived arrays of the probes that takes several times as long as the arithmetic.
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

# True while tracing for a compiler that is known to take `one_kernel`. A user's `jit` may not.
whole_loops = jax.make_user_context(default_value=False)


def one_kernel(f: Callable[[], Any]) -> Any:
    """`f()`, compiled as a single function under `whole_loops`.

    XLA otherwise dispatches each operation of each loop step, which outlasts a small step's
    arithmetic. `f` must carry no derivative, and neither sort nor call LAPACK.
    """
    if not whole_loops.value:
        return f()
    # XLA aborts the process if it has simplified away every use of one of the kernel's operands,
    # as it may where an axis has length 1. The condition reads them all.
    traced = jax.jit(f)
    operands = jax.make_jaxpr(traced)().consts
    kernel = jax.jit(lambda: run_if(_always(operands), traced))
    return set_xla_metadata(kernel(), xla_cpu_small_call="true", inlineable="false")


def apart(f: Callable[..., Any], *operands: Shaped[Array, "..."]) -> Any:
    """`f(*operands)`, with the operands written to memory first.

    Left alone, XLA pulls the gathers that make them into the inner loop of `f`, which then runs
    up to ten times slower. Some versions drop `optimization_barrier` too early to prevent that,
    but none fuses across a conditional, here one that is always taken.
    """
    if not Sizes.current().is_cpu:  # where a conditional would wait for the host
        return f(*operands)
    return run_if(_always(operands[:1]), f, *operands)


def _always(arrays: Sequence[Any]) -> Bool[Array, ""]:
    """True, though XLA must read an entry of each array to know it."""
    total = sum(jnp.sum(jnp.ravel(x)[:1], dtype=float) for x in lax.stop_gradient(arrays))
    return jnp.logical_or(total != 0, total != 1)


def weighted_sum(
    weights: Float[Array, "*batch k"], rows: Float[Array, "k n"]
) -> Float[Array, "*batch n"]:
    """`weights @ rows`, written out where the rows are few."""
    if len(rows) > FEW_ROWS:
        return weights @ rows
    return reduce(operator.add, (weights[..., k, None] * rows[k] for k in range(len(rows))))


def sparse_sum(weights: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`weights @ rows`, reading only the rows of nonzero weight. It is quick in `one_kernel`."""

    def note(k: Any, found: Any) -> Any:
        used, count = found
        return lax.dynamic_update_index_in_dim(used, k, count, 0), count + (weights[k] != 0)

    def add_four(k: Any, total: Float[Array, " n"]) -> Float[Array, " n"]:
        for place in (4 * k + j for j in range(4)):
            total += jnp.where(place < count, weights[used[place]], 0.0) * rows[used[place]]
        return total

    used, count = lax.fori_loop(0, len(rows), note, (jnp.zeros(len(rows) + 3, int), 0))
    return lax.fori_loop(0, (count + 3) // 4, add_four, jnp.zeros(rows.shape[1]))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sums(terms: Terms, axis: int) -> Terms:
    """The sums of two or more arrays of one shape along `axis`, in one pass."""
    return _reduce(terms, jnp.add, axis)


@fused_sums.defjvp
def _fused_sums_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Terms, Terms]:
    return fused_sums(primals[0], axis), [jnp.sum(t, axis) for t in tangents[0]]


def fused_excesses(terms: Terms, axis: int) -> Terms:
    """As `fused_sums`, but `max(0, largest entry)`. Maxima vectorise, which sums do not."""
    return _reduce(terms, jnp.maximum, axis)


def place_of_excess(terms: Terms) -> Int[Array, ""]:
    """Where two or more vectors have their largest positive entry, or a NaN; the first of equals.

    `argmax` does not vectorise. Positive floats sort as their bits do, so each entry's last bits
    are replaced by its place, and a plain maximum finds it. Entries that differ only there tie.
    """
    size = terms[0].size
    last_bits = (1 << size.bit_length()) - 1
    bits = (jnp.where(t <= 0, 0, lax.bitcast_convert_type(jnp.abs(t), jnp.int64)) for t in terms)
    keys = _reduce([(b | last_bits) - jnp.arange(size) for b in bits], jnp.maximum, 0)
    return last_bits - (reduce(jnp.maximum, keys) & last_bits)


def _reduce(terms: list[Array], join: Callable[..., Any], axis: int) -> list[Array]:
    zeros = [jnp.zeros((), terms[0].dtype)] * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: list(map(join, a, b)), (axis % terms[0].ndim,))
