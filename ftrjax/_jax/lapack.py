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

SMALL = 30_000  # entries times columns; jaxlib starts to split at 200,000 operations


def one_at_a_time(f: Callable[..., Any], small: int = SMALL) -> Callable[..., Any]:
    """Make `vmap` of `f` a loop on the CPU, unless its first operand is `small`.

    The operands must carry no derivative.
    """
    single = custom_vmap(f)

    @single.def_vmap
    def batched(size: int, is_batched: list[bool], *operands: Any) -> tuple[Any, Any]:
        stacks = jax.tree.map(
            lambda x, flag: x if flag else jnp.broadcast_to(x, (size, *x.shape)),
            list(operands),
            is_batched,
        )
        if small and stacks[0].size * stacks[0].shape[-1] <= small:
            result = one_at_a_time(jax.vmap(f))(*stacks)
        else:
            result = lax.platform_dependent(
                *stacks, cpu=lambda *xs: lax.map(lambda x: single(*x), xs), default=jax.vmap(f)
            )
        return result, jax.tree.map(lambda _: True, result)

    return single


@one_at_a_time
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a positive definite matrix."""
    return lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


@one_at_a_time
def cholesky_solve(lower: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    return cho_solve((lower, True), vector)


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular R with `R.T @ R = inv(matrix)`. NaN unless that is positive definite."""
    return _inverse_root(matrix)


@one_at_a_time
def _inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    lower = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix)), lower=True)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> Any:
    root = inverse_root(*primals)
    lower_half = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    return root, -(lower_half * (root @ tangents[0] @ root.T)) @ root


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return one_at_a_time(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found
