"""The dual simplex method with bound flipping, on a dense tableau.

A pivot updates the tableau, where a dual active-set step would factorise afresh. The basic
variable with the steepest violation leaves, and nonbasic variables that the ratio test passes flip
to their other bound. Pivots only propose an active set: they resolve no ties, and gather rounding.

Every variable lies between 0 and its width. A row is a variable too: its slack, of no finite width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax  # a tableau is never a NumPy array
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax._jax.hashing import integer_hash
from ftrjax._jax.masked import anywhere
from ftrjax.solver.scaling import EASE, TIE

MET = 0.003 * EASE  # a violation that is let pass
SMALLEST_PIVOT = 1e-9
UNBOUNDED = 1e20
UNUSED = -1


class Tableau(NamedTuple):
    """n nonbasic variables, each at a bound, then m basic ones that follow from those.

    The problem's own variables have the labels 0 to n - 1. A row's label is any larger number.
    """

    label: Int[Array, " bounded"]
    value: Float[Array, " bounded"]
    width: Float[Array, " bounded"]
    reduced_cost: Float[Array, " n"]
    slope: Float[Array, "m n"]  # of each basic variable in each nonbasic one

    def by_variable(self, values: Shaped[Array, " bounded"]) -> Shaped[Array, " n"]:
        """The `values` of the problem's own variables, in their order."""
        n = self.reduced_cost.size
        place = jnp.where(self.label == UNUSED, n, self.label)
        return jnp.zeros(n, values.dtype).at[place].set(values, mode="drop")

    @property
    def is_row(self) -> Bool[Array, " bounded"]:
        return (self.label >= self.reduced_cost.size) | (self.label == UNUSED)

    @property
    def violation(self) -> Float[Array, " m"]:
        """How far each basic variable is outside its bounds; negative inside them."""
        n = self.reduced_cost.size
        return jnp.maximum(-self.value[n:], self.value[n:] - self.width[n:])


def first_tableau(cost: Float[Array, " n"], width: Float[Array, " n"], rows: int) -> Tableau:
    """The optimum of a scaled problem that has room for `rows` rows, and none yet."""
    n = cost.size
    # Perturb the costs, so that no two tie and pivots cannot cycle.
    cost = cost + 0.1 * TIE * integer_hash(jnp.arange(n)) / 2.0**32
    return Tableau(
        jnp.append(jnp.arange(n), jnp.full(rows, UNUSED)),
        jnp.append(jnp.where(cost < 0, width, 0.0), jnp.full(rows, UNBOUNDED / 2)),
        jnp.append(width, jnp.full(rows, UNBOUNDED)),
        cost,
        jnp.zeros((rows, n)),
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
    """At most `most` pivots. Under `vmap` all members go on together, and a finished one idles."""
    # The steepest-edge norms change slowly and cost more than a pivot, so they are computed once.
    length = jnp.sqrt(1 + jnp.sum(tableau.slope**2, axis=1))
    return lax.while_loop(
        lambda state: (state[0] < most) & anywhere(jnp.any(state[1].violation > MET)),
        lambda state: (state[0] + 1, *_pivot(*state[1:])),
        (0, tableau, length),
    )[1]


def tied(tableau: Tableau) -> Bool[Array, " bounded"]:
    """The variables whose reduced cost is so small that the rule for ties could move them."""
    n = tableau.reduced_cost.size
    reach = 1 + jnp.where(tableau.is_row[n:], 0.0, 1.0) @ jnp.abs(tableau.slope)
    firmness = jnp.where(tableau.value[:n] > 0, -1, 1) * tableau.reduced_cost
    loose = (tableau.width[:n] > 0) & ~(firmness > 4 * TIE * reach)
    return jnp.pad(loose, (0, len(tableau.slope)))


def _pivot(tableau: Tableau, length: Float[Array, " m"]) -> tuple[Tableau, Float[Array, " m"]]:
    label, value, width, reduced_cost, slope = tableau
    m, n = slope.shape
    violation = tableau.violation
    leaving = jnp.argmax(jnp.where(violation > MET, violation / length, 0.0))
    row, rises = slope[leaving], value[n + leaving] < 0

    # The ratio test. Nonbasic variables flip, the cheapest first, until the violation is gone.
    # The last one needed moves only part of the way, and enters the basis.
    inward = jnp.where(value[:n] > 0, -1.0, 1.0)
    gain = jnp.where(rises, row, -row) * inward
    helps = (gain > SMALLEST_PIVOT) & (width[:n] > 0)
    price = jnp.where(helps, jnp.abs(reduced_cost) / gain, jnp.inf)
    queue = lax.top_k(-price.astype(jnp.float32), min(n, 6 + n // 50))[1]
    mends = jnp.where(helps, gain * width[:n], 0.0)[queue]
    turn = jnp.arange(queue.size)
    left = violation[leaving] - jnp.sum(jnp.where(turn < turn[:, None], mends, 0.0), axis=1)
    last = jnp.max(jnp.where((left > 0) & (mends > 0), turn, -1))
    moves = (violation[leaving] > MET) & (last >= 0)
    entering = queue[last]
    step = jnp.where(turn < last, width[queue], (turn == last) * left / gain[entering])
    step = jnp.where(moves, step * inward[queue], 0.0)
    value = (value + jnp.append(jnp.zeros(n), slope[:, queue] @ step)).at[queue].add(step)
    value = value.at[n + leaving].set(
        jnp.where(moves, jnp.where(rises, 0.0, width[n + leaving]), value[n + leaving])
    )

    # The rank-one update `slope += outer(column, change)`, which covers the leaving row too.
    enters, leaves = jnp.arange(n) == entering, jnp.arange(m) == leaving
    change = jnp.where(moves, (enters - row) / row[entering], 0.0)
    column = slope[:, entering] + leaves
    swapped = jnp.where(moves & jnp.append(enters, leaves), entering + n + leaving, 0)
    order = jnp.abs(swapped - jnp.arange(n + m))
    return Tableau(
        label[order],
        value[order],
        width[order],
        reduced_cost + reduced_cost[entering] * change,
        slope + column[:, None] * change,
    ), jnp.where(moves & leaves, length / jnp.abs(row[entering]), length)
