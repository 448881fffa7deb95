"""From a case to the arrays of its DC model, on the host."""

from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ftrjax.errors import InputError
from ftrjax.grid.case import Case, Piecewise, Polynomial
from ftrjax.grid.types import Grid

MinOutput = Literal["enforce", "ignore"]

_NOISE = 1e-11  # shift factors this near to 0 or 1 are exactly that
_LARGEST_SHIFT_FACTOR = 1e6  # beyond it, the reactances cancel and the flows mean nothing
_LARGEST_IMBALANCE = 1e-7  # MW lost at a bus for each MW injected


def build_grid(case: Case, min_output: MinOutput = "enforce") -> Grid:
    """The DC model of a case. With `min_output="ignore"`, a positive Pmin is lowered to 0."""
    buses, lines = case.buses, case.lines
    incidence = _incidence(lines.from_bus, lines.to_bus, lines.in_service, len(buses.number))
    island = _components(incidence)
    islands = (np.unique(island[buses.in_service])[:, None] == island).astype(float)
    with np.errstate(all="ignore"):  # what overflows is refused as singular
        shift_factors, flow_offset = _flow_model(case, incidence, islands)
        flow_min, flow_max = _flow_limits(case)
    segments, fixed_costs = _cost_segments(case, min_output)
    return Grid(
        load=np.where(buses.in_service, buses.load, 0.0),
        shunt=np.where(buses.in_service, buses.shunt, 0.0),
        islands=islands,
        shift_factors=shift_factors,
        flow_offset=flow_offset,
        flow_min=flow_min,
        flow_max=flow_max,
        rating=np.where(lines.in_service, lines.rating, np.inf),
        outage_rating=np.where(lines.in_service, lines.outage_rating, np.inf),
        line_from=lines.from_bus,
        line_to=lines.to_bus,
        line_in_service=lines.in_service,
        unit_bus=case.units.bus,
        segment_unit=segments[0].astype(np.int64),
        segment_min=segments[1],
        segment_max=segments[2],
        linear_cost=segments[3],
        quadratic_cost=segments[4],
        fixed_cost=np.asarray(fixed_costs.sum()),
        max_output=np.where(case.units.in_service, case.units.max_output, 0.0),
        unit_fixed_cost=fixed_costs,
        segment_start=segments[5],
    )


def _incidence(start: np.ndarray, end: np.ndarray, used: np.ndarray, size: int) -> sparse.csr_array:
    """[L, size], +1 where a used line starts and -1 where it ends."""
    rows = np.flatnonzero(used & (start != end))
    places = (np.tile(rows, 2), np.concatenate([start[rows], end[rows]]))
    return sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), places), shape=(len(start), size))


def _components(incidence: sparse.csr_array) -> np.ndarray:
    """A label for each node, the same for nodes that are connected."""
    return connected_components(incidence.T @ incidence, directed=False)[1]


def _transfer_factors(incidence: sparse.csr_array, susceptance: np.ndarray) -> np.ndarray:
    """[L, nodes] flow for each MW sent from a node to the first node connected with it.

    flow = diag(b) C angle and injection = C' flow, so the factors are diag(b) C (C' diag(b) C)^-1.
    """
    factors = np.zeros(incidence.shape)
    free = np.ones(incidence.shape[1], bool)
    free[np.unique(_components(incidence), return_index=True)[1]] = False
    if free.any():
        reduced = incidence[:, free]
        weighted = sparse.diags_array(susceptance) @ reduced
        inverse = splu(sparse.csc_array(reduced.T @ weighted)).solve(np.eye(free.sum()))
        factors[:, free] = weighted @ inverse
    return factors


