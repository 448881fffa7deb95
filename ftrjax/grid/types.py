"""The grid and its dispatch as arrays.

Shapes: B buses, L lines and G units, each in the case's row order with out-of-service rows kept
and inert; I islands; V cost segments. `*batch` is any number of scenario axes.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array


class Grid(NamedTuple):
    """The DC model of a case.

        flow = shift_factors @ (output by bus - load - shunt) + flow_offset

    A unit's output is the sum of its cost segments. A polynomial cost is one segment on
    [Pmin, Pmax]. A piecewise linear cost has a first segment from Pmin to the next breakpoint, and
    further ones from 0 to their width. Its pieces outside [Pmin, Pmax] are fixed, full or empty,
    until a scenario's availability reaches them. A unit that is out of service or held at zero has
    no segment.

    A large grid may keep its shift factors as a factorisation: `ptdf.SparseShiftFactors` on the
    host, and `shift_factors.FactoredShiftFactors` in a study that is dispatched on a working set.
    """

    load: Float[Array, " B"]  # MW, the case's own; 0 at buses out of service
    shunt: Float[Array, " B"]  # MW of fixed demand
    islands: Float[Array, "I B"]  # 1.0 where the bus is in the island; 0 if it is out of service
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
    max_output: Float[Array, " G"]  # MW, Pmax; 0 for a unit out of service
    unit_fixed_cost: Float[Array, " G"]  # $/h, each unit's part of `fixed_cost`
    segment_start: Float[Array, " V"]  # MW of its unit at which it begins; 0 for a first one
    overload_price: Float[Array, ""] | None = None  # $/MWh past a limit; None if limits are hard
    # The shift factors cannot give the outage distribution factors of a line of next to no
    # reactance, so they are stored for those that may go out.
    ties: Int[Array, " T"] | None = None  # line index
    tie_detours: Float[Array, "T L"] | None = None  # where a MW on each would go instead


class Scenarios(NamedTuple):
    """What varies between scenarios. The pure functions take it wherever they take loads.

    The fields' leading axes are scenarios, and broadcast together. A field that is None stays as
    in the case. A scenario with an unusable value, such as a NaN, ends NOT_CONVERGED.

    Args:
        loads: MW at each bus, in the case's order.
        availability: Each unit's Pmax in MW, with Pmin lowered to it if need be. Start from
            `study.grid.max_output`. A unit that the study has out of service must stay at 0.
        cost_factors: A factor of 0 or more on each unit's whole cost curve.
        outages: The indices, from 0, of the lines that are out, padded with -1.

    Example:
        >>> import jax, numpy as np, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> hours = ftrjax.Scenarios(study.grid.load, outages=np.array([[-1], [3]]))
        >>> print(jax.jit(ftrjax.run_dispatch)(study, hours).flow[:, 3] == 0)
        [False  True]
    """

    loads: Float[Array, "*#batch B"]
    availability: Float[Array, "*#batch G"] | None = None
    cost_factors: Float[Array, "*#batch G"] | None = None
    outages: Int[Array, "*#batch k"] | None = None

    @property
    def only_loads_vary(self) -> bool:
        """Whether all the other fields are None."""
        return self.availability is None and self.cost_factors is None and self.outages is None


class Dispatch(NamedTuple):
    """The energy market's result, from `run_dispatch`. Numbers are 0 unless the status is OK.

    Each field has the leading axes of the loads. Buses, lines and units are in the case's order.

    Attributes:
        status: A `Status`.
        cost: The total cost of generation and of any overloads, $/h.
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
