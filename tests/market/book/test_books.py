"""`clear` against `clear_books`, and against plain linear programs on rebuilt grids."""

import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import ftrjax
from ftrjax.io.cases.sources import read_case
from references import network as reference
from references.books import book_table, highs_book

pytestmark = pytest.mark.filterwarnings("error:.*rule for ties")
CASE = "pglib:case39_epri"


def columns(table, case):
    """Source, sink and whether an option, as arrays."""
    bus = pd.Index(case.buses.number).get_indexer
    return bus(table.source), bus(table.sink), (table.type == "option").to_numpy()


def every_bus(case, table):
    """The book with each bus named, so that its points are those of `load_feasibility_test`."""
    buses = case.buses.number
    idle = pd.DataFrame({"source": buses, "sink": np.roll(buses, 1), "type": "option", "mw": 0})
    return pd.concat([table, idle.assign(bid=0, bidder=0)], ignore_index=True)


def plain_program(case, table, groups, interfaces=()):
    """Every limit's row, from a grid built afresh without the lines of each group."""
    (source, sink, is_option), rows, limits = columns(table, case), [], []
    for out in ([], *groups):
        is_in = case.lines.in_service & ~np.isin(np.arange(len(case.lines.rating)), out)
        without = dataclasses.replace(case, lines=dataclasses.replace(case.lines, in_service=is_in))
        ptdf = reference.network(without, False).ptdf
        flows = ptdf[:, source] - ptdf[:, sink]
        rows += [flows, -flows]
        limits += [(case.lines.outage_rating if out else case.lines.rating)[is_in]] * 2
    for factors, *both in interfaces:
        flow = sum(factor * rows[0][line] for line, factor in factors.items())
        rows, limits = [*rows, flow, -flow], [*limits, both]
    use = np.vstack(rows)
    use = np.where(is_option, np.maximum(use, 0), use)
    best = linprog(-table.bid, use, np.concatenate(limits), bounds=np.c_[0 * table.mw, table.mw])
    return best.x, -best.ineqlin.marginals @ use


