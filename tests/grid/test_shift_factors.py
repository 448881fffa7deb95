"""The factorisation that JAX takes gives the same products as the array of shift factors."""

import dataclasses

import jax
import numpy as np
import pytest

from ftrjax.grid.network import build_grid
from ftrjax.grid.shift_factors import FactoredShiftFactors, flows_of, sums_of_rows, transfer_flows
from ftrjax.io.cases.sources import read_case


@pytest.mark.parametrize("name", ["eight-bus", "pglib:case300_ieee"])
def test_products_with_ties_and_islands(name):
    case = read_case(name)
    random = np.random.default_rng(0)
    line_count = len(case.lines.from_bus)
    lines = dataclasses.replace(
        case.lines,
        reactance=np.where(np.arange(line_count) % 7 == 0, 0.0, case.lines.reactance),
        shift=np.zeros(line_count),
        in_service=np.arange(line_count) % 5 != 1,
    )
    case = dataclasses.replace(case, lines=lines)
    dense = build_grid(case)
    factored = dense._replace(shift_factors=FactoredShiftFactors.of(case))
    injections = random.normal(size=(3, len(dense.load)))
    chosen = random.integers(line_count, size=(20, 2))
    weights = random.normal(size=chosen.shape)

    @jax.jit
    def products(grid):
        rows = sums_of_rows(grid, chosen, weights)
        return flows_of(grid, injections), rows, transfer_flows(grid, chosen[:, 0])

    for found, expected in zip(products(factored), products(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
