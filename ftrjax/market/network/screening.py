"""Contingency screening in JAX: find the limits that rights violate, without forming all rows.

An option's use is `(flow + |flow|) / 2`. The first half is linear, so an outage moves it by one
distribution factor. The second is bounded by the triangle inequality, and worked out exactly only
where that bound leaves room for a violation. Each of a line's near outages has its own bound, and
one bound covers all its far ones.

A limit counts as violated when it is passed by more than a tolerance times its tie weight. So its
*excess* is its use less its room, and less what the weight adds to the tolerance.

Shapes are as in `screen`.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart
from ftrjax._jax.masked import anywhere, packed, run_if
from ftrjax.arrays import Array
from ftrjax.grid.limits.tie_weights import SPREAD
from ftrjax.market.network.screen import POWER, Limit, Screen, halves
from ftrjax.market.network.types import Rights
from ftrjax.market.types import Index, Scalar

CLEAR_EXCESS = 1e3  # in tolerances: a violation that no rounding explains

# How much is worked out in one pass of a loop. More would waste work on padding.
OPTIONS_AT_ONCE = 8
PAIRS_AT_ONCE = 64  # of a line and a near outage
LINES_AT_ONCE = 4  # with all their outages


class _Worst(NamedTuple):
    """For each line."""

    outage: Int[Array, " L"]
    excess: Float[Array, " L"]


class _Intact(NamedTuple):
    """The MW that the rights use on each line of the intact grid."""

    flow: Float[Array, " L"]  # the linear half of the use
    absolute: Float[Array, " L"]  # the absolute half
    gross: Float[Array, " L"]  # the same with sales as purchases: the most that an outage can move


class _Options(NamedTuple):
    """The options with any MW, packed into groups that are summed one at a time."""

    source: Int[Array, "groups size"]
    sink: Int[Array, "groups size"]
    weight: Float[Array, "groups size"]  # of the absolute flow
    total: Index  # how many there are

    def add_up(
        self,
        term: Callable[[Index, Index, Scalar], Float[Array, " *shape"]],
        start: Float[Array, " *shape"],
    ) -> Float[Array, " *shape"]:
        """`start` plus the sum of `term(source, sink, weight)`."""

        def add(group: Index, so_far: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
            options = zip(self.source[group], self.sink[group], self.weight[group], strict=True)
            for source, sink, weight in options:
                so_far = so_far + term(source, sink, weight)
            return so_far

        return _for_groups(self.total, OPTIONS_AT_ONCE, add, start)


def worst_limits(
    screen: Screen, rights: Rights, tolerance: Scalar
) -> tuple[Limit, Float[Array, " L"]]:
    """Each line's worst limit, and its excess in MW.

    An excess over `tolerance` is exact, and if there is none, no limit at all is violated. Far
    outages are tried only when no near one is clearly violated.
    """
    options, intact = _load_intact_grid(screen, rights)
    near = _after_near_outages(screen, options, intact, tolerance)
    worst = _after_far_outages(screen, options, intact, tolerance, near)

    # The absolute half is the same both ways, so the linear half decides the direction.
    test = screen.test
    line = jnp.arange(intact.flow.size)
    lost_flow = intact.flow[test.outage[worst.outage]]
    flow = intact.flow + test.distribution[line, worst.outage] * lost_flow
    forward_excess = flow - screen.room[0, line, worst.outage]
    reverse_excess = -flow - screen.room[1, line, worst.outage]
    direction = jnp.where(forward_excess >= reverse_excess, 1, -1)
    return Limit(line=line, direction=direction, outage=worst.outage), worst.excess


def _load_intact_grid(screen: Screen, rights: Rights) -> tuple[_Options, _Intact]:
    weights = halves(rights)
    injected = jnp.zeros(len(screen.by_point))
    injected = injected.at[rights.source].add(weights.linear).at[rights.sink].add(-weights.linear)
    flow = injected @ screen.by_point

    chosen, total = packed(weights.absolute != 0, OPTIONS_AT_ONCE)
    options = _Options(
        source=rights.source[chosen],
        sink=rights.sink[chosen],
        weight=jnp.asarray(weights.absolute).at[chosen].get(mode="fill", fill_value=0.0),
        total=total,
    )

    def absolute_and_gross(source: Index, sink: Index, weight: Scalar) -> Float[Array, "2 L"]:
        size = jnp.abs(screen.by_point[source] - screen.by_point[sink])
        return jnp.stack([weight, jnp.abs(weight)])[:, None] * size

    absolute, gross = options.add_up(absolute_and_gross, jnp.zeros((2, flow.size)))
    return options, _Intact(flow=flow, absolute=absolute, gross=gross)


def _after_near_outages(
    screen: Screen, options: _Options, intact: _Intact, tolerance: Scalar
) -> _Worst:
    """Each line's worst near outage. The excess is -inf where the bound rules out a violation."""
    test = screen.test

    def bound(
        lost_flow: Float[Array, "E L"], lost_gross: Float[Array, "E L"]
    ) -> tuple[Float[Array, "E L"], Float[Array, "E L"]]:
        """The excess of the linear half, and by how much the absolute half may have changed."""
        flow = intact.flow + screen.near_distribution * lost_flow
        linear = _linear_excess(flow, screen.near_room)
        return linear, jnp.abs(screen.near_distribution) * lost_gross

    linear, error = apart(bound, intact.flow[screen.near_line], intact.gross[screen.near_line])

    # A pair is in doubt if it may be violated, and may be its line's worst.
    surely_reached = reduce(jnp.maximum, linear - error) - SPREAD * tolerance
    is_in_doubt: Bool[Array, "E L"]
    is_in_doubt = linear + error >= jnp.maximum(surely_reached, tolerance - intact.absolute)
    in_doubt, count = apart(partial(packed, size=PAIRS_AT_ONCE), is_in_doubt)

    def work_out(group: Index, excess: Float[Array, " pairs"]) -> Float[Array, " pairs"]:
        pair = in_doubt[group]
        line = pair % intact.flow.size
        lost_line = screen.near_line.ravel()[pair]
        lodf = screen.near_distribution.ravel()[pair]
        factors = test.shift_factors[line] + lodf[:, None] * test.shift_factors[lost_line]

        def absolute(source: Index, sink: Index, weight: Scalar) -> Float[Array, " pairs"]:
            return weight * jnp.abs(factors[:, source] - factors[:, sink])

        tie_weight = test.tie_weight[line, screen.near.ravel()[pair]]
        exact = options.add_up(absolute, linear.ravel()[pair] - tolerance * (tie_weight - 1))
        return jnp.asarray(excess).at[pair].set(exact, mode="drop")

    excess = _for_groups(count, PAIRS_AT_ONCE, work_out, jnp.full(linear.size, -jnp.inf))
    excess = excess.reshape(linear.shape)
    # Maxima of the E rows fuse into one kernel, where a reduction or an argmax would not.
    most = reduce(jnp.maximum, excess)
    outage = reduce(jnp.maximum, jnp.where(excess == most, screen.near, 0))
    return _Worst(outage=outage.astype(int), excess=most)


