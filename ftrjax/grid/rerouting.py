"""Flows in S scenarios that each have up to k lines out, without building those grids.

Sending t MW round a line's detour and back over the line itself changes no injection. So an
outage is the amount of that circulation which cancels the line's flow, and k outages solve a k by
k system. A line whose loss splits the grid has no detour. It stays in, and the dispatch holds its
flow at 0, which is the balance of the island that it cuts off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import weighted_sum
from ftrjax.arrays import Array
from ftrjax.grid.types import Grid

NO_DETOUR = 1e-8  # the share of a transfer across a line that takes another way
SAME_ISLAND = 1e-7  # marks that differ by less


class Rerouting(NamedTuple):
    """With the outages, `flow = flow before + flow before[lines] @ distribution`.

    The methods take one scenario; use `vmap` for the S of them.
    """

    lines: Int[Array, "*S k"]  # 0 in a place that is not used
    is_out: Bool[Array, "*S k"]  # whether it is used
    splits: Bool[Array, "*S k"]  # whether that line has no detour left
    distribution: Float[Array, "*S k L"]
    island_mark: Float[Array, "*S B"]  # differs between buses that the outages part

    def after(self, flows: Float[Array, "*batch L"]) -> Float[jax.Array, "*batch L"]:
        """What becomes of flows of the whole grid."""
        return jnp.asarray(flows) + weighted_sum(flows[..., self.lines], self.distribution)

    def before(self, weights: Float[Array, "*batch L"]) -> Float[jax.Array, "*batch L"]:
        """The transpose of `after`: weights on the whole grid's flows that give the same sum."""
        return jnp.asarray(weights).at[..., self.lines].add(weights @ self.distribution.T)

    def by_line(self, flags: Bool[Array, " k"]) -> Bool[Array, " L"]:
        lines = jnp.arange(self.distribution.shape[-1])
        return jnp.any(flags[:, None] & (self.lines[:, None] == lines), axis=0)


def reroute(grid: Grid, outages: Int[Array, "S k"]) -> tuple[Rerouting, Bool[Array, " S"]]:
    """The rerouting for lines padded with -1, and where it can be trusted."""
    grid, count = jax.tree.map(jnp.asarray, grid), len(grid.line_from)
    by_bus, places = grid.shift_factors.T, jnp.arange(outages.shape[1])
    # No two sets of these have the same sum, so each island gets its own mark.
    marks = 1 + np.random.default_rng(0).random(len(places))

    def one(listed: Int[Array, " k"]) -> tuple[Rerouting, Bool[Array, ""]]:
        lines = jnp.clip(listed, 0, count - 1)
        is_out = (listed >= 0) & grid.line_in_service[lines]
        own = lines[:, None] == jnp.arange(count)
        circulation = by_bus[grid.line_from[lines]] - by_bus[grid.line_to[lines]] - own
        if grid.ties is not None and grid.tie_detours is not None:
            is_tie = lines[:, None] == grid.ties
            stored = grid.tie_detours[jnp.argmax(is_tie, axis=1)]
            circulation = jnp.where(jnp.any(is_tie, axis=1)[:, None], stored, circulation)
        inverse, has_detour = _inverse_where_regular(-circulation[:, lines], is_out)
        is_repeat = jnp.any(has_detour & (lines[:, None] == lines), axis=1)
        splits = is_out & ~is_repeat
        found = Rerouting(lines, is_out, splits, inverse @ circulation, jnp.zeros(0))
        # A line that is out carries exactly nothing.
        distribution = jnp.where(
            found.by_line(has_detour), -1.0 * own * has_detour[:, None], found.distribution
        )
        weights = splits * marks
        mark = (weights + distribution[:, lines] @ weights) @ grid.shift_factors[lines]
        # If a line without a detour is truly all that joined two parts, no other line crosses.
        crosses = jnp.abs(mark[grid.line_from] - mark[grid.line_to]) > SAME_ISLAND
        is_sound = ~jnp.any(crosses & grid.line_in_service & ~found.by_line(is_out))
        is_sound &= jnp.all((listed >= -1) & (listed < count))
        return found._replace(distribution=distribution, island_mark=mark), is_sound

    return jax.vmap(one)(outages)


def _inverse_where_regular(
    matrix: Float[Array, "k k"], wanted: Bool[Array, " k"]
) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    """Gauss-Jordan elimination in order, without the rows and columns whose pivots vanish."""
    places = jnp.arange(len(matrix))

    def exchange(state: Float[Array, "k k"], place: Int[Array, ""]) -> tuple[Any, Any]:
        is_regular = wanted[place] & (jnp.abs(state[place, place]) > NO_DETOUR)
        here, pivot = places == place, jnp.where(is_regular, state[place, place], 1.0)
        row, column = jnp.where(here, 1.0, state[place]), jnp.where(here, -1.0, state[:, place])
        swept = jnp.where(here[:, None] | here, 0.0, state) - column[:, None] * (row / pivot)
        return jnp.where(is_regular, swept, state), is_regular

    inverse, regular = lax.scan(exchange, jnp.asarray(matrix), places)
    return jnp.where(regular[:, None] & regular, inverse, 0.0), regular
