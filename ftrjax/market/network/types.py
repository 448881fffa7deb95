"""The feasibility test, bid books and their clearing as arrays.

`FeasibilityTest` and `NetworkLimits` are views of the grid's `Limits` that JAX can trace.

Shapes: L lines; C outages, the first being the intact grid; P points (buses or hubs) at which a
right may start or end; n rights; W slots in the working set of limits.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int, Real

from ftrjax.arrays import Array
from ftrjax.market.types import Flag, Number


class FeasibilityTest(NamedTuple):
    """The simultaneous feasibility test: all limits on the rights, in factored form.

    Line l's shift factors after outage c are not stored, since there are L * C such rows:

        shift_factors[l] + distribution[l, c] * shift_factors[outage[c]]
    """

    shift_factors: Float[Array, "L P"]
    outage: Int[Array, " C"]  # index of the tripped line, -1 for the intact grid
    distribution: Float[Array, "L C"]  # line outage distribution factors
    rating: Float[Array, "L C"]  # MW; inf for none
    # Of several sets of shadow prices, the one with the lowest sum by these weights stands.
    tie_weight: Float[Array, "L C"]


class Rights(NamedTuple):
    """A list of n rights, held or bid for. In a `Book`, the fields broadcast against each other.

    Args:
        source: Index of the point where each right starts, from 0. The points of
            `load_feasibility_test` begin with the buses, in the case's order.
        sink: Index of the point where it ends.
        is_option: True for an option, False for an obligation.
        mw: MW, negative for a sale. A right of 0 MW has no effect, and can serve as padding.

    Example:
        >>> import numpy as np
        >>> import ftrjax
        >>> rights = ftrjax.Rights(
        ...     source=np.array([0, 6]), sink=np.array([1, 7]), is_option=False, mw=20.0
        ... )
    """

    source: Int[Array, "*#batch #n"]
    sink: Int[Array, "*#batch #n"]
    is_option: Bool[Array, "*#batch #n"] | Flag | bool
    mw: Real[Array, "*#batch #n"] | Number


class Book(NamedTuple):
    """Bids to buy n rights and offers to sell them, for `clear_books`.

    Leading axes broadcast against each other, and each entry along them is a book of its own.

    Args:
        rights: The rights bid for, each with the most MW to buy or, if negative, to sell.
        bid: $/MWh, the most that a buyer pays or the least that a seller takes.

    Example:
        Three books for the same two rights:

        >>> import numpy as np
        >>> import ftrjax
        >>> rights = ftrjax.Rights(np.array([0, 6]), np.array([1, 7]), is_option=False, mw=20.0)
        >>> books = ftrjax.Book(rights, bid=np.array([[60.0, 90.0], [50.0, 90.0], [40.0, 90.0]]))
    """

    rights: Rights
    bid: Real[Array, "*#batch #n"] | Number


class Clearing(NamedTuple):
    """A cleared book and its working set of limits. Numbers are 0 unless the status is OK."""

    status: Int[Array, " *batch"]  # a `Status`
    award_mw: Float[Array, "*batch n"]  # negative for a sale
    price: Float[Array, "*batch n"]  # $/MWh
    line: Int[Array, "*batch W"]  # line index, -1 in an unused slot
    direction: Int[Array, "*batch W"]  # +1 from the line's start to its end, -1 against that
    outage: Int[Array, "*batch W"]  # index of the tripped line, -1 for the intact grid
    flow_mw: Float[Array, "*batch W"]  # use by the awards and the rights held before
    limit_mw: Float[Array, "*batch W"]
    shadow_price: Float[Array, "*batch W"]  # $/MWh


class NetworkLimits(NamedTuple):
    """The R limits that K paths can run into: `use @ awards <= capacity * rating`."""

    shift_factors: Float[Array, "R K"]  # directed; an option uses the positive part
    rating: Float[Array, " R"]  # MW
