"""The dual simplex method on a dense tableau, with the bound-flipping ratio test.

    minimise    cost @ x
    subject to  0 <= x <= width
                slack = room - rows @ x >= 0

Each row's slack is a variable too, of no finite width. n of the variables are *nonbasic*, each at
a bound, and the m *basic* ones follow from those. The reduced costs always have the signs of an
optimum, and each pivot brings one basic variable back within its bounds. That variable is chosen
by dual steepest-edge pricing.

A pivot is a rank-one update of the tableau, which is cheaper than a dual active-set step. But
pivots resolve no ties and gather rounding errors, so they only propose an active set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax  # a tableau is never a NumPy array
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax._jax.hashing import integer_hash
from ftrjax._jax.masked import anywhere
from ftrjax.solver.scaling import EASE, TIE

MET = 0.003 * EASE  # a violation this small is let pass, being well under the easing of the rows
SMALLEST_PIVOT = 1e-9
UNBOUNDED = 1e20  # the width of a slack; finite, so that a product with 0 is 0
UNUSED = -1  # the label of a place that holds no row yet

COST_NOISE = 0.1 * TIE  # so small that a vertex which it decides still counts as tied
TIE_MARGIN = 4 * TIE  # a safe bound on how far the rule for ties moves one cost

# A pivot looks at only the cheapest few candidates, since a full sort would take most of its time.
FEWEST_CANDIDATES = 6
VARIABLES_PER_CANDIDATE = 50


class Tableau(NamedTuple):
    """The n nonbasic variables, and then the m basic ones.

    The problem's own variables have the labels 0 to n - 1. A row's label is any larger number.
    """

    label: Int[Array, " bounded"]
    value: Float[Array, " bounded"]
    width: Float[Array, " bounded"]
    reduced_cost: Float[Array, " n"]
    slope: Float[Array, "m n"]  # of each basic variable in each nonbasic one

    def by_variable(self, values: Shaped[Array, " bounded"]) -> Shaped[Array, " n"]:
        """The `values` of the problem's own variables, in the order of their labels."""
        n = self.reduced_cost.size
        place = jnp.where(self.label == UNUSED, n, self.label)
        return jnp.zeros(n, values.dtype).at[place].set(values, mode="drop")

    @property
    def is_row(self) -> Bool[Array, " bounded"]:
        """The slacks, used or not."""
        return (self.label >= self.reduced_cost.size) | (self.label == UNUSED)

    @property
    def violation(self) -> Float[Array, " m"]:
        """How far each basic variable is outside its bounds; negative inside them."""
        n = self.reduced_cost.size
        return jnp.maximum(-self.value[n:], self.value[n:] - self.width[n:])


class _Progress(NamedTuple):
    """The state of the loop of pivots."""

    pivots: Int[Array, ""] | int
    tableau: Tableau
    edge_norm: Float[Array, " m"]  # the steepest-edge weight of each basic variable


class _Flips(NamedTuple):
    """The result of the ratio test."""

    candidates: Int[Array, " k"]  # nonbasic variables, the cheapest first
    move: Float[Array, " k"]  # the change in the value of each
    entering: Int[Array, ""]  # the last that moves, which becomes basic
    is_pivot: Bool[Array, ""]  # False if nothing is violated, or if nothing can help


def first_tableau(cost: Float[Array, " n"], width: Float[Array, " n"], rows: int) -> Tableau:
    """The optimum of a scaled problem that has room for `rows` rows, and none yet."""
    n = cost.size
    # The costs are perturbed, so that no two tie and pivots cannot cycle.
    cost = cost + COST_NOISE * integer_hash(jnp.arange(n)) / 2.0**32
    x = jnp.where(cost < 0, width, 0.0)
    return Tableau(
        label=jnp.append(jnp.arange(n), jnp.full(rows, UNUSED)),
        value=jnp.append(x, jnp.full(rows, UNBOUNDED / 2)),
        width=jnp.append(width, jnp.full(rows, UNBOUNDED)),
        reduced_cost=cost,
        slope=jnp.zeros((rows, n)),
    )


def replace_rows(
    tableau: Tableau,
    places: Int[Array, " k"],
    label: Int[Array, " k"],
    rows: Float[Array, "k bounded"],
    slack: Float[Array, " k"],
) -> Tableau:
    """Overwrite the basic slacks at `places` with k new rows. A place of m discards its row.

    The columns of `rows` are in the tableau's order, and `slack` is each row's present slack.
    """
    n = tableau.reduced_cost.size
    slope = -(rows[:, :n] + rows[:, n:] @ tableau.slope)
    return tableau._replace(
        label=tableau.label.at[n + places].set(label, mode="drop"),
        value=tableau.value.at[n + places].set(slack, mode="drop"),
        slope=tableau.slope.at[places].set(slope, mode="drop"),
    )


def pivot_until_met(tableau: Tableau, most: int) -> Tableau:
    """Pivot until no bound is violated, but at most `most` times.

    Under `vmap` all members go on together, and one that has finished idles.
    """

    def goes_on(progress: _Progress) -> Bool[Array, ""]:
        is_violated = jnp.any(progress.tableau.violation > MET)
        return (progress.pivots < most) & anywhere(is_violated)

    # The norms change slowly and cost more than a pivot, so they are computed in full only once.
    edge_norm = jnp.sqrt(1 + jnp.sum(tableau.slope**2, axis=1))
    start = _Progress(pivots=0, tableau=tableau, edge_norm=edge_norm)
    return lax.while_loop(goes_on, _pivot, start).tableau


