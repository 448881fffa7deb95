"""From a case to the arrays of its DC model, on the host, with MATPOWER's conventions.

    flow = base_mva * (angle difference - phase shift) / (reactance * tap)

`ptdf` turns that into flows by injection, and `cost_segments` turns the units into variables.
"""

from typing import Any, Literal

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.cost_segments import cost_segments
from ftrjax.grid.ptdf import SparseShiftFactors, is_large
from ftrjax.grid.types import Grid

MinOutput = Literal["enforce", "ignore"]


def build_grid(case: Case, min_output: MinOutput = "enforce", *, dense: bool = True) -> Grid:
    """The DC model of a case. With `min_output="ignore"`, a positive Pmin is lowered to 0.

    Unless `dense`, a large grid's shift factors are `SparseShiftFactors`, which JAX cannot take.
    """
    buses = case.buses
    lines = case.lines
    units = case.units
    with np.errstate(all="ignore"):  # what overflows is refused as singular
        factorised = SparseShiftFactors(case)
        flow_offset = factorised.shifter_offset()
        shift_factors: Any = factorised
        if dense or not is_large(case):
            shift_factors = factorised.toarray()
        else:
            factorised.check()
        flow_min, flow_max = _flow_limits(case)

    keeps_minimum = units.must_run | (min_output != "ignore")
    lowest_output = np.where(keeps_minimum, units.min_output, np.minimum(units.min_output, 0))
    segments, fixed_costs = cost_segments(units, lowest_output)
    return Grid(
        load=np.where(buses.in_service, buses.load, 0.0),
        shunt=np.where(buses.in_service, buses.shunt, 0.0),
        islands=factorised.islands,
        shift_factors=shift_factors,
        flow_offset=flow_offset,
        flow_min=flow_min,
        flow_max=flow_max,
        rating=np.where(lines.in_service, lines.rating, np.inf),
        outage_rating=np.where(lines.in_service, lines.outage_rating, np.inf),
        line_from=lines.from_bus,
        line_to=lines.to_bus,
        line_in_service=lines.in_service,
        unit_bus=units.bus,
        segment_unit=np.array([segment.unit for segment in segments], np.int64),
        segment_min=np.array([segment.low for segment in segments], float),
        segment_max=np.array([segment.high for segment in segments], float),
        linear_cost=np.array([segment.linear_cost for segment in segments], float),
        quadratic_cost=np.array([segment.quadratic_cost for segment in segments], float),
        fixed_cost=np.asarray(fixed_costs.sum()),
        max_output=np.where(units.in_service, units.max_output, 0.0),
        unit_fixed_cost=fixed_costs,
        segment_start=np.array([segment.start for segment in segments], float),
    )


def _flow_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each line's lowest and highest flow in MW, within both its rating and its angle limits."""
    lines = case.lines
    is_tie = lines.reactance == 0
    reactance = np.where(is_tie, 1.0, lines.reactance) * lines.tap
    least_angle = np.radians(lines.angle_min - lines.shift)
    most_angle = np.radians(lines.angle_max - lines.shift)
    at_least_angle = case.base_mva * least_angle / reactance
    at_most_angle = case.base_mva * most_angle / reactance

    # On a negative reactance, the flow falls as the angle grows.
    low = np.where(lines.reactance < 0, at_most_angle, at_least_angle)
    high = np.where(lines.reactance < 0, at_least_angle, at_most_angle)

    # A tie's angle is its phase shift at any flow, so its angle limits allow all flows or none.
    low = np.maximum(np.where(is_tie, -np.inf, low), -lines.rating)
    high = np.minimum(np.where(is_tie, np.inf, high), lines.rating)
    is_impossible_tie = is_tie & ((least_angle > 0) | (most_angle < 0))

    allows_no_flow = lines.in_service & ((low > high) | is_impossible_tie)
    if allows_no_flow.any():
        line = case.describe_line(int(allows_no_flow.argmax()))
        raise InputError(
            f"{case.name}: no flow on {line} meets both its rating and its angle limits. "
            "Check RATE_A, SHIFT, ANGMIN and ANGMAX."
        )
    return np.where(lines.in_service, low, -np.inf), np.where(lines.in_service, high, np.inf)
