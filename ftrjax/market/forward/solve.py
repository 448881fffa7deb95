"""`solve_forward`, and which solver a market and a method take.

Shapes: P profiles.
"""

from typing import Literal

import jax
import jax.numpy as jnp

from ftrjax._jax.masked import choose
from ftrjax.errors import InputError
from ftrjax.market.forward.bayesian import bayesian_equilibrium
from ftrjax.market.forward.equilibrium import equilibrium
from ftrjax.market.forward.profiles import PROFILE_AXES, for_each_profile, in_profile, outcome_in
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket
from ftrjax.market.types import Index, Scalar
from ftrjax.status import Status

POWER = {"truthful": 0.0, "nash": 1.0, "informed": 1.0}  # each method's `market_power`


def solve_forward(
    market: ForwardMarket,
    method: Literal["nash", "truthful", "informed"] = "nash",
    *,
    slots: int | None = None,
    start: ForwardEquilibrium | None = None,
) -> ForwardEquilibrium:
    """Find the prices and holdings of a forward auction, by the smoothed Newton method.

    It works under `jit` and `vmap`, and has implicit derivatives in both modes by every number of
    the market. Only `certify_forward` proves that a result of "nash" is an equilibrium.

    Where the market has `types`, "nash" is the Bayesian equilibrium, in which each type holds the
    same MW in all of its profiles. The other methods solve each profile by itself.

    Args:
        market: From `forward_market` or `load_forward_market`.
        method: "nash" if each player knows that its demand moves prices, "truthful" if none does.
            "informed" is "nash" where everyone knows the profile. Static under `jit`.
        slots: How many limits can be watched at once. By default more than there are rights.
        start: A result for a similar market, to look for an equilibrium near it. That is several
            times as fast.

    Returns:
        A `ForwardEquilibrium`, in $/MWh and MW. Its status is NOT_CONVERGED also for a tolerance of
        0, where `model_risk` is 0 and some mix of the rights has no risk, and where tolerances are
        so far apart that rounding breaks a condition.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> found = ftrjax.solve_forward(market)
        >>> print(found.price.round(4), found.award_mw.ravel().round(4), found.traders_mw.round(4))
        [9.4] [44. 44.] [12.]
    """
    if method not in POWER:
        raise InputError(f"method {method!r} is unknown. Choose nash, truthful or informed.")
    if slots is not None and slots < 1:
        raise InputError(f"slots is {slots}. Give 1 or more.")
    return _jitted(market, POWER[method], start, is_joint=is_joint(market, method), slots=slots)


def is_joint(market: ForwardMarket, method: str) -> bool:
    """Whether a type must choose without knowing the profile, which ties the profiles together."""
    return method == "nash" and market.types is not None and len(market.types.profiles) > 1


def outcome_of(
    market: ForwardMarket,
    market_power: Scalar | float,
    start: ForwardEquilibrium | None,
    *,
    is_joint: bool,
    slots: int | None = None,
) -> ForwardEquilibrium:
    """`solve_forward` with the method as a number and a flag, so that most share compiled code."""
    if is_joint:
        return bayesian_equilibrium(market, start, slots)
    if market.types is None:
        return equilibrium(market, market_power, start, slots=slots)
    return _each_profile(market, market_power, start, slots)


_jitted = jax.jit(outcome_of, static_argnames=("is_joint", "slots"))


def _each_profile(
    market: ForwardMarket,
    market_power: Scalar | float,
    start: ForwardEquilibrium | None,
    slots: int | None,
) -> ForwardEquilibrium:
    """The outcome of each profile as a market of its own. The status is OK if all are solved."""
    assert market.types is not None
    count = len(market.types.profiles)
    market = jax.tree.map(jnp.asarray, market)

    def solve(profile: Index | int, start: ForwardEquilibrium | None) -> ForwardEquilibrium:
        return equilibrium(in_profile(market, profile), market_power, start, slots=slots)

    if start is not None:
        start = for_each_profile(start, count)
    if count == 1:  # a batch of one would be slower
        return for_each_profile(solve(0, start and outcome_in(start, 0)), count)

    found = jax.vmap(solve, (0, None if start is None else PROFILE_AXES))(jnp.arange(count), start)
    is_solved = jnp.all(found.status == Status.OK)
    outcome = choose(is_solved, found, jax.tree.map(jnp.zeros_like, found))
    status = jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    return outcome._replace(status=status, iterations=found.iterations.max())
