"""From files to the arguments of the pure functions."""

from collections.abc import Iterable

import numpy as np

from ftrjax.grid.outages import outage_factors
from ftrjax.io.studies import StudySource, read_contingencies, read_study
from ftrjax.io.study_file import Solver
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.network.limits import build_test
from ftrjax.market.network.types import FeasibilityTest
from ftrjax.model.build import build_model
from ftrjax.study import Study


def load_study(
    source: StudySource,
    *,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    solver: Solver | None = None,
) -> Study:
    """Build the `Study` that the pure functions take.

    Args:
        source: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        loads: A table of loads in MW. The study is tuned to loads like those, and probes every bus
            that has a positive load in them.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        solver: "smoothed-newton" solves every dispatch by that method, from a cold start.

    Returns:
        The study, as a pytree of JAX arrays.

    Example:
        >>> import ftrjax
        >>> print(ftrjax.load_study("eight-bus").grid.load.sum())
        71.0
    """
    return build_model(
        read_study(source, loads=loads, profile=profile, skip_blank=skip_blank, solver=solver)
    ).study


def load_feasibility_test(
    case: StudySource, *, contingencies: str | Iterable[int] | None = None
) -> FeasibilityTest:
    """Build the feasibility test that `clear_books` takes.

    Args:
        case: A case, or a study, whose hubs and contingencies then apply.
        contingencies: The outages to withstand: "none", "n-1", or lines by their row.

    Returns:
        The test, with ratings in MW. Its points are the buses in row order, then a study's hubs.

    Example:
        >>> import ftrjax
        >>> ftrjax.load_feasibility_test("eight-bus", contingencies=[3, 7]).outage.tolist()
        [-1, 2, 6]
    """
    inputs = read_study(case, with_costs=False)
    outages = outage_factors(inputs.grid, read_contingencies(contingencies, inputs), inputs.case)
    points = np.vstack([np.eye(len(inputs.bus_numbers)), *inputs.hubs.values()])
    return build_test(inputs.grid, outages, points)
