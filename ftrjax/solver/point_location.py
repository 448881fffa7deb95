"""Point location: which critical region of a parametric QP contains a shift of the rows' bounds.

A shift lies in a region if it meets all of the region's conditions:

    low <= condition + condition_change(shift) <= high

The shifts come in families. Each of S problems has a shift of its own, and P points that lie a
step from it along given directions. The conditions are affine, so they are worked out once for each
shift and each direction, and a point costs one multiplication for each condition.

Other axes: A regions, c conditions, D directions that are stepped along both ways.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import FEW_ROWS, apart, fused_excesses, weighted_sum
from ftrjax._jax.masked import take_or_share
from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.solver.critical_regions import CriticalRegion

Shifts = Float[Array, "S m"]  # what is added to both bounds of each row, in S problems

UNROLL = 4  # conditions for each pass over the points, which spares most of the passes


class Points(NamedTuple):
    """The [S, P] shifts `shifts[s] + steps[s, p] * directions[s, p]`."""

    shifts: Shifts
    directions: Float[Array, "#S P m"]
    steps: Float[Array, "S P"]

    @classmethod
    def at(cls, shifts: Shifts) -> "Points":
        """The shifts themselves, as one point each."""
        count, m = shifts.shape
        return cls(shifts=shifts, directions=jnp.zeros((1, 1, m)), steps=jnp.zeros((count, 1)))


class _Conditions(NamedTuple):
    """The conditions of A regions. Their axis comes first, so that a scan takes one at a time."""

    start: Float[Array, "*c A S"]  # at each shift
    slope: Float[Array, "*c A P"]  # along each direction
    low: Float[Array, "*c A"]
    high: Float[Array, "*c A"]


def nearest_region(
    regions: CriticalRegion, points: Points
) -> tuple[Int[Array, "S P"], Bool[Array, "S P"]]:
    """The region whose conditions each point violates least, and whether the point is inside it.

    All problems must share their directions.
    """
    regions = stop_gradient(regions)
    points = stop_gradient(points)
    start = _for_each_region(CriticalRegion.condition_change, regions, points.shifts)
    slope = _for_each_region(CriticalRegion.condition_change, regions, points.directions[0])
    start += regions.condition

    if points.steps.shape[1] == 1:
        violation = apart(_violation_at_once, points.steps, start, slope, regions.low, regions.high)
        violation = violation.T
    else:
        conditions = _Conditions(
            start=start.T, slope=slope.T, low=regions.low.T, high=regions.high.T
        )
        violation = _violation_by_condition(points.steps, conditions)
    return jnp.argmin(violation, axis=0).T, jnp.min(violation, axis=0).T == 0


def primal_dual_in(
    regions: CriticalRegion, region: Int[Array, "S P"], points: Points
) -> Float[Array, "S P kkt"]:
    """The solution at each point, by the affine law of the `region` that is given for it."""
    problem = jnp.arange(len(points.shifts))[:, None]
    starts = _for_each_region(CriticalRegion.primal_dual_at, regions, points.shifts)
    slopes = _for_each_region(CriticalRegion.primal_dual_change, regions, points.directions[0])
    direction = jnp.arange(len(slopes))
    return starts[problem, region] + points.steps[..., None] * slopes[direction, region]


def overshoots(
    regions: CriticalRegion,
    shifts: Shifts,
    directions: Float[Array, "#S D m"],
    steps: Float[Array, "S 2 D"],
) -> Float[Array, "S 2 D"]:
    """How far `shifts[s] + steps[s, side, d] * directions[s, d]` is outside region s, or 0.

    Region s must contain `shifts[s]`, and side 1 of `steps` must be the negative of side 0.
    """
    regions = stop_gradient(regions)
    shifts = stop_gradient(shifts)
    directions = stop_gradient(directions)
    step = stop_gradient(steps)[:, 0]

    value = regions.condition + jax.vmap(CriticalRegion.condition_change)(regions, shifts)
    room_below = jnp.maximum(value - regions.low, 0.0)
    room_above = jnp.maximum(regions.high - value, 0.0)

    # These three make up `condition_change` for each direction, which is too large to be stored.
    slot_shift = on_slots(directions, regions.active.rows).swapaxes(1, 2)
    slope = regions.condition_slope
    own_shift = jnp.pad(directions, ((0, 0), (0, 0), (regions.primal_dual.shape[1], 0)))

    slots = slot_shift.shape[2]
    if slots <= FEW_ROWS or not Sizes.current().is_cpu:
        sides = apart(_overshoot, step, slot_shift, slope, own_shift, room_below, room_above)
        return jnp.stack(sides, 1)

    # With many slots the changes do get stored, and one problem's already fill a CPU's cache.
    def of_one_problem(s: Int[Array, ""]) -> Float[Array, "2 D"]:
        def own(values: Array) -> Array:
            return take_or_share(values, s)[None]

        sides = _overshoot(
            own(step), own(slot_shift), own(slope), own(own_shift), own(room_below), own(room_above)
        )
        return jnp.concatenate(sides)

    return lax.map(of_one_problem, jnp.arange(len(steps)))


def on_slots(
    directions: Float[Array, "#S D m"], rows: Int[Array, "S slots"]
) -> Float[Array, "S slots D"]:
    """Each direction's entries in the rows of each problem's slots."""
    problem = jnp.arange(len(directions))[:, None]
    return directions.swapaxes(1, 2)[problem, rows]


def _for_each_region(
    method: Callable[[CriticalRegion, Array], Array], regions: CriticalRegion, shifts: Shifts
) -> Float[Array, "S A k"]:
    """A method of each region at each shift."""
    over_regions = jax.vmap(method, in_axes=(0, None))
    return jax.vmap(over_regions, in_axes=(None, 0))(regions, shifts)


def _violation_at_once(
    steps: Float[Array, "S P"],
    start: Float[Array, "S A c"],
    slope: Float[Array, "P A c"],
    low: Float[Array, "A c"],
    high: Float[Array, "A c"],
) -> Float[Array, "S P A"]:
    """The worst violation from below plus that from above, vectorised over the conditions."""
    value = start[:, None] + steps[:, :, None, None] * slope
    below, above = fused_excesses([low - value, value - high], 3)
    return jnp.add(below, above)


def _violation_by_condition(
    steps: Float[Array, "S P"], conditions: _Conditions
) -> Float[Array, "A P S"]:
    """The worst violation, vectorised over the points.

    Only small problems come with many points, and their conditions are too few to vectorise over.
    """

    def worsen(worst: Float[Array, "A P S"], one: _Conditions) -> tuple[jax.Array, None]:
        value = one.start[:, None] + one.slope[..., None] * steps.T
        violation = jnp.maximum(one.low[:, None, None] - value, value - one.high[:, None, None])
        return jnp.where(violation <= worst, worst, violation), None

    regions = conditions.low.shape[1]
    problems, points = steps.shape
    worst, _ = lax.scan(worsen, jnp.zeros((regions, points, problems)), conditions, unroll=UNROLL)
    return worst


def _overshoot(
    step: Float[Array, "S D"],
    slot_shift: Float[Array, "S D slots"],
    slope: Float[Array, "S slots c"],
    own_shift: Float[Array, "#S D c"],
    room_below: Float[Array, "S c"],
    room_above: Float[Array, "S c"],
) -> list[Float[Array, "S D"]]:
    """The most by which any condition runs out of room, for the step and for its negative."""
    change = step[..., None] * (jax.vmap(weighted_sum)(slot_shift, slope) - own_shift)
    below = room_below[:, None]
    above = room_above[:, None]

    def beyond_room(change: Float[Array, "S D c"]) -> Float[Array, "S D c"]:
        return jnp.maximum(change - above, -change - below)

    return fused_excesses([beyond_room(change), beyond_room(-change)], 2)
