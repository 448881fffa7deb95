"""The forward auction and its outcome as arrays. Shapes: N players, K rights, R limits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.status import Status


class ForwardMarket(NamedTuple):
    """All that the forward auction needs to know, as a pytree. Vary it with `_replace`.

    Get one from `forward_market` or `load_forward_market`. Holdings x are worth
    `(mean_payoff - price) @ x - (x @ C @ x - 2 * x @ charge_covariance) / (2 * risk_tolerance)`,
    where `C = payoff_covariance + model_risk**2 * I`.

    Attributes:
        mean_payoff: What one MW of each right pays on average, $/MWh.
        payoff_covariance: Of those payoffs, ($/MWh)^2.
        charge_covariance: Of each player's congestion charge, in $/h, with each payoff.
        charge_variance: Of each player's charge, ($/h)^2. It sets only the stakes.
        is_option: Traders may hold the other rights, the obligations, in either sign.
        max_mw: The most that each player may hold of each right.
        risk_tolerance: Each player's, $/h, or one number for all. Above 0.
        trader_tolerance: That of all the traders together, $/h. Above 0.
        model_risk: The standard deviation of an independent error in each payoff, $/MWh: one
            number, or one for each right.
        use: The MW of each limit that one MW of each right takes.
        limit_mw: The limits: `use @ holdings <= capacity * limit_mw`.
        capacity: The share of each limit that is on sale.
        min_mw: The least that each player may hold of each right, where it has some to sell. It
            is 0 or less, and None stands for 0.
        held_use: The MW of each limit that rights sold earlier take, if there are any. They come
            off the MW on sale, but a limit that they already pass need not be relieved.
    """

    mean_payoff: Float[Array, " K"]
    payoff_covariance: Float[Array, "K K"]
    charge_covariance: Float[Array, "N K"]
    charge_variance: Float[Array, " N"]
    is_option: Bool[Array, " K"]
    max_mw: Float[Array, "N K"]
    risk_tolerance: Float[Array, "*players"] | float
    trader_tolerance: Float[Array, ""] | float
    model_risk: Float[Array, "*rights"] | float
    use: Float[Array, "R K"]
    limit_mw: Float[Array, " R"]
    capacity: Float[Array, ""] | float = 1.0
    min_mw: Float[Array, "N K"] | None = None
    held_use: Float[Array, " R"] | None = None


class ForwardEquilibrium(NamedTuple):
    """The result of `solve_forward`. Numbers are 0 unless the status is OK.

    Attributes:
        status: A `Status`. OK says that the joint KKT conditions were checked in MW and $/MWh,
            which certifies nothing.
        price: Of each right, $/MWh.
        award_mw: Each player's holding of each right.
        traders_mw: The traders' holding of each right.
        shadow_price: Of each limit, $/MWh. A limit that is full at no price has a tiny one.
        iterations: Newton steps in all, smoothed and exact.
    """

    status: Int[Array, ""]
    price: Float[Array, " K"]
    award_mw: Float[Array, "N K"]
    traders_mw: Float[Array, " K"]
    shadow_price: Float[Array, " R"]
    iterations: Int[Array, ""]


def no_outcome(holdings: tuple[int, ...], limits: int) -> ForwardEquilibrium:
    """That of a market which is not solved, in NumPy. `holdings` is the shape (N, K)."""
    _, rights = holdings
    return ForwardEquilibrium(
        status=np.array(Status.NOT_CONVERGED, np.int32),
        price=np.zeros(rights),
        award_mw=np.zeros(holdings),
        traders_mw=np.zeros(rights),
        shadow_price=np.zeros(limits),
        iterations=np.zeros((), np.int32),
    )


class ForwardRegret(NamedTuple):
    """The result of `certify_forward`, by player and in $/h.

    Attributes:
        regret: The most utility found that other holdings would gain.
        regret_bound: What no other holdings can gain more than; inf if nothing is proved.
        stake: The standard deviation of its charge plus that of its rights' payout.
        certified: The bound is at most `0.001 * stake + 1e-6`.
        checked: It is certified, or else the regret found is more than that.
    """

    regret: Float[Array, " N"]
    regret_bound: Float[Array, " N"]
    stake: Float[Array, " N"]
    certified: Bool[Array, " N"]
    checked: Bool[Array, " N"]
