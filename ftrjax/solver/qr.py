"""QR factors of the active rows, updated as constraints are added and dropped.

Let M [n, slots] have the active rows as its columns. Each free variable's entries are multiplied
by its weight, and those of a variable at a bound are 0. The factors are Q, with orthonormal
columns, and T, such that

    M @ T = Q

T takes the place of the inverse of R. It need not be triangular, so each update is of rank one:
a Gram-Schmidt step to add a constraint, and a Householder reflection to drop a row.

The two are stored as one matrix, the *frame* `[Q.T, T.T]`, because every update mixes the columns
of both alike. The frame's row is zero for a slot that is empty.

A *position* is a variable's index, or n plus a slot's. It is traced, so each function works out
the cases of a variable and of a row together, and selects between them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import anywhere
from ftrjax.arrays import Array

Frame = Float[Array, "slots kkt"]
Position = Int[Array, ""]

NOWHERE = -1  # the position at which an update changes nothing
DEPENDENT = 1e-11  # a constraint is dependent if less than this lies outside the others' span
NO_LENGTH = 1e-100  # a vector this short has no direction, since its squares may have underflowed


def add_constraint(
    frame: Frame, position: Position, row: Float[Array, " n"], weight: Float[Array, " n"]
) -> tuple[Frame, Bool[Array, ""]]:
    """Fix a variable at a bound, or put `row` in a slot. `weight` is that from before the change.

    Returns:
        The new frame, and whether the constraint depends on the others. A row is then left out.
    """
    slots = len(frame)
    n = row.size
    is_row = position >= n
    is_here = jnp.arange(n + slots) == position
    in_q = jnp.arange(n + slots) < n
    is_kept = is_row | ~is_here  # a fixed variable loses its entries

    # One direction among the columns of Q must be made anew, and `mix` is that direction. A row
    # gets the column of its slot. A variable's entries go, which shortens Q along those entries.
    new_column = jnp.where(is_row, jnp.pad(weight * row, (0, slots)) + is_here, 0.0)
    overlap = frame @ jnp.where(is_row, new_column * in_q, is_here)
    mix = jnp.where(is_row, is_here[n:], _normalised(overlap))

    # Gram-Schmidt against the other directions needs a second pass to be exact.
    first_pass = (new_column - jnp.where(is_row, overlap, -mix) @ frame) * is_kept
    overlap_left = frame @ (first_pass * in_q)
    overlap_with_others = overlap_left - mix * jnp.sum(mix * overlap_left)
    column = (first_pass - overlap_with_others @ frame) * is_kept

    length = jnp.sqrt(jnp.sum(column**2 * in_q))
    full_length = jnp.where(is_row, jnp.max(weight), 1.0)
    is_dependent = jnp.any(mix != 0) & (length <= DEPENDENT * full_length)

    unit_column = jnp.where(length > 0, column / length, 0.0)
    old_column = jnp.where(is_row, 0.0, first_pass)
    update = jnp.where(is_dependent, 0.0, mix)[:, None] * (unit_column - old_column)
    return frame * is_kept + update, is_dependent


def drop_constraint(frame: Frame, position: Position, column: Float[Array, " slots"]) -> Frame:
    """Free a variable, whose weighted entries in the active rows are `column`, or empty a slot."""
    slots, size = frame.shape
    n = size - slots
    is_row = position >= n
    is_here = jnp.arange(size) == position
    is_emptied = is_here[-slots:]

    # These are the freed variable's new row of Q, or the emptied slot's row of T.
    entries = frame @ jnp.where(is_row | (position < 0), is_here, jnp.pad(column, (n, 0)))

    # A new row of Q stretches the columns along that row, so they are shrunk back.
    stretch = jnp.sqrt(1 + jnp.sum(entries**2))

    # A Householder reflection gathers a slot's row of T in its own column, which is then dropped.
    # The sign is the one that adds to the pivot, so that no digits cancel.
    direction = _normalised(entries)
    pivot = jnp.sum(direction * is_emptied)
    householder = direction + jnp.where(pivot < 0, -1.0, 1.0) * is_emptied

    # Both changes multiply the frame by `I - scale * outer(mix, mix)`.
    mix = jnp.where(is_row, householder, entries)
    scale = 1 / jnp.where(is_row, 1 + jnp.abs(pivot), stretch * (1 + stretch))
    updated = frame - (scale * mix)[:, None] * (mix @ frame)

    new_entries = jnp.where(is_row, 0.0, entries / stretch)
    updated = jnp.where(is_here, new_entries[:, None], updated)
    return jnp.where(is_emptied[:, None], 0.0, updated)


class _Progress(NamedTuple):
    """The state of the loop in `add_rows`."""

    frame: Frame
    is_waiting: Bool[Array, " slots"]
    is_dependent: Bool[Array, " slots"]


def add_rows(
    frame: Frame,
    rows: Float[Array, "slots n"],
    weight: Float[Array, " n"],
    wanted: Bool[Array, " slots"],
) -> tuple[Frame, Bool[Array, " slots"]]:
    """Add the `wanted` rows in the order of their slots, and flag those left out as dependent."""

    def any_waiting(progress: _Progress) -> Bool[Array, ""]:
        return anywhere(jnp.any(progress.is_waiting))

    def add_next(progress: _Progress) -> _Progress:
        slot = jnp.argmax(progress.is_waiting)
        # Under `vmap`, a member that has no row left idles while the others go on.
        position = jnp.where(jnp.any(progress.is_waiting), weight.size + slot, NOWHERE)
        frame, is_left_out = add_constraint(progress.frame, position, rows[slot], weight)
        is_done = progress.is_waiting & (jnp.arange(len(rows)) == slot)
        return _Progress(
            frame=frame,
            is_waiting=progress.is_waiting & ~is_done,
            is_dependent=progress.is_dependent | (is_done & is_left_out),
        )

    start = _Progress(frame=frame, is_waiting=wanted, is_dependent=jnp.zeros_like(wanted))
    end = lax.while_loop(any_waiting, add_next, start)
    return end.frame, end.is_dependent


def _normalised(vector: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """The vector at length 1, or zeros if it has no length."""
    length = jnp.sqrt(jnp.sum(vector**2))
    return jnp.where(length > NO_LENGTH, vector / length, 0.0)
