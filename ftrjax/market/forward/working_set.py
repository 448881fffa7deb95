"""Add violated constraints to the working set that the smoothed Newton steps see.

Shapes: K rights, and J slots in the working set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ftrjax._jax.packed_loop import packed_while_loop
from ftrjax.arrays import Array
from ftrjax.market.forward.fringe import (
    EMPTY,
    Fringe,
    Holdings,
    Slots,
    constraints_in,
    step_doubles,
)
from ftrjax.market.types import Flag, Index

VIOLATED = 1e-8  # MW units by which a limit may be passed and still count as met


class Picking(NamedTuple):
    """The state of the loop that adds violated constraints."""

    slots: Slots
    softness: Float[Array, " J"]  # inf for an empty slot, and 0 for one that is not to be had
    traders: Holdings
    picks_left: Index
    was_violated: Flag  # whether anything was, even if it found no slot


def with_violated(
    fringe: Fringe,
    slots: Slots,
    softness: Float[Array, " J"],
    players: Holdings,
    traders: Holdings,
    is_wanted: Flag,
) -> Picking:
    """Put the constraints that these holdings violate into the softest slots."""
    first = Picking(
        slots=slots,
        softness=softness,
        traders=traders,
        picks_left=jnp.int32(len(slots)) * is_wanted,
        was_violated=jnp.zeros((), bool),
    )
    doubles = step_doubles(fringe, slots)
    return packed_while_loop(_may_pick, _pick, (fringe, players), first, doubles)


def _may_pick(state: Picking) -> Flag:
    return state.picks_left > 0


def _pick(data: tuple[Fringe, Holdings], state: Picking) -> Picking:
    """Add the most violated constraint.

    Outages give many near twins of a limit. So, as in Motzkin's relaxation method, the traders give
    way to each pick before the next one is made.
    """
    fringe, players = data
    worst = fringe.worst_violated(players, state.traders, VIOLATED)
    alone = constraints_in(fringe, worst[None])
    violation = jnp.maximum(-alone.slack(players, state.traders), 0)

    is_new = (worst != EMPTY) & ~jnp.any(state.slots == worst)
    is_softest = jnp.arange(len(state.slots)) == jnp.argmax(state.softness)
    slots = jnp.where(is_new & is_softest & (state.softness > 0), worst, state.slots)
    return Picking(
        slots=slots,
        softness=jnp.where(slots == worst, 0.0, state.softness),
        traders=state.traders - violation @ alone.normals @ fringe.root,
        picks_left=jnp.where(worst == EMPTY, 0, state.picks_left - 1),
        was_violated=state.was_violated | is_new,
    )
