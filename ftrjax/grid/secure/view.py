"""From the grid's `Limits` to the view of them that the dispatch takes, on the host."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.grid.limits import Limits
from ftrjax.grid.limits.flows import MonitoredFlows
from ftrjax.grid.limits.lodf import usual_flows
from ftrjax.grid.limits.states import States
from ftrjax.grid.outages import joint_outage
from ftrjax.grid.ptdf import host_factors, rows_of
from ftrjax.grid.secure.types import DispatchLimits, Reach
from ftrjax.grid.types import Grid

NEAREST = 16  # outages that each line lists in its `Reach`
LEAST_DETOUR = 1e-5  # with less, a circulation from the shift factors is mostly rounding
NUMBERS_AT_ONCE = 2**21  # in the rows that are formed together


def dispatch_limits(grid: Grid, limits: Limits, case: Case) -> DispatchLimits:
    """The view of `limits`, which are those on the `grid` of this `case`."""
    tripped = _by_state(limits.states, limits.states.tripped, vacant=-1)
    mutual = _mutual_circulations(grid, tripped)

    # The LODF of a state's lines are circulations too, each of which cancels one line's flow.
    stored_index = np.full(tripped.shape, -1)
    stored: list[np.ndarray] = []
    for state in np.flatnonzero(_lacks_detours(tripped, mutual)):
        lines = tripped[state, tripped[state] >= 0]
        stored_index[state, : len(lines)] = len(stored) + np.arange(len(lines))
        stored.extend(joint_outage(grid, lines, case).lodf.T)
        mutual[state, : len(lines), : len(lines)] = -np.eye(len(lines))

    interfaces = limits.flows.monitored[len(grid.rating) :].toarray()
    return DispatchLimits(
        tripped=tripped,
        mutual=mutual,
        stored_index=stored_index,
        stored=np.reshape(stored, (len(stored), len(grid.rating))),
        interfaces=interfaces,
        interface_factors=interfaces @ grid.shift_factors,
        interface_limits=limits.flows.intact_rating[:, len(grid.rating) :],
        reach=_reach(grid, limits.flows),
    )


def _by_state(states: States, values: np.ndarray, vacant: int) -> np.ndarray:
    """[C, W] from `values` for each of `states.tripped`, with each state's last line first."""
    state = np.repeat(np.arange(len(states)), states.lines_out)
    ends = states.starts + states.lines_out
    table = np.full((len(states), max(states.lines_out.max(), 1)), vacant, values.dtype)
    table[state, ends[state] - 1 - np.arange(len(state))] = values
    return table


def _parts(count: int, width: int) -> Iterator[np.ndarray]:
    """The numbers up to `count`, as many at a time as rows of this `width` may be formed."""
    step = max(NUMBERS_AT_ONCE // width, 1)
    for first in range(0, count, step):
        yield np.arange(first, min(first + step, count))


def _mutual_circulations(grid: Grid, tripped: Int[np.ndarray, "C W"]) -> Float[np.ndarray, "C W W"]:
    mutual = np.zeros((*tripped.shape, tripped.shape[1]))
    states, positions = np.nonzero(tripped >= 0)
    for part in _parts(len(states), len(grid.load)):
        across = tripped[states[part]]
        lines = tripped[states[part], positions[part]]
        factors = rows_of(host_factors(grid.shift_factors), lines)
        at_start = np.take_along_axis(factors, np.take(grid.line_from, across), axis=1)
        at_end = np.take_along_axis(factors, np.take(grid.line_to, across), axis=1)
        circulation = at_start - at_end - (across == lines[:, None])
        mutual[states[part], positions[part]] = circulation * (across >= 0)
    return mutual


def _lacks_detours(
    tripped: Int[np.ndarray, "C W"], mutual: Float[np.ndarray, "C W W"]
) -> Bool[np.ndarray, " C"]:
    on_vacant_diagonal = np.eye(tripped.shape[1]) * (tripped < 0)[:, None]
    return np.linalg.svd(mutual + on_vacant_diagonal, compute_uv=False)[:, -1] < LEAST_DETOUR


def _reach(grid: Grid, flows: MonitoredFlows) -> Reach:
    states = flows.states
    usual_mw = usual_flows(grid, flows.outage_rating[: len(grid.rating)])[states.tripped]
    listed = min(NEAREST, len(states))
    nearest = np.zeros((len(flows), listed), int)
    listed_impact = np.zeros((len(flows), listed))
    other_impact = np.zeros(len(flows)) if flows.near is None else flows.near.far_mw.copy()

    impacts = _impacts(flows, usual_mw)
    tripped_alone = np.where(states.lines_out == 1, states.first_out, -1)
    for part in _parts(len(flows), len(states)):
        impact = impacts[part].toarray()
        impact[tripped_alone == part[:, None]] = 0.0  # a line that is out carries nothing
        nearest[part] = np.argpartition(impact, -listed, axis=1)[:, -listed:]
        listed_impact[part] = np.take_along_axis(impact, nearest[part], axis=1)
        np.put_along_axis(impact, nearest[part], 0.0, axis=1)
        other_impact[part] = np.maximum(other_impact[part], impact.max(axis=1))
    return Reach(
        usual_mw=_by_state(states, usual_mw, vacant=1),
        nearest=nearest,
        impact=listed_impact,
        other_impact=other_impact,
    )


def _impacts(flows: MonitoredFlows, usual_mw: Float[np.ndarray, " K"]) -> sparse.csr_array:
    """[M, C] each state's impact on each flow. On a large grid, only those of the near states."""
    near = flows.near
    if near is None:
        by_outage = np.abs(flows.lodf_rows(np.arange(len(flows)))) * usual_mw
        return sparse.csr_array(by_outage @ flows.states.members.T)
    shape = len(flows), len(flows.states)
    return sparse.csr_array((abs(near.lodf) @ usual_mw, (near.flow, near.state)), shape=shape)
