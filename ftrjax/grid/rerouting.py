"""Line outage distribution factors (LODF) for scenarios that each have their own lines out, in JAX.

Sending t MW round a line's detour and back over the line itself changes no injection. So an
outage is the amount of that *circulation* which cancels the line's flow, and k outages solve a k by
k system. No scenario's grid is built. A line whose loss splits the grid has no detour. It stays in,
and the dispatch holds its flow at 0, which is the balance of the island that it cuts off.

Shapes: S scenarios with up to k lines out each, L lines, B buses.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax._jax.fusion import weighted_sum
from ftrjax.arrays import Array
from ftrjax.grid.shift_factors import rows_at, transfer_flows
from ftrjax.grid.types import Grid

NO_DETOUR = 1e-8  # a line has no detour if less of a transfer across it takes another way
SAME_ISLAND = 1e-7  # buses whose marks differ by less lie in one island


class Rerouting(NamedTuple):
    """With the outages, `flow = flow before + flow before[lines] @ distribution`.

    The methods take one scenario; use `vmap` for the S of them.
    """

    lines: Int[Array, "*S k"]  # 0 in a slot that is not used
    is_out: Bool[Array, "*S k"]  # whether the slot is used
    splits: Bool[Array, "*S k"]  # whether that line has no detour left
    distribution: Float[Array, "*S k L"]  # the LODF
    island_mark: Float[Array, "*S B"]  # differs between buses that the outages part

    def after(self, flows: Float[Array, "*batch L"]) -> Float[jax.Array, "*batch L"]:
        """What the outages make of flows of the whole grid."""
        return jnp.asarray(flows) + weighted_sum(flows[..., self.lines], self.distribution)

    def before(self, weights: Float[Array, "*batch L"]) -> Float[jax.Array, "*batch L"]:
        """The transpose of `after`: weights on the whole grid's flows that give the same sum."""
        return jnp.asarray(weights).at[..., self.lines].add(weights @ self.distribution.T)

    def by_line(self, flags: Bool[Array, " k"]) -> Bool[Array, " L"]:
        """For each of the grid's lines, whether it is in a slot whose flag is set."""
        return _flags_by_line(self.lines, flags, self.distribution.shape[-1])


def reroute(grid: Grid, outages: Int[Array, "S k"]) -> tuple[Rerouting, Bool[Array, " S"]]:
    """The rerouting for lines padded with -1, and the scenarios in which it can be trusted."""
    grid = jax.tree.map(jnp.asarray, grid)
    return jax.vmap(partial(_reroute_one, grid))(outages)


def _reroute_one(grid: Grid, listed: Int[Array, " k"]) -> tuple[Rerouting, Bool[Array, ""]]:
    line_count = len(grid.line_from)
    lines = jnp.clip(listed, 0, line_count - 1)
    is_out = (listed >= 0) & grid.line_in_service[lines]
    is_own_line = lines[:, None] == jnp.arange(line_count)

    circulation = _circulations(grid, lines, is_own_line)
    inverse, has_detour = inverse_where_regular(-circulation[:, lines], is_out)
    # A line that is listed twice has a detour in its first slot alone, and splits nothing.
    is_rerouted = jnp.any(has_detour & (lines[:, None] == lines), axis=1)
    splits = is_out & ~is_rerouted

    # A line that is out carries exactly nothing, whatever the rounding in its LODF.
    lodf = inverse @ circulation
    carries_nothing = _flags_by_line(lines, has_detour, line_count)
    lodf = jnp.where(carries_nothing, -1.0 * is_own_line * has_detour[:, None], lodf)

    mark = _island_marks(grid, lines, splits, lodf)
    # If a line without a detour is truly all that joined two parts, no other line crosses.
    crosses = jnp.abs(mark[grid.line_from] - mark[grid.line_to]) > SAME_ISLAND
    is_sound = ~jnp.any(crosses & grid.line_in_service & ~_flags_by_line(lines, is_out, line_count))
    is_sound &= jnp.all((listed >= -1) & (listed < line_count))
    rerouting = Rerouting(
        lines=lines, is_out=is_out, splits=splits, distribution=lodf, island_mark=mark
    )
    return rerouting, is_sound


def _circulations(
    grid: Grid, lines: Int[Array, " k"], is_own_line: Bool[Array, "k L"]
) -> Float[Array, "k L"]:
    """For each line, the flows of a transfer across it that returns over the line itself."""
    circulation = transfer_flows(grid, lines) - is_own_line
    if grid.ties is None or grid.tie_detours is None:
        return circulation
    # The shift factors do not show the detours of a line without reactance, so those are stored.
    is_tie = lines[:, None] == grid.ties
    stored = grid.tie_detours[jnp.argmax(is_tie, axis=1)]
    return jnp.where(jnp.any(is_tie, axis=1)[:, None], stored, circulation)


def _island_marks(
    grid: Grid, lines: Int[Array, " k"], splits: Bool[Array, " k"], lodf: Float[Array, "k L"]
) -> Float[Array, " B"]:
    """A number for each bus, which is the same within an island and differs between islands.

    The shift factors of a line that splits the grid take one value on each of its sides. They are
    added up with random weights, of which no two sets have the same sum.
    """
    weights = splits * (1 + np.random.default_rng(0).random(len(lines)))
    return (weights + lodf[:, lines] @ weights) @ rows_at(grid, lines)


def _flags_by_line(
    lines: Int[Array, " k"], flags: Bool[Array, " k"], line_count: int
) -> Bool[Array, " L"]:
    every_line = jnp.arange(line_count)
    return jnp.any(flags[:, None] & (lines[:, None] == every_line), axis=0)


def inverse_where_regular(
    matrix: Float[Array, "k k"], wanted: Bool[Array, " k"]
) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    """Gauss-Jordan elimination in order, without the rows and columns whose pivots vanish.

    Returns the inverse of what is left, and which rows those are.
    """
    slots = jnp.arange(len(matrix))

    def eliminate(
        tableau: Float[jax.Array, "k k"], slot: Int[Array, ""]
    ) -> tuple[Float[jax.Array, "k k"], Bool[Array, ""]]:
        is_regular = wanted[slot] & (jnp.abs(tableau[slot, slot]) > NO_DETOUR)
        is_pivot = slots == slot
        pivot = jnp.where(is_regular, tableau[slot, slot], 1.0)
        row = jnp.where(is_pivot, 1.0, tableau[slot])
        column = jnp.where(is_pivot, -1.0, tableau[:, slot])
        others = jnp.where(is_pivot[:, None] | is_pivot, 0.0, tableau)
        eliminated = others - column[:, None] * (row / pivot)
        return jnp.where(is_regular, eliminated, tableau), is_regular

    inverse, is_regular = lax.scan(eliminate, jnp.asarray(matrix), slots)
    return jnp.where(is_regular[:, None] & is_regular, inverse, 0.0), is_regular
