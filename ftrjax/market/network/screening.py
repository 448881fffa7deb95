"""Find the limits that a set of rights violates, without forming all their rows.

An option's use is `(flow + |flow|) / 2`. The first half is linear, so an outage moves it by one
factor. The second is bounded by the triangle inequality, and worked out exactly only on lines
where that bound leaves room for a violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ftrjax.market.network.limits import NOISE
from ftrjax.market.network.types import FeasibilityTest, Rights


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


def rooms(test: FeasibilityTest, capacity: Array, held: Rights) -> Array:
    """`room_left` under every limit: [2, L, C], forward then in reverse."""
    factors = path_factors(test, held)
    linear, absolute = _halves(held.is_option, held.mw)
    flow, tripped = _flows(test, factors @ linear), factors[test.outage]
    spread = lax.map(
        lambda line: jnp.abs(line[0] + line[1][:, None] * tripped) @ absolute,
        (factors, test.distribution),
    )
    return room_left(test.rating, capacity, jnp.stack([spread + flow, spread - flow]))


def worst_limits(
    test: FeasibilityTest,
    room: Array,
    factors: Array,
    is_option: Array,
    mw: Array,
    tolerance: Array,
    thorough: Array,
) -> tuple[Limit, Array]:
    """For each line a likely violated limit [L], and its excess in MW.

    When `thorough`, a line whose excess is within the `tolerance` has no violated limit at all.
    """
    lines, count = test.distribution.shape
    linear, absolute = _halves(is_option, mw)
    flow, size, tripped = _flows(test, factors @ linear), jnp.abs(factors), factors[test.outage]
    forward, reverse = flow - room[0], -flow - room[1]
    base = jnp.maximum(forward, reverse)
    leeway = jnp.abs(test.distribution) * (size @ jnp.abs(absolute))[test.outage]
    outage = jnp.argmax(base + leeway, axis=1)

    every = jnp.arange(lines)
    bound = base[every, outage] + leeway[every, outage] + size @ absolute
    after = factors + test.distribution[every, outage, None] * tripped[outage]
    excess = base[every, outage] + jnp.abs(after) @ absolute
    doubtful = thorough & (bound > tolerance) & (excess <= tolerance) & (bound > excess)

    def settle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        doubtful, outage, excess = state
        line = jnp.argmax(doubtful)
        after = factors[line] + test.distribution[line, :, None] * tripped
        exact = base[line] + jnp.abs(after) @ absolute
        return (
            doubtful.at[line].set(False),
            outage.at[line].set(jnp.argmax(exact)),
            excess.at[line].set(jnp.max(exact)),
        )

    if count > 1:
        _, outage, excess = lax.while_loop(
            lambda state: jnp.any(state[0]), settle, (doubtful, outage, excess)
        )
    direction = jnp.where(forward[every, outage] >= reverse[every, outage], 1, -1)
    return Limit(every, direction, outage), excess


def _halves(is_option: Array, mw: Array) -> tuple[Array, Array]:
    """The weights of each right's flow and of its absolute flow in its use."""
    absolute = jnp.where(is_option, mw / 2, 0.0)
    return mw - absolute, absolute


def _flows(test: FeasibilityTest, intact: Array) -> Array:
    return intact[:, None] + test.distribution * intact[test.outage]
