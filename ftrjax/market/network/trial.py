"""Clear many trial sets of bids at once by the dual simplex method, for the search.

All bids for a product act as one falling demand curve, so the auction has only one variable for
each product. From a nearby optimum it is solved in a few pivots. Each pivot brings in the most
violated constraint: a limit that is overloaded, or a product whose sales are off its demand curve.

Shapes: P products, R limits, J bids for each product, V = P + R constraints, and C trials. The
trials come last, where the processor works on them side by side.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from ftrjax.arrays import Array
from ftrjax.market.bidders import TIE
from ftrjax.market.network.game import NetworkGame
from ftrjax.market.types import Flag, Index

LEAST_PIVOT = 1e-8  # a smaller entry is rounding, and is never pivoted on
FEASIBILITY = 1e-10  # a violation under this share of all the MW bid for counts as none
NO_LIMIT = -1  # in a slot that holds none
_LEAST_GAP = 1e-14  # added in the ratio test, so that the largest pivot wins among gaps of 0


class TrialVertex(NamedTuple):
    """A simplex basis for each trial: P equations that fix the MW sold, and supporting prices.

    Slot p holds a binding limit while a bid sets the price of product p. Otherwise it says that
    just the bids above `cut[p]` are filled.
    """

    inverse: Float[Array, " P P *C"]  # MW of each product for each MW on a slot's right-hand side
    limit: Int[Array, " P *C"]  # the limit in each slot, or `NO_LIMIT`
    shadow_price: Float[Array, " P *C"]  # of that limit
    price: Float[Array, " P *C"]  # use times shadow price
    cut: Float[Array, " P *C"]  # the marginal bid, or a price with the same bids above as `price`

    @property
    def holds_limit(self) -> Bool[Array, " P *C"]:
        return self.limit >= 0


class Sales(NamedTuple):
    """MW of each product in each trial. On the demand curve, `above <= sold <= upto`."""

    sold: Float[Array, " P *C"]
    above: Float[Array, " P *C"]  # bid for above the cut
    upto: Float[Array, " P *C"]  # bid for at the cut or above


class ClearedTrials(NamedTuple):
    """The last basis of each trial, and what it sells."""

    vertex: TrialVertex
    sales: Sales
    is_optimal: Bool[Array, " *C"]


class _Pivoting(NamedTuple):
    """The state of the simplex method between two pivots."""

    vertex: TrialVertex
    sales: Sales  # before the last pivot
    is_violated: Bool[Array, " C"]  # whether those sales violate a constraint
    pivots: Index


class _Entering(NamedTuple):
    """The violated constraint that enters each trial's basis."""

    constraint: Int[Array, " C"]  # a product, or P plus a limit
    is_product: Bool[Array, " C"]
    is_own_slot: Bool[Array, "P C"]  # marks the slot of an entering product
    sign: Float[Array, "P C"]  # +1 where more of a product is sold than is bid for, else -1
    weight: Float[Array, "P C"]  # the constraint's normal, as a combination of the slots' normals


class _DualStep(NamedTuple):
    """The longest move of the prices that keeps them dual feasible."""

    vertex: TrialVertex  # the old basis at the new prices
    leaving: Int[Array, " C"]  # a product that meets a bid, or P plus a slot whose limit lets go
    length: Float[Array, " C"]  # inf if nothing stops the move


def unconstrained(products: int) -> TrialVertex:
    """The vertex at which no limit binds, for one trial."""
    zeros = jnp.zeros((products, 1))
    return TrialVertex(
        inverse=jnp.eye(products)[..., None],
        limit=jnp.full(zeros.shape, NO_LIMIT),
        shadow_price=zeros,
        price=zeros,
        cut=zeros,
    )


