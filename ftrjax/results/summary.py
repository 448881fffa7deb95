"""A run's merged totals as labelled means, which run.json keeps and the summary prints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Grid
from ftrjax.results.accumulators import Totals
from ftrjax.results.tables import Names
from ftrjax.risk.types import Paths

Record = dict[str, Any]


def summarise_market(totals: Totals, names: Names) -> Record:
    """Records by state, by path, by path and state, and by player, path and state.

    By state, means are over the scenarios where the path sells; awards and profits over all solved.
    """
    auctions, shown = int(totals["auctions"]), len(names.states)
    certified, failed = (totals[key][:shown].astype(int) for key in ("certified", "failed"))
    offered, sold = totals["offered"], totals["sold"]
    by_path = {key: totals[key] for key in ("spread_min", "spread_max")}
    by_path |= {key: _mean(totals[key], offered) for key in ("spread", "zeta")}
    by_state = {
        "sold": _mean(sold, offered),
        "price": _mean(totals["price"], sold),
        "price_min": totals["price_min"],
        "price_max": totals["price_max"],
        "truthful_price": _mean(totals["truthful_price"], totals["compared"]),
        "below_truthful": _mean(totals["below_truthful"], sold),
        "spread": _mean(totals["sold_spread"], sold),
        "zeta": _mean(totals["sold_zeta"], sold),
    }
    award, profit = (_mean(totals[key], auctions) for key in ("award", "profit"))
    holders = np.nonzero((totals["award"] != 0).any(axis=0) | (totals["profit"] != 0).any(axis=0))
    option_share = _mean(totals["options_chosen"], totals["choices"])
    return {
        "auctions": auctions,
        "players": list(names.players),
        "states": _records(
            state=names.states,
            certified=certified,
            failed=failed,
            not_checked=auctions - certified - failed,
            worst_regret=np.where(failed > 0, totals["regret_max"][:shown], np.nan),
        ),
        "paths": _records(path=names.paths, **by_path),
        "prices": [
            {"path": path, "state": state} | {key: x[s, k] for key, x in by_state.items()}
            for k, path in enumerate(names.paths)
            for s, state in enumerate(names.states)
        ],
        "positions": [
            {
                "player": names.players[n],
                "path": names.paths[k],
                "award_mw": dict(zip(names.states, award[:, n, k], strict=False)),
                "profit": dict(zip(names.states, profit[:, n, k], strict=False)),
                "option_share": option_share[n, k] if "choice" in names.states else None,
            }
            for n, k in zip(*holders, strict=True)
        ],
    }


def summarise_dispatch(totals: Totals, solved: int) -> Record:
    """Means over the `solved` scenarios. Lists follow the case's rows."""
    means: tuple[str, ...] = (
        "cost",
        "lmp",
        "output",
        "flow",
        "shadow_price",
        "binding",
        "congested",
    )
    extremes: tuple[str, ...] = ("cost_min", "cost_max", "lmp_min", "lmp_max")
    if "overload" in totals:
        means += ("overload", "overloaded", "any_overloaded")
        extremes += ("overload_max",)
    return {key: _mean(totals[key], solved) for key in means} | {
        key: totals[key] for key in extremes
    }


def describe_grid(grid: Grid, bus_numbers: HostArray) -> Record:
    """What it takes to draw the grid. Lists follow the case's rows, and buses go by number."""
    numbers = np.asarray(bus_numbers, np.int64)
    return {
        "buses": numbers,
        "bus_in_service": grid.islands.any(axis=0),
        "line_from": numbers[grid.line_from],
        "line_to": numbers[grid.line_to],
        "line_in_service": grid.line_in_service,
        "rating": grid.rating,
        "generator_bus": numbers[grid.unit_bus],
    }


def describe_paths(names: Sequence[str], paths: Paths, numbers: HostArray) -> list[Record]:
    """Each path's ends as weights by bus number."""

    def end(weights: HostArray) -> dict[int, float]:
        return {int(numbers[bus]): weights[bus] for bus in np.flatnonzero(weights)}

    return _records(name=names, source=map(end, paths.source), sink=map(end, paths.sink))


def _mean(total: HostArray, count: HostArray) -> HostArray:
    return total / np.where(np.asarray(count) > 0, count, np.nan)


def _records(**columns: Any) -> list[Record]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
