"""Control over what XLA fuses on the CPU.

`jnp.sum` and `@` go to library kernels there, which need their operands written to memory. On
the large, short-lived arrays of the probes that takes several times as long as the arithmetic.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ftrjax._jax.masked import run_if


def apart(f: Callable[..., Any], *operands: Array) -> Any:
    """`f(*operands)`, with the operands written to memory first.

    Left alone, XLA pulls the gathers that make them into the inner loop of `f`, which then runs
    up to ten times slower. Some versions drop `optimization_barrier` too early to prevent that,
    but none fuses across a conditional, here one that is always taken.
    """
    first = jnp.sum(lax.stop_gradient(operands[0]).ravel()[:1])
    return run_if((first != 0) | (first != 1), f, *operands)


def weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, written out where the rows are few."""
    if len(rows) > 16:
        return weights @ rows
    return reduce(operator.add, (weights[..., k, None] * rows[k] for k in range(len(rows))))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sums(terms: list[Array], axis: int) -> list[Array]:
    """The sums of two or more arrays of one shape along `axis`, in one pass."""
    return _reduce(terms, jnp.add, axis)


@fused_sums.defjvp
def _fused_sums_jvp(
    axis: int, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[list[Array], list[Array]]:
    return fused_sums(primals[0], axis), [jnp.sum(t, axis) for t in tangents[0]]


def fused_excesses(terms: list[Array], axis: int) -> list[Array]:
    """Likewise their maxima, or 0 if that is more. These vectorise, which sums do not."""
    return _reduce(terms, jnp.maximum, axis)


def _reduce(terms: list[Array], join: Callable[[Array, Array], Array], axis: int) -> list[Array]:
    return lax.reduce(
        terms, [0.0] * len(terms), lambda a, b: list(map(join, a, b)), (axis % terms[0].ndim,)
    )
