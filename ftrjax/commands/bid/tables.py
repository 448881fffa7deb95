"""The tables of `bid`, and the figures of its advice.

The auction's prices are independent of how the term then goes, so a result is taken over every
pair of a price outcome and an outcome of the term. Shapes: F rights traded, J price outcomes.
"""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.commands.bid.hedger import Hedger
from ftrjax.market.bids.advice import TOLERANCE_FACTORS, Advice, Cleared
from ftrjax.market.bids.curves import Curves
from ftrjax.results.holders import cvar, holders_table, with_net_results

_MOST_PAIRS = 2_000_000
_EQUALLY_LIKELY = 400  # price outcomes that stand for unequally likely ones


class Tabulator:
    def __init__(self, hedger: Hedger, traded: np.ndarray, chances: np.ndarray) -> None:
        self.hedger = hedger
        self.traded = traded
        self.chance = chances / chances.sum()
        self.share = hedger.share[traded]
        self.frame = hedger.rights.frame.iloc[traded].reset_index(drop=True)

    def tables(self, advice: Advice) -> dict[str, pd.DataFrame]:
        return {
            "bids": self._bids(advice.cleared.curves),
            "rights": self._rights(advice.cleared),
            "frontier": self._frontier(advice),
            "holders": self._holder(advice.cleared),
        }

    def summary(self, advice: Advice, budget: float | None) -> dict[str, Any]:
        """Amounts are in dollars for the term, or in $/h without one."""
        hours = self.hedger.term_hours or 1.0
        award_mw = advice.cleared.award_mw
        charge = self.hedger.charge
        return {
            "unhedged": {
                "mean": -hours * charge.mean(),
                "std": hours * charge.std(),
                "cvar": hours * cvar(-charge),
            },
            "budget": budget,
            "greatest_cost": hours * advice.cleared.curves.greatest_cost(self.share),
            "budget_value": round(advice.budget_value, 6) if budget else None,
            "bought_mw": self.chance @ award_mw.clip(0) @ self.share,
            "sold_mw": self.chance @ (-award_mw).clip(0) @ self.share,
            "utility": hours * advice.utility,
            "bound": hours * advice.bound,
            "share_of_bound": advice.share_of_bound,
        }

    def _bids(self, curves: Curves) -> pd.DataFrame:
        rights = self.frame.iloc[curves.right].reset_index(drop=True)
        bids = rights[["source", "sink", "type"]].assign(
            side=pd.Series(np.where(curves.mw > 0, "buy", "sell"), dtype=str),
            mw=np.abs(curves.mw),
            bid=curves.price,
        )
        bids.insert(0, "bidder", pd.Series([self.hedger.player.name] * len(bids), dtype=str))
        return bids.join(rights.filter(["class", "StartDate", "EndDate"]))

    def _rights(self, cleared: Cleared) -> pd.DataFrame:
        hedger = self.hedger
        payout_p5, payout_p95 = np.percentile(hedger.payoff[:, self.traded], (5, 95), axis=0)
        price_p5, price_p95 = np.percentile(cleared.prices[self._equally_likely()], (5, 95), axis=0)
        return pd.DataFrame(
            {
                "path": self.frame.path,
                "type": self.frame.type,
                "class": self.frame.get("class", pd.Series(["24H"] * len(self.frame), dtype=str)),
                "hours": self.share * (hedger.term_hours or np.nan),
                "expected_payout": hedger.mean_payoff[self.traded],
                "payout_p5": payout_p5,
                "payout_p95": payout_p95,
                "expected_price": self.chance @ cleared.prices,
                "expected_award_mw": self.chance @ cleared.award_mw,
                "price_p5": price_p5,
                "price_p95": price_p95,
                "min_mw": hedger.min_mw[self.traded],
                "max_mw": hedger.max_mw[self.traded],
                "source": self.frame.source,
                "sink": self.frame.sink,
            }
        )

    def _frontier(self, advice: Advice) -> pd.DataFrame:
        """In dollars for the term, or in $/h without one."""
        hours = self.hedger.term_hours or 1.0
        rows = []
        for factor, cleared in zip(TOLERANCE_FACTORS, advice.frontier, strict=True):
            row = {"risk_tolerance": factor * self.hedger.risk_tolerance, "is_own": factor == 1}
            if self.hedger.term_hours:
                row["risk_tolerance_usd"] = hours * row["risk_tolerance"]
            if cleared is not None:
                holder = self._holder_over(cleared, hours).iloc[0]
                row["expected_cost"] = holder.cost_usd
                row["hedged_mean"] = holder.hedged_usd
                row["hedged_std"] = holder.hedged_std_usd
                row["hedged_cvar"] = holder.hedged_cvar_usd
            rows.append(row)
        return pd.DataFrame(rows)

    def _holder(self, cleared: Cleared) -> pd.DataFrame:
        if self.hedger.term_hours:
            return self._holder_over(cleared, self.hedger.term_hours)
        table = self._holder_over(cleared, hours=1.0)
        return table.drop(columns=[name for name in table if name.endswith("_usd")])

    def _holder_over(self, cleared: Cleared, hours: float) -> pd.DataFrame:
        hedger = self.hedger
        mean_mw = self.share * cleared.award_mw
        cost = np.sum(mean_mw * cleared.prices, axis=1)
        picks = self._equally_likely()
        stride = 1 + len(hedger.charge) * len(picks) // _MOST_PAIRS
        profits = hedger.payoff[::stride, self.traded] @ mean_mw[picks].T - cost[picks]
        charges = np.broadcast_to(hedger.charge[::stride, None], profits.shape)
        table = holders_table(
            names=[hedger.player.name],
            charged_on=[hedger.player.charged_on],
            is_player=np.ones(1, bool),
            cost=np.array([self.chance @ cost]),
            mean_payout=np.array([self.chance @ mean_mw @ hedger.mean_payoff[self.traded]]),
            profits=profits.reshape(-1, 1),
            mean_charge=np.array([hedger.charge.mean()]),
            charge_std=np.array([charges.std()]),
            hedged_std=np.array([(profits - charges).std()]),
            term_hours=hours,
        )
        return with_net_results(table, charges.reshape(-1, 1), profits.reshape(-1, 1), hours)

    def _equally_likely(self) -> np.ndarray:
        """Price outcomes, each as often as its chance calls for (systematic resampling)."""
        if np.ptp(self.chance) == 0:
            return np.arange(len(self.chance))
        marks = (np.arange(_EQUALLY_LIKELY) + 0.5) / _EQUALLY_LIKELY
        return np.searchsorted(np.cumsum(self.chance), marks)
