import numpy as np

from ftrjax.grid.types import Scenarios
from ftrjax.io.studies import read_study
from ftrjax.scenarios.infeasibility import CAUSES, causes, explain
from tests.io.samples import DATA, solve_grid, tables_of


def explained(study, load, **more):
    return explain(study, Scenarios(load[None], **more))


def test_too_little_capacity_names_both_figures():
    study = read_study(DATA / "cases" / "too_much_load.m")
    assert "1,000 MW is above the 570 MW" in explained(study, study.grid.load)


def test_an_island_is_named():
    study = read_study(tables_of("islands"))
    assert "400 MW in the island of buses 5, 6" in explained(study, np.array([0, 0, 0, 0, 0, 400]))


def test_each_cause_in_a_batch():
    tables = tables_of()
    tables["gen"][0, 9] = 100
    study = read_study(tables)
    loads = np.array([[0, 0, 600, 0], [0, 0, 50, 0], [0, 0, 400, 0]])
    assert all(solve_grid(study.grid._replace(load=load))[0] == np.inf for load in loads)
    assert [CAUSES[k] for k in causes(study, Scenarios(loads))] == [
        "capacity",
        "minimum output",
        "lines",
    ]
    assert 'min_output = "ignore"' in explained(study, loads[1])
    assert "line 2 (bus 1 to bus 3) is" in explained(study, loads[2])


def test_relieving_the_named_line_by_the_stated_amount_is_just_enough():
    study, load = read_study(tables_of()), np.array([0, 0, 330, 0])
    overload = float(explained(study, load).split(") is ")[1].split()[0])
    for margin, feasible in ((0.01, True), (-0.01, False)):
        raised = study.grid.flow_max + (overload + margin) * (np.arange(5) == 1)
        assert (
            np.isfinite(solve_grid(study.grid._replace(load=load, flow_max=raised))[0]) == feasible
        )


def test_a_scenarios_own_supply_and_islands_are_the_cause():
    study = read_study(tables_of())
    load, little = study.grid.load, np.array([[10.0, 20, 30]])
    assert "above the 60 MW of capacity" in explained(study, load, availability=little)
    at_third = np.flatnonzero((study.grid.line_from == 2) | (study.grid.line_to == 2))
    message = explained(study, np.array([0, 0, 900, 0]), outages=at_third[None])
    assert message.startswith("Lines out: 2, 3") and "900 MW in the island of bus 3 " in message
