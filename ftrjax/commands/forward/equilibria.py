"""The equilibria of a forward auction, and their columns.

The command's market always has types, if only one each, so every outcome is by profile.
"""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.profiles import MeanOutcome, mean_outcome
from ftrjax.market.forward.types import (
    ForwardEquilibrium,
    ForwardMarket,
    ForwardRegret,
    ForwardTypes,
)
from ftrjax.status import Status

Columns = dict[str, np.ndarray]


class Means(NamedTuple):
    """Means over the profiles. The fields may be derivatives or resamples, with a leading axis."""

    truthful: MeanOutcome
    nash: MeanOutcome

    def by_right(self, mean_payoff: Any, share: np.ndarray) -> Columns:
        """Columns of the table `rights`. They are linear, so they serve for derivatives too.

        The market's prices are for each right's `share` of the term, and these for its own hours.
        """
        return {
            "truthful_price": np.asarray(self.truthful.price) / share,
            "price": np.asarray(self.nash.price) / share,
            "risk_premium": np.asarray(self.truthful.price - mean_payoff) / share,
            "market_power": np.asarray(self.nash.price - self.truthful.price) / share,
            "players_mw": np.asarray(self.nash.players_mw),
            "traders_mw": np.asarray(self.nash.traders_mw),
        }

    def by_position(self) -> Columns:
        """Columns of the table `positions`, as arrays of types by rights."""
        return {
            "truthful_award_mw": np.asarray(self.truthful.award_mw),
            "award_mw": np.asarray(self.nash.award_mw),
        }


class Equilibria(NamedTuple):
    """The numbers of an outcome that was not solved are NaN."""

    types: ForwardTypes
    truthful: ForwardEquilibrium  # if everyone took the prices as given
    nash: ForwardEquilibrium
    informed: ForwardEquilibrium | None  # if everyone knew the profile, where there are several
    regret: ForwardRegret
    responses_adopted: int = 0

    @property
    def is_solved(self) -> bool:
        return bool(self.truthful.status == Status.OK and self.nash.status == Status.OK)

    @property
    def means(self) -> Means:
        return Means(
            truthful=mean_outcome(self.types, self.truthful),
            nash=mean_outcome(self.types, self.nash),
        )


def equilibria_of(auction: ForwardAuction, seconds: float) -> Equilibria:
    types: Any = auction.market.types
    truthful = auction.solve("truthful")
    # Each solve shows the next which limits bind, so the costly joint one comes last.
    informed = _blank_unless_solved(auction.solve("informed")) if len(types.profiles) > 1 else None
    certified = auction.certified_nash(seconds)
    return Equilibria(
        types=types,
        truthful=_blank_unless_solved(truthful),
        nash=_blank_unless_solved(certified.outcome),
        informed=informed,
        regret=certified.regret,
        responses_adopted=certified.responses_adopted,
    )


def _blank_unless_solved(outcome: ForwardEquilibrium) -> ForwardEquilibrium:
    if outcome.status == Status.OK:
        return outcome
    return outcome._replace(
        price=outcome.price * np.nan,
        award_mw=outcome.award_mw * np.nan,
        traders_mw=outcome.traders_mw * np.nan,
        shadow_price=outcome.shadow_price * np.nan,
    )


def without_risk(market: ForwardMarket) -> Equilibria:
    """With one type each. A sure payoff is its own price, and nobody has a reason to hold it."""
    assert market.types is not None
    players, rights = market.max_mw.shape
    outcome = ForwardEquilibrium(
        status=np.array(Status.OK),
        price=market.mean_payoff[None],
        award_mw=np.zeros((1, players, rights)),
        traders_mw=np.zeros((1, rights)),
        shadow_price=np.zeros((1, 0)),
        iterations=np.array(0),
    )
    regret = ForwardRegret(
        regret=np.zeros(players),
        regret_bound=np.zeros(players),
        stake=np.sqrt(market.charge_variance),
        certified=np.ones(players, bool),
        checked=np.ones(players, bool),
    )
    return Equilibria(
        types=market.types, truthful=outcome, nash=outcome, informed=None, regret=regret
    )
