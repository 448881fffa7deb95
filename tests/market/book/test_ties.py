"""At a tie, awards and prices depend on nothing but the auction: not on how it is written down."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import ftrjax
from ftrjax.grid.limits.tie_weights import SPREAD, marker_injections, tie_weights
from references import ties as reference
from tests.io.samples import DATA

pytestmark = [
    pytest.mark.filterwarnings("ignore::ftrjax.InputWarning"),
    pytest.mark.filterwarnings("error:.*rule for ties"),
]
BIDS = 6
HELD = 2


class Auction(NamedTuple):
    links: list[tuple[int, int]]
    outages: list[list[int]]  # lines by their index
    bids: pd.DataFrame
    held: pd.DataFrame
    capacity: float
    interfaces: pd.DataFrame | None = None
    buses: np.ndarray = reference.BUSES

    def study(self):
        rules = {}
        if self.outages:
            rows = [(f"C{k}", line + 1) for k, out in enumerate(self.outages) for line in out]
            rules["contingencies"] = pd.DataFrame(rows, columns=["name", "line"])
        if self.interfaces is not None:
            rules["interfaces"] = self.interfaces
        return {"case": reference.case(self.links, self.buses), "auction": rules}

    def clear(self):
        return ftrjax.clear(
            self.study(), self.bids, holdings=self.held, capacity=self.capacity, market="pjm"
        )


def tied_auction(seed, grid=None):
    """Every other one has holdings, which often leave a limit with nothing on sale."""
    random = np.random.default_rng(seed)
    links = reference.GRIDS[grid or list(reference.GRIDS)[seed // 2 % 4]]
    is_secure = grid is not None or random.random() < 0.7
    held = reference.rights(random, HELD, sales=0)
    return Auction(
        links=links,
        outages=[[line] for line in range(len(links))] if is_secure else [],
        bids=reference.rights(random, BIDS),
        held=held if seed % 2 else held.assign(mw=0.0),
        capacity=random.choice([0.5, 1.0]),
    )


def with_hours(table, random):
    """The rights in classes and months, of which January and March are equally long."""
    periods = [("01-01", "01-31"), ("03-01", "03-31"), ("01-01", "03-31")]
    start, end = np.array(periods)[random.integers(3, size=len(table))].T
    return table.assign(
        class_type=random.choice(["OnPeak", "OffPeak", "24H"], len(table)),
        StartDate=["2026-" + day for day in start],
        EndDate=["2026-" + day for day in end],
    )


def rewritten_rights(table, random):
    """The same rights: one split in two, with other bidders, shuffled, and among rows of 0 MW."""
    halves = table.iloc[[0, 0]].assign(mw=table.mw.iloc[0] * np.array([0.3, 0.7]))
    idle = reference.rights(random, 4).assign(mw=0.0, bidder="idle")
    if "class_type" in table:
        idle = with_hours(idle, random).assign(StartDate="2026-01-10")
        idle.loc[0, "class_type"] = "WkndOnPeak"
    idle.index += len(table)
    rows = pd.concat([halves, table.iloc[1:], idle]).sample(frac=1, random_state=random)
    return rows.assign(bidder=random.choice(["X", "Y"], len(rows)))


def rewritten(auction, random):
    """The same auction, with every table in another order, and with limits listed again."""
    order = random.permutation(len(auction.links))
    new_index = np.argsort(order)
    links = [auction.links[line][:: random.choice([1, -1])] for line in order]
    outages = [[new_index[line] for line in out] for out in auction.outages + auction.outages[:2]]
    repeated_lines = pd.DataFrame(
        {
            "name": ["a", "b", "c"],
            "line": 1 + random.integers(len(links), size=3),
            "factor": random.choice([1, -1], 3),
            "limit_mw": reference.RATING,
        }
    )
    return auction._replace(
        links=links,
        outages=[outages[k] for k in random.permutation(len(outages))],
        bids=rewritten_rights(auction.bids, random),
        held=rewritten_rights(auction.held, random),
        interfaces=repeated_lines,
        buses=random.permutation(auction.buses),
    )


def assert_same_when_rewritten(auction, random):
    first = auction.clear().awards
    other = rewritten(auction, random)
    second = other.clear().awards.set_index(other.bids.index)
    second = second[second.index < len(first)]
    np.testing.assert_allclose(second.price, first.price[second.index], atol=1e-7)
    np.testing.assert_allclose(second.award_mw.groupby(level=0).sum(), first.award_mw, atol=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_how_an_auction_is_written_changes_no_award_and_no_price(seed):
    assert_same_when_rewritten(tied_auction(seed), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(16))
def test_nor_does_it_with_classes_and_months(seed):
    random = np.random.default_rng(seed)
    auction = tied_auction(seed)
    bids = with_hours(auction.bids, random)
    assert_same_when_rewritten(
        auction._replace(bids=bids, held=with_hours(auction.held, random)), random
    )


@pytest.mark.parametrize("seed", range(16))
def test_ties_are_settled_as_outside_solvers_settle_them_on_every_row(seed):
    auction = tied_auction(seed)
    factors = reference.directed_shift_factors(auction.links, auction.outages)
    weights = tie_weights(factors @ marker_injections(reference.BUSES), block=0)
    expected = reference.solve(factors, weights, auction.bids, auction.held, auction.capacity)
    results = auction.clear()
    np.testing.assert_allclose(results.awards.price, expected.price, atol=1e-6)
    np.testing.assert_allclose(results.awards.award_mw, expected.award_mw, atol=1e-3)
    assert results.constraints.shadow_price.sum() <= (1 + SPREAD) * expected.least_sum + 1e-6


def as_rights(table):
    return ftrjax.Rights(
        source=table.source.to_numpy() - 1,
        sink=table.sink.to_numpy() - 1,
        is_option=(table.type == "option").to_numpy(),
        mw=reference.signed_mw(table),
    )


@cache
def ring_test():
    return ftrjax.load_feasibility_test(tied_auction(0, "ring").study())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_clear_books_settles_ties_as_clear_does(seed):
    """Distinct bids are settled by pivots, and equal ones by Newton steps."""
    auction = tied_auction(seed, "ring")
    bids = auction.bids
    if seed % 4 < 2:
        bids = bids.assign(bid=bids.bid + np.random.default_rng(seed).random(BIDS))
    bids = pd.concat([bids, auction.held.assign(mw=0.0)], ignore_index=True)
    book = ftrjax.Book(as_rights(bids), bids.bid.to_numpy())
    found = ftrjax.clear_books(ring_test(), book, auction.capacity, as_rights(auction.held))
    found = jax.device_get(found)
    awards = auction._replace(bids=bids).clear().awards
    assert found.status == ftrjax.Status.OK
    np.testing.assert_allclose(found.price, awards.price, atol=1e-6)
    np.testing.assert_allclose(np.abs(found.award_mw), awards.award_mw, atol=1e-5)


def test_a_bid_of_0_mw_at_a_new_bus_moves_no_price():
    folder = DATA / "typed" / "zero_bid"
    without = ftrjax.clear(folder / "grid.m", folder / "bids.csv").awards
    with_it = ftrjax.clear(folder / "grid.m", folder / "bids_plus.csv").awards
    np.testing.assert_allclose(with_it.price[:2], without.price, atol=1e-9)


def test_shuffled_rows_of_several_classes_move_no_price():
    folder = DATA / "typed" / "row_order"
    options = {"capacity": 0.9, "contingencies": "n-1", "interfaces": folder / "interfaces.csv"}
    first, second = (
        ftrjax.clear(folder / "grid.m", folder / name, market="pjm", **options).awards
        for name in ("bids.csv", "bids_shuffled.csv")
    )
    np.testing.assert_allclose(
        first.sort_values("mw").price, second.sort_values("mw").price, atol=1e-9
    )


@pytest.mark.parametrize(("mw", "skipped"), [(0.0, []), (1.0, ["C0"])])
def test_only_a_right_with_mw_keeps_a_loop_from_being_cut_off_as_a_tap(mw, skipped):
    """Two triangles. The outage parts them, and also takes a line out of the first."""
    links = [(1, 2), (2, 3), (3, 1), (3, 4), (4, 5), (5, 6), (6, 4)]
    bids = pd.DataFrame(
        {"source": [1, 5], "sink": [2, 6], "type": "option", "mw": [99.0, mw], "bid": 5.0}
    )
    auction = Auction(links=links, outages=[[3, 1]], bids=bids, held=None, capacity=1.0)
    results = auction.clear()
    assert results.run["summary"]["skipped_outages"] == skipped
    assert results.awards.award_mw[0] == pytest.approx(75 if skipped else 50)
