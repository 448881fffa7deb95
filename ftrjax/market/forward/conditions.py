"""The forward auction's KKT conditions in MW and $/MWh, as a last check on any result.

The solvers work on a scaled game, where an error can look small that is not. This check shares no
scaling with them but the size of a price and of a holding.

Shapes: N players, K rights and R limits.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from ftrjax.arrays import Array
from ftrjax.market.forward.market import room_mw, scaled, total_covariance
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.market.types import Flag

# These are shares of the size of a holding or a price.
OVERSOLD = 1e-6  # by which a limit may be passed
NEGLIGIBLE = 1e-5  # a slack, a price or a marginal gain that counts as 0

_ROUNDING = 1e-10  # of the terms that cancel in a marginal gain


def meets_conditions(
    market: ForwardMarket, outcome: ForwardEquilibrium, markup: Float[Array, "N K"]
) -> Flag:
    """Whether the limits hold, only full ones have a price, and nobody gains at the margin.

    The `markup` is what each player reckons that its own demand adds to each price. A NaN fails.
    """
    unit = scaled(market)
    is_finite = jnp.isfinite(market.limit_mw)
    largest_limit = jnp.max(jnp.where(is_finite, market.limit_mw, 0.0))
    mw = jnp.minimum(unit.mw_unit, jnp.where(largest_limit > 0, largest_limit, jnp.inf))
    no_price = NEGLIGIBLE * (unit.price_unit + jnp.max(jnp.abs(outcome.price)) / 100)

    room = room_mw(market)
    slack = room - market.use @ (outcome.award_mw.sum(axis=0) + outcome.traders_mw)
    is_met = slack >= -OVERSOLD * (room + mw)
    is_fairly_priced = (slack <= NEGLIGIBLE * (room + mw)) | (outcome.shadow_price <= no_price)

    def is_content(held: Any, hedge: Any, tolerance: Any, cost: Any, least: Any, most: Any) -> Flag:
        covariance = total_covariance(market)
        gain = market.mean_payoff - cost - (held @ covariance - hedge) / tolerance
        terms = (jnp.abs(held) @ jnp.abs(covariance) + jnp.abs(hedge)) / tolerance
        no_gain = no_price + _ROUNDING * terms
        wants_no_more = (gain <= no_gain) | (held >= most - NEGLIGIBLE * mw)
        wants_no_less = (gain >= -no_gain) | (held <= least + NEGLIGIBLE * mw)
        is_in_range = (held >= least - OVERSOLD * mw) & (held <= most + OVERSOLD * mw)
        return jnp.all(wants_no_more & wants_no_less & is_in_range)

    players_are_content = is_content(
        held=outcome.award_mw,
        hedge=market.charge_covariance,
        tolerance=jnp.reshape(market.risk_tolerance, (-1, 1)),
        cost=outcome.price + markup,
        least=0.0 if market.min_mw is None else market.min_mw,
        most=market.max_mw,
    )
    traders_are_content = is_content(
        held=outcome.traders_mw,
        hedge=0.0,
        tolerance=market.trader_tolerance,
        cost=outcome.price,
        least=jnp.where(market.is_option, 0.0, -jnp.inf),
        most=jnp.inf,
    )
    limits_hold = jnp.all(~is_finite | (is_met & is_fairly_priced))
    return limits_hold & players_are_content & traders_are_content
