"""A scenario's own grid, and the flows in each of its states.

The scenario's own outages act first, as in `grid.rerouting`. A contingency then adds as much of its
lines' circulations as cancels their flows, which is a W by W system:

    flow in the state = flow + circulations @ amounts,      -mutual @ amounts = flow[tripped]

A line that has no detour left stays in. So a contingency of one line is skipped if it would split
the scenario's grid, and one of several keeps the first line to the part that it would cut off.

Everything here is for one scenario. Use `vmap` for more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import weighted_sum
from ftrjax.arrays import Array
from ftrjax.grid.rerouting import Rerouting, inverse_where_regular
from ftrjax.grid.secure.types import DispatchLimits
from ftrjax.grid.shift_factors import flows_of, rows_at, sums_of_rows
from ftrjax.grid.types import Grid

INTACT = 0


class Location(NamedTuple):
    """Where some limits hold."""

    is_reverse: Int[Array, "*n"]
    flow: Int[Array, "*n"]
    state: Int[Array, "*n"]

    @classmethod
    def of(cls, limits: DispatchLimits, ids: Int[Array, "*n"]) -> "Location":
        """A vacant place gets the location of the first limit."""
        directed_flow, state = jnp.divmod(jnp.maximum(ids, 0), limits.state_count)
        is_reverse, flow = jnp.divmod(directed_flow, limits.flow_count)
        return cls(is_reverse=is_reverse, flow=flow, state=state)

    @property
    def direction(self) -> Int[Array, "*n"]:
        return 1 - 2 * self.is_reverse


class Rows(NamedTuple):
    """Some flows, as `factors @ injections + offset`."""

    factors: Float[Array, "n B"]
    offset: Float[Array, " n"]  # MW


class _OwnOutages(NamedTuple):
    """The lines that the scenario has out, as they are in the intact grid."""

    lodf: Rerouting
    factors: Float[Array, "k B"]
    circulations: Float[Array, "k C W"]


class Topology(NamedTuple):
    """Build it with `of`."""

    grid: Grid
    limits: DispatchLimits
    own: _OwnOutages | None
    inverse: Float[Array, "C W W"]  # gives the amounts of the circulations from the tripped flows
    applies: Bool[Array, " C"]  # whether the state is a contingency that takes out any line
    splits: Bool[Array, " C"]  # whether it had to leave a line in

    @classmethod
    def of(cls, grid: Grid, limits: DispatchLimits, lodf: Rerouting | None) -> "Topology":
        """The grid without the lines of `lodf`."""
        grid, limits = jax.tree.map(jnp.asarray, (grid, limits))
        own = None
        mutual = limits.mutual
        is_in_service = limits.tripped >= 0
        if lodf is not None:
            factors = rows_at(grid, lodf.lines)
            circulations = _intact_circulations(grid, limits, lodf.lines, factors, states=None)
            own = _OwnOutages(lodf=lodf, factors=factors, circulations=circulations)
            onto_tripped = lodf.distribution[:, limits.tripped]
            mutual += jnp.sum(onto_tripped[..., None] * circulations[:, :, None], axis=0)
            is_in_service &= ~lodf.by_line(lodf.is_out)[limits.tripped]

        inverse, goes_out = jax.vmap(inverse_where_regular)(-mutual, is_in_service)
        stays_in = is_in_service & ~goes_out
        return cls(
            grid=grid,
            limits=limits,
            own=own,
            inverse=inverse,
            applies=jnp.any(goes_out & ~_beside_any(grid, limits.tripped, stays_in), axis=1),
            splits=jnp.any(stays_in, axis=1),
        )

    # The scenario's grid before any contingency.

    def flows(self, injections: Float[Array, "P B"]) -> Float[Array, "P M"]:
        """The monitored flows in MW."""
        return self._monitored(flows_of(self.grid, injections) + self.grid.flow_offset)

    def flow_changes(self, more_injections: Float[Array, "P B"]) -> Float[Array, "P M"]:
        return self._monitored(flows_of(self.grid, more_injections))

    def intact_ratings(self) -> Float[Array, "2 M"]:
        """The most MW forward and in reverse. A line that is out has no limit."""
        by_line = jnp.stack([self.grid.flow_max, -self.grid.flow_min])
        if self.own is not None:
            by_line = jnp.where(self.own.lodf.by_line(self.own.lodf.is_out), jnp.inf, by_line)
        return jnp.hstack([by_line, self.limits.interface_limits])

    def cuts(self) -> Rows:
        """The flow on each line that the scenario has out. It must be 0 if that splits the grid."""
        assert self.own is not None
        lodf = self.own.lodf
        rerouted = lodf.distribution[:, lodf.lines].T @ self.own.factors
        offset = lodf.after(self.grid.flow_offset)[lodf.lines]
        return Rows(factors=self.own.factors + rerouted, offset=offset)

    # The contingencies.

    def outage_ratings(self) -> Float[Array, " M"]:
        """The most MW either way. Interfaces hold in the intact grid alone."""
        no_limits = jnp.full(len(self.limits.interfaces), jnp.inf)
        return jnp.concatenate([self.grid.outage_rating, no_limits])

    def amounts(self, flows: Float[Array, "P M"]) -> Float[Array, "P C W"]:
        """The MW of each circulation that cancel the `flows` on each state's lines."""
        tripped_flows = flows[:, self.limits.tripped]
        return sum_of_products(self.inverse, tripped_flows[:, :, None])

    def circulations(self, flows: Int[Array, " n"]) -> Float[Array, "n C W"]:
        """The MW on some lines in each circulation. They mean nothing for an interface."""
        lines = jnp.minimum(flows, len(self.grid.rating) - 1)
        factors = rows_at(self.grid, lines)
        circulations = _intact_circulations(self.grid, self.limits, lines, factors, states=None)
        if self.own is None:
            return circulations
        on_own_lines = self.own.circulations.reshape(len(self.own.factors), -1)
        rerouted = weighted_sum(self.own.lodf.distribution[:, lines].T, on_own_lines)
        return circulations + rerouted.reshape(circulations.shape)

    # Chosen limits.

    def ratings(self, at: Location) -> Float[Array, " n"]:
        """MW; inf for a limit that this scenario does not have."""
        after_outage = jnp.where(self.applies[at.state], self.outage_ratings()[at.flow], jnp.inf)
        intact = self.intact_ratings()[at.is_reverse, at.flow]
        return jnp.where(at.state == INTACT, intact, after_outage)

    def rows(self, at: Location) -> Rows:
        """The flows that these limits hold, from each line's start to its end."""
        line_count = len(self.grid.rating)
        lines = jnp.minimum(at.flow, line_count - 1)
        factors = rows_at(self.grid, lines)
        if len(self.limits.interfaces):
            of_interfaces = self.limits.interface_factors[jnp.maximum(at.flow - line_count, 0)]
            factors = jnp.where((at.flow >= line_count)[:, None], of_interfaces, factors)

        tripped = self.limits.tripped[at.state]
        lodf = self._lodf(lines, factors, at.state)
        if self.limits.state_count > 1:
            factors += sums_of_rows(self.grid, tripped, lodf)

        def in_states(flows: Float[Array, " M"]) -> Float[Array, " n"]:
            return flows[at.flow] + jnp.sum(lodf * flows[tripped], axis=1)

        if self.own is not None:
            distribution = self._with_interfaces(self.own.lodf.distribution)
            factors += weighted_sum(jax.vmap(in_states)(distribution).T, self.own.factors)
        offsets = self._monitored(self.grid.flow_offset[None])[0]
        return Rows(factors=factors, offset=in_states(offsets))

    def _lodf(
        self, lines: Int[Array, " n"], factors: Float[Array, "n B"], states: Int[Array, " n"]
    ) -> Float[Array, "n W"]:
        """The share of each tripped line's flow that moves onto each of `lines` in its state."""
        circulations = _intact_circulations(self.grid, self.limits, lines, factors, states)
        if self.own is not None:
            distribution = self.own.lodf.distribution[:, lines, None]
            circulations += jnp.sum(distribution * self.own.circulations[:, states], axis=0)
        return jnp.sum(circulations[:, :, None] * self.inverse[states], axis=1)

    def _monitored(self, intact: Float[Array, "P L"]) -> Float[Array, "P M"]:
        if self.own is None:
            return self._with_interfaces(intact)
        lodf = self.own.lodf
        return self._with_interfaces(lodf.after(intact) * ~lodf.by_line(lodf.is_out))

    def _with_interfaces(self, by_line: Float[Array, "P L"]) -> Float[Array, "P M"]:
        if len(self.limits.interfaces) == 0:
            return by_line
        return jnp.hstack([by_line, by_line @ self.limits.interfaces.T])