def _flow_model(
    case: Case, incidence: sparse.csr_array, islands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shift factors [L, B] and the flows [L] that phase shifters drive, in MW.

    A tie is a line of zero reactance. In the limit of equal and vanishing reactances, tied buses
    act as one node, and the ties carry what is left over at each of them.
    """
    lines, size = case.lines, len(case.buses.number)
    is_tie = lines.in_service & (lines.reactance == 0)
    is_plain = lines.in_service & ~is_tie
    susceptance = lines.in_service / (np.where(is_plain, lines.reactance, 1.0) * lines.tap)
    ties = _incidence(lines.from_bus, lines.to_bus, is_tie, size)
    node = _components(ties)
    merged = _incidence(node[lines.from_bus], node[lines.to_bus], is_plain, int(node.max()) + 1)
    try:
        factors = _transfer_factors(merged, susceptance)[:, node]
    except RuntimeError:  # how SuperLU reports a singular matrix
        raise _singular(case) from None

    shift = np.radians(lines.shift) * lines.in_service
    if is_tie.any():
        tie_factors = _transfer_factors(ties[is_tie], susceptance[is_tie])
        factors[is_tie] = tie_factors - (tie_factors @ incidence.T) @ factors
        shift = shift - incidence @ (tie_factors.T @ shift[is_tie])
        if (stuck := is_tie & (np.abs(shift) > 1e-9)).any():
            raise InputError(
                f"{case.name}: {case.describe_line(int(stuck.argmax()))} lies in a loop of zero "
                "reactance with a phase shift, so its flow is unbounded. Give it a reactance."
            )

    whole = np.clip(np.rint(factors), -1, 1)
    np.copyto(factors, whole, where=np.abs(factors - whole) < _NOISE)
    members = sparse.csr_array(islands)
    slack = members / islands.sum(axis=1, keepdims=True)
    factors -= (factors @ slack.T) @ members
    factors[np.abs(factors) < _NOISE] = 0.0

    imbalance = incidence.T @ factors + (members.T @ slack).toarray()
    imbalance[np.diag_indices(size)] -= case.buses.in_service
    if not (
        np.abs(factors).max(initial=0) < _LARGEST_SHIFT_FACTOR
        and np.abs(imbalance).max() < _LARGEST_IMBALANCE
    ):
        raise _singular(case)

    driven = -case.base_mva * susceptance * shift * is_plain
    offset = driven - factors @ (incidence.T @ driven)
    offset -= factors @ (incidence.T @ offset)  # a small reactance magnifies rounding errors
    offset[np.abs(offset) < _NOISE * case.base_mva] = 0.0
    return np.ascontiguousarray(factors), offset


def _singular(case: Case) -> InputError:
    reactance = np.where(case.lines.in_service, case.lines.reactance, 0.0)
    if (reactance < 0).any():
        suspects = ", ".join(case.describe_line(int(k)) for k in np.flatnonzero(reactance < 0)[:5])
        cause = f"negative reactances cancel the positive ones. Check {suspects}."
    else:
        line = case.describe_line(int(np.where(reactance > 0, reactance, np.inf).argmin()))
        cause = f"the reactances differ too much in size. If {line} is a tie, write its x as 0."
    return InputError(f"{case.name}: the grid is singular and its flows are undetermined: {cause}")


def _flow_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Lowest and highest flow [L] in MW, by flow = base * (angle - shift) / (x * tap)."""
    lines = case.lines
    is_tie = lines.reactance == 0
    angles = np.radians(np.stack([lines.angle_min, lines.angle_max]) - lines.shift)
    flows = case.base_mva * angles / (np.where(is_tie, 1.0, lines.reactance) * lines.tap)
    low, high = np.where(lines.reactance < 0, flows[::-1], flows)
    low = np.maximum(np.where(is_tie, -np.inf, low), -lines.rating)
    high = np.minimum(np.where(is_tie, np.inf, high), lines.rating)
    empty = lines.in_service & ((low > high) | (is_tie & ((angles[0] > 0) | (angles[1] < 0))))
    if empty.any():
        raise InputError(
            f"{case.name}: no flow on {case.describe_line(int(empty.argmax()))} meets both its "
            "rating and its angle limits. Check RATE_A, SHIFT, ANGMIN and ANGMAX."
        )
    return np.where(lines.in_service, low, -np.inf), np.where(lines.in_service, high, np.inf)


def _cost_segments(case: Case, min_output: MinOutput) -> tuple[np.ndarray, np.ndarray]:
    """[6, V] unit, lowest MW, highest MW, linear cost, quadratic cost and start; [G] fixed $/h."""
    units = case.units
    is_held = units.must_run | (min_output != "ignore")
    lowest = np.where(is_held, units.min_output, np.minimum(units.min_output, 0))
    segments: list[tuple[float, ...]] = []
    fixed_costs = np.zeros(len(lowest))
    for unit in np.flatnonzero(units.in_service).tolist():
        cost, low, high = units.cost[unit], lowest[unit], units.max_output[unit]
        pieces: list[tuple[float, ...]]
        if isinstance(cost, Polynomial):
            fixed_costs[unit], pieces = cost.constant, [(low, high, cost.linear, cost.quadratic, 0)]
        else:
            fixed_costs[unit], pieces = _linear_pieces(cost, low, high)
        if low != 0 or high != 0:
            segments += [(unit, *piece) for piece in pieces]
    return np.array(segments, float).reshape(-1, 6).T.copy(), fixed_costs


def _linear_pieces(
    cost: Piecewise, low: float, high: float
) -> tuple[float, list[tuple[float, ...]]]:
    """The constant and the segments of a cost, from `low` or 0 up. Its end pieces run on."""
    breaks = -np.diff(cost.intercepts) / np.diff(cost.slopes)
    for limit in (0, low, high):  # a breakpoint at a limit makes no sliver of a segment
        breaks = np.where(np.abs(breaks - limit) <= 1e-9 * (1 + np.abs(breaks)), limit, breaks)
    first = int(np.sum(breaks <= min(low, 0)))
    floor, start = np.r_[-np.inf, breaks[first:]], np.r_[0, breaks[first:]]
    bounds = (np.clip(x, floor, np.r_[breaks[first:], np.inf]) - start for x in (low, high))
    pieces = zip(*bounds, cost.slopes[first:], 0 * start, start, strict=True)
    return cost.intercepts[first], list(pieces)
