"""Where to draw a grid's buses and their labels, since a case holds no coordinates.

Buses are placed so that their distances follow the number of lines between them. Pivot MDS,
which is classical multidimensional scaling on the distances to some of the buses, gives a first
layout. Stress majorisation then lowers

    stress = sum over pairs of buses of (|x_i - x_j| - hops_ij)^2 / hops_ij^2.

Shapes: B buses, L lines, V pivot buses, T labels, M marks, S spots that a label may take.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from ftrjax.arrays import HostArray

# Majorisation needs every pair of buses, so a larger grid keeps the first layout.
MOST_BUSES_TO_REFINE = 600
PIVOTS = 60  # How many pivots such a grid has.
MAJORISATION_STEPS = 60
JITTER = 1e-3  # In hops. It parts buses that the first layout puts on one spot.

SPOTS_ON_A_RING = 16
OUTER_RING = 1.7  # Its radius, relative to the inner ring's.
OUTER_RING_COST = 0.1  # It makes a label take the outer ring only when the inner one is full.
LABEL_SHAPE = np.array([1.0, 0.5])  # A text is about twice as wide as it is tall.


def bus_positions(bus_count: int, line_ends: HostArray) -> HostArray:
    """The buses' positions [B, 2], from the indices [L, 2] of the buses that each line joins."""
    is_refined = bus_count <= MOST_BUSES_TO_REFINE
    pivot_count = bus_count if is_refined else PIVOTS
    pivots = np.linspace(0, bus_count - 1, pivot_count, dtype=int)
    hops = _hops(bus_count, line_ends, pivots)
    positions = _pivot_mds(hops)
    return _stress_majorisation(positions, hops) if is_refined else positions


def _hops(bus_count: int, line_ends: HostArray, pivots: HostArray) -> HostArray:
    """The least number of lines [B, V] from each bus to each pivot."""
    from_bus, to_bus = line_ends.T
    graph = sparse.csr_matrix(
        (np.ones(len(line_ends)), (from_bus, to_bus)), shape=(bus_count, bus_count)
    )
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    # Islands are drawn just farther apart than any two buses that are connected.
    is_connected = np.isfinite(hops)
    hops[~is_connected] = hops[is_connected].max() + 1
    return hops


def _pivot_mds(hops: HostArray) -> HostArray:
    """Positions [B, 2] along the leading singular vectors of the doubly centred squared hops."""
    squared = hops**2
    centred = squared - squared.mean(axis=0)
    centred = centred - centred.mean(axis=1, keepdims=True)
    directions, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    dimensions = min(2, len(singular_values))  # A grid of one bus has only one.
    coordinates = directions[:, :dimensions] * np.sqrt(singular_values[:dimensions] / 2)

    positions = JITTER * np.random.default_rng(0).normal(size=(len(hops), 2))
    positions[:, :dimensions] += coordinates
    return positions


def _stress_majorisation(positions: HostArray, hops: HostArray) -> HostArray:
    """Refine the positions [B, 2] by Guttman transforms, given the hops [B, B] of all pairs."""
    weight = 1 / np.where(hops > 0, hops**2, np.inf)  # A bus has no weight with itself.
    laplacian = np.diag(weight.sum(axis=1)) - weight
    inverse_laplacian = np.linalg.pinv(laplacian, hermitian=True)
    for _ in range(MAJORISATION_STEPS):
        x, y = positions.T
        distance = np.hypot(x[:, None] - x, y[:, None] - y)
        # The floor only spares the diagonal a division of 0 by 0.
        stretch = weight * hops / np.maximum(distance, 1e-9)
        target = stretch.sum(axis=1, keepdims=True) * positions - stretch @ positions
        positions = inverse_laplacian @ target
    return positions


def label_positions(
    anchors: list[HostArray], marks: HostArray, *, radius: float, mark_weight: float
) -> list[HostArray]:
    """For each anchor in turn, the least crowded spot for its label on two rings about it.

    Args:
        anchors: The T points that are to be labelled.
        marks: Other points [M, 2] that a label should not hide.
        radius: That of the inner ring.
        mark_weight: How much a mark crowds a spot, where an anchor or a label counts as 1.
    """
    angles = np.linspace(0, 2 * np.pi, SPOTS_ON_A_RING, endpoint=False)
    inner_ring = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = np.vstack([inner_ring, OUTER_RING * inner_ring])
    ring_cost = np.repeat([0, OUTER_RING_COST], SPOTS_ON_A_RING)

    placed: list[HostArray] = []
    for anchor in anchors:
        spots = anchor + offsets
        by_labels = _crowding(spots, np.array([*anchors, *placed]), radius)
        by_marks = _crowding(spots, marks, radius)
        cost = by_labels + mark_weight * by_marks + ring_cost
        placed.append(spots[np.argmin(cost)])
    return placed


def _crowding(spots: HostArray, others: HostArray, radius: float) -> HostArray:
    """At each spot [S], the sum of Gaussian bumps of a label's size about the other points."""
    offsets = (spots[:, None] - others) / (radius * LABEL_SHAPE)
    return np.exp(-np.sum(offsets**2, axis=2)).sum(axis=1)
