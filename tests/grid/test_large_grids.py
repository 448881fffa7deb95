"""What a large grid works out on demand is what a small one stores. Small grids play both parts."""

import logging
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import ftrjax
from ftrjax.errors import InputError
from ftrjax.grid import ptdf
from ftrjax.grid.islands import bridges, components
from ftrjax.grid.limits import Limits, Products, lodf, options, point_factors
from ftrjax.grid.limits.row_cache import RowCache
from ftrjax.grid.network import build_grid
from ftrjax.grid.security import Interface, Security
from ftrjax.io.cases.sources import read_case
from references.books import book_table

CASES = Path(__file__).parents[1] / "data" / "cases"
ODD = ("phase_shift", "series_capacitor", "out_of_service", "islands", "zero_reactance")
PRODUCTS = 40


def treat_as_large(monkeypatch, near=0.02, most_near=2**23):
    """Nothing is stored, and each cache holds only a part of what is asked of it."""
    monkeypatch.setattr(ptdf, "LARGE_GRID", 0)
    monkeypatch.setattr(point_factors, "MOST_STORED", 500)
    monkeypatch.setattr(lodf, "MOST_STORED", 0)
    monkeypatch.setattr(lodf, "MOST_CACHED", 1000)
    monkeypatch.setattr(lodf, "NEAR", near)
    monkeypatch.setattr(lodf, "MOST_NEAR", most_near)
    monkeypatch.setattr(options, "MOST_KEPT", 500)
    monkeypatch.setattr(options, "_IN_A_BATCH", 250)


def with_lines(case, **columns):
    return replace(case, lines=replace(case.lines, **columns))


def awkward_limits(seed, dense=False):
    """Ties, unrated lines, joint outages, an interface, blocks, options and holdings at once."""
    random = np.random.default_rng(seed)
    case = read_case("pglib:case39_epri")
    lines = np.arange(len(case.lines.from_bus))
    is_unrated = random.random(len(lines)) < 0.2
    case = with_lines(
        case,
        reactance=np.where(random.random(len(lines)) < 0.1, 0.0, case.lines.reactance),
        rating=np.where(is_unrated, np.inf, case.lines.rating),
        outage_rating=np.where(is_unrated, np.inf, case.lines.rating * random.uniform(0.8, 1.2)),
    )
    named = {f"c{k}": random.choice(lines, 1 + k % 3, replace=False) for k in range(12)}
    interface = Interface(np.array([0, 5]), np.array([1.0, -0.5]), 100.0, 50.0)
    security = Security(lines, named, {"west": interface})
    source = random.integers(39, size=PRODUCTS)
    products = Products(
        source=source,
        sink=(source + random.integers(1, 39, size=PRODUCTS)) % 39,
        is_option=np.arange(PRODUCTS) % 3 == 0,
        covers=random.random((PRODUCTS, 2)) < 0.7,
    )
    on_buses = Limits.of_grid(build_grid(case, dense=dense), security, case=case)
    return on_buses.on(products, 0.8, held_mw=random.uniform(0, 20, PRODUCTS))


@pytest.mark.parametrize("name", ODD)
def test_the_factorisation_multiplies_as_the_array_does(name, monkeypatch):
    case = read_case(CASES / f"{name}.m")
    stored = build_grid(case)
    treat_as_large(monkeypatch)
    grid = pickle.loads(pickle.dumps(build_grid(case, dense=False)))
    factors = grid.shift_factors
    assert isinstance(factors, ptdf.SparseShiftFactors)

    line_count, bus_count = factors.shape
    for found in (
        factors @ np.eye(bus_count),
        sparse.eye_array(line_count) @ factors,
        ptdf.rows_of(factors, np.arange(line_count)),
        ptdf.columns_of(factors, np.arange(bus_count)),
        factors.toarray(),
    ):
        np.testing.assert_allclose(found, stored.shift_factors, atol=1e-13)
    np.testing.assert_allclose(grid.flow_offset, stored.flow_offset, atol=1e-11)


