"""Brute force on the market of the whole chain, whose forecasts have ties and rounding noise."""

import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.market.types import STATES, Equilibrium
from ftrjax.risk.types import Forecast
from references.brute_force import confirm


@pytest.mark.slow
def test_brute_force_confirms_the_tables_of_the_eight_bus_study():
    results = ftrjax.solve("eight-bus", scenarios=2000)
    solved = results.forecast.scenario.unique()
    count = len(solved)
    assert count > 1900
    columns = ["spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw"]
    spread, *others = results.forecast[columns].to_numpy().T.reshape(5, count, 6, 5)
    forecast = Forecast(spread[:, 0], *others)

    bids = results.bids.assign(active=True, is_option=results.bids.type == "option")
    axes = {"scenario": solved, "state": STATES}
    axes |= {name: results.forecast[name].unique() for name in ("player", "path")}
    index = tuple(pd.Index(labels).get_indexer(bids[name]) for name, labels in axes.items())
    fields = dict.fromkeys(Equilibrium._fields, 0)
    for name in fields.keys() & set(bids):
        fields[name] = np.zeros((count, 3, 6, 5), bids[name].dtype)
        fields[name][index] = bids[name]
    for name in ("regret", "stake", "certified"):
        fields[name] = results.regret[name].to_numpy().reshape(count, 3, 6)

    assert (fields["certified"].all(axis=-1).mean(axis=0) >= [0.999, 0.999, 0.95]).all()
    unsettled = np.argsort(-fields["regret"].max(axis=(1, 2)))[:5]
    capacity = forecast.exposure.sum(axis=1)
    confirm(forecast, 0.0, 0.0, capacity, Equilibrium(**fields), [*range(15), *unsettled])
