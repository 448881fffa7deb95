"""Shift factors, or power transfer distribution factors (PTDF), of a case's DC model.

With the incidence matrix C and the lines' susceptances b, `flow = diag(b) @ C @ angle` and
`injection = C.T @ flow`. Fixing one angle in each island and eliminating the others gives

    flow = shift_factors @ injection + offset
    shift_factors = diag(b) @ C @ inv(C.T @ diag(b) @ C)

The slack is then spread evenly over each island's buses, so that no choice of a reference bus
shows. The offset is the flow that phase shifters drive.

A *tie* is a line of zero reactance. It is taken as the limit of equal and vanishing reactances:
tied buses act as one node, and the ties carry what is left over at each of them.

The shift factors are dense, but the matrix that is inverted is sparse. A large grid therefore keeps
only its LU factorisation, from which one solve gives any row or column.

Shapes: B buses, L lines, I islands.
"""

import logging
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.progress import log_progress

NOISE = 1e-11  # shift factors this near to 0, 1 or -1 are exactly that
LARGEST_SHIFT_FACTOR = 1e6  # beyond it, the reactances cancel and the flows mean nothing
LARGEST_IMBALANCE = 1e-7  # MW lost at a bus for each MW injected
NO_SHIFT = 1e-9  # radians
MOST_SUSPECTS = 5  # lines that a message names
LARGE_GRID = 2**23  # lines times buses, beyond which the array costs more time than it saves

_SOLVED_AT_ONCE = 2**18  # numbers in a block of right-hand sides, which then stays in the cache
_TRIALS = 4  # random patterns of injections on which a factorisation is checked
# An ordering for symmetric matrices leaves less fill than SuperLU's default does.
_SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}

Matrix: TypeAlias = np.ndarray | sparse.sparray

log = logging.getLogger(__name__)


def is_large(case: Case) -> bool:
    """Whether the grid's shift factors are better kept as a factorisation."""
    return len(case.lines.from_bus) * len(case.buses.number) > LARGE_GRID


