"""Sums in forms that XLA fuses with their operands on the CPU.

`jnp.sum` and `@` go to library kernels there, which need their operands written to memory. On
the large, short-lived arrays of the probes that takes several times as long as the arithmetic.
"""

import operator
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax


def weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, written out where the rows are few."""
    if len(rows) > 16:
        return weights @ rows
    return reduce(operator.add, (weights[..., k, None] * rows[k] for k in range(len(rows))))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sums(terms: list[Array], axis: int) -> list[Array]:
    """The sums of several arrays of one shape along `axis`, in one pass."""
    padded = terms if len(terms) > 1 else [*terms, terms[0] ** 2]  # one operand takes the slow way
    sums = lax.reduce(
        padded,
        [0.0] * len(padded),
        lambda a, b: [x + y for x, y in zip(a, b, strict=True)],
        (axis % terms[0].ndim,),
    )
    return sums[: len(terms)]


@fused_sums.defjvp
def _fused_sums_jvp(
    axis: int, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[list[Array], list[Array]]:
    return fused_sums(primals[0], axis), [jnp.sum(t, axis) for t in tangents[0]]
