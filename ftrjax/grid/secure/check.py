"""The check of dispatches against all the limits, in every state of one scenario's grid.

There are too many pairs of a line and an outage to work out each for each dispatch. So some
dispatches are taken together, and the `Reach` bounds each line's flow over all of them and all
outages. Only the lines that this leaves in doubt are worked out, exactly.

A flow that the working set does not watch counts as violated as soon as it reaches its limit. The
solver then sees all the limits that bind as one, and the choice among their prices does not depend
on what was watched before. Nothing here carries a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import apart, fused_excesses
from ftrjax._jax.masked import anywhere
from ftrjax.arrays import Array
from ftrjax.grid.secure.topology import INTACT, Location, Topology, sum_of_products
from ftrjax.grid.secure.types import NO_LIMIT
from ftrjax.grid.secure.working_set import overload_variables

FLOWS_AT_ONCE = 32
SAME_EXCESS = 0.1  # of the tolerance; states that load a line so alike merely repeat each other


class Points(NamedTuple):
    """Dispatches in one scenario's grid, on one working set. One that failed is all zeros."""

    flows: Float[Array, "*S P M"]  # MW, before any contingency
    overloads: Float[Array, "*S P E"]  # MW


class Excesses(NamedTuple):
    """The most MW by which limits are passed beyond what is allowed, or 0."""

    by_point: Float[Array, " P"]
    by_flow: Float[Array, "2 M"]
    point: Int[Array, "2 M"]  # at which each flow has its excess


def excesses(
    topology: Topology, ids: Int[Array, " m"], points: Points, tolerance: Float[Array, ""]
) -> Excesses:
    """Check the `points`, which were dispatched on the working set `ids`."""
    amounts = topology.amounts(points.flows)
    ratings = topology.intact_ratings()
    variables = overload_variables(topology.limits, ids)
    in_doubt = _in_doubt(topology, points.flows, amounts, tolerance)
    rank = jnp.cumsum(in_doubt, dtype=jnp.int32) - 1  # of each among those in doubt

    def any_left(state: tuple[jax.Array, Excesses]) -> Bool[Array, ""]:
        first_rank, _ = state
        return anywhere(first_rank <= rank[-1])

    def check_next(state: tuple[jax.Array, Excesses]) -> tuple[jax.Array, Excesses]:
        first_rank, found = state
        ranks = first_rank + jnp.arange(FLOWS_AT_ONCE, dtype=jnp.int32)
        chosen = jnp.sum(rank[:-1] < ranks[:, None], axis=1, dtype=jnp.int32)
        flows = points.flows[:, chosen]
        allowed = _allowed(topology, ids, variables, chosen, points.overloads, tolerance)
        unpaid = jnp.stack([flows, -flows], axis=1) - allowed
        excess = jnp.maximum(unpaid - ratings[:, chosen], 0.0)
        if topology.limits.state_count > 1:
            excess = jnp.maximum(excess, _after_outages(topology, chosen, unpaid, amounts))

        place = rank - first_rank
        is_chosen = in_doubt & (place >= 0) & (place < FLOWS_AT_ONCE)
        return first_rank + FLOWS_AT_ONCE, Excesses(
            by_point=jnp.maximum(found.by_point, excess.max(axis=(1, 2))),
            by_flow=jnp.where(is_chosen, excess.max(axis=0)[:, place], found.by_flow),
            point=jnp.where(is_chosen, excess.argmax(axis=0)[:, place], found.point),
        )

    none = Excesses(
        by_point=jnp.zeros(len(points.flows)),
        by_flow=jnp.zeros(ratings.shape),
        point=jnp.zeros(ratings.shape, int),
    )
    _, found = lax.while_loop(any_left, check_next, (jnp.zeros((), jnp.int32), none))
    return found


def worst_limits(
    topology: Topology, points: Points, found: Excesses, tolerance: Float[Array, ""], most: int
) -> Int[Array, " most"]:
    """The ids of the most overloaded flows, each in its worst state, filled up with NO_LIMIT.

    Meeting a flow's limit under its worst outage tends to meet its others.
    """
    limits = topology.limits
    ratings = topology.intact_ratings()
    size = jnp.clip(jnp.minimum(jnp.abs(ratings), topology.outage_ratings()), tolerance, 1e9)
    loading = jnp.where(found.by_flow > 0, jnp.maximum(found.by_flow, tolerance) / size, 0.0)
    # Single precision is enough for a ranking, and has a far quicker kernel.
    worst, directed_flow = lax.top_k(loading.ravel().astype(jnp.float32), most)
    first_id = directed_flow.astype(int) * limits.state_count
    at = Location.of(limits, first_id)

    flows = points.flows[found.point[at.is_reverse, at.flow]]
    own_flow = flows[jnp.arange(most), at.flow]
    moved = sum_of_products(topology.circulations(at.flow), topology.amounts(flows))
    rating = jnp.where(topology.applies, topology.outage_ratings()[at.flow, None], jnp.inf)
    rating = rating.at[:, INTACT].set(ratings[at.is_reverse, at.flow])
    excess = at.direction[:, None] * (own_flow[:, None] + moved) - rating
    is_worst = excess >= excess.max(axis=1, keepdims=True) - SAME_EXCESS * tolerance
    return jnp.where(worst > 0, first_id + jnp.argmax(is_worst, axis=1), NO_LIMIT)


