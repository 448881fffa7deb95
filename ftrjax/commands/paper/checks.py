"""What the paper's tables imply, and whether they agree with each other and with the grid.

Shapes: 6 players, each with one unit, and the 5 lines of the paper.
"""

import tomllib
from typing import Any, NamedTuple

import numpy as np

from ftrjax.io.cases.sources import DATA_FOLDER

_PUBLISHED = tomllib.loads((DATA_FOLDER / "paper_tables.toml").read_text("utf-8"))
LINES = _PUBLISHED.pop("lines")
ZETA, FCP, RCP, PROFIT, BID, PRICE, AWARD = (np.array(x, float) for x in _PUBLISHED.values())

Record = dict[str, Any]

CONGESTED = [LINES.index(1), LINES.index(10)]


class Reconstruction(NamedTuple):
    """The bundled eight-bus case at its own loads, with each line pointing the way it flows."""

    share_factors: np.ndarray  # [6, 5]
    exposure: np.ndarray  # [6, 5] MW
    transfer: np.ndarray  # [5, 5] flow on the second line for each MW sent along the first


def implied_spreads() -> np.ndarray:
    """[5] $/MWh: from the obligations' profits, and on line 8 from the option's price."""
    revenue = _revenue_per_spread()[0]
    ratio = np.ma.masked_where(PROFIT[0] == 0, PROFIT[0]) / revenue
    return np.ma.where(ratio.count(axis=0) > 0, np.ma.median(ratio, axis=0), PRICE[1] / ZETA).data


def checks(grid: Reconstruction) -> list[Record]:
    """Each check's `claim`, its `figure`, the `limit` on that figure, and the verdict."""
    spread = implied_spreads()
    ratio = np.maximum(FCP, -RCP) / np.abs(grid.share_factors)
    variation = 100 * np.ptp(ratio, axis=1) / ratio.mean(axis=1)
    binding = grid.transfer[:, CONGESTED]
    predicted = binding @ np.linalg.solve(binding[CONGESTED], spread[CONGESTED])
    sold = PROFIT[0] != 0
    revenue = (_revenue_per_spread()[0] * spread)[sold]
    totals, both = AWARD.sum(axis=1), AWARD[0].any(axis=0)

    def check(number: int, claim: str, figure: Any, unit: str, limit: float) -> Record:
        figure = float(np.max(np.abs(figure)))
        record = {"check": number, "claim": claim, "figure": figure, "limit": limit, "unit": unit}
        return record | {"holds": figure <= limit}

    potentials = "Table 2 follows the share factors:"
    return [
        check(1, f"{potentials} players 2, 4, 5 and 6", variation[[1, 3, 4, 5]], "%", 0.2),
        check(1, f"{potentials} player 3", variation[2], "%", 0.6),
        check(1, f"{potentials} player 1, loosely", variation[0], "%", 6),
        check(
            2,
            "Lines 1 and 10 predict the other three spreads",
            100 * (predicted / spread - 1),
            "%",
            0.01,
        ),
        check(
            3,
            f"The {sold.sum()} obligation profits are zeta x spread x (award - short)",
            100 * (revenue / PROFIT[0][sold] - 1),
            "%",
            0.03,
        ),
        check(4, "A line sells the same total in both states", np.ptp(totals, 0)[both], "MW", 1e-3),
        check(
            4,
            "On lines 1 and 10 that total is the sum of the exposures",
            (totals - grid.exposure.sum(axis=0))[:, CONGESTED],
            "MW",
            1e-3,
        ),
        check(5, "No obligation sells where zeta is under 0.5", totals[0, ZETA < 0.5], "MW", 0),
        check(
            5, "No option costs less than the obligation", np.sum(PRICE[1] <= PRICE[0]), "lines", 0
        ),
    ]


def differences(grid: Reconstruction) -> list[Record]:
    """Why each table still differs from ours."""
    spread = implied_spreads()
    floor, value = np.maximum(2 * ZETA - 1, 0) * spread, ZETA * spread
    places = ", ".join(f"{place:.0%}" for place in (PRICE[1] - floor) / (value - floor))
    payments = (PRICE[0] * AWARD[0]).sum()
    gap = np.abs(AWARD[1].sum(axis=0) - grid.exposure.sum(axis=0)).max()
    reasons = {
        "Tables 1 and 2": "They need costs and probabilities that are not given, so they are "
        "inputs here.",
        "Table 3": f"It is revenue: the payment in (37) is left out ({payments:,.0f} $/h for the "
        "obligations' awards), and obligations are valued like options.",
        "Table 3, player 3, line 11": f"The option's {PROFIT[1, 2, 4]:g} is probably a misprint of "
        f"{10 * PROFIT[1, 2, 4]:g}, since the obligation earns {PROFIT[0, 2, 4]:g} "
        "on the same award.",
        "Tables 4 and 5, options": f"The prices lie at {places} of their allowed range, as if the "
        "optimiser had ignored them. The optimum of (46) is the bottom of it.",
        "Tables 4 and 5, obligations": "The base price is not given. Ours is 0.",
        "Table 6": "Exposures rest on fitted costs, and any split among equal values is optimal. "
        f"The totals differ by up to {gap:.3f} MW.",
        "joint against nash": "(46) is the players' cartel, and a member can gain by bidding more. "
        "The serial procedure goes on until nobody can.",
        "Figure 2": "The preferred types follow from Table 3, so they differ as it does.",
    }
    return [{"where": where, "reason": reason} for where, reason in reasons.items()]


def _revenue_per_spread() -> np.ndarray:
    return ZETA * (AWARD - np.maximum(FCP + RCP, 0))
