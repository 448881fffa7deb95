"""From files to the arguments of the pure functions: studies, scenarios and grids' tests."""

from collections.abc import Iterable

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.types import Scenarios
from ftrjax.io.limits import require_memory
from ftrjax.io.security.sources import SecurityOptions
from ftrjax.io.studies import StudyInput, StudySource, read_study
from ftrjax.io.study_file import Solver
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.network.limits import build_test
from ftrjax.market.network.types import FeasibilityTest
from ftrjax.scenarios.build import build_model
from ftrjax.scenarios.draws import ScenarioSource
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
    inputs = read_study(source, loads=loads, profile=profile, skip_blank=skip_blank, solver=solver)
    return build_model(inputs).study


def load_scenarios(
    source: StudySource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
) -> Scenarios:
    """Read or draw all of a study's scenarios, as the commands do, for the pure functions.

    Args:
        source: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        scenarios: How many to draw. By default the study's, or else its own loads alone.
        seed: The seed of those draws.
        loads: A table of loads in MW, in place of drawn ones.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours that have a blank cell.

    Returns:
        `Scenarios` of NumPy arrays, with a row for each. What does not vary is None.

    Example:
        >>> import ftrjax
        >>> study = {"case": "eight-bus", "scenarios": {"count": 100, "cost_sigma": 0.2}}
        >>> ftrjax.load_scenarios(study).cost_factors.shape
        (100, 6)
    """
    inputs = read_study(
        source, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    doubles_in_a_scenario = len(inputs.bus_numbers) + len(inputs.grid.unit_bus)
    require_memory(
        24 * inputs.scenario_count * doubles_in_a_scenario,  # three copies while they are drawn
        f"{inputs.scenario_count:,} scenarios",
        "Take fewer at a time.",
    )
    return ScenarioSource.of(inputs).rows(0, inputs.scenario_count)


def load_feasibility_test(
    case: StudySource, *, contingencies: Iterable[int] | TableSource | None = None
) -> FeasibilityTest:
    """Build the feasibility test that `clear_books` takes.

    Args:
        case: A case, or a study, whose hubs and `[auction]` then apply.
        contingencies: The outages to withstand: "none", "n-1", lines by their row, or a table.

    Returns:
        The test, with ratings in MW. Its points are the buses in row order, then a study's hubs.
        Its lines are the case's, then the study's interfaces, then both again for each outage of
        several lines.

    Example:
        >>> import ftrjax
        >>> ftrjax.load_feasibility_test("eight-bus", contingencies=[3, 7]).outage.tolist()
        [-1, 2, 6]
    """
    inputs = read_study(case, with_costs=False, auction_options=SecurityOptions(contingencies))
    interfaces = inputs.security.interfaces.values()
    if any(interface.limit_mw != interface.reverse_limit_mw for interface in interfaces):
        raise InputError(
            f"{inputs.name}: `clear_books` holds each interface to one limit both ways. Remove "
            "`reverse_limit_mw`, or use `clear`."
        )
    _require_memory_for_test(inputs)
    buses = np.eye(len(inputs.bus_numbers))
    points = np.vstack([buses, *inputs.hubs.values()])
    return build_test(inputs.grid, inputs.security, points, inputs.case)


def _require_memory_for_test(inputs: StudyInput) -> None:
    """A line has a shift factor for each bus; and an LODF, rating and weight for each outage."""
    security = inputs.security
    joint_outages = sum(len(lines) > 1 for lines in security.contingencies.values())
    outages = len(security.single) + len(security.contingencies)
    rows = len(inputs.grid.rating) * (1 + joint_outages)
    columns = len(inputs.bus_numbers) + 3 * outages
    # Each double is there twice while the test is built.
    require_memory(16 * rows * columns, f"{inputs.name}: its test", "List fewer outages.")
