"""The forward auction and its outcome as arrays.

Shapes: N players, K rights, R limits, T types of the players, U of the traders, and P profiles.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.status import Status


class ForwardTypes(NamedTuple):
    """The risk tolerances that each player and the traders may have, as a pytree.

    Get one from `forward_types`. A *type* is one such tolerance, and a *profile* is one type for
    each. The first four fields can be varied with `_replace`, and differentiated by.

    Attributes:
        risk_tolerance: Of each type of each player, $/h, the first player's types first.
        chance: Of each of those types. A player's chances count as shares of their sum.
        trader_tolerance: Of each type of the traders, $/h.
        trader_chance: Of each of those.
        player: Whose each type is.
        profiles: Each player's type in each profile, as an index into `risk_tolerance`.
        trader_profiles: The traders' type in each profile.
        weight: What each profile counts for, beside its types' chances. It is 1 unless sampled.
    """

    risk_tolerance: Float[Array, " T"]
    chance: Float[Array, " T"]
    trader_tolerance: Float[Array, " U"]
    trader_chance: Float[Array, " U"]
    player: Int[Array, " T"]
    profiles: Int[Array, "P N"]
    trader_profiles: Int[Array, " P"]
    weight: Float[Array, " P"]

    def profile_chance(self) -> Float[Array, " P"]:
        """The chance of each profile."""
        players = _rows(self.chance, self.profiles).prod(axis=1)
        chance = self.weight * players * _rows(self.trader_chance, self.trader_profiles)
        return chance / chance.sum()

    def has_type(self) -> Bool[Array, "P T"]:
        """Which types each profile has."""
        return np.arange(len(self.player)) == _rows(self.profiles.T, self.player).T

    def beliefs(self) -> Float[Array, "P T"]:
        """The chance of each profile, as each type sees it."""
        chance = self.profile_chance()[:, None] * self.has_type()
        return chance / chance.sum(axis=0)

    def mean_by_type(self, award_mw: Float[Array, "P N K"]) -> Float[Array, "T K"]:
        """What each type holds, on average over the profiles that have it."""
        own = _rows(award_mw.swapaxes(0, 1), self.player)
        return (self.beliefs().T[:, :, None] * own).sum(axis=1)


def _rows(values: Any, index: Any) -> Any:
    """`values[index]`, also where only the index is JAX's."""
    if not isinstance(index, np.ndarray):
        values = index.__array_namespace__().asarray(values)
    return values[index]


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
        types: The tolerances that each may have, where they are private. They take the place of
            `risk_tolerance` and `trader_tolerance`.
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
    types: ForwardTypes | None = None


class ForwardEquilibrium(NamedTuple):
    """The result of `solve_forward`. Numbers are 0 unless the status is OK.

    Where the market has `types`, the prices and the holdings have a first axis for the profiles.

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
    price: Float[Array, "*profiles K"]
    award_mw: Float[Array, "*profiles N K"]
    traders_mw: Float[Array, "*profiles K"]
    shadow_price: Float[Array, "*profiles R"]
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
    """The result of `certify_forward`, in $/h, by player or else by type.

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
