"""Products with a grid's shift factors in JAX, whether those are an array or a factorisation.

`FactoredShiftFactors` does for JAX what `ptdf.SparseShiftFactors` does on the host. Code that goes
through the functions here takes either it or the array.

Shapes: B buses, L lines, I islands, N places of a `BlockInverse`, n vectors, w terms of a sum.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ftrjax._jax.sums import group_members, group_sums
from ftrjax.arrays import Array
from ftrjax.grid.case import Case
from ftrjax.grid.ptdf import SparseShiftFactors
from ftrjax.grid.types import Grid
from ftrjax.solver.block_inverse import BlockInverse, block_inverse


class _Network(NamedTuple):
    """The flows on some lines against single slacks, which all have the last place's angle of 0."""

    inverse: BlockInverse  # gives the angles from the injections
    bus_place: Int[Array, " B"]
    place_buses: Int[Array, "N most"]  # padded with -1
    start_place: Int[Array, " L"]
    end_place: Int[Array, " L"]
    susceptance: Float[Array, " L"]  # 0 for a line that is not among them

    def angles(self, injections: Float[Array, "B n"]) -> Float[Array, "N n"]:
        return self.inverse.solve(group_sums(injections, self.place_buses))

    def flows(self, injections: Float[Array, "B n"]) -> Float[Array, "L n"]:
        angles = self.angles(injections)
        return self.susceptance[:, None] * (angles[self.start_place] - angles[self.end_place])

    def sums(self, lines: Int[Array, "n w"], weights: Float[Array, "n w"]) -> Float[Array, "B n"]:
        """The transpose of `flows`, for weights on a few lines."""
        column = jnp.arange(len(lines))[:, None]
        weights = weights * jnp.asarray(self.susceptance)[lines]
        by_place = jnp.zeros((self.inverse.size, len(lines)))
        by_place = by_place.at[jnp.asarray(self.start_place)[lines], column].add(weights)
        by_place = by_place.at[jnp.asarray(self.end_place)[lines], column].add(-weights)
        return self.inverse.solve(by_place)[self.bus_place]


class FactoredShiftFactors(NamedTuple):
    """The shift factors [L, B], in a small part of their memory."""

    plain: _Network
    ties: _Network | None  # the lines of zero reactance, which carry what the plain lines leave

    @classmethod
    def of(cls, case: Case) -> "FactoredShiftFactors":
        networks = []
        for lines in SparseShiftFactors(case).networks:
            inverse, place = block_inverse(lines.injection_by_angle)
            bus_place = np.append(place, inverse.size - 1)[lines.angle_of_bus]
            network = _Network(
                inverse=inverse,
                bus_place=bus_place,
                place_buses=group_members(np.append(place, -1)[lines.angle_of_bus], inverse.size),
                start_place=bus_place[case.lines.from_bus],
                end_place=bus_place[case.lines.to_bus],
                susceptance=lines.susceptance,
            )
            networks.append(network)
        return cls(plain=networks[0], ties=networks[1] if len(networks) > 1 else None)


ShiftFactors: TypeAlias = Array | FactoredShiftFactors


def flows_of(grid: Grid, injections: Float[Array, "n B"]) -> Float[Array, "n L"]:
    """The flows that these MW cause, without those of the phase shifters."""
    factors: ShiftFactors = grid.shift_factors
    if not isinstance(factors, FactoredShiftFactors):
        return injections @ factors.T
    by_bus = _less_slack(grid, injections).T
    flows = factors.plain.flows(by_bus)
    if factors.ties is not None:
        flows += factors.ties.flows(by_bus - _outflows(grid, flows))
    return flows.T


def sums_of_rows(
    grid: Grid, lines: Int[Array, "n w"], weights: Float[Array, "n w"]
) -> Float[Array, "n B"]:
    """Sums of the shift factors of a few `lines` each, by these `weights`."""
    factors: ShiftFactors = grid.shift_factors
    if not isinstance(factors, FactoredShiftFactors):
        terms = (weights[:, w, None] * rows_at(grid, lines[:, w]) for w in range(lines.shape[1]))
        return jnp.asarray(sum(terms))
    sums = factors.plain.sums(lines, weights)
    if factors.ties is not None:
        over_ties = factors.ties.sums(lines, weights)
        across = over_ties[grid.line_from] - over_ties[grid.line_to]
        taken_away = _outflows(grid, factors.plain.susceptance[:, None] * across)
        sums += over_ties - factors.plain.angles(taken_away)[factors.plain.bus_place]
    return _less_slack(grid, sums.T)


def rows_at(grid: Grid, lines: Int[Array, " n"]) -> Float[Array, "n B"]:
    """The shift factors of some lines."""
    if isinstance(grid.shift_factors, FactoredShiftFactors):
        return sums_of_rows(grid, lines[:, None], jnp.ones((len(lines), 1)))
    return jnp.asarray(grid.shift_factors)[lines]


def transfer_flows(grid: Grid, lines: Int[Array, " n"]) -> Float[Array, "n L"]:
    """The flows for one MW sent from the start of each of the `lines` to its end."""
    start = jnp.asarray(grid.line_from)[lines]
    end = jnp.asarray(grid.line_to)[lines]
    if isinstance(grid.shift_factors, FactoredShiftFactors):
        buses = jnp.arange(len(grid.load))
        return flows_of(grid, 1.0 * (buses == start[:, None]) - (buses == end[:, None]))
    by_bus = jnp.asarray(grid.shift_factors).T
    return by_bus[start] - by_bus[end]


def parallel_shares(grid: Grid) -> Float[Array, " L"]:
    """Weights that are in the ratio of their flows for lines between the same two buses."""
    factors: ShiftFactors = grid.shift_factors
    if isinstance(factors, FactoredShiftFactors):
        networks = [network for network in factors if network is not None]
        return jnp.asarray(sum(jnp.abs(network.susceptance) for network in networks))
    lines = jnp.arange(len(grid.line_from))
    factors = jnp.asarray(factors)
    return jnp.abs(factors[lines, grid.line_from] - factors[lines, grid.line_to])


def _outflows(grid: Grid, flows: Float[Array, "L n"]) -> Float[Array, "B n"]:
    """The MW that leave each bus."""
    none = jnp.zeros((len(grid.load), flows.shape[1]))
    return none.at[grid.line_from].add(flows).at[grid.line_to].add(-flows)


def _less_slack(grid: Grid, by_bus: Float[Array, "n B"]) -> Float[Array, "n B"]:
    """Each row less its mean over each island."""
    means = by_bus @ grid.islands.T / grid.islands.sum(axis=1)
    return by_bus - means @ grid.islands
