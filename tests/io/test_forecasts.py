import numpy as np
import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.forecasts import read_forecast
from ftrjax.io.observed import read_observed
from tests.io.samples import DATA

TABLE = pd.DataFrame(
    [
        (7, "A", "north", -10.0, 0.9, 10.0, 1.0, -6.0),
        (7, "B", "north", -10.0, 0.4, 5.0, 1.0, 1.0),
        (3, "C", "south", 4.0, 1.0, 2.0, 0.0, 0.0),
        (3, "C", "north", 5.0, 0.0, 3.0, 0.0, 0.0),
    ],
    columns=["scenario", "player", "path", "spread", "zeta", "exposure_mw", "fcp_mw", "rcp_mw"],
)
PRICES = pd.DataFrame(
    [
        (0, "choice", "L2", "option", 3.0),
        (0, "choice", "L2", "obligation", 2.0),
        (0, "choice", "L2", "option", 3.0),
        (1, "obligation", "L1", "obligation", 5.0),
    ],
    columns=["scenario", "state", "path", "type", "price"],
)


def test_a_table_without_scenarios():
    path = DATA / "expected" / "eight_bus_forecast.csv"
    read = read_forecast(path)
    assert read.scenarios.tolist() == [0] and read.capacity_mw is None
    assert read.forecast.fcp == pytest.approx(pd.read_csv(path).fcp_mw.to_numpy().reshape(1, 6, 5))


def test_each_scenario_has_its_own_players_and_paths():
    read = read_forecast(
        TABLE.assign(capacity_mw=[12, None, None, 1], risk_aversion=[1, 2, None, 0])
    )
    assert read.scenarios.tolist() == [7, 3] and read.player_names == ("A", "B", "C")
    assert read.player_index.tolist() == [[0, 1], [2, -1]]
    assert read.path_index.tolist() == [[0, -1], [1, 0]]
    assert read.forecast.spread.tolist() == [[-10, 0], [4, 5]]
    assert read.forecast.rcp[0].tolist() == [[6, 0], [1, 0]]
    assert read.capacity_mw.tolist() == [[12, 0], [2, 1]]
    assert read.risk_aversion[0, :, 0].tolist() == [1, 2]


def test_arrays_do_not_grow_with_the_number_of_names():
    many = pd.concat([TABLE[:2]] * 3000, ignore_index=True)
    many = many.assign(scenario=many.index // 2, player=[f"P{k}" for k in many.index])
    assert read_forecast(many).forecast.zeta.shape == (3000, 2, 1)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("zeta", 1.2, "outside 0 to 1"),
        ("player", "A", "is repeated"),
        ("spread", -9.0, "differs from an earlier row"),
        ("exposure_mw", -1.0, "too low"),
        ("fcp_mw", np.nan, "is empty"),
        ("risk_aversion", -1.5, "Write -1 or more"),
    ],
)
def test_bad_rows_are_refused_by_row(column, value, message):
    table = TABLE.copy()
    table.loc[1, column] = value
    with pytest.raises(InputError, match=f"row 2, column '{column}': .*{message}"):
        read_forecast(table)


def test_a_misspelt_optional_column_is_reported():
    with pytest.warns(InputWarning, match="Did you mean 'reserve_price'"):
        read_forecast(TABLE.assign(reserve_prices=1.0))


def test_observed_prices_are_taken_once():
    read = read_observed(PRICES, path_names=["L1", "L2"], scenario_count=2)
    assert read.price.tolist() == [3, 2, 5] and read.is_option.tolist() == [1, 0, 0]
    assert read.path.tolist() == [1, 1, 0] and read.state.tolist() == [2, 2, 0]


def test_observed_prices_must_fit_the_study_and_each_other():
    with pytest.raises(InputError, match=r"row 4.*not a path of the study"):
        read_observed(PRICES, path_names=["L2"])
    with pytest.raises(InputError, match=r"row 4.*not among the study's scenarios"):
        read_observed(PRICES, scenario_count=1)
    with pytest.raises(InputError, match=r"row 2.*differs from an earlier price"):
        read_observed(PRICES.drop(columns="type"))


def test_names_that_look_alike_are_one_or_draw_a_warning():
    players = ["North Power", "B", "North\xa0Power", "North\u200b Power"]
    assert read_forecast(TABLE.assign(player=players)).player_names == ("North Power", "B")
    with pytest.warns(InputWarning, match="row 3.*'a' counts as another name than 'A'"):
        assert read_forecast(TABLE.assign(player=list("ABaC"))).player_names == tuple("ABaC")
