"""The truthful and the Nash equilibrium of a forward auction, and their columns."""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret
from ftrjax.status import Status

Columns = dict[str, np.ndarray]


class Equilibria(NamedTuple):
    """The fields may also be derivatives or resamples, with a leading axis."""

    truthful: ForwardEquilibrium  # if everyone took the prices as given
    nash: ForwardEquilibrium

    @property
    def is_solved(self) -> Any:
        return (self.truthful.status == Status.OK) & (self.nash.status == Status.OK)

    def by_right(self, mean_payoff: Any, share: np.ndarray) -> Columns:
        """Columns of the table `rights`. They are linear, so they serve for derivatives too.

        The market's prices are for each right's `share` of the term, and these for its own hours.
        """
        return {
            "truthful_price": np.asarray(self.truthful.price) / share,
            "price": np.asarray(self.nash.price) / share,
            "risk_premium": np.asarray(self.truthful.price - mean_payoff) / share,
            "market_power": np.asarray(self.nash.price - self.truthful.price) / share,
            "players_mw": np.asarray(self.nash.award_mw.sum(axis=-2)),
            "traders_mw": np.asarray(self.nash.traders_mw),
        }

    def by_position(self) -> Columns:
        """Columns of the table `positions`, as arrays of players by rights."""
        return {
            "truthful_award_mw": np.asarray(self.truthful.award_mw),
            "award_mw": np.asarray(self.nash.award_mw),
        }


def blank_unless_solved(outcome: ForwardEquilibrium) -> ForwardEquilibrium:
    if outcome.status == Status.OK:
        return outcome
    return outcome._replace(
        price=outcome.price * np.nan,
        award_mw=outcome.award_mw * np.nan,
        traders_mw=outcome.traders_mw * np.nan,
        shadow_price=outcome.shadow_price * np.nan,
    )


def without_risk(market: ForwardMarket) -> tuple[Equilibria, ForwardRegret]:
    """A sure payoff is its own price, and nobody has a reason to hold it."""
    players, rights = market.max_mw.shape
    outcome = ForwardEquilibrium(
        status=np.array(Status.OK),
        price=market.mean_payoff,
        award_mw=np.zeros((players, rights)),
        traders_mw=np.zeros(rights),
        shadow_price=np.zeros(0),
        iterations=np.array(0),
    )
    regret = ForwardRegret(
        regret=np.zeros(players),
        regret_bound=np.zeros(players),
        stake=np.sqrt(market.charge_variance),
        certified=np.ones(players, bool),
        checked=np.ones(players, bool),
    )
    return Equilibria(truthful=outcome, nash=outcome), regret
