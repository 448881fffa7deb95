"""Contingency screening: find the limits that rights violate, without forming all their rows.

An option's use is `(flow + |flow|) / 2`. The first half is linear, so an outage moves it by one
distribution factor. The second is bounded by the triangle inequality, and worked out exactly only
where that bound leaves room for a violation. A line's near outages are those that move the most
flow onto it. Each has its own bound, and one bound covers all the other, far outages.

Shapes are as in `types`, with E near outages for each line.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart
from ftrjax._jax.masked import anywhere, packed, run_if
from ftrjax.arrays import Array
from ftrjax.grid.security import NOISE
from ftrjax.market.network.types import FeasibilityTest, Rights
from ftrjax.market.types import Index, Scalar

NEAR = 8  # outages that are tried first for each line: those that move the most flow onto it
POWER = 8  # of the norm that bounds the largest flow moved by the other outages
LEEWAY = 0.2  # the largest relaxation of a limit, as a share of the tolerance
CLEAR_EXCESS = 1e3  # in tolerances: a violation that no rounding explains
OPTIONS_AT_ONCE = 8
PAIRS_AT_ONCE = 64
LINES_AT_ONCE = 4
_DIRECTIONS = np.array([1.0, -1.0])

_Worst = tuple[Int[Array, " L"], Float[Array, " L"]]  # each line's worst outage, and its excess


class Screen(NamedTuple):
    """The room under every limit, with each line's near outages picked out."""

    test: FeasibilityTest
    by_point: Float[Array, "P L"]  # the shift factors
    tripped: Float[Array, "P C"]  # those of the line that each outage takes out
    room: Float[Array, "2 L C"]  # MW, forward then in reverse
    leeway: Float[Array, "L C"]  # each limit's relaxation, as a share of the tolerance
    near: Int[Array, "E L"]  # index into the test's outages
    near_line: Int[Array, "E L"]  # the line that each takes out
    near_distribution: Float[Array, "E L"]
    near_room: Float[Array, "2 E L"]
    far_powers: Float[Array, "C L"]  # the other outages' factors, to the `POWER`
    far_room: Float[Array, "2 L"]  # the least after any of those


class Limit(NamedTuple):
    """Rows of the feasibility test, each by its line, direction and outage."""

    line: Int[Array, "*batch W"]  # -1 for none
    direction: Int[Array, "*batch W"]  # +1 or -1
    outage: Int[Array, "*batch W"]  # index into the test's outages


def use_of(test: FeasibilityTest, rights: Rights, limit: Limit) -> Float[Array, "W n"]:
    """The MW of each limit that one MW of each right uses."""
    moved = test.distribution[limit.line, limit.outage, None]
    factors = test.shift_factors[limit.line] + moved * test.shift_factors[test.outage[limit.outage]]
    factors *= jnp.where(limit.line >= 0, limit.direction, 0)[:, None]
    flow = factors[:, rights.source] - factors[:, rights.sink]
    return jnp.where(jnp.where(rights.is_option, flow, jnp.abs(flow)) > NOISE, flow, 0.0)


def room_left(
    rating: Float[Array, " *#shape"], capacity: Scalar, held: Float[Array, " *#shape"]
) -> Float[Array, " *shape"]:
    """MW on sale under a limit. An oversold line has none, but need not be relieved."""
    rated = jnp.isfinite(rating)
    room = capacity * jnp.where(rated, rating, 0.0) - held
    return jnp.where(rated, jnp.where(room > 0, room, 0.0), jnp.inf)


def room_under(screen: Screen, limit: Limit, tolerance: Scalar) -> Float[Array, " W"]:
    """MW on sale under each limit, with its leeway; inf in an unused slot."""
    room = screen.room[(limit.direction < 0).astype(int), limit.line, limit.outage]
    room += tolerance * screen.leeway[limit.line, limit.outage]
    return jnp.where(limit.line >= 0, room, jnp.inf)


