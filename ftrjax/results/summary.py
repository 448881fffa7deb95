"""A run's merged totals as labelled means, which run.json keeps and the summary prints.

A mean over no scenarios is NaN, which run.json holds as null.
"""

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
    return {
        "auctions": int(totals["auctions"]),
        "players": list(names.players),
        "states": _state_records(totals, names),
        "paths": _path_records(totals, names),
        "prices": _price_records(totals, names),
        "positions": _position_records(totals, names),
    }


def summarise_dispatch(totals: Totals, solved: int) -> Record:
    """Means over the `solved` scenarios. Lists follow the case's rows."""
    sums = ["cost", "lmp", "output", "flow", "shadow_price", "binding", "congested"]
    extremes = ["cost_min", "cost_max", "lmp_min", "lmp_max"]
    if "overload" in totals:
        sums += ["overload", "overloaded", "any_overloaded"]
        extremes += ["overload_max"]
    means = {key: _mean(totals[key], solved) for key in sums}
    return means | {key: totals[key] for key in extremes}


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

    def by_bus_number(weights: HostArray) -> dict[int, float]:
        return {int(numbers[bus]): weights[bus] for bus in np.flatnonzero(weights)}

    return _records(
        name=names,
        source=[by_bus_number(weights) for weights in paths.source],
        sink=[by_bus_number(weights) for weights in paths.sink],
    )


def _state_records(totals: Totals, names: Names) -> list[Record]:
    """How many auctions are certified, have a player who fails, or are undecided."""
    shown = slice(len(names.states))
    certified = totals["certified"][shown].astype(int)
    failed = totals["failed"][shown].astype(int)
    return _records(
        state=names.states,
        certified=certified,
        failed=failed,
        not_checked=int(totals["auctions"]) - certified - failed,
        worst_regret=np.where(failed > 0, totals["regret_max"][shown], np.nan),
    )


def _path_records(totals: Totals, names: Names) -> list[Record]:
    """The forecast over the scenarios in which each path is offered."""
    return _records(
        path=names.paths,
        spread_min=totals["spread_min"],
        spread_max=totals["spread_max"],
        spread=_mean(totals["spread"], totals["offered"]),
        zeta=_mean(totals["zeta"], totals["offered"]),
    )


def _price_records(totals: Totals, names: Names) -> list[Record]:
    sold = totals["sold"]
    by_state_and_path = {
        "sold": _mean(sold, totals["offered"]),
        "price": _mean(totals["price"], sold),
        "price_min": totals["price_min"],
        "price_max": totals["price_max"],
        "truthful_price": _mean(totals["truthful_price"], totals["compared"]),
        "below_truthful": _mean(totals["below_truthful"], sold),
        "spread": _mean(totals["sold_spread"], sold),
        "zeta": _mean(totals["sold_zeta"], sold),
    }
    records = []
    for path, path_name in enumerate(names.paths):
        for state, state_name in enumerate(names.states):
            figures = {key: values[state, path] for key, values in by_state_and_path.items()}
            records.append({"path": path_name, "state": state_name, **figures})
    return records


def _position_records(totals: Totals, names: Names) -> list[Record]:
    """A record for each player and path with an award or a profit in any state."""
    award = _mean(totals["award"], totals["auctions"])
    profit = _mean(totals["profit"], totals["auctions"])
    option_share = _mean(totals["options_chosen"], totals["choices"])
    has_position = ((totals["award"] != 0) | (totals["profit"] != 0)).any(axis=0)

    def by_state(values: HostArray) -> Record:
        return {name: values[state] for state, name in enumerate(names.states)}

    return [
        {
            "player": names.players[player],
            "path": names.paths[path],
            "award_mw": by_state(award[:, player, path]),
            "profit": by_state(profit[:, player, path]),
            "option_share": option_share[player, path] if "choice" in names.states else None,
        }
        for player, path in np.argwhere(has_position)
    ]


def _mean(total: HostArray, count: HostArray) -> HostArray:
    return total / np.where(np.asarray(count) > 0, count, np.nan)


def _records(**columns: Any) -> list[Record]:
    """A table's columns as a record for each row."""
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
