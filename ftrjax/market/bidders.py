"""What a right is worth to each player, how much of it the player wants, and its profit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ftrjax._jax.kinks import positive_part
from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.market.types import Numbers
from ftrjax.risk.types import Forecast

TIE = 1e-9  # $/MWh; bids this close are equal
NEGLIGIBLE = 1e-6  # nobody bids for less value ($/MWh) or fewer MW than this
REGRET_SHARE = 1e-3  # of the stake, that a certified player may still regret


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
    up, down = positive_part(spread), positive_part(-spread)
    gain = forecast.zeta * up + (1 - forecast.zeta) * down
    loss = (1 - forecast.zeta) * up + forecast.zeta * down
    min_mw = positive_part(forecast.exposure - forecast.rcp)
    max_mw = forecast.exposure + forecast.fcp
    short = positive_part(forecast.fcp - forecast.rcp)
    spare = positive_part(forecast.rcp - forecast.fcp)

    def terms(value: Float[Array, "..."], floor: Numbers) -> Bidders:
        active = (value >= floor - TIE) & (value > NEGLIGIBLE) & (max_mw > NEGLIGIBLE)
        numbers = (value, floor, min_mw, max_mw, short, spare)
        return Bidders(*jnp.broadcast_arrays(active, *(jnp.where(active, x, 0.0) for x in numbers)))

    return (
        terms(gain - (1 + risk_aversion) * loss, reserve_price),
        terms(gain, jnp.maximum(reserve_price, gain - loss)),
    )


def held(types: tuple[Bidders, ...], is_option: Bool[Array, "..."]) -> Bidders:
    """The terms of the type that each player holds: the last of `types` where `is_option`."""
    return types[0] if len(types) == 1 else choose(is_option, types[-1], types[0])


def profit(
    terms: Bidders, award_mw: Float[Array, " *#shape"], price: Float[Array, " *#shape"]
) -> Float[Array, "..."]:
    """Expected profit in $/h: equation (37)."""
    return terms.value * (award_mw - terms.short) - price * (award_mw + terms.spare)


def stake(types: tuple[Bidders, ...]) -> Float[Array, "..."]:
    """`value * max_mw` on each path in $/h, by the higher value where there is a choice."""
    return jnp.maximum(types[0].value * types[0].max_mw, types[-1].value * types[-1].max_mw)


def allowed_regret(stake: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The most that a certified player may regret, in $/h."""
    return REGRET_SHARE * stake + NEGLIGIBLE


def tick(bid: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """How much a player adds to a rival's bid to be served first, in $/MWh."""
    return 4 * TIE + 1e-7 * jnp.abs(bid)