def _allowed(
    topology: Topology,
    ids: Int[Array, " m"],
    variables: Int[Array, " m"],
    flows: Int[Array, " n"],
    overloads: Float[Array, "P E"],
    tolerance: Float[Array, ""],
) -> Float[Array, "P 2 n"]:
    """The MW by which some `flows` may pass their limits, forward and in reverse."""
    directed = jnp.stack([flows, topology.limits.flow_count + flows])
    is_its_limit = directed[..., None] == ids // topology.limits.state_count
    variable = jnp.max(jnp.where(is_its_limit, variables, -1), axis=2)
    overload = overloads[:, variable] if overloads.size else jnp.zeros((len(overloads), 1, 1))
    return jnp.where(variable >= 0, overload + tolerance, -tolerance)


def _in_doubt(
    topology: Topology,
    flows: Float[Array, "P M"],
    amounts: Float[Array, "P C W"],
    tolerance: Float[Array, ""],
) -> Bool[Array, " M"]:
    """The flows that may reach a limit at any of the points."""
    highest = jnp.stack([flows.max(axis=0), -flows.min(axis=0)]) + tolerance
    in_doubt = jnp.any(highest >= topology.intact_ratings(), axis=0)
    if topology.limits.state_count == 1:
        return in_doubt
    most_after_outage = highest.max(axis=0) + _most_moved(topology, amounts)
    return in_doubt | (most_after_outage >= topology.outage_ratings())


def _most_moved(topology: Topology, amounts: Float[Array, "P C W"]) -> Float[Array, " M"]:
    """A bound on the MW that any contingency moves onto each line."""
    limits = topology.limits
    reach = limits.reach
    # These flows on the tripped lines would take the same amounts to cancel in the whole grid.
    tripped_flows = sum_of_products(limits.mutual, amounts[:, :, None])
    loading = jnp.max(jnp.abs(tripped_flows).max(axis=0) / reach.usual_mw, axis=1)
    by_nearest = jnp.max(reach.impact * loading[reach.nearest], axis=1)
    moved = jnp.maximum(by_nearest, reach.other_impact * loading.max())
    if topology.own is None:
        return moved

    # What the circulations would put on the scenario's own outages goes elsewhere too.
    onto_own = sum_of_products(topology.own.circulations[:, None], amounts)
    rerouted = jnp.abs(onto_own).max(axis=(1, 2)) @ jnp.abs(topology.own.lodf.distribution)
    return moved + jnp.pad(rerouted, (0, len(limits.interfaces)))


def _after_outages(
    topology: Topology,
    flows: Int[Array, " n"],
    unpaid: Float[Array, "P 2 n"],
    amounts: Float[Array, "P C W"],
) -> Float[Array, "P 2 n"]:
    """The excess of some `flows` in their worst states. `unpaid` is each less its allowance."""

    def over_all_states(
        before: Float[Array, "P 2 n"],
        circulations: Float[Array, "W n C"],
        amounts: Float[Array, "W P C"],
        exemption: Float[Array, " C"],
    ) -> list[Float[Array, "P n"]]:
        moved = sum(mw[:, None] * each for mw, each in zip(amounts, circulations, strict=True))
        forward = before[:, 0, :, None] + (moved - exemption)
        reverse = before[:, 1, :, None] - (moved + exemption)
        return fused_excesses([forward, reverse], 2)

    by_direction = apart(
        over_all_states,
        unpaid - topology.outage_ratings()[flows],
        jnp.moveaxis(topology.circulations(flows), 2, 0),
        jnp.moveaxis(amounts, 2, 0),
        jnp.where(topology.applies, 0.0, jnp.inf),
    )
    return jnp.stack(by_direction, axis=1)


def in_parts(tree: Any, most: int) -> Any:
    """Arrays by point, as [parts, points of a part, ...]. The last part repeats the first point."""
    count = len(jax.tree.leaves(tree)[0])
    parts = -(-count // most)
    size = -(-count // parts)

    def split(by_point: Array) -> Array:
        repeats = jnp.repeat(by_point[:1], parts * size - count, axis=0)
        return jnp.concatenate([by_point, repeats]).reshape(parts, size, *by_point.shape[1:])

    return jax.tree.map(split, tree)
