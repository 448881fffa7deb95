"""Shift factors, or power transfer distribution factors (PTDF), of a case's DC model.

With the incidence matrix C and the lines' susceptances b, `flow = diag(b) @ C @ angle` and
`injection = C.T @ flow`. Fixing one angle in each island and eliminating the others gives

    flow = shift_factors @ injection + offset
    shift_factors = diag(b) @ C @ inv(C.T @ diag(b) @ C)

The slack is then spread evenly over each island's buses, so that no choice of a reference bus
shows. The offset is the flow that phase shifters drive.

A *tie* is a line of zero reactance. It is taken as the limit of equal and vanishing reactances:
tied buses act as one node, and the ties carry what is left over at each of them.

Shapes: B buses, L lines, I islands.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ftrjax.errors import InputError
from ftrjax.grid.case import Case

NOISE = 1e-11  # shift factors this near to 0, 1 or -1 are exactly that
LARGEST_SHIFT_FACTOR = 1e6  # beyond it, the reactances cancel and the flows mean nothing
LARGEST_IMBALANCE = 1e-7  # MW lost at a bus for each MW injected
NO_SHIFT = 1e-9  # radians
MOST_SUSPECTS = 5  # lines that a message names


class FlowModel(NamedTuple):
    """The fields of a `Grid` that give its flows."""

    islands: np.ndarray  # [I, B] 1.0 where the bus is in the island
    shift_factors: np.ndarray  # [L, B]
    offset: np.ndarray  # [L] MW


def flow_model(case: Case) -> FlowModel:
    """The islands, shift factors and offsets of a case.

    Raises:
        InputError: The case's reactances do not determine its flows.
    """
    lines = case.lines
    bus_count = len(case.buses.number)
    incidence = _incidence(lines.from_bus, lines.to_bus, lines.in_service, bus_count)
    island = _components(incidence)
    islands = (np.unique(island[case.buses.in_service])[:, None] == island).astype(float)

    is_tie = lines.in_service & (lines.reactance == 0)
    is_plain = lines.in_service & ~is_tie
    susceptance = lines.in_service / (np.where(is_plain, lines.reactance, 1.0) * lines.tap)
    phase_shift = np.radians(lines.shift) * lines.in_service

    # The plain lines see tied buses as one node.
    ties = _incidence(lines.from_bus, lines.to_bus, is_tie, bus_count)
    node = _components(ties)
    node_count = int(node.max()) + 1
    between_nodes = _incidence(node[lines.from_bus], node[lines.to_bus], is_plain, node_count)
    try:
        factors = _single_slack_factors(between_nodes, susceptance)[:, node]
    except RuntimeError:  # how SuperLU reports a singular matrix
        raise _singular(case) from None

    if is_tie.any():
        # The ties carry each bus's injection less what its plain lines take away.
        tie_factors = _single_slack_factors(ties[is_tie], susceptance[is_tie])
        factors[is_tie] = tie_factors - (tie_factors @ incidence.T) @ factors
        # A tie's phase shift sets its buses' angles apart, which shifts the lines that meet them.
        phase_shift = phase_shift - incidence @ (tie_factors.T @ phase_shift[is_tie])
        _refuse_shifted_loops(case, is_tie, phase_shift)

    _spread_the_slack(case, incidence, islands, factors)
    shifter_flow = -case.base_mva * susceptance * phase_shift * is_plain
    return FlowModel(
        islands=islands,
        shift_factors=np.ascontiguousarray(factors),
        offset=_offset(case, incidence, factors, shifter_flow),
    )


def _incidence(
    start: np.ndarray, end: np.ndarray, is_used: np.ndarray, node_count: int
) -> sparse.csr_array:
    """[L, nodes] +1 where a used line starts, and -1 where it ends."""
    lines = np.flatnonzero(is_used & (start != end))
    rows = np.tile(lines, 2)
    columns = np.concatenate([start[lines], end[lines]])
    signs = np.repeat([1.0, -1.0], len(lines))
    return sparse.csr_array((signs, (rows, columns)), shape=(len(start), node_count))


def _components(incidence: sparse.csr_array) -> np.ndarray:
    """A label for each node, the same for nodes that are connected."""
    _, labels = connected_components(incidence.T @ incidence, directed=False)
    return labels


def _single_slack_factors(incidence: sparse.csr_array, susceptance: np.ndarray) -> np.ndarray:
    """[L, nodes] the flow for each MW sent from a node to the first node connected with it."""
    _, slack_nodes = np.unique(_components(incidence), return_index=True)
    has_angle = np.ones(incidence.shape[1], bool)
    has_angle[slack_nodes] = False

    factors = np.zeros(incidence.shape)
    if has_angle.any():
        reduced = incidence[:, has_angle]
        flow_by_angle = sparse.diags_array(susceptance) @ reduced
        injection_by_angle = sparse.csc_array(reduced.T @ flow_by_angle)
        angle_by_injection = splu(injection_by_angle).solve(np.eye(has_angle.sum()))
        factors[:, has_angle] = flow_by_angle @ angle_by_injection
    return factors


def _spread_the_slack(
    case: Case, incidence: sparse.csr_array, islands: np.ndarray, factors: np.ndarray
) -> None:
    """Move `factors` to an even slack in place, since they can be large, and check them."""
    # With the noise gone first, buses that a line cannot tell apart get exactly equal factors.
    whole_number = np.clip(np.rint(factors), -1, 1)
    np.copyto(factors, whole_number, where=np.abs(factors - whole_number) < NOISE)

    members = sparse.csr_array(islands)
    slack_share = members / islands.sum(axis=1, keepdims=True)
    factors -= (factors @ slack_share.T) @ members
    factors[np.abs(factors) < NOISE] = 0.0

    # Kirchhoff's current law: each MW injected must leave its bus by the lines or by the slack.
    imbalance = incidence.T @ factors + (members.T @ slack_share).toarray()
    imbalance[np.diag_indices(len(imbalance))] -= case.buses.in_service
    is_moderate = np.abs(factors).max(initial=0) < LARGEST_SHIFT_FACTOR
    is_balanced = np.abs(imbalance).max() < LARGEST_IMBALANCE
    if not (is_moderate and is_balanced):
        raise _singular(case)


def _offset(
    case: Case, incidence: sparse.csr_array, factors: np.ndarray, shifter_flow: np.ndarray
) -> np.ndarray:
    """The flows with no injection: what shifters drive at equal angles, and its way back."""
    offset = shifter_flow - factors @ (incidence.T @ shifter_flow)
    # A small reactance magnifies rounding errors, so the imbalance that is left is sent back too.
    offset -= factors @ (incidence.T @ offset)
    offset[np.abs(offset) < NOISE * case.base_mva] = 0.0
    return offset


def _refuse_shifted_loops(case: Case, is_tie: np.ndarray, shift_left: np.ndarray) -> None:
    """A phase shift that the angles cannot take up would drive a flow round a loop of ties."""
    is_unbounded = is_tie & (np.abs(shift_left) > NO_SHIFT)
    if is_unbounded.any():
        line = case.describe_line(int(is_unbounded.argmax()))
        raise InputError(
            f"{case.name}: {line} lies in a loop of zero reactance with a phase shift, so its flow "
            "is unbounded. Give it a reactance."
        )


def _singular(case: Case) -> InputError:
    """The error for a singular grid, which names the likeliest cause."""
    reactance = np.where(case.lines.in_service, case.lines.reactance, 0.0)
    negative = np.flatnonzero(reactance < 0).tolist()
    if negative:
        suspects = ", ".join(case.describe_line(line) for line in negative[:MOST_SUSPECTS])
        cause = f"negative reactances cancel the positive ones. Check {suspects}."
    else:
        smallest = int(np.where(reactance > 0, reactance, np.inf).argmin())
        line = case.describe_line(smallest)
        cause = f"the reactances differ too much in size. If {line} is a tie, write its x as 0."
    return InputError(f"{case.name}: the grid is singular and its flows are undetermined: {cause}")