def clear_trials(
    game: NetworkGame, bid: Float[Array, "J P C"], size: Float[Array, "J P C"], start: TrialVertex
) -> ClearedTrials:
    """Clear each trial's bids, which are for `size` MW, by pivoting from `start`."""
    bids, products, trials = size.shape
    bid = jnp.where(size > 0, bid, -jnp.inf)
    tolerance = FEASIBILITY * jnp.sum(size, axis=(0, 1))
    # This only guards against cycling: it lets each price pass every bid several times.
    most_pivots = 20 + 4 * products * (bids + 2)

    def goes_on(state: _Pivoting) -> Flag:
        return state.pivots < most_pivots

    def pivot(state: _Pivoting) -> _Pivoting:
        sales = _sales(game, bid, size, state.vertex)
        violation = _violations(game, state.vertex, sales)
        is_violated = jnp.max(violation, axis=0) > tolerance
        entering = _entering(game, state.vertex, sales, jnp.argmax(violation, axis=0))
        step = _ratio_test(bid, state.vertex, entering)
        moves = is_violated & jnp.isfinite(step.length)
        return _Pivoting(
            vertex=_where(moves, _exchange(entering, step), state.vertex),
            sales=sales,
            is_violated=is_violated,
            pivots=jnp.where(jnp.any(moves), state.pivots + 1, most_pivots),  # else the loop ends
        )

    start = start._replace(cut=start.price)
    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], trials)), start)
    first = _Pivoting(
        vertex=start,
        sales=Sales(sold=start.price, above=start.price, upto=start.price),  # only for their shape
        is_violated=jnp.ones(trials, bool),
        pivots=jnp.zeros((), int),
    )
    last = lax.while_loop(goes_on, pivot, first)
    is_optimal = ~last.is_violated & jnp.all(jnp.isfinite(last.sales.sold), axis=0)
    return ClearedTrials(vertex=last.vertex, sales=last.sales, is_optimal=is_optimal)


def awards(
    bid: Float[Array, "G P #C"], size: Float[Array, "G P C"], cleared: ClearedTrials
) -> Float[Array, "G P C"]:
    """The MW awarded to G of the bids for each product: in full above the cut, pro rata at it."""
    sales = cleared.sales
    at_cut = sales.upto - sales.above
    pro_rata = jnp.clip((sales.sold - sales.above) / jnp.where(at_cut > 0, at_cut, 1.0), 0.0, 1.0)
    is_above = bid > cleared.vertex.cut + TIE
    reaches_cut = bid > cleared.vertex.cut - TIE
    return size * jnp.where(is_above, 1.0, pro_rata * reaches_cut)


def _sales(
    game: NetworkGame, bid: Float[Array, "J P C"], size: Float[Array, "J P C"], vertex: TrialVertex
) -> Sales:
    """Solve the basis's equations for the MW sold."""
    above = jnp.sum(jnp.where(bid > vertex.cut + TIE, size, 0.0), axis=0)
    upto = jnp.sum(jnp.where(bid > vertex.cut - TIE, size, 0.0), axis=0)
    right_hand_side = jnp.where(vertex.holds_limit, game.room[vertex.limit], above)
    sold = jnp.sum(vertex.inverse * right_hand_side, axis=1)
    return Sales(sold=sold, above=above, upto=upto)


def _violations(game: NetworkGame, vertex: TrialVertex, sales: Sales) -> Float[Array, "V C"]:
    """The MW by which each product is off its demand curve, and then each limit is overloaded."""
    off_curve = jnp.maximum(sales.sold - sales.upto, sales.above - sales.sold)
    off_curve = jnp.where(vertex.holds_limit, off_curve, 0.0)
    overload = game.use @ sales.sold - game.room[:, None]
    return jnp.concatenate([off_curve, overload])


def _entering(
    game: NetworkGame, vertex: TrialVertex, sales: Sales, constraint: Int[Array, " C"]
) -> _Entering:
    """Express each trial's violated `constraint` in its basis."""
    products = len(vertex.price)
    is_product = constraint < products
    is_own_slot = jnp.arange(products)[:, None] == constraint
    sign = jnp.where(sales.sold > sales.upto, 1.0, -1.0)
    normal = jnp.where(is_product, is_own_slot * sign, game.use.T[:, constraint - products])
    return _Entering(
        constraint=constraint,
        is_product=is_product,
        is_own_slot=is_own_slot,
        sign=sign,
        weight=jnp.sum(normal[:, None] * vertex.inverse, axis=0),
    )


