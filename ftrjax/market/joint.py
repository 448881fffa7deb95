"""The paper's single program (46-58): the most total profit under the auction's KKT conditions.

Given the auction's shadow price, complementarity (49, 51-53) only fixes some awards. A player
whose floor is above that price must be filled, one whose value is below it gets its minimum, and
the others can bid so as to get anything. What remains is a linear program in the awards. Raising
the shadow price between two floors costs more and allows nothing new, so solving that program
at each distinct floor solves the whole exactly. Shapes are as in `auction`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.market.auction import PathBook, highest, total
from ftrjax.market.bidders import TIE, Bidders, held, profit, tick
from ftrjax.market.game import PathBids, PathGame, own_anchor
from ftrjax.market.types import ByGame, ByPlayer, GameMask
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP
from ftrjax.status import Status


class _Cartel(NamedTuple):
    profit: ByGame  # $/h
    shadow_price: ByGame  # $/MWh
    extra: ByPlayer  # MW awarded beyond the book's base


def joint(game: PathGame) -> tuple[PathBids, GameMask]:
    """The cartel's bids in games with one type of right, and whether each game was solved."""
    is_option = game.types[1].active
    terms, book = held(game.types, is_option), game.book

    def next_floor(price: ByGame) -> ByGame:
        return highest(terms.floor, (book.width > book.rounding) & (terms.floor < price - TIE))

    def try_price(carry: tuple[ByGame, _Cartel, GameMask]) -> tuple[Any, ...]:
        price, best, solved = carry
        extra, possible, status = _best_awards(terms, book, price)
        earned = total(profit(terms, book.base + extra, jnp.maximum(terms.floor, price)))
        better = possible & (earned >= best.profit)
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), _Cartel(earned, price, extra), best
        )
        return next_floor(price), best, solved & (~possible | (status == Status.OK))

    lowest = jnp.full_like(book.room, -jnp.inf)
    _, best, solved = lax.while_loop(
        lambda carry: jnp.any(carry[0] > -jnp.inf),
        try_price,
        (next_floor(-lowest), _Cartel(lowest, lowest, book.width), jnp.ones_like(lowest, bool)),
    )
    return _bids_for(best, terms, book, is_option), solved


def _best_awards(
    terms: Bidders, book: PathBook, price: ByGame
) -> tuple[ByPlayer, GameMask, Int[Array, "*batch 1 C"]]:
    """The best extra awards at this shadow price, whether it can be one, and the solve's status."""
    lower = jnp.where(terms.floor > price + TIE, book.width, 0.0)
    upper = jnp.where(
        (terms.value < price - TIE) | (book.width <= book.rounding), lower, book.width
    )
    sold, least, most = jnp.minimum(book.room, total(book.width)), total(lower), total(upper)
    possible = (price > -jnp.inf) & (least <= sold + book.rounding) & (sold <= most + book.rounding)

    def solve(
        value: Float[Array, " N"],
        lower: Float[Array, " N"],
        upper: Float[Array, " N"],
        sold: Float[Array, "1"],
    ) -> tuple[Float[Array, " N"], Int[Array, "1"]]:
        # The MW sold and their price are fixed, so profit varies with the winners' values alone.
        row = jnp.ones((1, value.size))
        solution = solve_qp(QP(jnp.zeros_like(value), -value, lower, upper, row, sold, sold))
        return solution.x, solution.status[None]

    columns = (x.mT for x in (terms.value, lower, upper, jnp.clip(sold, least, most)))
    extra, status = jnp.vectorize(solve, signature="(n),(n),(n),(m)->(n),(m)")(*columns)
    return extra.mT, possible, status.mT


def _bids_for(
    cartel: _Cartel, terms: Bidders, book: PathBook, is_option: Bool[Array, "*batch N C"]
) -> PathBids:
    """The lowest bids that win these awards: the floors, and a tick where the order needs one."""
    wide = book.width > book.rounding
    served = wide & (cartel.extra > book.rounding)
    filled = served & (cartel.extra >= book.width - book.rounding)
    sets_price = wide & (terms.floor == cartel.shadow_price)
    own_floor = own_anchor(is_option, True)
    leader = jnp.max(own_floor, axis=-2, keepdims=True, where=sets_price, initial=0)

    def beating(bid: ByPlayer, rivals: Bool[Array, "*batch N C"]) -> ByGame:
        level = highest(bid, rivals)
        return jnp.where(level > -jnp.inf, level + tick(level), level)

    bid = terms.floor
    for group, rivals in ((served & ~filled, wide & ~served), (filled, wide & ~filled)):
        lowest = jnp.maximum(beating(bid, rivals), cartel.shadow_price)
        bid = jnp.where(group, jnp.minimum(jnp.maximum(bid, lowest), terms.value), bid)
    return PathBids(bid, is_option, jnp.where(bid > terms.floor, leader, own_floor))
