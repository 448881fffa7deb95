from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ftrjax.grid.network import build_grid
from ftrjax.grid.outages import outage_factors
from ftrjax.io.cases.sources import read_case

CASES = Path(__file__).parents[1] / "data" / "cases"
SMALL = ("plain", "tap", "series_capacitor", "out_of_service", "islands", "zero_reactance")


@pytest.mark.parametrize("source", [*(CASES / f"{n}.m" for n in SMALL), "pglib:case39_epri"])
def test_factors_give_the_flows_of_the_grid_without_the_line(source):
    case = read_case(source)
    grid = build_grid(case)
    outages = outage_factors(grid, np.arange(len(grid.rating)), case)
    for line in np.flatnonzero(grid.line_in_service):
        remaining = grid.line_in_service & (np.arange(len(grid.rating)) != line)
        without = build_grid(replace(case, lines=replace(case.lines, in_service=remaining)))
        assert (line in outages.skipped) == (len(without.islands) > len(grid.islands))
        if line not in outages.skipped:
            moved = outages.distribution[:, outages.line == line] * grid.shift_factors[line]
            np.testing.assert_allclose(grid.shift_factors + moved, without.shift_factors, atol=1e-9)
    assert len(outages.line) + len(outages.skipped) == grid.line_in_service.sum()


def test_a_tie_is_not_taken_for_a_radial_line():
    case = read_case(CASES / "zero_reactance.m")
    tie = np.flatnonzero(case.lines.reactance == 0)
    assert outage_factors(build_grid(case), tie, case).line.tolist() == tie.tolist()
    with pytest.raises(ValueError, match="needs the case"):
        outage_factors(build_grid(case), tie)
