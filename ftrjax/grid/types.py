"""The grid and its dispatch as arrays.

Shapes: B buses, L lines and G units, each in the case's row order with out-of-service rows kept
and inert; I islands; V cost segments. `*batch` is any number of scenario axes.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array


class Grid(NamedTuple):
    """The DC model of a case.

    flow = shift_factors @ (output by bus - load - shunt) + flow_offset, and a unit's output is
    the sum of its segments. A polynomial cost is one segment on [Pmin, Pmax]. A piecewise linear
    cost has a first segment from Pmin to the next breakpoint, and further ones from 0 to their
    width. Units that are out of service or held at zero have no segment.
    """

    load: Float[Array, " B"]  # MW, the case's own; 0 at buses out of service
    shunt: Float[Array, " B"]  # MW of fixed demand
    # 1.0 where the bus is in the island; all 0 for a bus out of service
    islands: Float[Array, "I B"]
    shift_factors: Float[Array, "L B"]  # against a slack spread evenly over the island's buses
    flow_offset: Float[Array, " L"]  # MW driven by phase shifters
    flow_min: Float[Array, " L"]  # MW, from ratings and angle limits; -inf for none
    flow_max: Float[Array, " L"]  # MW; inf for none
    rating: Float[Array, " L"]  # MW, RATE_A; inf for none
    outage_rating: Float[Array, " L"]  # MW, RATE_C or else RATE_A; inf for none
    line_from: Int[Array, " L"]  # bus index
    line_to: Int[Array, " L"]  # bus index
    line_in_service: Bool[Array, " L"]
    unit_bus: Int[Array, " G"]  # bus index
    segment_unit: Int[Array, " V"]  # unit index, ascending
    segment_min: Float[Array, " V"]  # MW
    segment_max: Float[Array, " V"]  # MW
    linear_cost: Float[Array, " V"]  # $/MWh
    quadratic_cost: Float[Array, " V"]  # $/MW^2h; a segment costs linear * x + quadratic * x**2
    fixed_cost: Float[Array, ""]  # $/h


class Dispatch(NamedTuple):
    """The energy market's result, from `run_dispatch`. Numbers are 0 unless the status is OK.

    Each field has the leading axes of the loads. Buses, lines and units are in the case's order.

    Attributes:
        status: A `Status`.
        cost: The total cost of generation, $/h.
        output: Each unit's output, MW.
        flow: Each line's flow from its first bus to its second, MW.
        lmp: Each bus's locational marginal price, $/MWh.
        shadow_price: What one more MW of each line's limit would save, $/MWh. Never negative.
    """

    status: Int[Array, "*batch"]
    cost: Float[Array, "*batch"]
    output: Float[Array, "*batch G"]
    flow: Float[Array, "*batch L"]
    lmp: Float[Array, "*batch B"]
    shadow_price: Float[Array, "*batch L"]
