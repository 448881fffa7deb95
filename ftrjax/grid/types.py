"""The grid and its dispatch as arrays.

Shapes: B buses, L lines and G units, each in the case's row order with out-of-service rows kept
and inert; I islands; V cost segments. `...` is any number of scenario axes.
"""

from typing import Any, NamedTuple

Array = Any  # NumPy on the host, JAX under a transformation; naming JAX here would import it


class Grid(NamedTuple):
    """The DC model of a case.

    flow = shift_factors @ (output by bus - load - shunt) + flow_offset, and a unit's output is
    the sum of its segments. A polynomial cost is one segment on [Pmin, Pmax]. A piecewise linear
    cost has a first segment from Pmin to the next breakpoint, and further ones from 0 to their
    width. Units that are out of service or held at zero have no segment.
    """

    load: Array  # [B] MW, the case's own; 0 at buses out of service
    shunt: Array  # [B] MW of fixed demand
    islands: Array  # [I, B] 1.0 where the bus is in the island; all 0 for a bus out of service
    shift_factors: Array  # [L, B] against a slack spread evenly over the island's buses
    flow_offset: Array  # [L] MW driven by phase shifters
    flow_min: Array  # [L] MW, from ratings and angle limits; -inf for none
    flow_max: Array  # [L] MW; inf for none
    rating: Array  # [L] MW, RATE_A; inf for none
    outage_rating: Array  # [L] MW, RATE_C or else RATE_A; inf for none
    line_from: Array  # [L] bus index
    line_to: Array  # [L] bus index
    line_in_service: Array  # [L] bool
    unit_bus: Array  # [G] bus index
    segment_unit: Array  # [V] unit index, ascending
    segment_min: Array  # [V] MW
    segment_max: Array  # [V] MW
    linear_cost: Array  # [V] $/MWh
    quadratic_cost: Array  # [V] $/MW^2h; a segment costs linear * x + quadratic * x**2
    fixed_cost: Array  # [] $/h


class Dispatch(NamedTuple):
    """The energy market's result. Numbers are 0 unless the status is OK."""

    status: Array  # [...] a `Status`
    cost: Array  # [...] $/h
    output: Array  # [..., G] MW
    flow: Array  # [..., L] MW
    lmp: Array  # [..., B] $/MWh
    shadow_price: Array  # [..., L] $/MWh saved by one more MW of limit, never negative