def sum_of_products(first: Float[Array, "..."], second: Float[Array, "..."]) -> Float[Array, "..."]:
    """The sum of `first * second` over the W lines of a state, written out so that it fuses."""
    return jnp.asarray(sum(first[..., w] * second[..., w] for w in range(first.shape[-1])))


def _intact_circulations(
    grid: Grid,
    limits: DispatchLimits,
    lines: Int[Array, " n"],
    factors: Float[Array, "n B"],
    states: Int[Array, " n"] | None,
) -> Float[Array, "..."]:
    """The MW on `lines`, whose shift factors these are, in the circulations of the whole grid.

    They are [n, W] in each line's own one of `states`, or without those [n, C, W] in all.
    """

    def on_line(line: Int[Array, ""], factors: Float[Array, " B"], state: Array | None) -> Array:
        chosen = slice(None) if state is None else state
        across = limits.tripped[chosen]
        transfer = factors[grid.line_from[across]] - factors[grid.line_to[across]]
        circulation = jnp.where(across >= 0, transfer - (across == line), 0.0)
        if len(limits.stored) == 0:
            return circulation
        index = limits.stored_index[chosen]
        return jnp.where(index >= 0, limits.stored[index, line], circulation)

    return jax.vmap(on_line)(lines, factors, states)


def _beside_any(
    grid: Grid, tripped: Int[Array, "C W"], chosen: Bool[Array, "C W"]
) -> Bool[Array, "C W"]:
    """The lines that are parallel to a `chosen` one of their state.

    Losing every circuit to a tap is nothing but the tap's loss, as in `grid.taps`.
    """
    start = grid.line_from[tripped]
    end = grid.line_to[tripped]
    link = jnp.minimum(start, end) * len(grid.load) + jnp.maximum(start, end)
    return jnp.any((link[:, :, None] == link[:, None]) & chosen[:, None], axis=2)
