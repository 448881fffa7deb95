"""`Limits` against every row written out, from grids that are built afresh for each outage."""

import subprocess
import sys

import numpy as np
import pytest

from ftrjax.grid.limits import Limits, Products, generate_rows
from ftrjax.grid.network import build_grid
from ftrjax.grid.security import Security
from ftrjax.io.cases.sources import read_case
from references import ties as reference

LINKS = reference.GRIDS["ladder"]
JOINT = [0, 3]
PRODUCTS = 12
CAPACITY = 0.8


@pytest.fixture(scope="module")
def limits():
    """Obligations and options in two blocks, under N-1 and one joint outage, with some held."""
    case = read_case(reference.case(LINKS))
    security = Security(np.arange(len(LINKS)), {"joint": np.array(JOINT)})
    random = np.random.default_rng(0)
    source = random.integers(6, size=PRODUCTS)
    products = Products(
        source=source,
        sink=(source + random.integers(1, 6, size=PRODUCTS)) % 6,
        is_option=np.arange(PRODUCTS) % 3 == 0,
        covers=random.random((PRODUCTS, 2)) < 0.7,
    )
    held_mw = random.uniform(0, 40, PRODUCTS)
    return Limits.of_grid(build_grid(case), security, case=case).on(products, CAPACITY, held_mw)


@pytest.fixture(scope="module")
def every_row(limits):
    """The use and the room of every limit, in the order of the ids."""
    outages = [[line] for line in range(len(LINKS))] + [JOINT]
    by_state = reference.directed_shift_factors(LINKS, outages).reshape(-1, 2, len(LINKS), 6)
    factors = np.moveaxis(by_state, 0, 2).reshape(-1, 6)
    products = limits.products
    flows = factors[:, products.source] - factors[:, products.sink]
    one_block = np.where(products.is_option, np.maximum(flows, 0), flows)
    use = np.vstack([one_block * covers for covers in products.covers.T])
    return use, np.maximum(CAPACITY * reference.RATING - use @ limits.held_mw, 0)


def test_rows_room_and_prices_are_those_of_rebuilt_grids(limits, every_row):
    use, room = every_row
    ids = np.arange(len(use))
    assert (room == 0).any() and (room > 0).any()
    np.testing.assert_allclose(limits.rows(ids).use, use, atol=1e-12)
    np.testing.assert_allclose(limits.rows(ids).room_mw, room, atol=1e-10)
    np.testing.assert_array_equal(limits.ids_at(limits.locate(ids)), ids)
    shadow_price = np.random.default_rng(1).random(len(ids))
    np.testing.assert_allclose(limits.prices(ids, shadow_price), shadow_price @ use, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_row_generation_meets_every_violated_row(limits, every_row, seed):
    use, room = every_row
    awarded_mw = np.random.default_rng(seed).uniform(-10, 20, PRODUCTS)
    _, found = generate_rows(
        lambda ids: awarded_mw, lambda mw, known: limits.violated(mw, 1e-6, known), np.zeros(0, int)
    )
    violated = np.flatnonzero(use @ awarded_mw > room + 1e-6)
    assert len(found) and set(found) <= set(violated)
    # Of limits that repeat each other, one is enough.
    distances = np.abs(use[violated, None] - use[found]).max(axis=2)
    assert distances.min(axis=1).max() < 1e-12


def test_row_generation_gives_no_solution_when_its_rounds_run_out():
    solution, ids = generate_rows(len, lambda size, _: np.array([size]), np.zeros(0, int), 3)
    assert solution is None and ids.tolist() == [0, 1, 2]


def test_limits_share_a_tie_weight_only_if_they_have_the_same_shift_factors(limits):
    ids = np.arange(np.prod(limits.shape[2:]))  # forward, in the first block
    factors = limits.shift_factors(ids)
    weights = limits.tie_weights(ids)
    same_way = np.abs(factors[:, None] - factors).max(axis=2) < 1e-9
    opposite = np.abs(factors[:, None] + factors).max(axis=2) < 1e-9
    np.testing.assert_array_equal(np.abs(weights[:, None] - weights) < 1e-9, same_way | opposite)
    np.testing.assert_allclose(limits.tie_weights_in_every_state().ravel(), weights, atol=1e-10)
    assert weights.min() >= 1 and weights.max() <= 1.2


def test_limits_do_not_import_jax():
    code = "import sys, ftrjax.grid.limits; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
