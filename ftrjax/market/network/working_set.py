"""Row generation in JAX: a working set of limits with a fixed number of slots.

Steps on the working set alternate with a search for violated limits, which take the slots of slack
ones. `by_pivots` settles most books, and `by_newton` those with tied bids.

Both apply the rule for ties among shadow prices by perturbation. Each limit is eased in proportion
to its tie weight, and the limits that then still bind carry the lowest prices. They do it twice.
The first easing is large enough to tell nearly equal weights apart. The second is as small as the
solver's tolerance, so that no limit is passed by more. It seldom changes anything, since an active
set that holds both at the first easing and at none holds at all between.

Shapes are as in `types`, with A slots for active rows. Easings and tolerances are in units of a
typical bid's MW.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax._jax.masked import take
from ftrjax.arrays import Array
from ftrjax.market.network.screen import Limit, Screen, eased_room, use_of
from ftrjax.market.network.screening import worst_limits
from ftrjax.market.network.types import Book, Rights
from ftrjax.market.types import Number, Scalar
from ftrjax.solver.scaling import EASE, Scaled, scale
from ftrjax.solver.types import QP, ActiveSet

EASINGS = np.array([1e3 * EASE, EASE])
VIOLATED = 0.005 * EASE  # by how much an eased limit may be passed: just over the solvers' rounding
MAX_ROUNDS = 100  # at each easing


class WorkingSet(NamedTuple):
    """The limits in a book's linear program, and the active set among them and its n bids."""

    limit: Limit
    active: ActiveSet
    settled: Bool[Array, " *batch"]  # the active set is optimal, and no other limit is violated
    response: Float[Array, "n A"] | None = None  # d award / d limit, known only at a vertex

    def widened(self, size: int) -> "WorkingSet":
        """Padded to `size` slots along the last axis, as a start for `by_newton`."""
        bids = self.active.bound_side.shape[-1]
        most_active = min(size, bids)
        active = self.active._replace(
            rows=widened(self.active.rows, most_active),
            row_side=widened(self.active.row_side, most_active),
        )
        limit = Limit(
            line=widened(self.limit.line, size, unused=-1),
            direction=widened(self.limit.direction, size, unused=1),
            outage=widened(self.limit.outage, size),
        )
        return WorkingSet(limit=limit, active=active, settled=self.settled)


def widened(
    values: Shaped[Array, "*batch W"], size: int, unused: int = 0
) -> Shaped[Array, "*batch {size}"]:
    """The `values` with more slots along the last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return jnp.pad(values, padding, constant_values=unused)


def side_of(rights: Rights) -> Float[Array, " n"]:
    """+1 for a bid to buy, and -1 for an offer to sell."""
    return jnp.where(rights.mw < 0, -1.0, 1.0)


def auction_program(book: Book, use: Float[Array, "W n"], room: Float[Array, " W"]) -> QP:
    """Most bid value within the limits. The variables are MW bought or sold, never negative."""
    side = side_of(book.rights)
    zero = jnp.zeros(side.shape)
    return QP(
        curvature=zero,
        cost=-side * book.bid,
        lower=zero,
        upper=side * book.rights.mw,
        matrix=side * use,
        row_lower=jnp.full(len(use), -jnp.inf),
        row_upper=room,
    )


def without_limits(book: Book) -> Scaled:
    """The book's scaled program with no limit in it, which gives its units."""
    no_use = jnp.zeros((1, jnp.size(book.bid)))
    return scale(auction_program(book, no_use, jnp.zeros(1)))


def eased_program(screen: Screen, book: Book, limit: Limit, easing: Number, unit: Scalar) -> QP:
    """The program on a working set, once the solver has eased its rows by `EASE` as it does."""
    room = eased_room(screen, limit, easing * unit) - EASE * unit
    return auction_program(book, use_of(screen.test, book.rights, limit), room)


def most_loaded(screen: Screen, awarded: Rights, easing: Scalar, unit: Scalar, count: int) -> Limit:
    """The limits of `count` lines that are likeliest to be violated, the most overloaded first."""
    # Halfway to a violation, this misses none, and spends no time on the limits that are just met.
    tolerance = (easing + VIOLATED / 2) * unit
    worst, excess = worst_limits(screen, awarded, tolerance)
    rating = screen.test.rating[worst.line, worst.outage]
    overload = jnp.where(jnp.isfinite(rating), (excess - tolerance) / rating, -jnp.inf)
    count = min(max(count, 1), excess.size)
    _, lines = lax.top_k(overload.astype(jnp.float32), count)
    return take(worst, lines)


def free_slots(slack: Float[Array, " W"], is_new: Bool[Array, " m"]) -> Int[Array, " m"]:
    """For each new limit the slackest slot that is left. Others get W, as do any beyond those."""
    most_slack, slackest = lax.top_k(slack.astype(jnp.float32), is_new.size)
    turn = jnp.cumsum(is_new) - 1
    return jnp.where(is_new & (most_slack[turn] > 0), slackest[turn], slack.size)