def build_screen(test: FeasibilityTest, capacity: Scalar, held: Rights) -> Screen:
    """The part of the screening that does not depend on the bids, so that all books share it."""
    factors = test.shift_factors[:, held.source] - test.shift_factors[:, held.sink]
    linear, absolute = _halves(held)
    tripped = factors[test.outage]

    def room_on(
        line: tuple[Float[Array, " h"], Float[Array, " C"], Float[Array, " C"]],
    ) -> Float[Array, "2 C"]:
        own, distribution, rating = line
        after = own + distribution[:, None] * tripped
        use = jnp.abs(after) @ absolute + _DIRECTIONS[:, None] * (after @ linear)
        return room_left(rating, capacity, use)

    room = lax.map(room_on, (factors, test.distribution, test.rating)).swapaxes(0, 1)
    size = jnp.abs(test.distribution).at[:, 0].set(jnp.inf)  # the intact grid is always near
    near = lax.top_k(size.astype(jnp.float32), min(NEAR, size.shape[1]))[1]
    far = jnp.isfinite(test.rating).at[jnp.arange(len(near))[:, None], near].set(False)
    return Screen(
        test,
        test.shift_factors.T,
        test.shift_factors[test.outage].T,
        room,
        _leeway(test, room),
        near.T,
        test.outage[near.T],
        jnp.take_along_axis(test.distribution, near, axis=1).T,
        jnp.take_along_axis(room, near[None], axis=2).swapaxes(1, 2),
        jnp.where(far, size**POWER, 0.0).T,
        jnp.min(room, axis=2, where=far, initial=jnp.inf),
    )


def _leeway(test: FeasibilityTest, room: Float[Array, "2 L C"]) -> Float[Array, "L C"]:
    """A tiny relaxation of each limit, which decides which of several in series carries the price.

    It is a hash of the shift factors, so the order of the case's rows does not change it. Oversold
    limits have none: many of them bind at once, and the lowest prices must decide among those.
    """
    reach = jnp.sum(test.shift_factors**2, axis=1)
    mixed = (100 + 100 * reach[:, None]) * (np.pi + reach[test.outage] * (test.outage >= 0))
    return LEEWAY * jnp.abs(mixed % 2 - 1) * jnp.all(room > 0, axis=0)


def worst_limits(
    screen: Screen, rights: Rights, tolerance: Scalar
) -> tuple[Limit, Float[Array, " L"]]:
    """Each line's worst limit, and the MW by which it is violated beyond its leeway.

    An excess over `tolerance` is exact, and if there is none, no limit at all is violated. Far
    outages are tried only when no near one is clearly violated.
    """
    linear, absolute = _halves(rights)
    injected = jnp.zeros(len(screen.by_point))
    flow = injected.at[rights.source].add(linear).at[rights.sink].add(-linear) @ screen.by_point
    chosen, count = packed(absolute != 0, OPTIONS_AT_ONCE)
    weight = jnp.asarray(absolute).at[chosen].get(mode="fill", fill_value=0.0)
    options = _Options(rights.source[chosen], rights.sink[chosen], weight, count)

    def sizes(source: Index, sink: Index, weight: Scalar) -> Float[Array, "2 L"]:
        size = jnp.abs(screen.by_point[source] - screen.by_point[sink])
        return jnp.stack([weight, jnp.abs(weight)])[:, None] * size

    intact = _Intact(flow, *options.add_up(sizes, jnp.zeros((2, flow.size))))
    near = _after_near_outages(screen, options, intact, tolerance)
    outage, excess = _after_far_outages(screen, options, intact, tolerance, near)
    line = jnp.arange(flow.size)
    after = flow + screen.test.distribution[line, outage] * flow[screen.test.outage[outage]]
    forward = after - screen.room[0, line, outage] >= -after - screen.room[1, line, outage]
    return Limit(line, jnp.where(forward, 1, -1), outage), excess


