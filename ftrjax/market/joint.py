"""The paper's single program (46-58): the most total profit under the auction's KKT conditions.

Given the auction's shadow price, complementarity (49, 51-53) only fixes some awards. A player
whose floor is above that price must be filled, one whose value is below it gets its minimum, and
the others can bid so as to get anything. What remains is a linear program in the awards. Raising
the shadow price between two floors costs more and allows nothing new, so solving that program
at each distinct floor solves the whole exactly.

Shapes: N players in each of C games.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ftrjax.arrays import Array
from ftrjax.market.auction import PathBook, highest, total
from ftrjax.market.bidders import TIE, Bidders, held, profit, tick
from ftrjax.market.game import PathBids, PathGame, own_anchor
from ftrjax.market.types import ByGame, ByPlayer, Flag, GameMask, PlayerMask
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP
from ftrjax.status import Status


class _Cartel(NamedTuple):
    """An outcome that the players can bring about together."""

    profit: ByGame  # $/h, in total
    shadow_price: ByGame  # $/MWh
    extra: ByPlayer  # MW awarded beyond the book's base


class _Allocation(NamedTuple):
    """The most profitable awards at one shadow price."""

    extra: ByPlayer  # MW awarded beyond the book's base
    is_possible: GameMask  # whether any bids give that shadow price
    status: Int[Array, "*batch 1 C"]  # of the linear program


class _Enumeration(NamedTuple):
    """The state of the loop over the distinct floors, from the highest down."""

    next_price: ByGame  # $/MWh; -inf once all are tried
    best: _Cartel
    is_solved: GameMask  # whether every linear program that mattered was solved


def joint(game: PathGame) -> tuple[PathBids, GameMask]:
    """The cartel's bids in games with one type of right, and whether each game was solved."""
    book = game.book
    is_option = game.option.active
    terms = held(game.types, is_option)

    def floor_below(price: ByGame) -> ByGame:
        return highest(terms.floor, book.competes & (terms.floor < price - TIE))

    def has_prices_left(so_far: _Enumeration) -> Flag:
        return jnp.any(so_far.next_price > -jnp.inf)

    def try_next_price(so_far: _Enumeration) -> _Enumeration:
        price = so_far.next_price
        allocation = _best_awards(terms, book, price)
        profits = profit(terms, book.base + allocation.extra, jnp.maximum(terms.floor, price))
        cartel = _Cartel(profit=total(profits), shadow_price=price, extra=allocation.extra)
        is_better = allocation.is_possible & (cartel.profit >= so_far.best.profit)
        is_solved = ~allocation.is_possible | (allocation.status == Status.OK)
        return _Enumeration(
            next_price=floor_below(price),
            best=jax.tree.map(partial(jnp.where, is_better), cartel, so_far.best),
            is_solved=so_far.is_solved & is_solved,
        )

    lowest = jnp.full_like(book.room, -jnp.inf)
    start = _Enumeration(
        next_price=floor_below(-lowest),
        best=_Cartel(profit=lowest, shadow_price=lowest, extra=book.width),
        is_solved=jnp.ones_like(lowest, bool),
    )
    end = lax.while_loop(has_prices_left, try_next_price, start)
    return _bids_for(end.best, terms, book, is_option), end.is_solved


def _best_awards(terms: Bidders, book: PathBook, price: ByGame) -> _Allocation:
    """Solve the linear program that is left once the shadow price is fixed."""
    must_be_filled = terms.floor > price + TIE
    cannot_win = (terms.value < price - TIE) | (book.width <= book.rounding)
    lower = jnp.where(must_be_filled, book.width, 0.0)
    upper = jnp.where(cannot_win, lower, book.width)

    sold = jnp.minimum(book.room, total(book.width))
    least = total(lower)
    most = total(upper)
    is_possible = (
        (price > -jnp.inf) & (least <= sold + book.rounding) & (sold <= most + book.rounding)
    )

    # Clipping gives the impossible games a feasible program too, whose answer goes unused.
    sold = jnp.clip(sold, least, most)
    each_game = jnp.vectorize(_most_value, signature="(n),(n),(n),(m)->(n),(m)")
    extra, status = each_game(terms.value.mT, lower.mT, upper.mT, sold.mT)
    return _Allocation(extra=extra.mT, is_possible=is_possible, status=status.mT)


def _most_value(
    value: Float[Array, " N"],
    lower: Float[Array, " N"],
    upper: Float[Array, " N"],
    sold: Float[Array, "1"],
) -> tuple[Float[Array, " N"], Int[Array, "1"]]:
    """The awards of most value that add up to `sold`, and the status of their solve.

    The MW sold and their price are fixed, so total profit varies with the winners' values alone.
    """
    program = QP(
        curvature=jnp.zeros_like(value),
        cost=-value,
        lower=lower,
        upper=upper,
        matrix=jnp.ones((1, value.size)),
        row_lower=sold,
        row_upper=sold,
    )
    solution = solve_qp(program)
    return solution.x, solution.status[None]


def _bids_for(cartel: _Cartel, terms: Bidders, book: PathBook, is_option: PlayerMask) -> PathBids:
    """The lowest bids that win these awards: the floors, and a tick where the order needs one."""
    is_served = book.competes & (cartel.extra > book.rounding)
    is_filled = is_served & (cartel.extra >= book.width - book.rounding)

    def outbid(bid: ByPlayer, winners: PlayerMask, losers: PlayerMask) -> ByPlayer:
        """Raise the winners' bids over the losers' and to the shadow price, up to their values."""
        to_beat = highest(bid, losers)
        needed = jnp.where(to_beat > -jnp.inf, to_beat + tick(to_beat), to_beat)
        needed = jnp.maximum(needed, cartel.shadow_price)
        raised = jnp.minimum(jnp.maximum(bid, needed), terms.value)
        return jnp.where(winners, raised, bid)

    bid = outbid(terms.floor, winners=is_served & ~is_filled, losers=book.competes & ~is_served)
    bid = outbid(bid, winners=is_filled, losers=book.competes & ~is_filled)

    # A bid that was raised moves with the floor that sets the shadow price.
    own_floor = own_anchor(is_option, is_floor=True)
    sets_price = book.competes & (terms.floor == cartel.shadow_price)
    setters_floor = jnp.max(own_floor, axis=-2, keepdims=True, where=sets_price, initial=0)
    anchor = jnp.where(bid > terms.floor, setters_floor, own_floor)
    return PathBids(bid=bid, is_option=is_option, anchor=anchor)
