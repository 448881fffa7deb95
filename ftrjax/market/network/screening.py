"""Find the limits that a set of rights violates, without forming all their rows.

An option's use is `(flow + |flow|) / 2`. The first half is linear, so an outage moves it by one
factor. The second is bounded by the triangle inequality, and worked out exactly only on lines
where that bound leaves room for a violation. One bound covers all of a line's far outages.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ftrjax.market.network.limits import NOISE
from ftrjax.market.network.types import FeasibilityTest, Rights

NEAR = 8  # outages that are tried first for each line: those that move the most flow onto it
_DIRECTIONS = np.array([1.0, -1.0])


class Screen(NamedTuple):
    """The room under every limit, with each line's near outages picked out."""

    room: Array  # [L, 2, C] MW, forward then in reverse
    near: Array  # [L, NEAR] index into the test's outages
    near_distribution: Array  # [L, NEAR]
    near_room: Array  # [L, 2, NEAR]
    far_distribution: Array  # [L] no other outage's factor is larger
    least_room: Array  # [L, 2]


class Limit(NamedTuple):
    """Names rows of the test."""

    line: Array  # -1 for none
    direction: Array  # +1 or -1
    outage: Array  # index into the test's outages


def path_factors(test: FeasibilityTest, rights: Rights) -> Array:
    """Flow [L, n] in the intact grid for each MW of each right."""
    return test.shift_factors[:, rights.source] - test.shift_factors[:, rights.sink]


def use_of(test: FeasibilityTest, factors: Array, is_option: Array, limit: Limit) -> Array:
    """How much of each limit [W] a MW of each right uses: [W, n]."""
    moved = test.distribution[limit.line, limit.outage, None] * factors[test.outage[limit.outage]]
    flow = limit.direction[:, None] * (factors[limit.line] + moved)
    counts = (jnp.where(is_option, flow, jnp.abs(flow)) > NOISE) & (limit.line[:, None] >= 0)
    return jnp.where(counts, flow, 0.0)


def room_left(rating: Array, capacity: Array, held: Array) -> Array:
    """MW on sale under a limit. An oversold line has none, but need not be relieved."""
    rated = jnp.isfinite(rating)
    room = capacity * jnp.where(rated, rating, 0.0) - held
    return jnp.where(rated, jnp.where(room > 0, room, 0.0), jnp.inf)


def build_screen(test: FeasibilityTest, capacity: Array, held: Rights) -> Screen:
    """What all books have in common."""
    factors = path_factors(test, held)
    linear, absolute = _halves(held.is_option, held.mw)
    tripped = factors[test.outage]

    def room_on(line: tuple[Array, Array, Array]) -> Array:
        own, distribution, rating = line
        after = own + distribution[:, None] * tripped
        use = jnp.abs(after) @ absolute + _DIRECTIONS[:, None] * (after @ linear)
        return room_left(rating, capacity, use)

    room = lax.map(room_on, (factors, test.distribution, test.rating))
    size = jnp.abs(test.distribution).at[:, 0].set(jnp.inf)  # the intact grid is always near
    largest, near = lax.top_k(size, min(NEAR, size.shape[1]))
    return Screen(
        room,
        near,
        jnp.take_along_axis(test.distribution, near, axis=1),
        jnp.take_along_axis(room, near[:, None], axis=2),
        largest[:, -1] if size.shape[1] > NEAR else jnp.zeros(len(size)),
        jnp.min(room, axis=2),
    )


def worst_limits(
    test: FeasibilityTest,
    screen: Screen,
    factors: Array,
    is_option: Array,
    mw: Array,
    tolerance: Array,
    thorough: Array,
) -> tuple[Limit, Array]:
    """For each line a likely violated limit [L], and its excess in MW.

    When `thorough`, a line whose excess is within the `tolerance` has no violated limit at all.
    """
    linear, absolute = _halves(is_option, mw)
    flow, every = factors @ linear, jnp.arange(len(factors))
    spread, swing = (jnp.abs(factors) @ jnp.stack([absolute, jnp.abs(absolute)], axis=1)).T
    lost_flow, lost_swing = flow[test.outage], swing[test.outage]

    def linear_excess(flow: Array, room: Array) -> tuple[Array, Array]:
        """In the worse direction, and whether that is forward."""
        forward, reverse = flow - room[..., 0, :], -flow - room[..., 1, :]
        return jnp.maximum(forward, reverse), forward >= reverse

    near_flow = flow[:, None] + screen.near_distribution * lost_flow[screen.near]
    base, forward = linear_excess(near_flow, screen.near_room)
    bound = base + spread[:, None] + jnp.abs(screen.near_distribution) * lost_swing[screen.near]
    likeliest = every, jnp.argmax(bound, axis=1)
    outage = screen.near[likeliest].astype(int)
    after = factors + screen.near_distribution[likeliest][:, None] * factors[test.outage[outage]]
    found = outage, forward[likeliest], base[likeliest] + jnp.abs(after) @ absolute

    far = linear_excess(flow[:, None], screen.least_room[..., None])[0][:, 0] + spread
    far += screen.far_distribution * jnp.max(jnp.abs(lost_flow) + lost_swing)
    doubtful = (jnp.maximum(bound[likeliest], far) > tolerance) & (found[2] <= tolerance)

    def look_closer(found: tuple[Array, ...]) -> tuple[Array, ...]:
        lines, tripped = jnp.argsort(~doubtful), factors[test.outage]

        def on_line(turn: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            line = lines[turn]
            distribution = test.distribution[line]
            base, forward = linear_excess(flow[line] + distribution * lost_flow, screen.room[line])
            bound = base + spread[line] + jnp.abs(distribution) * lost_swing
            excess = lax.cond(
                jnp.max(bound) > tolerance,
                lambda: base + jnp.abs(factors[line] + distribution[:, None] * tripped) @ absolute,
                lambda: bound,
            )
            worst = jnp.argmax(excess)
            new = worst, forward[worst], excess[worst]
            return tuple(old.at[line].set(x) for old, x in zip(found, new, strict=True))

        return lax.fori_loop(0, jnp.sum(doubtful), on_line, found)

    outage, forward, excess = lax.cond(thorough, look_closer, lambda found: found, found)
    return Limit(every, jnp.where(forward, 1, -1), outage), excess


def _halves(is_option: Array, mw: Array) -> tuple[Array, Array]:
    """The weights of each right's flow and of its absolute flow in its use."""
    absolute = jnp.where(is_option, mw / 2, 0.0)
    return mw - absolute, absolute
