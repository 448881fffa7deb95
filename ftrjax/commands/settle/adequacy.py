"""Revenue adequacy: whether the congestion rent covers the payouts, and why it does not.

Rights that pass the auction's test are covered on the grid that was tested. So a shortfall comes
from lines that are out, or from rights that never passed that test.

Shapes: S scenarios with up to k lines out each.
"""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.io.studies import StudyInput

ISLANDS = "islands"
LINES_OUT = "lines out"
NO_LINE_OUT = "no line out"


def shortfalls(rent: np.ndarray, payout: np.ndarray) -> np.ndarray:
    """[S] in $/h, and NaN for a scenario that is not solved."""
    # Rights that use a limit in full are paid exactly its rent, give or take the solver's rounding.
    rounding = 1e-5 + 1e-6 * np.abs(payout)
    shortfall = payout - rent
    return np.where(shortfall <= rounding, 0.0, shortfall)


def causes(shortfall: np.ndarray, outages: np.ndarray, split_rights: np.ndarray) -> np.ndarray:
    """[S] in words. Islands are named even without a shortfall, since a spread is then no flow."""
    is_short = shortfall > 0
    has_line_out = (outages >= 0).any(axis=1)
    conditions = [split_rights > 0, is_short & has_line_out, is_short]
    return np.select(conditions, [ISLANDS, LINES_OUT, NO_LINE_OUT], "")


def operator_summary(scenarios: pd.DataFrame) -> dict[str, Any]:
    """From the table `scenarios`. The total shortfall counts each scenario as one hour."""
    solved = scenarios.dropna(subset="payout")
    return {
        "congestion_rent": solved.congestion_rent.mean(),
        "payout": solved.payout.mean(),
        "least_surplus": solved.surplus.min(),
        "shortfalls": int((solved.shortfall > 0).sum()),
        "shortfalls_with_no_line_out": int((solved.cause == NO_LINE_OUT).sum()),
        "total_shortfall": solved.shortfall.sum(),
        "funding_ratio": _funding_ratio(solved),
        "share_paid": _share_of_payout(solved.payout.sum() - solved.shortfall.sum(), solved),
    }


def islands_summary(scenarios: pd.DataFrame, outages: np.ndarray) -> dict[str, Any] | None:
    """The scenarios in which the ends of some right lie in different islands, if there are any."""
    places = np.flatnonzero(scenarios.cause == ISLANDS)
    if not len(places):
        return None
    first = scenarios.iloc[places[0]]
    lines = outages[places[0]]
    return {
        "scenarios": len(places),
        "shortfall": scenarios.shortfall.iloc[places].sum(),
        "first": int(first.scenario),
        "label": first.label,
        "lines_out": (lines[lines >= 0] + 1).tolist(),
    }


def shortfalls_table(
    inputs: StudyInput, scenarios: pd.DataFrame, outages: np.ndarray
) -> pd.DataFrame:
    """A row for each line that was out, and one without a line for the scenarios with none out.

    A scenario's shortfall is split evenly among its lines, so the column adds up to the total.
    """
    is_out = outages >= 0
    place, slot = np.nonzero(is_out)
    intact = np.flatnonzero(~is_out.any(axis=1))
    places = np.concatenate([place, intact])
    hours = scenarios.iloc[places].assign(
        line=np.concatenate([outages[place, slot], np.full(len(intact), -1)]),
        own_shortfall=lambda rows: rows.shortfall / np.maximum(is_out.sum(axis=1), 1)[places],
    )
    rows = []
    for line, own in hours.dropna(subset="payout").groupby("line"):
        row = {
            "line": line,
            "scenarios": len(own),
            "shortfalls": int((own.shortfall > 0).sum()),
            "shortfall": own.own_shortfall.sum(),
            "funding_ratio": _funding_ratio(own),
            "islanded": int((own.cause == ISLANDS).sum()),
        }
        rows.append(row)
    columns = ["line", "scenarios", "shortfalls", "shortfall", "funding_ratio", "islanded"]
    table = pd.DataFrame(rows, columns=columns)
    table = table.sort_values("shortfall", ascending=False, kind="stable", ignore_index=True)
    return _with_lines_named(inputs, table)


def _with_lines_named(inputs: StudyInput, table: pd.DataFrame) -> pd.DataFrame:
    line = table.line.to_numpy(int)

    def for_lines_only(values: np.ndarray) -> Any:
        return pd.arrays.IntegerArray(values.astype(np.int64), mask=line < 0)

    table["line"] = for_lines_only(line + 1)
    table.insert(1, "from_bus", for_lines_only(inputs.bus_numbers[inputs.grid.line_from[line]]))
    table.insert(2, "to_bus", for_lines_only(inputs.bus_numbers[inputs.grid.line_to[line]]))
    return table


def _funding_ratio(scenarios: pd.DataFrame) -> float:
    return _share_of_payout(scenarios.congestion_rent.sum(), scenarios)


def _share_of_payout(amount: float, scenarios: pd.DataFrame) -> float:
    """NaN where the rights pay nothing on the whole, so that there is nothing to fund."""
    payout = scenarios.payout.sum()
    return amount / payout if payout > 1e-6 * len(scenarios) else np.nan
