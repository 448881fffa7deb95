"""Results to report on, made without solving anything."""

from pathlib import Path

import numpy as np
import pandas as pd

from ftrjax import Results, open_results
from ftrjax.market.types import Equilibrium
from ftrjax.results.accumulators import Market, market_totals, path_prices
from ftrjax.results.codec import to_frame
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.summary import summarise_market
from ftrjax.results.tables import Names, market_tables
from ftrjax.risk.types import Forecast

STORED = Path(__file__).parents[1] / "data" / "results-format-1"
HOSTILE = ["<script>x()</script>", r"$\frac{a$", "_under", "\x1b[31m[red]", "北京", "long " * 40]


def random_market(players, paths, method="nash", scenarios=40):
    """Results shaped like those of `equilibrium`. Scenario 0 fails and scenario 1 is unchecked."""
    rng = np.random.default_rng(0)
    shape = (scenarios, 3, len(players), len(paths))
    numbers = [100 * rng.random(shape) for _ in range(8)]
    checked = np.ones(shape[:3], bool)
    checked[1, :, 0] = False
    certified = np.ones(shape[:3], bool)
    certified[:2, :, 0] = False
    flags = (np.ones(shape, bool), rng.random(shape) < 0.5)
    regret = np.zeros(shape[:3])
    equilibrium = Equilibrium(*flags, *numbers, regret, regret, checked, certified, None)
    forecast = Forecast(numbers[0][:, 0, 0], *(x[:, 0] / 100 for x in numbers[:4]))
    market = Market(forecast, equilibrium, path_prices(equilibrium))
    names = Names(players, paths, method)
    ok = np.ones(scenarios, bool)
    counts = {"count": scenarios, "ok": scenarios, "not_converged": 0}
    totals = market_totals(market, ok)
    summary = jsonable({"scenarios": counts, "market": summarise_market(totals, names)})
    tables = market_tables(np.arange(scenarios), ok, market, names)
    return Results(
        {name: to_frame(build()) for name, build in tables.items()},
        describe_run("equilibrium", {}, {}, name=players[0], method=method, summary=summary),
    )


def cleared():
    awards = pd.DataFrame(
        {
            "bidder": HOSTILE[:3],
            "type": ["option", "obligation", "obligation"],
            "side": ["buy", "sell", "buy"],
            "mw": [10.0, 5.0, 8.0],
            "bid": [4.0, 1.0, -2.0],
            "award_mw": [6.0, 5.0, 0.0],
            "price": [4.0, 2.0, 1.0],
        }
    )
    outage = pd.array([None, 3], "Int64")
    constraints = pd.DataFrame({"line": [1, 10], "outage": outage, "shadow_price": [2.0, 7.0]})
    grid = open_results(STORED / "csv").run["grid"]
    run = describe_run("clear", {}, {}, grid=grid, summary={"revenue": 14.0})
    return Results({"awards": awards, "constraints": constraints}, run)