@pytest.mark.slow
def test_awards_prices_and_ties_are_those_of_clear_books():
    case, test = read_case(CASE), ftrjax.load_feasibility_test(CASE)
    for seed in range(12):
        table = book_table(case.buses.number, 57, 12, 6, seed, decimals=seed % 3 // 2, mw=400)
        table = every_bus(case, table)
        rights = ftrjax.Rights(*columns(table, case), table.mw.to_numpy())
        theirs = ftrjax.clear_books(test, ftrjax.Book(rights, table.bid.to_numpy()))
        ours = ftrjax.clear(CASE, table).awards
        assert theirs.status == ftrjax.Status.OK
        np.testing.assert_allclose(ours.award_mw, theirs.award_mw, atol=1e-5)
        np.testing.assert_allclose(ours.price, theirs.price, atol=1e-7)


@pytest.mark.parametrize("decimals", [0, 2])
def test_a_large_book_clears_as_a_small_one_would(decimals, monkeypatch):
    case = read_case(CASE)
    table = book_table(case.buses.number, 3000, 30, 40, decimals=decimals, mw=60)
    monkeypatch.setattr("ftrjax.market.book.clearing.LARGE", 10**6)
    small = ftrjax.clear(CASE, table, contingencies="n-1").awards
    monkeypatch.setattr("ftrjax.market.book.clearing.LARGE", 100)
    monkeypatch.setattr("ftrjax.market.book.equal_shares.MOST_EXACT", 20)
    shuffled = table.sample(frac=1, random_state=0)
    large = ftrjax.clear(CASE, shuffled.reset_index(drop=True), contingencies="n-1").awards
    large = large.set_index(shuffled.index).sort_index()
    np.testing.assert_allclose(large.award_mw, small.award_mw, atol=1e-5)
    np.testing.assert_allclose(large.price, small.price, atol=1e-7)
    net, rights = reference.network(case, True), columns(table, case)
    best = highs_book(net, *rights, table.mw.to_numpy(), table.bid.to_numpy())
    assert large.award_mw @ table.bid == pytest.approx(best @ table.bid, rel=1e-8)
    assert reference.worst_overload(net, *rights, large.award_mw.to_numpy()) < 1e-5


GROUPS = {"north": [0, 6], "three": [3, 12, 24], "one": [8], "west": [10, 17]}
OUTAGES = pd.DataFrame([(n, k + 1) for n in GROUPS for k in GROUPS[n]], columns=["name", "line"])
INTERFACES = pd.DataFrame(
    {
        "name": ["east", "east", "tie"],
        "line": [3, 7, 25],
        "factor": [1, -0.5, 1],
        "limit_mw": [40, None, 30],
        "reverse_limit_mw": [60, None, 30],
    }
)
AS_ROWS = [({2: 1, 6: -0.5}, 40, 60), ({24: 1}, 30, 30)]


@pytest.mark.parametrize("seed", range(4))
def test_outages_of_several_lines_and_interfaces_match_rebuilt_grids(seed):
    case = read_case(CASE)
    table = book_table(case.buses.number, 150, 25, 20, seed, decimals=9, mw=300)
    results = ftrjax.clear(CASE, table, contingencies=OUTAGES, interfaces=INTERFACES)
    award, price = plain_program(case, table, GROUPS.values(), AS_ROWS)
    np.testing.assert_allclose(results.awards.award_mw, award, atol=1e-5)
    assert results.awards.price @ award == pytest.approx(price @ award)
    limits = results.constraints
    assert {"north", "three", "west"} & set(limits.contingency) and (limits.interface != "").any()
    assert (limits.line.isna() == (limits.interface != "")).all()
    np.testing.assert_allclose(limits.flow_mw, limits.limit_mw, atol=1e-6)


@pytest.mark.slow
def test_the_pure_function_takes_the_same_test():
    case, interfaces = read_case(CASE), INTERFACES.drop(columns="reverse_limit_mw")
    study = {"case": CASE, "auction": {"contingencies": OUTAGES, "interfaces": interfaces}}
    table = book_table(case.buses.number, 60, 25, 20, decimals=9, mw=300)
    book = ftrjax.Book(ftrjax.Rights(*columns(table, case), table.mw.values), table.bid.values)
    found = ftrjax.clear_books(ftrjax.load_feasibility_test(study), book)
    np.testing.assert_allclose(
        found.award_mw, ftrjax.clear(study, table).awards.award_mw, atol=1e-6
    )


def test_an_outage_that_splits_the_grid_is_named_and_skipped():
    """Line 5 is a plant's only one, and lines 2, 6 and 26 are all that join the grid's north."""
    lines = {"plant": [5], "plant and more": [5, 1], "north": [2, 6, 26], "fine": [1]}
    outages = pd.DataFrame(lines.items(), columns=["name", "line"]).explode("line")
    table = book_table(np.arange(1, 40), 200, 39, 2)
    summary = ftrjax.clear(CASE, table, contingencies=outages).run["summary"]
    assert (summary["outages"], summary["skipped_outages"]) == (2, ["plant", "north"])


def test_hubs_from_a_table_are_those_of_a_study():
    hubs = pd.DataFrame({"Name": "city", "BusName": [2, 3], "ParticipationFactor": [0.6, 0.4]})
    bids = pd.DataFrame([{"source": 7, "sink": "city", "type": "option", "mw": 99, "bid": 5}])
    listed = ftrjax.clear({"case": "eight-bus", "hubs": {"city": {2: 0.6, 3: 0.4}}}, bids).awards
    assert 0 < listed.award_mw[0] < 99
    assert ftrjax.clear("eight-bus", bids, hubs=hubs).awards.equals(listed)
    assert ftrjax.clear({"case": "eight-bus", "hubs": hubs}, bids).awards.equals(listed)


@pytest.mark.parametrize(
    ("option", "rows", "words"),
    [
        ("contingencies", {"name": "a", "line": [12]}, "row 1, column 'line': there is no line 12"),
        ("interfaces", {"name": "a", "line": [1, 2], "limit_mw": [5, 6]}, "row 2.*differs"),
        ("interfaces", {"name": ["a", "b"], "line": 1, "limit_mw": [5, None]}, "row 2.*empty"),
        ("hubs", {"hub": "a", "bus": [9], "factor": 1}, "row 1, column 'bus'.*no bus '9'"),
        ("hubs", {"hub": "a", "bus": [1], "factor": -1}, "too low"),
    ],
)
def test_bad_tables_are_refused(option, rows, words):
    with pytest.raises(ftrjax.InputError, match=words):
        ftrjax.clear(
            "eight-bus", book_table(np.arange(1, 9), 5, 4, 2), **{option: pd.DataFrame(rows)}
        )


def test_clearing_one_book_does_not_load_jax():
    script = (
        "import sys, ftrjax, pandas\n"
        "bids = pandas.DataFrame([dict(source=1, sink=2, type='option', mw=40, bid=10)])\n"
        "assert ftrjax.clear('eight-bus', bids).awards.award_mw[0] and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