class _Options(NamedTuple):
    """The options with nonzero MW, packed into groups that are summed one at a time."""

    source: Int[Array, "groups size"]
    sink: Int[Array, "groups size"]
    weight: Float[Array, "groups size"]  # of the absolute flow
    total: Index

    def add_up(
        self,
        term: Callable[[Index, Index, Scalar], Float[Array, " *shape"]],
        start: Float[Array, " *shape"],
    ) -> Float[Array, " *shape"]:
        """`start` plus the sum of `term(source, sink, weight)`."""

        def add(group: Index, so_far: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
            options = zip(self.source[group], self.sink[group], self.weight[group], strict=True)
            return sum((term(*option) for option in options), so_far)

        return _for_groups(self.total, OPTIONS_AT_ONCE, add, start)


class _Intact(NamedTuple):
    """The MW that the rights use on each line of the intact grid."""

    flow: Float[Array, " L"]  # the linear half of the use
    absolute: Float[Array, " L"]  # the absolute half
    gross: Float[Array, " L"]  # the same with sales as purchases: the most an outage can shift


def _after_near_outages(
    screen: Screen, options: _Options, intact: _Intact, tolerance: Scalar
) -> _Worst:
    """Each line's worst near outage, and the MW by which it violates the limit."""
    distribution, tripped = screen.near_distribution, screen.near_line

    def bound(
        lost_flow: Float[Array, "E L"], lost_gross: Float[Array, "E L"]
    ) -> tuple[Float[Array, "E L"], Float[Array, "E L"]]:
        linear = _linear_excess(intact.flow + distribution * lost_flow, screen.near_room)
        return linear, jnp.abs(distribution) * lost_gross

    def in_doubt(linear: Float[Array, "E L"], error: Float[Array, "E L"]) -> Bool[Array, "E L"]:
        least = reduce(jnp.maximum, linear - error) - LEEWAY * tolerance
        least = jnp.maximum(least, tolerance - intact.absolute)
        return linear + error >= least

    linear, error = apart(bound, intact.flow[tripped], intact.gross[tripped])
    doubtful, count = apart(partial(packed, size=PAIRS_AT_ONCE), in_doubt(linear, error))

    def work_out(group: Index, excess: Float[Array, " pairs"]) -> Float[Array, " pairs"]:
        pair = doubtful[group]
        line, lost = pair % linear.shape[1], tripped.ravel()[pair]
        share = distribution.ravel()[pair]
        factors = screen.test.shift_factors[line] + share[:, None] * screen.test.shift_factors[lost]

        def size(source: Index, sink: Index, weight: Scalar) -> Float[Array, " pairs"]:
            return weight * jnp.abs(factors[:, source] - factors[:, sink])

        start = linear.ravel()[pair] - tolerance * screen.leeway[line, screen.near.ravel()[pair]]
        return jnp.asarray(excess).at[pair].set(options.add_up(size, start), mode="drop")

    excess = _for_groups(count, PAIRS_AT_ONCE, work_out, jnp.full(linear.size, -jnp.inf))
    excess = excess.reshape(linear.shape)
    most = reduce(jnp.maximum, excess)
    return reduce(jnp.maximum, jnp.where(excess == most, screen.near, 0)).astype(int), most


def _after_far_outages(
    screen: Screen, options: _Options, intact: _Intact, tolerance: Scalar, near: _Worst
) -> _Worst:
    """The `near` outages and excesses or, if none is a clear violation, the worst of all."""
    test, lost_flow = screen.test, intact.flow[screen.test.outage]
    moved = (jnp.abs(lost_flow) + intact.gross[test.outage]) ** POWER @ screen.far_powers
    left = tolerance - _linear_excess(intact.flow, screen.far_room) - intact.absolute
    doubted = ((left < 0) | (moved > left**POWER)) & jnp.all(near[1] <= CLEAR_EXCESS * tolerance)
    doubtful, count = packed(doubted, LINES_AT_ONCE)

    def work_out(group: Index, found: _Worst) -> _Worst:
        line = doubtful[group]
        distribution = test.distribution[line]

        def size(source: Index, sink: Index, weight: Scalar) -> Float[Array, "lines C"]:
            own = screen.by_point[source, line] - screen.by_point[sink, line]
            lost = screen.tripped[source] - screen.tripped[sink]
            return weight * jnp.abs(own[:, None] + distribution * lost)

        after = intact.flow[line, None] + distribution * lost_flow
        linear = _linear_excess(after, screen.room[:, line]) - tolerance * screen.leeway[line]
        excess = options.add_up(size, linear)
        most = jnp.max(excess, axis=1)
        worst = run_if(
            jnp.any((most > tolerance) & (line < left.size)), partial(jnp.argmax, axis=1), excess
        )
        return jax.tree.map(lambda x, y: x.at[line].set(y, mode="drop"), found, (worst, most))

    return _for_groups(count, LINES_AT_ONCE, work_out, near)


def _linear_excess(
    flow: Float[Array, " *#shape"], room: Float[Array, "2 *#shape"]
) -> Float[Array, " *shape"]:
    """The MW by which `flow` exceeds the `room` in the worse of the two directions."""
    return jnp.maximum(flow - room[0], -flow - room[1])


def _for_groups(count: Index, size: int, step: Callable[[Index, Any], Any], start: Any) -> Any:
    """A loop over the groups of `size` that `count` items fill; under `vmap`, the most items."""
    return lax.while_loop(
        lambda state: anywhere(state[0] * size < count),
        lambda state: (state[0] + 1, step(*state)),
        (jnp.array(0), start),
    )[1]


def _halves(rights: Rights) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The weights in `use = linear * flow + absolute * |flow|`, for each right."""
    absolute = jnp.where(rights.is_option, rights.mw / 2, 0.0)
    return rights.mw - absolute, absolute
