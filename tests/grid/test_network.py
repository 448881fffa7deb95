"""The DC model of a case: shift factors, limits and cost segments, against PYPOWER."""

import numpy as np
import pytest
from pypower.api import case30, ext2int, makePTDF

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.cases.matlab import position
from references.dispatch import highs_cost, pypower_cost
from tests.io.samples import grid_of, solve_grid, tables_of


def changed(name="plain", table="branch", **columns):
    """A sample case with `COLUMN={row index: value}` put into one table."""
    tables = tables_of(name)
    for column, values in columns.items():
        tables[table][list(values), position(table, column)] = list(values.values())
    return tables


def test_shift_factors_match_pypower_with_an_even_slack():
    case = ext2int(case30())
    single = makePTDF(case["baseMVA"], case["bus"], case["branch"], 0)
    expected = single - single.mean(axis=1, keepdims=True)
    assert grid_of(case30()).shift_factors == pytest.approx(expected, abs=1e-12)


def test_buses_that_a_line_cannot_tell_apart_have_exactly_equal_factors():
    radial = grid_of(case30()).shift_factors[12]  # bus 9 to bus 11
    assert len(np.unique(radial)) == 2
    islands = grid_of(tables_of("islands")).shift_factors
    assert not islands[:5, 4:].any() and not islands[5, :4].any()


@pytest.mark.parametrize("ties", [[3], [0, 3], [0, 1, 2], [0, 1, 2, 3, 4]], ids=str)
def test_zero_reactance_is_the_limit_of_a_small_one(ties):
    def grid(reactance):
        shift = {3: 2.0} if len(ties) < 5 else {3: 0.0}
        return grid_of(changed(BR_X=dict.fromkeys(ties, reactance), TAP={1: 1.1}, SHIFT=shift))

    assert grid(0).shift_factors == pytest.approx(grid(1e-8).shift_factors, abs=1e-6)
    assert grid(0).flow_offset == pytest.approx(grid(1e-8).flow_offset, abs=1e-4)


@pytest.mark.parametrize(
    "tables",
    [
        changed(BR_X={2: -0.05}, ANGMIN={2: -0.5}, ANGMAX={2: 30}),
        changed(SHIFT={2: 3}, TAP={2: 0.9}, ANGMIN={2: -30}, ANGMAX={2: 3.5}),
        changed(ANGMIN={2: 0}, ANGMAX={2: 0}),
        changed(T_BUS={4: 3}),
        changed(table="bus", PD={1: -30}),
        changed(table="gen", PMIN={1: -40, 2: 70}),
        changed("piecewise", "gen", PMIN={0: 120, 1: -10}, PMAX={1: 30, 2: 400}),
        changed("piecewise", "gen", PMIN={2: 50}, PMAX={0: 100}),
        changed("padded_costs", "gen", PMAX={1: 0}),
    ],
)
def test_conventions_match_pypower(tables):
    reference = pypower_cost(tables) or highs_cost(tables)
    assert np.isfinite(reference)
    assert solve_grid(grid_of(tables))[0] == pytest.approx(reference, rel=1e-7)


def test_an_angle_limit_on_a_negative_reactance_bounds_the_other_side():
    grid = grid_of(changed(BR_X={2: -0.05}, ANGMIN={2: -1}, ANGMAX={2: 2}))
    assert [grid.flow_min[2], grid.flow_max[2]] == pytest.approx(2000 * np.radians([-2, 1]))


def test_a_lone_zero_angle_limit_is_a_limit_as_in_matpower():
    grid = grid_of(changed(ANGMIN={0: 0, 1: 0}, ANGMAX={0: 360, 1: 0}))
    assert grid.flow_min[:2].tolist() == [0, -90]


def test_an_isolated_bus_takes_its_lines_and_units_with_it():
    tables = changed(table="bus", BUS_TYPE={1: 4}, PD={2: 100})
    with pytest.warns(InputWarning, match="40 MW of load is left out"):
        grid = grid_of(tables)
    assert grid.islands.tolist() == [[1, 0, 1, 1]] and grid.segment_unit.tolist() == [0, 2]
    assert solve_grid(grid)[0] == pytest.approx(highs_cost(tables), rel=1e-7)


def test_ignoring_minimum_outputs_lowers_only_positive_ones():
    grid = grid_of(changed(table="gen", PMIN={0: 50, 1: -20}), "ignore")
    assert grid.segment_min.tolist() == [0, -20, 0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed(BR_X={2: -0.18}, BR_STATUS={3: 0}), r"singular.*line 3 \(bus 2 to bus 3\)"),
        (changed(BR_X={2: 1e-14}), "singular.*write its x as 0"),
        (changed(BR_X={0: 0, 1: 0, 2: 0}, SHIFT={0: 1}), "loop of zero reactance"),
        (changed(ANGMIN={1: 20}, ANGMAX={1: 30}), "no flow on line 2"),
    ],
)
def test_grids_without_defined_flows_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        grid_of(tables)
