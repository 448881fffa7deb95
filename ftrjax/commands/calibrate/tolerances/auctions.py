"""The past auctions as a function: from the unknowns' logarithms to the prices that were seen.

Shapes: P unknowns, N players, K rights on sale, n observed prices.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.commands.calibrate.tolerances.matching import Matched
from ftrjax.commands.calibrate.tolerances.misfit import Scales
from ftrjax.commands.calibrate.tolerances.unknowns import Unknowns
from ftrjax.errors import InputWarning
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.status import Status

# Each count of directions is compiled anew, so it is rounded up to a multiple of this.
_DIRECTIONS_AT_ONCE = 4
_DECIMALS = 9  # Logarithms that agree to so many are one point.
_POINTS_KEPT = 1024
_SAME_PRICE = 1e-3  # as a share of the largest standard deviation of a payoff


class PeriodAuction:
    """The market of one period, with the prices of the auctions that sold it."""

    def __init__(self, auction: ForwardAuction, matched: Matched) -> None:
        self.auction = auction
        self.market = auction.market  # with the study's own tolerances
        self.own_tolerances = np.append(self.market.risk_tolerance, self.market.trader_tolerance)

        observed = matched.prices.to_numpy()
        sale, right = np.nonzero(~np.isnan(observed))
        self.weights = matched.weights[right]  # [n, K]
        self.rows = matched.rights.iloc[right].reset_index(drop=True)
        self.rows.insert(0, "auction", matched.prices.index[sale])
        self.rows["observed_price"] = observed[sale, right]
        self.rows["expected_payout"] = self.weights @ self.market.mean_payoff

    def scales(self) -> list[Scales]:
        """One for each auction, in the order of the rows."""
        by_auction = (
            self.weights[own.index] for _, own in self.rows.groupby("auction", sort=False)
        )
        return [
            Scales(
                mean=weights @ self.market.mean_payoff,
                covariance=weights @ self.market.payoff_covariance @ weights.T,
            )
            for weights in by_auction
        ]

    def at(self, tolerances: np.ndarray) -> ForwardAuction:
        """The auction with these tolerances [N + 1]. It keeps the limits that it has met so far."""
        self.auction.market = self.market._replace(
            risk_tolerance=tolerances[:-1], trader_tolerance=np.array(tolerances[-1])
        )
        return self.auction


class _Solved(NamedTuple):
    price: np.ndarray  # [n] NaN if the solver failed
    outcomes: list[ForwardEquilibrium]  # by period


class PastAuctions:
    """All the periods, under one set of unknowns. It remembers the points that it has solved."""

    def __init__(self, periods: Sequence[PeriodAuction], unknowns: Unknowns, method: str) -> None:
        self.periods = periods
        self.unknowns = unknowns
        self.method = method
        self.rows = pd.concat([period.rows for period in periods], ignore_index=True)
        self.scales = [scales for period in periods for scales in period.scales()]
        self.own_logs = unknowns.typical_logs(np.array([each.own_tolerances for each in periods]))
        self.solved_count = 0
        self.failed_count = 0
        self._solved = functools.lru_cache(_POINTS_KEPT)(self._solve)
        self._slopes = functools.lru_cache(_POINTS_KEPT)(self._differentiate)

    def prices(self, logs: np.ndarray) -> np.ndarray:
        """[n] in $/MWh, or NaN where the solver fails."""
        return self._solved(_as_key(logs)).price

    def jacobian(self, logs: np.ndarray) -> np.ndarray:
        """[n, P] by implicit differentiation, or 0 where that fails."""
        return self._slopes(_as_key(logs))

    def is_certified(self, logs: np.ndarray, seconds: float) -> bool:
        """Whether each period has a certified Nash equilibrium with these very prices."""
        outcomes = self._solved(_as_key(logs)).outcomes
        for period, outcome in zip(self.periods, outcomes, strict=True):
            auction = self._auction(period, logs)
            found = auction.certified_nash(seconds / len(self.periods))
            tolerance = _SAME_PRICE * np.sqrt(period.market.payoff_covariance.max())
            is_same = np.allclose(found.outcome.price, outcome.price, atol=tolerance)
            if not (is_same and found.regret.certified.all()):
                return False
        return True

    def _auction(self, period: PeriodAuction, logs: Any) -> ForwardAuction:
        return period.at(self.unknowns.put_into(period.own_tolerances, np.exp(logs)))

    def _solve(self, logs: tuple[float, ...]) -> _Solved:
        outcomes = [self._auction(period, logs).solve(self.method) for period in self.periods]
        pairs = zip(self.periods, outcomes, strict=True)
        price = np.concatenate([period.weights @ outcome.price for period, outcome in pairs])
        if all(outcome.status == Status.OK for outcome in outcomes):
            self.solved_count += 1
            return _Solved(price=price, outcomes=outcomes)
        self.failed_count += 1
        return _Solved(price=price * np.nan, outcomes=outcomes)

    def _differentiate(self, logs: tuple[float, ...]) -> np.ndarray:
        count = len(logs)
        by_holder = np.exp(logs)[:, None] * self.unknowns.holders
        by_holder = np.pad(by_holder, [(0, -count % _DIRECTIONS_AT_ONCE), (0, 0)])
        moves = {
            "risk_tolerance": by_holder[:, :-1],
            "trader_tolerance": by_holder[:, -1],
            "model_risk": np.zeros(len(by_holder)),
            "capacity": np.zeros(len(by_holder)),
        }
        parts = []
        for period, outcome in zip(self.periods, self._solved(logs).outcomes, strict=True):
            # A point without derivatives only ends one local search, which is nothing to tell.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                slopes = self._auction(period, logs).derivatives(self.method, outcome, moves)
            parts.append(period.weights @ slopes.price[:count].T)
        return np.nan_to_num(np.vstack(parts), posinf=0.0, neginf=0.0)


def _as_key(logs: np.ndarray) -> tuple[float, ...]:
    return tuple(np.round(logs, _DECIMALS).tolist())
