"""Whether the paper's tables agree with each other and with the grid, and why ours differ.

The checks are numbered as in the manual. The limit on each is its figure, rounded up: they show
how well the reconstruction fits, and they fail if the case or the tables are changed.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.commands.paper.published import (
    AWARD,
    FCP,
    LINES,
    OBLIGATION,
    OPTION,
    PRICE,
    PROFIT,
    RCP,
    ZETA,
    implied_spreads,
    revenue_per_spread,
)
from ftrjax.commands.paper.reconstruction import Reconstruction

# The places among `LINES` of the two that are at their limits.
CONGESTED = [LINES.index(1), LINES.index(10)]


class Check(NamedTuple):
    """A row of the table `checks`."""

    check: int
    claim: str
    figure: float  # by how much the claim is off, at worst
    limit: float
    unit: str
    holds: bool


class Difference(NamedTuple):
    """A row of the table `differences`."""

    where: str
    reason: str


def checks(grid: Reconstruction) -> list[Check]:
    return [
        *_potentials_follow_share_factors(grid),
        _congestion_gives_the_spreads(grid),
        _profits_are_revenue(),
        *_awards_add_up_to_exposures(grid),
        *_options_are_worth_more(),
    ]


def _check(number: int, claim: str, errors: HostArray, *, limit: float, unit: str) -> Check:
    figure = float(np.max(np.abs(errors)))
    return Check(
        check=number, claim=claim, figure=figure, limit=limit, unit=unit, holds=figure <= limit
    )


def _potentials_follow_share_factors(grid: Reconstruction) -> list[Check]:
    """A player's larger potential is the same multiple of its share factor on every line."""
    ratio = np.maximum(FCP, RCP) / np.abs(grid.share_factors)
    variation = 100 * np.ptp(ratio, axis=1) / ratio.mean(axis=1)

    def check(who: str, players: list[int], limit: float) -> Check:
        claim = f"Table 2 follows the share factors: {who}"
        return _check(1, claim, variation[np.array(players) - 1], limit=limit, unit="%")

    return [
        check("players 2, 4, 5 and 6", players=[2, 4, 5, 6], limit=0.2),
        check("player 3", players=[3], limit=0.6),
        check("player 1, loosely", players=[1], limit=6),
    ]


def _congestion_gives_the_spreads(grid: Reconstruction) -> Check:
    """A spread is the sum over the congested lines of their shadow price times the flow on them."""
    spread = implied_spreads()
    flow_on_congested = grid.transfer[:, CONGESTED]
    shadow_price = np.linalg.solve(flow_on_congested[CONGESTED], spread[CONGESTED])
    predicted = flow_on_congested @ shadow_price
    claim = "Lines 1 and 10 predict the other three spreads"
    return _check(2, claim, 100 * (predicted / spread - 1), limit=0.01, unit="%")


def _profits_are_revenue() -> Check:
    profit = PROFIT[OBLIGATION]
    revenue = revenue_per_spread() * implied_spreads()
    has_profit = profit != 0
    errors = 100 * (revenue[has_profit] / profit[has_profit] - 1)
    claim = f"The {has_profit.sum()} obligation profits are zeta x spread x (award - short)"
    return _check(3, claim, errors, limit=0.03, unit="%")


def _awards_add_up_to_exposures(grid: Reconstruction) -> list[Check]:
    sold_mw = AWARD.sum(axis=1)
    sells_both_types = sold_mw[OBLIGATION] > 0
    between_types = (sold_mw[OPTION] - sold_mw[OBLIGATION])[sells_both_types]
    beyond_exposure = (sold_mw - grid.exposure.sum(axis=0))[:, CONGESTED]
    same_total = "A line sells the same total in both states"
    sum_of_exposures = "On lines 1 and 10 that total is the sum of the exposures"
    return [
        _check(4, same_total, between_types, limit=1e-3, unit="MW"),
        _check(4, sum_of_exposures, beyond_exposure, limit=1e-3, unit="MW"),
    ]


def _options_are_worth_more() -> list[Check]:
    # An obligation is worth (2 * zeta - 1) * spread, which is negative where zeta is under 0.5.
    worthless_mw = AWARD[OBLIGATION].sum(axis=0)[ZETA < 0.5]
    cheaper_options = np.sum(PRICE[OPTION] <= PRICE[OBLIGATION])
    return [
        _check(5, "No obligation sells where zeta is under 0.5", worthless_mw, limit=0, unit="MW"),
        _check(
            5, "No option costs less than the obligation", cheaper_options, limit=0, unit="lines"
        ),
    ]


def differences(grid: Reconstruction) -> list[Difference]:
    """Why each of the paper's tables still differs from ours."""
    payments = (PRICE[OBLIGATION] * AWARD[OBLIGATION]).sum()

    player_3 = 2
    line_11 = LINES.index(11)
    misprint = PROFIT[OPTION, player_3, line_11]
    beside_misprint = PROFIT[OBLIGATION, player_3, line_11]

    spread = implied_spreads()
    option_floor = np.maximum(2 * ZETA - 1, 0) * spread
    option_value = ZETA * spread
    share_of_range = (PRICE[OPTION] - option_floor) / (option_value - option_floor)
    shares = ", ".join(f"{share:.0%}" for share in share_of_range)

    gap_mw = np.abs(AWARD[OPTION].sum(axis=0) - grid.exposure.sum(axis=0)).max()
    return [
        Difference(
            where="Tables 1 and 2",
            reason="They need costs and probabilities that are not given, so they are inputs here.",
        ),
        Difference(
            where="Table 3",
            reason=f"It is revenue: the payment in (37) is left out ({payments:,.0f} $/h for the "
            "obligations' awards), and obligations are valued like options.",
        ),
        Difference(
            where="Table 3, player 3, line 11",
            reason=f"The option's {misprint:g} is probably a misprint of {10 * misprint:g}, "
            f"since the obligation earns {beside_misprint:g} on the same award.",
        ),
        Difference(
            where="Tables 4 and 5, options",
            reason=f"The prices lie at {shares} of their allowed range, as if the optimiser had "
            "ignored them. The optimum of (46) is the bottom of it.",
        ),
        Difference(
            where="Tables 4 and 5, obligations", reason="The base price is not given. Ours is 0."
        ),
        Difference(
            where="Table 6",
            reason="Exposures rest on fitted costs, and any split among equal values is optimal. "
            f"The totals differ by up to {gap_mw:.3f} MW.",
        ),
        Difference(
            where="joint against nash",
            reason="(46) is the players' cartel, and a member can gain by bidding more. "
            "The serial procedure goes on until nobody can.",
        ),
        Difference(
            where="Figure 2",
            reason="The preferred types follow from Table 3, so they differ as it does.",
        ),
    ]
