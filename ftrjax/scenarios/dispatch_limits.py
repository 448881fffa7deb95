"""What a study's dispatch must respect beside the lines' ratings, and the grid that it takes."""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.grid.limits import Limits
from ftrjax.grid.limits.states import States
from ftrjax.grid.ptdf import SparseShiftFactors
from ftrjax.grid.secure.types import DispatchLimits
from ftrjax.grid.secure.view import dispatch_limits
from ftrjax.grid.shift_factors import FactoredShiftFactors
from ftrjax.grid.types import Grid
from ftrjax.io.scenarios import Listed
from ftrjax.io.studies import StudyInput

# Lines times buses. Beyond this, a factorisation gives flows more quickly than the array does.
MOST_DENSE_FACTORS = 2**20
# Likewise. Up to here, a row for each line costs less than compiling the loop of a working set.
MOST_FACTORS_FOR_ALL_ROWS = 2**25


class DispatchModel(NamedTuple):
    """The grid and the limits as JAX takes them."""

    grid: Grid
    limits: DispatchLimits | None  # None if the dispatch has a row for each line, and no others
    states: States


def dispatch_model(inputs: StudyInput) -> DispatchModel:
    grid = inputs.grid
    if not needs_working_set(inputs):
        if isinstance(grid.shift_factors, SparseShiftFactors):
            grid = grid._replace(shift_factors=grid.shift_factors.toarray())
        return DispatchModel(grid=grid, limits=None, states=States.intact())
    limits = limits_of_dispatch(inputs)
    view = dispatch_limits(grid, limits, inputs.case)
    grid = grid._replace(outage_rating=inputs.dispatch_security.ratings_of(grid).after_outage)
    if len(grid.rating) * len(grid.load) > MOST_DENSE_FACTORS:
        factored: Any = FactoredShiftFactors.of(inputs.case)
        grid = grid._replace(shift_factors=factored)
    return DispatchModel(grid=grid, limits=view, states=limits.states)


def needs_working_set(inputs: StudyInput) -> bool:
    """Whether the dispatch has too many limits for each to get a row."""
    grid = inputs.grid
    is_sparse = isinstance(grid.shift_factors, SparseShiftFactors)
    is_large = is_sparse and len(grid.rating) * len(grid.load) > MOST_FACTORS_FOR_ALL_ROWS
    return is_large or not inputs.dispatch_security.is_empty


def limits_of_dispatch(inputs: StudyInput) -> Limits:
    """The limits on the injections at the buses. Those that never inject anything can be taps."""
    grid = inputs.grid
    injects = np.logical_or(grid.load, grid.shunt)
    injects[grid.unit_bus[grid.segment_unit]] = True
    if isinstance(inputs.scenarios, Listed):
        injects |= np.any(inputs.scenarios.loads, axis=0)
    return Limits.of_grid(grid, inputs.dispatch_security, case=inputs.case, has_rights=injects)
