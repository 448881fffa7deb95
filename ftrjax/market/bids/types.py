"""One player's problem as arrays. Shapes: K rights, J price outcomes, S steps."""

from typing import NamedTuple

from jaxtyping import Float, Int

from ftrjax.arrays import Array


class BidProblem(NamedTuple):
    """All that `solve_bids` needs to know, as a pytree. Vary it with `_replace`.

    Awards x at the prices p are worth `(mean_payoff - p) @ y - (y @ covariance @ y - 2 * y @
    charge_covariance) / (2 * risk_tolerance)` in $/h, where `y = share * x`.

    Attributes:
        mean_payoff: What one MW of each right pays on average, $/MWh.
        covariance: Of those payoffs, ($/MWh)^2, with any model risk added.
        charge_covariance: Of the player's congestion charge, in $/h, with each payoff.
        risk_tolerance: In $/h. Above 0.
        max_mw: The most that it may win of each right.
        prices: The auction's prices in each of some outcomes, $/MWh.
        budget: The most that its bids may cost, $/h, whatever the prices turn out to be.
        min_mw: The least that it may win: minus what it has to sell.
        chances: Of the price outcomes, in any unit. Equal by default.
        share: The share of the term's hours that each right covers.
        impact: If its awards move prices: in each outcome, the rise of each price for each MW of
            each right. `prices` are then those at no award.

    Example:
        A right's marginal value is `16 - 0.1 x`, and its price is 8 or 12.

        >>> import ftrjax
        >>> problem = ftrjax.BidProblem(
        ...     mean_payoff=[10], covariance=[[100]], charge_covariance=[6000],
        ...     risk_tolerance=1000, max_mw=200, prices=[[8], [12]],
        ... )
        >>> problem._replace(budget=400).budget
        400
    """

    mean_payoff: Float[Array, " K"]
    covariance: Float[Array, "K K"]
    charge_covariance: Float[Array, " K"]
    risk_tolerance: Float[Array, ""] | float
    max_mw: Float[Array, "*rights"] | float
    prices: Float[Array, "J K"]
    budget: Float[Array, ""] | float = float("inf")
    min_mw: Float[Array, "*least"] | float = 0.0
    chances: Float[Array, "*outcomes"] | float = 1.0
    share: Float[Array, "*shares"] | float = 1.0
    impact: Float[Array, "J K K"] | None = None


class LadderBids(NamedTuple):
    """The result of `solve_bids`. Numbers are 0 unless the status is OK.

    Attributes:
        status: A `Status`.
        award_mw: What the player wins of each right at a price up to each rung of its ladder, and
            above the next. Above the first rung it wins `min_mw`. A step's MW is the rise from the
            rung before.
        utility: Its mean over the price outcomes, $/h.
        budget_value: The utility that one more dollar of budget would add.
        iterations: Newton steps.
    """

    status: Int[Array, ""]
    award_mw: Float[Array, "K S"]
    utility: Float[Array, ""]
    budget_value: Float[Array, ""]
    iterations: Int[Array, ""]
