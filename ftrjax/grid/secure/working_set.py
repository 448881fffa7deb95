"""A working set: the ids of the limits that a program has rows for, in a fixed number of places.

Limits are only ever added, at the first vacant place. Where limits are soft, all those of one line
and direction share an overload variable, and the variables are numbered in the order of the places.
So an active set stays valid as its working set grows, and as it is given more room.

Everything here is for one scenario. Use `vmap` for more.
"""

import jax.numpy as jnp
from jaxtyping import Bool, Int

from ftrjax.arrays import Array
from ftrjax.grid.secure.types import NO_LIMIT, DispatchLimits, Room
from ftrjax.grid.types import Grid
from ftrjax.solver.types import ActiveSet


def overload_variables(limits: DispatchLimits, ids: Int[Array, " m"]) -> Int[Array, " m"]:
    """The number of each place's overload, or -1 where it is vacant."""
    directed_flow = ids // limits.state_count
    places = jnp.arange(len(ids))
    is_alike = directed_flow[:, None] == directed_flow
    first_place = jnp.min(jnp.where(is_alike, places, len(ids)), axis=1)
    number = jnp.sum((first_place == places) & (places < first_place[:, None]), axis=1)
    return jnp.where(ids == NO_LIMIT, -1, number)


def with_limits(ids: Int[Array, " m"], more: Int[Array, " n"]) -> Int[Array, " m"]:
    """The working set with as many as fit of those of `more` that it lacks."""
    is_new = (more != NO_LIMIT) & ~jnp.any(more[:, None] == ids, axis=1)
    place = jnp.sum(ids != NO_LIMIT) + jnp.cumsum(is_new) - 1
    goes_to = is_new & (place == jnp.arange(len(ids))[:, None])
    return jnp.maximum(ids, jnp.max(jnp.where(goes_to, more, NO_LIMIT), axis=1))


def has_overloads_for(limits: DispatchLimits, ids: Int[Array, " m"], room: Room) -> Bool[Array, ""]:
    """Whether the room has a variable for each overload of a working set of soft limits."""
    return jnp.max(overload_variables(limits, ids)) < room.overloads


def usable_room(grid: Grid, limits: DispatchLimits, room: Room, own_outages: int) -> Room:
    """The room, less what no program on this grid can use."""
    directed_flows = 2 * limits.flow_count
    places = min(room.places, directed_flows * limits.state_count)
    overloads = 0 if grid.overload_price is None else min(room.overloads, directed_flows, places)
    rows = len(grid.islands) + places + own_outages
    variables = len(grid.segment_unit) + overloads
    return Room(places=places, overloads=overloads, slots=min(room.slots, rows, variables))


def ids_in_room(ids: Int[Array, "*batch given"], room: Room) -> Int[Array, "*batch m"]:
    return resized(ids, room.places, NO_LIMIT)


def active_in_room(grid: Grid, active: ActiveSet, room: Room) -> ActiveSet:
    """The same active sets for a program of another size. The further overloads are at 0."""
    return ActiveSet(
        bound_side=resized(active.bound_side, len(grid.segment_unit) + room.overloads, -1),
        rows=resized(active.rows, room.slots, 0),
        row_side=resized(active.row_side, room.slots, 0),
    )


def resized(values: Array, size: int, filler: int) -> Array:
    """The array with its last axis cut or filled up to `size`."""
    kept = jnp.asarray(values)[..., :size]
    padding = [(0, 0)] * (kept.ndim - 1) + [(0, size - kept.shape[-1])]
    return jnp.pad(kept, padding, constant_values=filler)