class SparseShiftFactors:
    """The matrix [L, B] of a case's shift factors, which is multiplied without being formed.

    `factors @ injections` gives flows, and `weights @ factors` gives weighted sums of its rows.

    Attributes:
        islands: [I, B] 1.0 where the bus is in the island.

    Raises:
        InputError: The case's reactances do not determine its flows.
    """

    __array_ufunc__ = None  # so that NumPy leaves `weights @ factors` to this class

    def __init__(self, case: Case) -> None:
        lines = case.lines
        bus_count = len(case.buses.number)
        self.shape = len(lines.from_bus), bus_count
        self._case = case
        self._incidence = _incidence(lines.from_bus, lines.to_bus, lines.in_service, bus_count)

        island = _components(self._incidence)
        self.islands = (np.unique(island[case.buses.in_service])[:, None] == island).astype(float)
        self._members = sparse.csr_array(self.islands)
        self._slack_share = self._members / self.islands.sum(axis=1, keepdims=True)

        self._is_tie = lines.in_service & (lines.reactance == 0)
        self._is_plain = lines.in_service & ~self._is_tie
        reactance = np.where(self._is_plain, lines.reactance, 1.0)
        self._susceptance = lines.in_service / (reactance * lines.tap)

        # The plain lines see tied buses as one node.
        ties = _incidence(lines.from_bus, lines.to_bus, self._is_tie, bus_count)
        node = _components(ties)
        node_count = int(node.max()) + 1
        between = _incidence(node[lines.from_bus], node[lines.to_bus], self._is_plain, node_count)
        options = _SYMMETRIC if is_large(case) else {}
        try:
            self._plain = _SingleSlack(between, self._susceptance, node, options)
        except RuntimeError:  # how SuperLU reports a singular matrix
            raise _singular(case) from None
        self._ties = None
        if self._is_tie.any():
            self._ties = _SingleSlack(ties, self._susceptance, np.arange(bus_count), options)

    @property
    def networks(self) -> list["_SingleSlack"]:
        """The plain lines, and then the ties if there are any."""
        return [self._plain] if self._ties is None else [self._plain, self._ties]

    def __reduce__(self) -> tuple[type, tuple[Case]]:
        """SuperLU's factors cannot be pickled, so a copy factorises the case again."""
        return SparseShiftFactors, (self._case,)

    def __matmul__(self, injections: Matrix) -> np.ndarray:
        """[L] or [L, n] the flows of injections [B] or [B, n]."""
        if injections.ndim == 1:
            return (self @ injections[:, None])[:, 0]
        if sparse.issparse(injections):
            injections = sparse.csc_array(injections)
        flows = np.empty((self.shape[0], injections.shape[1]))
        for part in self._blocks(injections.shape[1]):
            balanced = self._less_slack(_as_array(injections[:, part]))
            flows[:, part] = self._single_slack_flows(balanced)
        return flows

    def __rmatmul__(self, weights: Matrix) -> np.ndarray:
        """[B] or [n, B] the sums of the rows by weights [L] or [n, L]."""
        if weights.ndim == 1:
            return (weights[None] @ self)[0]
        if sparse.issparse(weights):
            weights = sparse.csr_array(weights)
        rows = np.empty((weights.shape[0], self.shape[1]))
        for part in self._blocks(len(rows)):
            rows[part] = self._less_slack(self._single_slack_sums(weights[part].T)).T
        return rows

    def toarray(self) -> np.ndarray:
        """[L, B] all the shift factors, checked. Little memory is taken beside the result's."""
        line_count, bus_count = self.shape
        identity = sparse.eye_array(bus_count, format="csc")
        factors = np.empty(self.shape)
        for buses in self._blocks(bus_count):
            if is_large(self._case):
                log_progress(log, "the buses' shift factors", done=buses.start, total=bus_count)
            factors[:, buses] = self._single_slack_flows(identity[:, buses].toarray())
        if is_large(self._case):
            log.info("checking the shift factors")
        for lines in self._blocks(line_count):
            self._spread_the_slack(factors[lines])
        for buses in self._blocks(bus_count):
            self._check_flows(identity[:, buses].toarray(), factors[:, buses])
        return factors

    def check(self) -> None:
        """Refuse a singular grid without forming the array: random injections excite every bus."""
        bus_count = self.shape[1]
        injections = np.random.default_rng(0).normal(size=(bus_count, _TRIALS)) / bus_count**0.5
        self._check_flows(injections, self @ injections)

    def shifter_offset(self) -> np.ndarray:
        """[L] the flows of no injection: what shifters drive at equal angles, and its way back."""
        case = self._case
        phase_shift = np.radians(case.lines.shift) * case.lines.in_service
        if self._ties is not None:
            # A tie's phase shift sets its buses' angles apart, which shifts the lines at them.
            angles = self._ties.sums(phase_shift[:, None])[:, 0]
            phase_shift = phase_shift - self._incidence @ angles
            _refuse_shifted_loops(case, self._is_tie, phase_shift)

        offset = -case.base_mva * self._susceptance * phase_shift * self._is_plain
        # A small reactance magnifies rounding errors, so a second pass sends back what is left.
        for _ in range(2):
            offset = offset - self @ (self._incidence.T @ offset)
        offset[np.abs(offset) < NOISE * case.base_mva] = 0.0
        return offset

    def _blocks(self, count: int) -> Iterator[slice]:
        step = max(_SOLVED_AT_ONCE // self.shape[1], 1)
        for first in range(0, count, step):
            yield slice(first, first + step)

    def _less_slack(self, by_bus: np.ndarray) -> np.ndarray:
        """[B, n] each column less its mean over each island."""
        return by_bus - self._members.T @ (self._slack_share @ by_bus)

    def _single_slack_flows(self, injections: np.ndarray) -> np.ndarray:
        flows = self._plain.flows(injections)
        if self._ties is not None:
            # The ties carry each bus's injection less what its plain lines take away.
            flows += self._ties.flows(injections - self._incidence.T @ flows)
        return flows

    def _single_slack_sums(self, weights: Matrix) -> np.ndarray:
        """[B, n] the transpose of `_single_slack_flows`, on weights [L, n]."""
        if self._ties is None:
            return self._plain.sums(weights)
        over_ties = self._ties.sums(weights)
        return over_ties + self._plain.sums(_as_array(weights) - self._incidence @ over_ties)

    def _spread_the_slack(self, rows: np.ndarray) -> None:
        """Move some rows of shift factors to an even slack, in place."""
        # With the noise gone first, buses that a line cannot tell apart get exactly equal factors.
        whole_number = np.clip(np.rint(rows), -1, 1)
        np.copyto(rows, whole_number, where=np.abs(rows - whole_number) < NOISE)
        rows -= (rows @ self._slack_share.T) @ self._members
        rows[np.abs(rows) < NOISE] = 0.0

    def _check_flows(self, injections: np.ndarray, flows: np.ndarray) -> None:
        """Kirchhoff's current law: each MW injected leaves its bus by the lines or by the slack."""
        in_service = self._case.buses.in_service[:, None]
        imbalance = self._incidence.T @ flows - self._less_slack(injections * in_service)
        is_moderate = np.abs(flows).max(initial=0) < LARGEST_SHIFT_FACTOR
        is_balanced = np.abs(imbalance).max() < LARGEST_IMBALANCE
        if not (is_moderate and is_balanced):
            raise _singular(self._case)


ShiftFactors: TypeAlias = np.ndarray | SparseShiftFactors


def host_factors(factors: Any) -> ShiftFactors:
    """A grid's shift factors, in NumPy if they are one of JAX's arrays."""
    return factors if isinstance(factors, SparseShiftFactors) else np.asarray(factors)


def rows_of(factors: ShiftFactors, lines: np.ndarray) -> np.ndarray:
    """[n, B] the shift factors of some lines."""
    if isinstance(factors, SparseShiftFactors):
        return sparse.eye_array(factors.shape[0], format="csr")[lines] @ factors
    return np.asarray(factors)[lines]


def columns_of(factors: ShiftFactors, buses: np.ndarray) -> np.ndarray:
    """[L, n] the shift factors of some buses."""
    if isinstance(factors, SparseShiftFactors):
        return factors @ sparse.eye_array(factors.shape[1], format="csc")[:, buses]
    return np.asarray(factors)[:, buses]


def flows_of(factors: ShiftFactors, injections: sparse.sparray) -> np.ndarray:
    """[L, n] `factors @ injections`, for which SciPy would copy the whole of an array."""
    if isinstance(factors, SparseShiftFactors):
        return factors @ injections
    by_bus = sparse.csr_array(injections)
    buses = np.flatnonzero(np.diff(by_bus.indptr))
    return factors[:, buses] @ by_bus[buses]


class _SingleSlack:
    """The flows on some lines when each MW goes to the first node that is connected with its own.

    `incidence` is [L, nodes], and `node` [B] gives each bus's node.
    """

    def __init__(
        self,
        incidence: sparse.csr_array,
        susceptance: np.ndarray,
        node: np.ndarray,
        lu_options: dict[str, Any],
    ) -> None:
        _, slack_nodes = np.unique(_components(incidence), return_index=True)
        has_angle = np.ones(incidence.shape[1], bool)
        has_angle[slack_nodes] = False
        self._node_by_bus = sparse.eye_array(len(has_angle), format="csr")[has_angle][:, node]

        reduced = incidence[:, has_angle]
        self._flow_by_angle = sparse.diags_array(susceptance) @ reduced
        self.injection_by_angle = sparse.csc_array(reduced.T @ self._flow_by_angle)
        self._lu = splu(self.injection_by_angle, **lu_options) if has_angle.any() else None

        self.angle_of_bus = np.where(has_angle, np.cumsum(has_angle) - 1, -1)[node]  # -1 at a slack
        self.susceptance = np.where(np.diff(incidence.indptr) > 0, susceptance, 0.0)  # of its lines

    def flows(self, injections: np.ndarray) -> np.ndarray:
        """[L, n] the flows of injections [B, n]."""
        return self._flow_by_angle @ self._angles(self._node_by_bus @ injections)

    def sums(self, weights: Matrix) -> np.ndarray:
        """[B, n] the transpose of `flows`. The factorised matrix is its own transpose."""
        return self._node_by_bus.T @ self._angles(_as_array(self._flow_by_angle.T @ weights))

    def _angles(self, injections: np.ndarray) -> np.ndarray:
        return injections if self._lu is None else self._lu.solve(injections)


def _as_array(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if isinstance(matrix, sparse.sparray) else np.asarray(matrix, float)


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
