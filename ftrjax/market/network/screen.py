"""The feasibility test as the books of one call share it: the room under each limit, and its row.

The `Screen` holds all that `screening` needs and that does not depend on the bids. A line's *near*
outages are the few that move the most flow onto it, and the others are its *far* ones.

Shapes are as in `types`, with E near outages for each line and h rights held.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.grid.limits.products import NOISE
from ftrjax.grid.limits.states import INTACT
from ftrjax.market.network.types import FeasibilityTest, Rights
from ftrjax.market.types import Scalar

NEAR = 8  # outages for each line, which are tried first
POWER = 8  # of the norm that bounds the largest flow that a far outage moves
_DIRECTIONS = np.array([1.0, -1.0])


class Screen(NamedTuple):
    """The room under every limit, with each line's near outages picked out."""

    test: FeasibilityTest
    by_point: Float[Array, "P L"]  # the shift factors
    tripped: Float[Array, "P C"]  # those of the line that each outage takes out
    room: Float[Array, "2 L C"]  # MW, forward then in reverse
    near: Int[Array, "E L"]  # index into the test's outages
    near_line: Int[Array, "E L"]  # the line that each takes out
    near_distribution: Float[Array, "E L"]
    near_room: Float[Array, "2 E L"]
    far_powers: Float[Array, "C L"]  # the far outages' factors, to the `POWER`
    far_room: Float[Array, "2 L"]  # the least after any of those


class Limit(NamedTuple):
    """Rows of the feasibility test, each by its line, direction and outage."""

    line: Int[Array, "*batch W"]  # -1 in an unused slot
    direction: Int[Array, "*batch W"]  # +1 or -1
    outage: Int[Array, "*batch W"]  # index into the test's outages


class Halves(NamedTuple):
    """The weights in `use = linear * flow + absolute * |flow|`, where `flow` is that of one MW."""

    linear: Float[Array, " n"]
    absolute: Float[Array, " n"]


def halves(rights: Rights) -> Halves:
    """An obligation's use is its flow, and an option's is `(flow + |flow|) / 2`."""
    absolute = jnp.where(rights.is_option, rights.mw / 2, 0.0)
    return Halves(linear=rights.mw - absolute, absolute=absolute)


def limit_ids(test: FeasibilityTest, limit: Limit) -> Int[Array, " W"]:
    """Each limit's place in [2, L, C], which is how the grid's `Limits` number them too."""
    lines, outages = test.rating.shape
    return ((limit.direction < 0) * lines + limit.line) * outages + limit.outage


def limits_at(test: FeasibilityTest, ids: Int[Array, " W"]) -> Limit:
    """The inverse of `limit_ids`. A negative id gives an unused slot."""
    lines, outages = test.rating.shape
    directed_line, outage = jnp.divmod(jnp.maximum(ids, 0), outages)
    reverse, line = jnp.divmod(directed_line, lines)
    return Limit(line=jnp.where(ids < 0, -1, line), direction=1 - 2 * reverse, outage=outage)


def use_of(test: FeasibilityTest, rights: Rights, limit: Limit) -> Float[Array, "W n"]:
    """The MW of each limit that one MW of each right uses."""
    lodf = test.distribution[limit.line, limit.outage, None]
    tripped_line = test.outage[limit.outage]
    factors = test.shift_factors[limit.line] + lodf * test.shift_factors[tripped_line]
    factors *= jnp.where(limit.line >= 0, limit.direction, 0)[:, None]
    flow = factors[:, rights.source] - factors[:, rights.sink]
    counts = jnp.where(rights.is_option, flow, jnp.abs(flow)) > NOISE
    return jnp.where(counts, flow, 0.0)


def room_left(
    rating: Float[Array, " *#shape"], capacity: Scalar, held: Float[Array, " *#shape"]
) -> Float[Array, " *shape"]:
    """The MW on sale under a limit. An oversold line has none, but need not be relieved."""
    is_rated = jnp.isfinite(rating)
    # An infinite rating is kept out of the product, whose derivative would be NaN.
    room = capacity * jnp.where(is_rated, rating, 0.0) - held
    return jnp.where(is_rated, jnp.where(room > 0, room, 0.0), jnp.inf)


def eased_room(screen: Screen, limit: Limit, easing_mw: Scalar) -> Float[Array, " W"]:
    """The MW on sale under each limit, plus `easing_mw` times its tie weight; inf if unused."""
    reverse = (limit.direction < 0).astype(int)
    room = screen.room[reverse, limit.line, limit.outage]
    room += easing_mw * screen.test.tie_weight[limit.line, limit.outage]
    return jnp.where(limit.line >= 0, room, jnp.inf)


def build_screen(test: FeasibilityTest, capacity: Scalar, held: Rights) -> Screen:
    """The screen with the share `capacity` of each rating on sale, less what is `held`."""
    room = _room(test, capacity, held)
    size = jnp.abs(test.distribution).at[:, INTACT].set(jnp.inf)  # which is always near
    _, near = lax.top_k(size.astype(jnp.float32), min(NEAR, size.shape[1]))
    lines = jnp.arange(len(near))
    is_far = jnp.isfinite(test.rating).at[lines[:, None], near].set(False)
    return Screen(
        test=test,
        by_point=test.shift_factors.T,
        tripped=test.shift_factors[test.outage].T,
        room=room,
        near=near.T,
        near_line=test.outage[near.T],
        near_distribution=jnp.take_along_axis(test.distribution, near, axis=1).T,
        near_room=jnp.take_along_axis(room, near[None], axis=2).swapaxes(1, 2),
        far_powers=jnp.where(is_far, size**POWER, 0.0).T,
        far_room=jnp.min(room, axis=2, where=is_far, initial=jnp.inf),
    )


def _room(test: FeasibilityTest, capacity: Scalar, held: Rights) -> Float[Array, "2 L C"]:
    """The MW on sale under every limit. Lines go one at a time, to spare an array of [L, C, h]."""
    held_flows = test.shift_factors[:, held.source] - test.shift_factors[:, held.sink]
    on_tripped_lines = held_flows[test.outage]
    weights = halves(held)

    def room_on(
        line: tuple[Float[Array, " h"], Float[Array, " C"], Float[Array, " C"]],
    ) -> Float[Array, "2 C"]:
        intact, lodf, rating = line
        flows = intact + lodf[:, None] * on_tripped_lines
        use = jnp.abs(flows) @ weights.absolute + _DIRECTIONS[:, None] * (flows @ weights.linear)
        return room_left(rating, capacity, use)

    return lax.map(room_on, (held_flows, test.distribution, test.rating)).swapaxes(0, 1)
