import numpy as np

from ftrjax.io.studies import read_study
from ftrjax.model.infeasibility import CAUSES, causes, explain
from tests.io.samples import DATA, solve_grid, tables_of


def test_too_little_capacity_names_both_figures():
    study = read_study(DATA / "cases" / "too_much_load.m")
    assert "1,000 MW is above the 570 MW" in explain(study, study.grid.load)


def test_an_island_is_named():
    study = read_study(tables_of("islands"))
    assert "400 MW in the island of buses 5, 6" in explain(study, np.array([0, 0, 0, 0, 0, 400]))


def test_each_cause_in_a_batch():
    tables = tables_of()
    tables["gen"][0, 9] = 100
    study = read_study(tables)
    loads = np.array([[0, 0, 600, 0], [0, 0, 50, 0], [0, 0, 400, 0]])
    assert all(solve_grid(study.grid._replace(load=load))[0] == np.inf for load in loads)
    assert [CAUSES[k] for k in causes(study, loads)] == ["capacity", "minimum output", "lines"]
    assert 'min_output = "ignore"' in explain(study, loads[1])
    assert "line 2 (bus 1 to bus 3) is" in explain(study, loads[2])


def test_relieving_the_named_line_by_the_stated_amount_is_just_enough():
    study, load = read_study(tables_of()), np.array([0, 0, 330, 0])
    overload = float(explain(study, load).split(") is ")[1].split()[0])
    for margin, feasible in ((0.01, True), (-0.01, False)):
        raised = study.grid.flow_max + (overload + margin) * (np.arange(5) == 1)
        assert (
            np.isfinite(solve_grid(study.grid._replace(load=load, flow_max=raised))[0]) == feasible
        )