@pytest.mark.parametrize("reactance", [1e-14, -0.18])
def test_a_singular_grid_is_refused_without_its_array(reactance, monkeypatch):
    treat_as_large(monkeypatch)
    case = read_case(CASES / "plain.m")
    lines = np.arange(len(case.lines.reactance))
    singular = with_lines(
        case,
        reactance=np.where(lines == 2, reactance, case.lines.reactance),
        in_service=(lines != 3) | (reactance > 0),
    )
    with pytest.raises(InputError, match="singular"):
        build_grid(singular, dense=False)


@pytest.mark.parametrize("seed", range(10))
def test_bridges_are_the_lines_whose_loss_adds_an_island(seed):
    random = np.random.default_rng(seed)
    start, end = random.integers(20, size=(2, 25))
    in_service = random.random(25) < 0.9
    grid = build_grid(read_case("eight-bus"))
    grid = grid._replace(
        load=np.zeros(20), line_from=start, line_to=end, line_in_service=in_service
    )
    islands = components(grid, in_service).max()
    without = [components(grid, in_service & (np.arange(25) != line)).max() for line in range(25)]
    np.testing.assert_array_equal(bridges(grid), np.array(without) > islands)


@pytest.mark.parametrize(
    ("seed", "near", "most_near"), [(0, 0.02, 2**23), (1, 0.3, 2**23), (2, 0.02, 200), (3, 1e9, 0)]
)
def test_screening_by_near_outages_misses_no_limit(seed, near, most_near, monkeypatch):
    stored = awkward_limits(seed)
    ids = np.arange(np.prod(stored.shape))
    use, room = stored.rows(ids)
    treat_as_large(monkeypatch, near, most_near)
    limits = pickle.loads(pickle.dumps(awkward_limits(seed, dense=seed == 1)))
    assert stored.flows.near is None and limits.flows.near is not None

    np.testing.assert_allclose(limits.use(ids), use, atol=1e-10)
    np.testing.assert_allclose(limits.tie_weights(ids), stored.tie_weights(ids), atol=1e-8)
    assert limits.flows.rated_count == np.isfinite(room).sum() / limits.products.block_count
    single = np.flatnonzero(stored.states.lines_out == 1)
    np.testing.assert_allclose(limits.flows.lodf(single), stored.flows.lodf(single), atol=1e-10)

    mw = np.random.default_rng(seed).uniform(-50, 200, PRODUCTS)
    violated = np.flatnonzero(use @ mw > room + 1e-6)
    found = limits.slacks(mw, under=-1e-6)
    assert len(found.ids) > 20 and set(found.ids) <= set(violated)
    assert set(found.ids) == set(stored.slacks(mw, under=-1e-6).ids)
    np.testing.assert_allclose(found.mw, (room - use @ mw)[found.ids], atol=1e-8)
    all_but_one = found.ids[:-1]
    assert limits.violated(mw, 1e-6, known=all_but_one).tolist() == [found.ids[-1]]


def test_a_book_clears_alike_on_either_form(monkeypatch):
    source = "pglib:case118_ieee"
    bids = book_table(read_case(source).buses.number, 2500, 100, 80)
    stored = ftrjax.clear(source, bids, contingencies="n-1")
    treat_as_large(monkeypatch)
    solved = ftrjax.clear(source, bids, contingencies="n-1")
    assert len(stored.constraints) > 50
    for column in ("award_mw", "price"):
        np.testing.assert_allclose(solved.awards[column], stored.awards[column], atol=1e-6)


def test_the_outages_report_their_progress(monkeypatch, caplog):
    treat_as_large(monkeypatch)
    with caplog.at_level(logging.INFO, "ftrjax"):
        outages = len(awkward_limits(0).states) - 1
    counts = [record for record in caplog.records if hasattr(record, "total")]
    assert {record.total for record in counts} == {outages}
    assert counts[0].done == 0 < counts[-1].done < outages


def test_the_cache_gives_the_right_rows_and_works_out_only_those_that_it_lacks():
    matrix = np.arange(60.0).reshape(20, 3)
    asked = []

    def work_out(rows):
        asked.append(rows.tolist())
        return matrix[rows]

    cache = RowCache(work_out, matrix.shape, most_doubles=9)
    for rows in ([4, 1, 4], [1, 7], [9], [1, 7], [4], [0, 1, 2, 3]):
        np.testing.assert_array_equal(cache[np.array(rows)], matrix[rows])
    assert asked == [[1, 4], [7], [9], [4], [0, 1, 2, 3]]
