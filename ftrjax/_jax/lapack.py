"""Factorisations that are safe to batch.

On the CPU, jaxlib splits a batched LAPACK call over its thread pool and waits for it, often from
a thread of that pool. Once as many such calls run as there are threads, the process hangs for
good. So there a batch is a loop of single calls, unless it is too small to be split.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from ftrjax.arrays import Array

# A batch's entries times its columns, which stands for the count of operations. jaxlib starts to
# split a batch at 200,000 operations.
SMALL = 30_000


def one_at_a_time(f: Callable[..., Any], small: int = SMALL) -> Callable[..., Any]:
    """Make `vmap` of `f` a loop on the CPU, unless the batch of its first operand is `small`.

    With a `small` of 0 it is always a loop. The operands must carry no derivative.
    """
    single = custom_vmap(f)

    def loop(*stacks: Any) -> Any:
        return lax.map(lambda operands: single(*operands), stacks)

    @single.def_vmap
    def batched(size: int, is_batched: list[bool], *operands: Any) -> tuple[Any, Any]:
        def stacked(operand: Any, has_batch_axis: bool) -> Any:
            if has_batch_axis:
                return operand
            return jnp.broadcast_to(operand, (size, *operand.shape))

        stacks = jax.tree.map(stacked, list(operands), is_batched)
        matrices = stacks[0]
        if small and matrices.size * matrices.shape[-1] <= small:
            # It is wrapped again, because an outer `vmap` may yet make the batch large.
            result = one_at_a_time(jax.vmap(f))(*stacks)
        else:
            result = lax.platform_dependent(*stacks, cpu=loop, default=jax.vmap(f))
        is_result_batched = jax.tree.map(lambda _: True, result)
        return result, is_result_batched

    return single


@one_at_a_time
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of a positive definite matrix."""
    return lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


@one_at_a_time
def cholesky_solve(lower: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """The x with `lower @ lower.T @ x = vector`."""
    return cho_solve((lower, True), vector)


@one_at_a_time
def inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor. NaN unless the matrix is positive definite."""
    lower = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix)), lower=True)


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of any regular matrix, by LU factorisation."""
    return one_at_a_time(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    """d(inv A) = -inv(A) dA inv(A), which needs no second factorisation."""
    (matrix,) = primals
    (d_matrix,) = tangents
    inverted = inverse(matrix)
    return inverted, -inverted @ d_matrix @ inverted
