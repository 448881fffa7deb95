"""Gaussian elimination on many small matrices side by side.

On a matrix of a dozen rows, a call to LAPACK takes longer than its arithmetic. Here the batch is
the last axis, so that one vector instruction serves several matrices. `vmap` adds to that axis.

Shapes: n rows, and B matrices.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from ftrjax._jax import lapack
from ftrjax.arrays import Array

MOST_ROWS = 32  # beyond this, LAPACK is faster
FEWEST_MATRICES = 4  # and so it is for fewer than these


def _on_stacks(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Apply `f`, which takes a stack of matrices, to one. Each `vmap` makes the stack longer."""
    on_stack = custom_vmap(f)

    @on_stack.def_vmap
    def batched(size: int, is_batched: list[bool], stacks: Any) -> tuple[Any, bool]:
        results = on_stack(stacks.reshape(-1, *stacks.shape[2:]))
        return results.reshape(*stacks.shape[:2], *results.shape[1:]), True

    return lambda matrix: on_stack(matrix[None])[0]


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular R with `R.T @ R = inv(matrix)`. NaN unless that is positive definite."""
    return _inverse_root(matrix)


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> Any:
    """dR = -Phi(R dA R') R, where Phi keeps the lower triangle and halves the diagonal."""
    (matrix,) = primals
    (d_matrix,) = tangents
    root = inverse_root(matrix)
    phi = jnp.tri(len(root)) - jnp.eye(len(root)) / 2
    whitened = root @ d_matrix @ root.T
    return root, -(phi * whitened) @ root


@_on_stacks
def _inverse_root(matrices: Float[Array, "B n n"]) -> Float[Array, "B n n"]:
    """An LDL factorisation, which builds the inverse of L in the entries that it clears."""
    count, n, _ = matrices.shape
    if n > MOST_ROWS or count < FEWEST_MATRICES:
        return jax.vmap(lapack.inverse_cholesky)(matrices)
    place = jnp.arange(n)[:, None]

    def eliminate(k: Any, state: Any) -> Any:
        work, row = state
        # The rows still to be cleared are symmetric, so the pivot's row holds its column too.
        factor = jnp.where(place > k, row, 0.0) / _entry(row, k)
        is_cleared = (place > k)[:, None] & (place == k)
        work = jnp.where(is_cleared, 0.0, work) - factor[:, None] * jnp.where(place == k, 1.0, row)
        return work, _entry(work, k + 1)

    work = jnp.moveaxis(matrices, 0, -1)
    work, _ = lax.fori_loop(0, n - 1, eliminate, (work, work[0]))
    work = jnp.moveaxis(work, -1, 0)
    pivots = jnp.sum(work * jnp.eye(n), axis=2, keepdims=True)
    return (jnp.tril(work, -1) + jnp.eye(n)) / jnp.sqrt(pivots)


def solve_with_positive_pivots(
    matrix: Float[Array, "n n"], rhs: Float[Array, " n"], least_pivot: float
) -> Float[Array, " n"]:
    """Gauss-Jordan elimination in the rows' order, with each pivot raised to `least_pivot`.

    Where a pivot is raised, its equation is given up, and its unknown runs far in the direction
    that a positive pivot would give it. The operands must carry no derivative.
    """
    n = len(rhs)

    def eliminate(k: Any, state: Any) -> Any:
        work, row, column = state
        row = row / jnp.maximum(_entry(column, k), least_pivot)
        work = jnp.where(jnp.arange(n)[:, None, None] == k, row, work - column[:, None] * row)
        return work, _entry(work, k + 1), _entry(work, k + 1, axis=1)

    @_on_stacks
    def solve(augmented: Float[Array, "B n n+1"]) -> Float[Array, "B n"]:
        work = jnp.moveaxis(augmented, 0, -1)
        work, _, _ = lax.fori_loop(0, n, eliminate, (work, work[0], work[:, 0]))
        return work[:, n].T

    return solve(jnp.column_stack([matrix, rhs]))


def _entry(array: Any, index: Any, axis: int = 0) -> Any:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)
