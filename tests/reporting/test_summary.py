import pandas as pd
import pytest
from rich.cells import cell_len

from ftrjax import Results, equilibrium, open_results
from ftrjax.commands import command_named
from ftrjax.commands.dispatch.summary import print_summary as print_dispatch
from ftrjax.commands.sensitivity.summary import print_summary as print_sensitivity
from ftrjax.commands.solve.summary import print_summary as print_solve
from ftrjax.reporting.formats import number, percent
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.market import print_market
from ftrjax.reporting.text.terminal import print_table
from tests.reporting.samples import HOSTILE, STORED, random_market


@pytest.fixture
def run():
    return open_results(STORED / "csv").run


def test_many_players_with_awkward_names_fit_on_a_page(capsys):
    players = HOSTILE + [f"Player {n} of a very long list of them" for n in range(194)]
    print_market(random_market(players, HOSTILE[1:]).run["summary"]["market"], "nash")
    text = capsys.readouterr().out
    assert max(map(cell_len, text.splitlines())) <= 100
    assert len(text.splitlines()) < 50
    assert "188 others" in text and "\x1b" not in text and "[red]" in text
    assert ["option", "38", "1", "1"] in [line.split() for line in text.splitlines()]


def test_the_cartel_has_no_choice_state(capsys):
    results = random_market(["A", "B"], ["L1"], "joint")
    print_market(results.run["summary"]["market"], "joint")
    assert "choice" not in capsys.readouterr().out
    for name in ("bids", "prices", "regret"):
        assert set(results[name].state) == {"obligation", "option"}


def test_no_congestion_says_what_to_try(run, capsys):
    run["summary"]["dispatch"]["binding"] = [0] * 11
    run["summary"]["market"] |= {"paths": [], "prices": [], "positions": []}
    print_solve(Results({}, run))
    text = " ".join(capsys.readouterr().out.split())
    assert "No congestion" in text and "--loads" in text and "most loaded line" in text
    assert command_named("solve").succeeded(run)


def test_a_dispatch_without_congestion_shows_its_one_price_once(run, capsys):
    same = {key: [3.5] * 8 for key in ("lmp", "lmp_min", "lmp_max")}
    run["summary"]["dispatch"] |= {"binding": [0] * 11, **same}
    print_dispatch(Results({}, run))
    text = capsys.readouterr().out
    assert "RATE_A" in text and text.count("\nall  3.50") == 1 and "\n1  " not in text


def test_a_sensitivity_of_infeasible_scenarios_does_not_blame_the_bidders(capsys):
    summary = {"count": 2, "status": {"ok": 0, "infeasible": 2, "not_converged": 0}}
    summary |= {"states": ["option"], "used": [0], "unchecked": [0], "any_bids": False}
    print_sensitivity(Results({}, {"name": "study", "method": "nash", "summary": summary}))
    text = capsys.readouterr().out
    assert "0 solved, 2 infeasible" in text and "No scenario was solved" in text


def test_a_solver_failure_is_no_success(run, capsys):
    run["summary"]["scenarios"] |= {"not_converged": 1, "first_not_converged": 7}
    print_solve(Results({}, run))
    assert "first on scenario 7" in capsys.readouterr().out
    assert not command_named("solve").succeeded(run)


def test_a_pooled_auction_that_failed_is_no_success(run, capsys):
    run["pooled"] = True
    run["summary"]["market"]["auctions"] = 0
    print_solve(Results({}, run))
    assert "failed on the pooled auction" in capsys.readouterr().out
    assert not command_named("solve").succeeded(run)


@pytest.mark.parametrize(("design", "lacks_the_test"), [("path", True), ("network", False)])
def test_solve_says_which_game_it_plays_and_where_a_trader_should_go(
    run, capsys, design, lacks_the_test
):
    print_solve(Results({}, run | {"design": design}))
    text = " ".join(capsys.readouterr().out.split())
    assert "the paper's game" in text and "`ftrjax forward`" in text
    assert ("no feasibility test" in text) == lacks_the_test


def test_a_table_counts_all_the_rows_that_it_leaves_out(capsys):
    table = Table.from_columns({"name": "abc", "size": [1, 2.5, None]}, rows_left_out=7)
    print_table("Sizes", table.first(2))
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[-3:] == [["a", "1"], ["b", "2.50"], ["...", "and", "8", "more", "rows"]]


def test_figures_do_not_round_a_rare_event_away():
    assert [percent(x) for x in (0, 1e-6, 0.5, 0.9999, 1, None)] == [
        "0%",
        "<1%",
        "50%",
        ">99%",
        "100%",
        "-",
    ]
    assert [number(x) for x in (-1e-12, 0.0003, -1.234, 12345.6)] == [
        "0",
        "0.0003",
        "-1.23",
        "12,346",
    ]


def test_a_price_stands_beside_the_spread_of_its_own_scenarios(capsys):
    forecast = pd.DataFrame(
        {"scenario": [0, 1], "spread": [10, 0], "player": "A", "path": "north", "zeta": 1}
    ).assign(exposure_mw=5, fcp_mw=1, rcp_mw=1)
    market = equilibrium(forecast, method="truthful").run["summary"]["market"]
    print_market(market, "truthful")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["north", "obligation", "10.00", "1.000", "10.00"] in [row[:5] for row in rows]
    # Bidding the floor would win the same 5 MW for nothing: 50 of a stake of 60.
    assert ["obligation", "1", "1", "0", "83.33%", "of", "stake"] in rows


def test_a_price_under_a_cent_lower_is_not_below_truthful():
    forecast = pd.DataFrame({"player": ["A", "B"], "exposure_mw": [10, 5], "rcp_mw": [6, 1]})
    forecast = forecast.assign(path="north", spread=10, zeta=1, fcp_mw=1)
    for reserve_price, below in ((9.996, 0), (9.9, 1)):
        results = equilibrium(forecast.assign(reserve_price=reserve_price))
        assert results.prices.price[0] < results.prices.truthful_price[0]
        assert results.run["summary"]["market"]["prices"][0]["below_truthful"] == below