def _ratio_test(bid: Float[Array, "J P C"], vertex: TrialVertex, entering: _Entering) -> _DualStep:
    """Move the prices until one meets the next bid, or until a shadow price falls to 0."""
    holds_limit = vertex.holds_limit
    # A price that a bid sets stays where it is, unless its product is the one that enters.
    rate = jnp.where(holds_limit, 0.0, entering.weight)
    rate = jnp.where(entering.is_own_slot, -entering.sign, rate)

    # An oversold product's price falls, so the bids at its cut now count as filled.
    is_oversold = entering.is_own_slot & (entering.sign > 0)
    cut = jnp.where(is_oversold, vertex.cut - 2 * TIE, vertex.cut)
    is_filled = bid > cut + TIE
    bid_above = jnp.min(jnp.where(is_filled, bid, jnp.inf), axis=0)
    bid_below = jnp.max(jnp.where(is_filled, -jnp.inf, bid), axis=0)
    next_bid = jnp.where(rate > 0, bid_above, bid_below)

    gap = jnp.concatenate([(next_bid - vertex.price) * jnp.sign(rate), vertex.shadow_price])
    speed = jnp.concatenate([jnp.abs(rate), jnp.where(holds_limit, entering.weight, 0.0)])
    ratio = jnp.where(speed > LEAST_PIVOT, (jnp.maximum(gap, 0.0) + _LEAST_GAP) / speed, jnp.inf)
    leaving = jnp.argmin(ratio, axis=0)
    length = jnp.min(ratio, axis=0)

    meets_bid = jnp.arange(len(vertex.price))[:, None] == leaving
    moved = vertex._replace(
        shadow_price=jnp.where(holds_limit, vertex.shadow_price - length * entering.weight, 0.0),
        price=jnp.where(meets_bid, next_bid, vertex.price + length * rate),
        cut=jnp.where(meets_bid, next_bid, cut),
    )
    return _DualStep(vertex=moved, leaving=leaving, length=length)


def _exchange(entering: _Entering, step: _DualStep) -> TrialVertex:
    """Swap the leaving constraint for the entering one, by a rank-one update of the inverse."""
    vertex = step.vertex
    products = len(vertex.price)
    is_vacated = jnp.arange(products)[:, None] == step.leaving % products

    def place(
        old: Shaped[Array, "*rows P C"], new: Shaped[Array, "..."]
    ) -> Shaped[Array, "*rows P C"]:
        """A limit enters the vacated slot. A product enters its own, whose limit moves there."""
        displaced = jnp.sum(old * entering.is_own_slot, axis=-2, keepdims=True)
        for_vacated = jnp.where(entering.is_product, displaced, new)
        others = jnp.where(is_vacated, for_vacated, old)
        return jnp.where(entering.is_own_slot, new, others)

    pivot = jnp.sum(entering.weight * is_vacated, axis=0)
    column = jnp.sum(vertex.inverse * is_vacated, axis=1, keepdims=True) / pivot
    new_column = column * jnp.where(entering.is_own_slot, entering.sign, 1.0)
    new_limit = jnp.where(entering.is_product, NO_LIMIT, entering.constraint - products)
    new_shadow_price = jnp.where(entering.is_product, 0.0, step.length)
    exchanged = vertex._replace(
        inverse=place(vertex.inverse - column * entering.weight, new_column),
        limit=place(vertex.limit, new_limit),
        shadow_price=place(vertex.shadow_price, new_shadow_price),
    )
    # A product that both enters and leaves has only moved on to its next bid.
    keeps_basis = entering.is_product & (step.leaving == entering.constraint)
    return _where(keeps_basis, vertex, exchanged)


def _where(condition: Bool[Array, " C"], yes: TrialVertex, no: TrialVertex) -> TrialVertex:
    """For each trial, one vertex or the other."""
    return jax.tree.map(partial(jnp.where, condition), yes, no)
