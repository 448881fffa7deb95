"""Tables and draws of availability, cost factors and outages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import ftrjax
from ftrjax import InputError, InputWarning
from ftrjax.io.cases.sources import read_case
from ftrjax.io.studies import read_study
from references.cases import read_tables

PLAIN = Path(__file__).parents[1] / "data" / "cases" / "plain.m"
NAMES = "mpc.gen_name = {'Old Mill'; 'O''Hare'; 'Ridge'};\nmpc.genfuel = {'gas'; 'Gas'; 'wind'};\n"
LOADS = "time,total\n2026-01-01 00:00,200\n2026-01-01 01:00,210\n2026-01-01 02:00,220\n"


@pytest.fixture
def study(tmp_path):
    (tmp_path / "grid.m").write_text(PLAIN.read_text() + NAMES)

    def write(extra="", **tables):
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text)
        keys = "".join(f'{name} = "{name}.csv"\n' for name in tables)
        (tmp_path / "study.toml").write_text(f'case = "grid.m"\n[scenarios]\n{keys}{extra}')
        return tmp_path / "study.toml"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "G3\n10\n0\n30\n",
        "hour,3\n1,10\n2,0\n3,30\n",
        "time;ridge (MW)\n01.01.2026 00:00;10,0\n01.01.2026 01:00;0,0\n01.01.2026 02:00;30,0\n",
        "Year,Month,Day,Period,Ridge\n2026,1,1,1,10\n2026,1,1,2,0\n2026,1,1,3,30\n",
        "time,unit,mw\n1/1/2026 0:00,Ridge,10\n1/1/2026 1:00,Ridge,0\n1/1/2026 2:00,Ridge,30\n",
    ],
)
def test_availability_by_row_or_name_wide_or_long(study, text):
    rows = ftrjax.load_scenarios(study(file=LOADS, availability=text))
    assert rows.availability[:, 2].tolist() == [10, 0, 30]
    assert np.all(rows.availability[:, :2] == read_case(PLAIN).units.max_output[:2])
    assert rows.cost_factors is rows.outages is None


def test_a_units_own_cost_factor_stands_before_its_fuels(study):
    rows = ftrjax.load_scenarios(study(cost_factors="O'Hare,GAS\n3,2\n1,0.5\n"))
    assert rows.cost_factors.tolist() == [[2, 3, 1], [0.5, 1, 1]]
    assert np.all(rows.loads == read_case(PLAIN).buses.load)


@pytest.mark.parametrize(
    "text",
    [
        "scenario,line\n1,2\n1,L5\n2,1\n2,1\n",
        "time,line\n2026-01-01 01:00,5\n2026-01-01 01:00,2\n2026-01-01 02:00,1\n",
        "scenario,line\n1/1/2026 1:00,5\n1/1/2026 1:00,2\n1/1/2026 2:00,1\n",
    ],
)
def test_outages_go_by_scenario_number_or_by_time(study, text):
    rows = ftrjax.load_scenarios(study(file=LOADS, outages=text))
    assert rows.outages.tolist() == [[-1, -1], [1, 4], [0, -1]]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"availability": "G3\n1\n20\n"}, r"2 scenarios and .*file.csv 3. .*file.csv, row 4"),
        (
            {"availability": LOADS.replace("total", "G3").replace("01 01:", "02 01:")},
            r"availability.csv, row 3 \('2026-01-02 01:00'\) is not the time in .*file.csv, row 3",
        ),
        (
            {"availability": "Year,Month,Day,Period,G3\n2025,1,1,1,9\n2025,1,1,2,9\n"},
            "availability.csv, row 2",
        ),
        ({"availability": "Rigde\n10\n20\n30\n"}, "no unit 'Rigde'.* Did you mean 'Ridge'"),
        ({"availability": "G4\n10\n20\n30\n"}, "no unit 'G4'. Write G1 to G3"),
        ({"availability": "wind\n10\n20\n30\n"}, "no unit 'wind'"),
        ({"availability": "G3,Ridge\n9,9\n9,9\n9,9\n"}, "'Ridge' is given already"),
        ({"availability": "G3\n10\n-2\n30\n"}, "row 3: 'G3' is -2"),
        ({"cost_factors": "coal\n1\n2\n3\n"}, "or a fuel: gas, Gas, wind"),
        ({"outages": "scenario,line\n3,1\n"}, "row 2, column 'scenario'.* from 0 to 2"),
        ({"outages": "scenario,line\n0,1\n1,6\n"}, "row 3, column 'line': there is no line 6"),
        ({"outages": "time,line\n2026-03-01 00:00,1\n"}, "the time of no row of .*file.csv"),
    ],
)
def test_tables_that_do_not_fit_are_refused_at_their_place(study, tables, message):
    with pytest.raises(InputError, match=message):
        read_study(study(file=LOADS, **tables))


def test_a_blank_in_any_table_skips_that_hour_in_all(study):
    tables = {"availability": "hour,G3\n1,\n2,20\n3,30\n", "outages": "scenario,line\n2,1\n"}
    with pytest.warns(InputWarning, match="skipped 1 blank hour"):
        rows = ftrjax.load_scenarios(study("skip_blank = true", file=LOADS, **tables))
    assert rows.loads.sum(axis=1) == pytest.approx([210, 220])
    assert rows.availability[:, 2].tolist() == [20, 30] and rows.outages[:, 0].tolist() == [-1, 0]


def test_drawn_loads_must_be_as_many_as_the_rows(study):
    file = study(availability="G3\n10\n20\n")
    assert len(ftrjax.load_scenarios(file, scenarios=2).loads) == 2
    with pytest.raises(InputError, match="has 2 scenarios, but loads are drawn for 5"):
        read_study(file, scenarios=5)


def test_a_named_unit_is_in_service_with_its_own_cost_and_is_a_player():
    tables = read_tables(PLAIN)
    tables["gen"][2, 7] = 0
    given = {"case": tables, "scenarios": {"availability": pd.DataFrame({"G3": [40.0, 500.0]})}}
    inputs = read_study(given)
    assert inputs.player_names == ("G1", "G2", "G3")
    np.testing.assert_array_equal(inputs.grid.linear_cost, read_study(PLAIN).grid.linear_cost)
    tables["gencost"][2, 0] = 7
    assert read_study(tables).player_names == ("G1", "G2")
    with pytest.raises(InputError, match=r"puts a unit in service.* the cost model is 7"):
        read_study(given)


def test_names_come_from_each_kind_of_case(tmp_path):
    rows = [["A", "CT", "oil"], ["B", "CC", "gas"], ["C", "PV", "sun"]]
    cells = "".join("\t".join(map(repr, row)) + ";\n" for row in rows)
    (tmp_path / "grid.m").write_text(f"{PLAIN.read_text()}mpc.gen_name = {{\n{cells}}};\n")
    tables = read_tables(PLAIN) | {"gen_name": np.array(rows, object)}
    savemat(tmp_path / "grid.mat", {"mpc": tables})
    for source in (tmp_path / "grid.m", tmp_path / "grid.mat", tables):
        assert read_case(source).names[:2] == (("A", "B", "C"), ("oil", "gas", "sun"))


def test_draws_depend_on_the_seed_and_the_scenario_alone_and_leave_the_loads(study):
    draws = "cost_sigma = 0.2\nunit_outage_rate = 0.1\nline_outage_rate = { 2 = 0.3, L4 = 0.05 }\n"
    plain = ftrjax.load_scenarios(study(), scenarios=20_000)
    many, few = (ftrjax.load_scenarios(study(draws), scenarios=n) for n in (20_000, 300))
    np.testing.assert_array_equal(many.loads, plain.loads)
    for whole, part in zip(many, few, strict=True):
        np.testing.assert_array_equal(whole[:300], part)
    gas, also_gas, wind = many.cost_factors.T
    assert np.all(gas == also_gas) and abs(np.corrcoef(gas, wind)[0, 1]) < 0.03
    assert (gas.mean(), np.log(gas).std()) == pytest.approx((1, 0.2), abs=0.005)
    assert np.mean(many.availability == 0, axis=0) == pytest.approx(0.1, abs=0.01)
    shares = [np.mean((many.outages == line).any(axis=1)) for line in range(5)]
    assert shares == pytest.approx([0, 0.3, 0, 0.05, 0], abs=0.01)


def test_a_draw_without_scenarios_is_said_to_have_no_effect(study):
    with pytest.warns(InputWarning, match="cost_sigma has no effect"):
        assert not read_study(study("cost_sigma = 0.1")).variation.varies
