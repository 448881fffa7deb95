import copy
import warnings

import numpy as np
import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.grid.outages import outage_factors
from ftrjax.grid.types import Scenarios
from ftrjax.io.cases.sources import read_case
from ftrjax.io.studies import read_study
from ftrjax.scenarios.infeasibility import explain
from tests.io.samples import grid_of, solve_grid

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
rings = pytest.importorskip("tests.io.pandapower_rings")

pytestmark = pytest.mark.filterwarnings("ignore", "error::ftrjax.errors.InputWarning")
RING = rings.ring()


@pytest.fixture
def net():
    return copy.deepcopy(RING)


def cost_of(network, min_output="enforce"):
    return solve_grid(grid_of(network, min_output))[0]


def most_mw(grid, outages=()):
    """The largest obligation from bus 0 to bus 2, before and after each outage."""
    flow = grid.shift_factors[:, 0] - grid.shift_factors[:, 2]
    after = outage_factors(grid, outages)
    flows = np.column_stack([flow, flow[:, None] + after.distribution * flow[after.line]])
    return 1 / np.max(np.abs(flows) / grid.rating[:, None])


@pytest.mark.parametrize(
    ("name", "cost", "lmp"),
    [
        ("ring", 3000, [10, 30, 50]),
        ("idle_unit_with_a_cost", 3000, [10, 30, 50]),
        ("no_loading_limit", 3000, [10, 30, 50]),
        ("fixed_generation", 1400, [10, 10, 10]),
        ("flexible_load", 2775, [10, 30, 50]),
    ],
)
def test_rings(name, cost, lmp):
    result = solve_grid(grid_of(getattr(rings, name)()))
    assert result[0] == pytest.approx(cost) and result[1] == pytest.approx(lmp, abs=1e-3)


def test_a_load_that_is_cut_off_is_infeasible():
    study = read_study(rings.load_cut_off())
    assert solve_grid(study.grid)[0] == np.inf
    assert "island of bus 2 " in explain(study, Scenarios(study.grid.load[None]))


def test_fixed_generation_outlasts_a_loads_table():
    study = read_study(rings.fixed_generation(), loads=pd.DataFrame({"bus 2": [180.0]}))
    assert study.grid.load.tolist() == [0, 0, 180] and study.grid.shunt.tolist() == [0, 0, -40]
    assert study.player_names == ("G1", "G2")


def test_a_gen_that_is_not_controllable_keeps_its_number_and_its_output(net):
    pp.create_gen(net, 2, 80, scaling=0.5, controllable=False)
    pp.create_poly_cost(net, 1, "gen", 100)
    assert cost_of(net) == cost_of(net, "ignore") == pytest.approx(1400 + 4000)
    assert read_study(net).player_names == ("G1", "G2", "G3")


def test_circuits_fail_one_at_a_time():
    grid = grid_of(rings.double_circuits())
    assert grid.line_from.tolist() == [0, 1, 0] * 2
    assert most_mw(grid, range(6)) == pytest.approx(400 / 3)


def test_ratings(net):
    assert most_mw(grid_of(rings.no_loading_limit())) == pytest.approx(150)
    net.line["max_loading_percent"], net.line["df"] = [np.nan, 50, 0], [0.8, 0.5, 1]
    with pytest.warns(InputWarning, match="index 2 in net.line: max_loading_percent .* no limit"):
        assert read_case(net).lines.rating == pytest.approx([80, 25, np.inf])


def test_parallel_transformers_follow_all_other_rows(net):
    low = pp.create_bus(net, 110)
    pp.create_transformer(net, 2, low, "100 MVA 220/110 kV", parallel=3, df=0.9)
    pp.create_impedance(net, 0, 1, 0, 0.1, 70)
    lines = read_case(net).lines
    assert lines.rating[3:] == pytest.approx([90, 70, 90, 90])
    assert lines.reactance[[3, 5, 6]] == pytest.approx(0.12 / 100, rel=1e-3)


def test_what_counts_as_load_and_what_is_fixed(net):
    pp.create_load(net, 0, 10, scaling=0.5)
    pp.create_motor(net, 0, 8, 0.9, efficiency_percent=80, loading_percent=50, scaling=2)
    pp.create_asymmetric_load(net, 0, 1, 2, 3)
    pp.create_sgen(net, 0, 10, scaling=0.3)
    pp.create_asymmetric_sgen(net, 0, 1, 1, 2)
    pp.create_storage(net, 1, -8, 100, scaling=0.5)
    pp.create_ward(net, 1, 1, 0, 2, 0)
    pp.create_shunt(net, 2, 0, 2, vn_kv=110, step=2, max_step=2)
    pp.create_shunt(net, 2, 0, 99, step_dependency_table=True, id_characteristic_table=4)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 4, "step": [1, 2], "p_mw": [0.5, 7]}
    )
    buses = read_case(net).buses
    assert buses.load == pytest.approx([21, 0, 180])
    assert buses.shunt == pytest.approx([-7, -1, 16.5])