def tied(tableau: Tableau) -> Bool[Array, " bounded"]:
    """The nonbasic variables of so small a reduced cost that the rule for ties could move them."""
    m, n = tableau.slope.shape
    # The rule changes the variable's own cost, and that of each basic variable that moves with it.
    has_cost = jnp.where(tableau.is_row[n:], 0.0, 1.0)
    costs_moved = 1 + has_cost @ jnp.abs(tableau.slope)
    cost_to_move = jnp.where(tableau.value[:n] > 0, -1, 1) * tableau.reduced_cost
    is_firm = cost_to_move > TIE_MARGIN * costs_moved
    is_tied = (tableau.width[:n] > 0) & ~is_firm
    return jnp.pad(is_tied, (0, m))


def _pivot(progress: _Progress) -> _Progress:
    """Move the basic variable of steepest violation to its bound, and exchange it."""
    tableau = progress.tableau
    m, n = tableau.slope.shape
    violation = tableau.violation
    leaving = jnp.argmax(jnp.where(violation > MET, violation / progress.edge_norm, 0.0))
    place = n + leaving
    pivot_row = tableau.slope[leaving]
    must_rise = tableau.value[place] < 0

    helpful_slope = jnp.where(must_rise, pivot_row, -pivot_row)
    flips = _ratio_test(tableau, helpful_slope, violation[leaving])
    entering = flips.entering

    basic_move = tableau.slope[:, flips.candidates] @ flips.move
    value = tableau.value + jnp.append(jnp.zeros(n), basic_move)
    value = value.at[flips.candidates].add(flips.move)
    # The leaving variable is put exactly on its bound, so that no rounding error stays in it.
    bound = jnp.where(must_rise, 0.0, tableau.width[place])
    value = value.at[place].set(jnp.where(flips.is_pivot, bound, value[place]))

    # The Jordan exchange is one rank-one update, which covers the pivot's row and column too.
    is_entering = jnp.arange(n) == entering
    is_leaving = jnp.arange(m) == leaving
    pivot_entry = pivot_row[entering]
    row_change = jnp.where(flips.is_pivot, (is_entering - pivot_row) / pivot_entry, 0.0)
    column = tableau.slope[:, entering] + is_leaving

    # Each of the two places is their sum less the other, so this order swaps them and no others.
    is_swapped = flips.is_pivot & jnp.append(is_entering, is_leaving)
    sum_of_places = jnp.where(is_swapped, entering + n + leaving, 0)
    order = jnp.abs(sum_of_places - jnp.arange(n + m))

    exchanged = Tableau(
        label=tableau.label[order],
        value=value[order],
        width=tableau.width[order],
        reduced_cost=tableau.reduced_cost + tableau.reduced_cost[entering] * row_change,
        slope=tableau.slope + column[:, None] * row_change,
    )
    entering_norm = progress.edge_norm / jnp.abs(pivot_entry)
    edge_norm = jnp.where(flips.is_pivot & is_leaving, entering_norm, progress.edge_norm)
    return _Progress(pivots=progress.pivots + 1, tableau=exchanged, edge_norm=edge_norm)


def _ratio_test(
    tableau: Tableau, helpful_slope: Float[Array, " n"], violation: Float[Array, ""]
) -> _Flips:
    """Flip nonbasic variables to their other bound, cheapest first, until the violation is gone.

    The last one that is needed moves only part of the way, and enters the basis. `helpful_slope` is
    the fall in the violation for each unit that a nonbasic variable rises.
    """
    n = helpful_slope.size
    width = tableau.width[:n]
    inward = jnp.where(tableau.value[:n] > 0, -1.0, 1.0)
    relief_rate = helpful_slope * inward
    helps = (relief_rate > SMALLEST_PIVOT) & (width > 0)
    ratio = jnp.where(helps, jnp.abs(tableau.reduced_cost) / relief_rate, jnp.inf)

    # `top_k` has a fast kernel on the CPU only in single precision.
    count = min(n, FEWEST_CANDIDATES + n // VARIABLES_PER_CANDIDATE)
    _, candidates = lax.top_k(-ratio.astype(jnp.float32), count)
    relief = jnp.where(helps, relief_rate * width, 0.0)[candidates]

    turn = jnp.arange(count)
    relief_before = jnp.sum(jnp.where(turn < turn[:, None], relief, 0.0), axis=1)
    violation_left = violation - relief_before
    last_turn = jnp.max(jnp.where((violation_left > 0) & (relief > 0), turn, -1))
    entering = candidates[last_turn]
    is_pivot = (violation > MET) & (last_turn >= 0)

    partial_move = (turn == last_turn) * violation_left / relief_rate[entering]
    distance = jnp.where(turn < last_turn, tableau.width[candidates], partial_move)
    move = jnp.where(is_pivot, distance * inward[candidates], 0.0)
    return _Flips(candidates=candidates, move=move, entering=entering, is_pivot=is_pivot)
