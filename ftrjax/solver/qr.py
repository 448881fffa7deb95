"""QR factors of the held rows, updated as constraints come and go.

Let M [n, slots] be the held rows as columns, each free variable weighted and each held one zero.
The factors are Q, with orthonormal columns, and T, with `M @ T = Q`. T takes the place of the
inverse of R, but need not be triangular, so each update is of rank one. They are stored as one
matrix, the *frame* `[Q.T, T.T]`, whose row is zero for a slot that holds nothing.

A *position* is a variable's index, or n plus a slot's. Position -1 changes nothing.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import anywhere
from ftrjax.arrays import Array

Frame = Float[Array, "slots kkt"]
Position = Int[Array, ""]

DEPENDENT = 1e-11  # a constraint is dependent if less than this lies outside the others' span


def hold(
    frame: Frame, position: Position, row: Float[Array, " n"], weight: Float[Array, " n"]
) -> tuple[Frame, Bool[Array, ""]]:
    """Hold a variable at a bound, or `row` in a slot. `weight` is that from before.

    A constraint that depends on the others is flagged, and a row is then left out.
    """
    slots, n = len(frame), row.size
    is_row, here = position >= n, jnp.arange(n + slots) == position
    own = jnp.where(is_row, jnp.pad(weight * row, (0, slots)) + here, 0.0)
    in_q, kept = jnp.arange(n + slots) < n, is_row | ~here
    # A row gets a new column of Q. A variable leaves Q short along one mix of its columns.
    overlap = frame @ jnp.where(is_row, own * in_q, here)
    mix = jnp.where(is_row, here[n:], _unit(overlap))
    first = (own - jnp.where(is_row, overlap, -mix) @ frame) * kept
    again = frame @ (first * in_q)  # Gram-Schmidt needs a second pass to be exact
    column = (first - (again - mix * jnp.sum(mix * again)) @ frame) * kept
    length = jnp.sqrt(jnp.sum(column**2 * in_q))
    dependent = jnp.any(mix != 0) & (length <= DEPENDENT * jnp.where(is_row, jnp.max(weight), 1.0))
    change = jnp.where(length > 0, column / length, 0.0) - jnp.where(is_row, 0.0, first)
    return frame * kept + jnp.where(dependent, 0.0, mix)[:, None] * change, dependent


def release(frame: Frame, position: Position, column: Float[Array, " slots"]) -> Frame:
    """Free a variable, whose weighted entries in the slots' rows are `column`, or empty a slot."""
    slots, size = frame.shape
    is_row, here = position >= size - slots, jnp.arange(size) == position
    slot = here[-slots:]
    entries = frame @ jnp.where(is_row | (position < 0), here, jnp.pad(column, (size - slots, 0)))
    # A variable's new row of Q lengthens one mix of the columns, which is shrunk back. For a slot,
    # a Householder reflection gathers its row of T in its own column, which is then dropped.
    stretch, unit = jnp.sqrt(1 + jnp.sum(entries**2)), _unit(entries)
    corner = jnp.sum(unit * slot)
    mix = jnp.where(is_row, unit + jnp.where(corner < 0, -1.0, 1.0) * slot, entries)
    scale = 1 / jnp.where(is_row, 1 + jnp.abs(corner), stretch * (1 + stretch))
    turned = frame - (scale * mix)[:, None] * (mix @ frame)
    own = jnp.where(is_row, 0.0, entries / stretch)
    return jnp.where(slot[:, None], 0.0, jnp.where(here, own[:, None], turned))


def hold_rows(
    frame: Frame,
    rows: Float[Array, "slots n"],
    weight: Float[Array, " n"],
    wanted: Bool[Array, " slots"],
) -> tuple[Frame, Bool[Array, " slots"]]:
    """Hold the `wanted` rows in the order of their slots, and flag those left out as dependent."""

    def hold_next(state: Any) -> Any:
        frame, waiting, dependent = state
        slot = jnp.argmax(waiting)
        position = jnp.where(jnp.any(waiting), weight.size + slot, -1)
        frame, left_out = hold(frame, position, rows[slot], weight)
        here = waiting & (jnp.arange(len(rows)) == slot)
        return frame, waiting & ~here, dependent | (here & left_out)

    frame, _, dependent = lax.while_loop(
        lambda state: anywhere(jnp.any(state[1])),
        hold_next,
        (frame, wanted, jnp.zeros_like(wanted)),
    )
    return frame, dependent


def _unit(vector: Float[Array, " slots"]) -> Float[Array, " slots"]:
    length = jnp.sqrt(jnp.sum(vector**2))
    return jnp.where(length > 1e-100, vector / length, 0.0)