def test_units_count_in_the_order_of_their_tables(net):
    pp.create_storage(net, 2, 0, 100, **rings.FLEXIBLE | {"min_p_mw": -5})
    pp.create_load(net, 1, 9, scaling=2, **rings.FLEXIBLE)
    pp.create_sgen(net, 0, 9, index=7, **rings.FLEXIBLE)
    pp.create_sgen(net, 1, 9, index=3, **rings.FLEXIBLE | {"max_p_mw": 4})
    pp.create_poly_cost(net, 3, "sgen", 11)
    case = read_case(net)
    assert case.units.min_output.tolist() == [0, 0, 0, 0, -50, -50]
    assert case.units.max_output.tolist() == [500, 200, 50, 4, 0, 5]
    assert [cost.linear for cost in case.units.cost] == [10, 30, 0, 11, 0, 0]
    assert case.buses.load.tolist() == [0, 0, 180] and "net.gen" in case.tables.units


@pytest.mark.parametrize(
    ("kind", "points", "gain"),
    [
        ("load", [[0, 20, -25], [20, 50, -5]], 20 * 15),
        ("storage", [[-30, 0, -4], [0, 50, -2]], 30 * 6),
        ("sgen", [[5, 20, 4], [20, 50, 12]], 20 * 6),
    ],
)
def test_piecewise_costs_are_of_the_elements_own_power(net, kind, points, gain):
    limits = rings.FLEXIBLE | {"min_p_mw": points[0][0]}
    index = getattr(pp, f"create_{kind}")(net, 0, 0, 0, **limits)
    pp.create_pwl_cost(net, index, kind, points)
    pp.create_pwl_cost(net, index, kind, [[0, 1, 999]], power_type="q")
    net.poly_cost["cp0_eur"] = [7, 0]
    assert cost_of(net) == pytest.approx(3007 - gain)


def test_a_flexible_loads_constant_cost_keeps_its_sign():
    net = rings.flexible_load()
    net.poly_cost.loc[2, "cp0_eur"] = 25
    assert cost_of(net) == pytest.approx(2800)


def test_missing_limits(net):
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw"])
    net.gen = net.gen.drop(columns="max_p_mw")
    read_case(net, with_costs=False)
    with pytest.warns(InputWarning, match="index 0 in net.gen: max_p_mw is not set"):
        assert cost_of(net) == pytest.approx(3000)


def test_an_open_switch_takes_its_line_out(net):
    pp.create_switch(net, 0, 2, "l", closed=False)
    pp.create_switch(net, 0, 0, "l")
    pp.create_switch(net, 0, 1, "b", closed=False)
    case = read_case(net)
    assert case.lines.in_service.tolist() == [True, True, False]
    assert case.describe_line(2) == "line 3 (bus 0 to bus 2)" and len(case.buses.number) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: pp.create_dcline(n, 0, 1, 5, 0, 0, 1, 1), "net.dcline: DC lines"),
        (lambda n: pp.create_tcsc(n, 0, 1, 1, -10, 5, 140), "net.tcsc: .*left out"),
        (lambda n: pp.create_svc(n, 0, 1, -10, 1, 140), "net.svc: .*left out"),
        (lambda n: pp.create_poly_cost(n, 0, "load", 5), "index 2 in net.poly_cost: left out"),
        (lambda n: pp.create_sgen(n, pp.create_bus(n, 1, in_service=False), 5), "net.sgen: left"),
    ],
)
def test_what_is_left_out_is_reported(net, change, message):
    change(net)
    with pytest.warns(InputWarning, match=message):
        assert cost_of(net) == pytest.approx(3000)


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("load", "p_mw", np.nan, "index 0 in net.load: p_mw is nan"),
        ("load", "bus", 9, "bus is 9, which is not in net.bus"),
        ("gen", "min_p_mw", 900, "net.gen: min_p_mw is 900.*above max_p_mw"),
        ("line", "parallel", 0, "net.line: parallel is 0"),
        ("line", "max_i_ka", -1, "net.line: max_i_ka is -1"),
        ("poly_cost", "cp2_eur_per_mw2", -1, "net.poly_cost, for ext_grid 0: .*not convex"),
        ("poly_cost", "et", "gen", "index 1 in net.poly_cost, for gen 0: .*a cost already"),
    ],
)
def test_bad_values_are_refused_by_table(net, kind, column, value, message):
    net[kind].loc[0, column] = value
    with pytest.raises(InputError, match=message):
        read_case(net)