def _after_far_outages(
    screen: Screen, options: _Options, intact: _Intact, tolerance: Scalar, near: _Worst
) -> _Worst:
    """The worst `near` outages or, if none is a clear violation, the worst of all."""
    test = screen.test
    lost_flow = intact.flow[test.outage]

    # The most that any far outage moves is at most the `POWER`-norm of what they all move.
    moved_to_power = (jnp.abs(lost_flow) + intact.gross[test.outage]) ** POWER @ screen.far_powers
    spare = tolerance - _linear_excess(intact.flow, screen.far_room) - intact.absolute
    may_be_violated = (spare < 0) | (moved_to_power > spare**POWER)
    is_needed = jnp.all(near.excess <= CLEAR_EXCESS * tolerance)
    in_doubt, count = packed(may_be_violated & is_needed, LINES_AT_ONCE)

    def work_out(group: Index, worst: _Worst) -> _Worst:
        line = in_doubt[group]
        lodf = test.distribution[line]

        def absolute(source: Index, sink: Index, weight: Scalar) -> Float[Array, "lines C"]:
            own = screen.by_point[source, line] - screen.by_point[sink, line]
            lost = screen.tripped[source] - screen.tripped[sink]
            return weight * jnp.abs(own[:, None] + lodf * lost)

        flow = intact.flow[line, None] + lodf * lost_flow
        linear = _linear_excess(flow, screen.room[:, line])
        excess = options.add_up(absolute, linear - tolerance * (test.tie_weight[line] - 1))
        most = jnp.max(excess, axis=1)
        # An argmax is slow, and only a violated limit needs one.
        is_violated = (most > tolerance) & (line < intact.flow.size)
        outage = run_if(jnp.any(is_violated), partial(jnp.argmax, axis=1), excess)
        return _Worst(
            outage=jnp.asarray(worst.outage).at[line].set(outage, mode="drop"),
            excess=jnp.asarray(worst.excess).at[line].set(most, mode="drop"),
        )

    return _for_groups(count, LINES_AT_ONCE, work_out, near)


def _linear_excess(
    flow: Float[Array, " *#shape"], room: Float[Array, "2 *#shape"]
) -> Float[Array, " *shape"]:
    """The MW by which `flow` exceeds the `room` in the worse of the two directions."""
    return jnp.maximum(flow - room[0], -flow - room[1])


def _for_groups(count: Index, size: int, step: Callable[[Index, Any], Any], start: Any) -> Any:
    """A loop over the groups of `size` that `count` items fill; under `vmap`, the most items."""

    def has_items(state: tuple[Index, Any]) -> Bool[Array, ""]:
        group, _ = state
        return anywhere(group * size < count)

    def next_group(state: tuple[Any, Any]) -> tuple[Any, Any]:
        group, carried = state
        return group + 1, step(group, carried)

    _, result = lax.while_loop(has_items, next_group, (jnp.array(0), start))
    return result
