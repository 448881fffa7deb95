"""What a right is worth to each player, how much of it the player wants, and its profit.

Shapes: N players and K paths. Wherever a function takes `types`, they are the players' terms for
each type of right: first for obligations, then for options.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax._jax.kinks import positive_part
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.types import Numbers
from ftrjax.risk.types import Forecast

TIE = 1e-9  # $/MWh; bids this close are equal
NEGLIGIBLE = 1e-6  # nobody bids for less value ($/MWh) or for fewer MW than this
REGRET_SHARE = 1e-3  # the share of its stake that a certified player may still regret

# A tick must break a tie, and must not be lost to rounding in a large bid.
_LEAST_TICK = 4 * TIE
_TICK_SHARE = 1e-7


class Bidders(NamedTuple):
    """The players' terms for one type of right, all of one shape and 0 where not `active`."""

    active: Bool[Array, " *shape"]  # False where the player stays out
    value: Float[Array, " *shape"]  # $/MWh, also the highest bid
    floor: Float[Array, " *shape"]  # $/MWh, the lowest bid and the lowest price
    min_mw: Float[Array, " *shape"]
    max_mw: Float[Array, " *shape"]
    short: Float[Array, " *shape"]  # MW of expected exposure that the award leaves unhedged
    spare: Float[Array, " *shape"]  # MW expected to be paid for and not used


def bidders(
    forecast: Forecast, risk_aversion: Numbers, reserve_price: Numbers
) -> tuple[Bidders, ...]:
    """The terms for obligations and for options, each [..., N, K]: equations (35, 36, 38-40).

    A right is expected to pay `gain` and to cost `loss`, in $/MWh:

        obligation:  value = gain - (1 + risk_aversion) * loss,  floor = reserve_price
        option:      value = gain,  floor = max(reserve_price, gain - loss)
    """
    spread = jnp.asarray(forecast.spread)[..., None, :]
    up = positive_part(spread)
    down = positive_part(-spread)
    # The spread keeps its sign with the probability zeta, and otherwise reverses.
    gain = forecast.zeta * up + (1 - forecast.zeta) * down
    loss = (1 - forecast.zeta) * up + forecast.zeta * down

    min_mw = positive_part(forecast.exposure - forecast.rcp)
    max_mw = forecast.exposure + forecast.fcp
    short = positive_part(forecast.fcp - forecast.rcp)
    spare = positive_part(forecast.rcp - forecast.fcp)

    def terms(value: Float[Array, "..."], floor: Numbers) -> Bidders:
        active = (value >= floor - TIE) & (value > NEGLIGIBLE) & (max_mw > NEGLIGIBLE)
        shape = jnp.broadcast_shapes(active.shape, min_mw.shape)

        def if_active(numbers: Numbers) -> Float[Array, "..."]:
            return jnp.broadcast_to(jnp.where(active, numbers, 0.0), shape)

        return Bidders(
            active=jnp.broadcast_to(active, shape),
            value=if_active(value),
            floor=if_active(floor),
            min_mw=if_active(min_mw),
            max_mw=if_active(max_mw),
            short=if_active(short),
            spare=if_active(spare),
        )

    obligation = terms(value=gain - (1 + risk_aversion) * loss, floor=reserve_price)
    option = terms(value=gain, floor=jnp.maximum(reserve_price, gain - loss))
    return obligation, option


def held(types: tuple[Bidders, ...], is_option: Bool[Array, "..."]) -> Bidders:
    """The terms of the type of right that each player holds."""
    obligation, option = types
    return choose(is_option, option, obligation)


def profit(
    terms: Bidders, award_mw: Float[Array, " *#shape"], price: Float[Array, " *#shape"]
) -> Float[Array, "..."]:
    """The expected profit in $/h: equation (37)."""
    return terms.value * (award_mw - terms.short) - price * (award_mw + terms.spare)


def stake(types: tuple[Bidders, ...]) -> Float[Array, "..."]:
    """`value * max_mw` on each path in $/h, by the higher value where there is a choice."""
    obligation, option = types
    return jnp.maximum(obligation.value * obligation.max_mw, option.value * option.max_mw)


def allowed_regret(stake: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The most that a certified player may regret, in $/h."""
    return REGRET_SHARE * stake + NEGLIGIBLE


def tick(bid: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """How much a player adds to a rival's bid to be served first, in $/MWh."""
    return _LEAST_TICK + _TICK_SHARE * jnp.abs(bid)