@pytest.mark.parametrize("points", [[], [[0, 5]], [[0, 5, 1], [6, 9, 2]], [[0, 5, 9], [5, 9, 2]]])
def test_bad_piecewise_costs_are_refused(net, points):
    pp.create_pwl_cost(net, pp.create_sgen(net, 0, 0, **rings.FLEXIBLE), "sgen", [[0, 1, 1]])
    net.pwl_cost.at[0, "points"] = points
    with pytest.raises(InputError, match=r"net\.pwl_cost, for sgen 0"):
        read_case(net)


def test_a_stock_network_keeps_its_bus_numbers_and_line_rows():
    network = networks.case30()
    pp.toolbox.reindex_buses(network, {k: 1000 - 7 * k for k in network.bus.index})
    network.line.loc[3, "in_service"] = False
    network.line.max_loading_percent = 150.0
    joined = pp.create_bus(network, 135, index=2000)
    pp.create_switch(network, joined, 986, "b")
    pp.create_load(network, joined, 3.0)
    case = read_case(network)
    pp.rundcopp(network)
    cost, lmp = solve_grid(grid_of(case))
    assert cost == pytest.approx(network.res_cost, rel=1e-7)
    assert lmp == pytest.approx(network.res_bus.lam_p[case.buses.number].to_numpy(), abs=1e-3)
    assert np.flatnonzero(~case.lines.in_service).tolist() == [3] and 2000 not in case.buses.number


def test_flows_through_every_kind_of_branch_match_a_dc_power_flow():
    network = networks.example_multivoltage()
    network.gen["controllable"] = False
    network.switch.loc[network.switch.index[network.switch.et == "b"][:9], "z_ohm"] = 0.5
    before = copy.deepcopy(network)
    grid = grid_of(case := read_case(network, with_costs=False))
    assert pp.toolbox.nets_equal(network, before)
    pp.rundcpp(network)
    output = np.r_[network.res_ext_grid.p_mw, network.res_gen.p_mw]
    injection = np.bincount(case.units.bus, output, len(grid.load)) - grid.load - grid.shunt
    three = network.res_trafo3w
    circuits = network.res_line.p_from_mw / network.line.parallel
    flows = [circuits, network.res_trafo.p_hv_mw, three.p_hv_mw, -three.p_mv_mw]
    flows = np.concatenate([*flows, -three.p_lv_mw, network.res_impedance.p_from_mw])
    ours = grid.shift_factors @ injection + grid.flow_offset
    assert ours[: len(flows)] == pytest.approx(flows, abs=1e-6)


def model_of(network):
    """All that is in service, by bus number."""
    with warnings.catch_warnings(action="ignore"):
        case = read_case(network, with_costs=len(network.poly_cost) > 0)
    buses, lines, units = case.buses, case.lines, case.units
    ends = buses.number[lines.from_bus], buses.number[lines.to_bus]
    return (
        np.c_[buses.number, buses.load, buses.shunt][buses.in_service].tolist(),
        np.c_[*ends, lines.reactance, lines.tap, lines.rating][lines.in_service].tolist(),
        np.c_[buses.number[units.bus], units.min_output, units.max_output].tolist(),
        units.cost,
    )


@pytest.mark.parametrize(
    ("name", "step"), [("case5", 1), ("case14", 20), ("example_multivoltage", 40)]
)
def test_switching_an_element_off_equals_deleting_it(name, step):
    network = getattr(networks, name)()
    kinds = "ext_grid gen sgen load shunt xward line trafo trafo3w impedance"
    for kind in kinds.split():
        frame, costs = network[kind], network.poly_cost
        for index in frame.index[::step]:
            network[kind] = frame.assign(in_service=frame.in_service & (frame.index != index))
            off = model_of(network)
            network[kind] = frame.drop(index)
            network.poly_cost = costs[(costs.et != kind) | (costs.element != index)]
            assert off == model_of(network), (kind, index)
            network[kind], network.poly_cost = frame, costs
