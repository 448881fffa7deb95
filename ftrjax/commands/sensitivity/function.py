"""`sensitivity`: how bids, prices, awards and profits move with each parameter."""

from collections.abc import Sequence
from typing import Any, Literal

from ftrjax.errors import InputError
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.types import STATES, Method
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.parameters import KINDS, Parameter, check_names, select
from ftrjax.scenarios.plan import CERTIFIED_BY_DEFAULT, SECONDS_BY_DEFAULT, market_plan
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("sensitivity", "ranking")
# The memory for a row of the per-scenario table, which is held as arrays and again as a DataFrame.
ROW_BYTES = 150


@keeping_inputs
def sensitivity(
    study: StudySource,
    wrt: str | Sequence[str],
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    per_scenario: bool = False,
    step: float = 1.0,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = SECONDS_BY_DEFAULT,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Differentiate the equilibria with respect to some of a study's parameters.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        wrt: Parameters: "deviation", "up_probability", "reserve_price", "capacity",
            "risk_aversion" or "load"; or one member, such as "risk_aversion[G2]".
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        method: "nash" for best responses, "joint" for the cartel, "truthful" for bids at value.
        per_scenario: Give each scenario's derivatives in place of their means.
        step: A factor on the finite steps, and on the widths over which slopes of means are taken.
        certify: Under the network design, how many scenarios get the exact check, or "all".
        time_limit: Seconds for that check, in each scenario and state.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        client: A Dask client to run on.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to join.
        progress: Called with the scenarios done and their total.

    Returns:
        The tables `sensitivity`, by bid, and `ranking`, by path's price and player's total profit.
        `total_derivative` is the slope of the mean, and `derivative` leaves out the jumps. Both
        are in the quantity's unit for each unit of the parameter.

    Example:
        >>> import ftrjax
        >>> ftrjax.sensitivity("eight-bus", "deviation", scenarios=20).tables
        ('sensitivity', 'ranking')
    """
    if not 0 < step < float("inf"):
        raise InputError(f"--step {step}: give a factor above 0. The default is 1.")
    runner = Runner(progress, Cluster(client=client, workers=workers, scheduler=scheduler))
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = market_plan(inputs, method, certify, time_limit)
    check_names(wrt, inputs, "--wrt")
    run = describe_run(
        "sensitivity", inputs.settings, inputs.hashes, name=inputs.name, method=method, pooled=False
    )

    with Writer(run, TABLES, out, format, force, beside=True) as writer, runner:
        # These import JAX, for which a mistake in the input should not have to wait.
        from ftrjax.commands.sensitivity.derivatives import measure_derivatives
        from ftrjax.commands.sensitivity.evaluation import QUANTITIES
        from ftrjax.scenarios.build import build_model

        model = build_model(inputs)
        parameters = [
            _with_step_and_width(parameter, step, inputs.scenario_count)
            for parameter in select(wrt, inputs, model.path_names, "--wrt")
        ]
        if per_scenario:
            bids = len(STATES) * len(inputs.player_names) * len(model.path_names)
            rows = inputs.scenario_count * bids * len(QUANTITIES) * len(parameters)
            require_memory(
                ROW_BYTES * rows,
                f"A row for each of {inputs.scenario_count:,} scenarios",
                "Leave out --per-scenario, or take fewer scenarios or parameters.",
            )
        tables, summary = measure_derivatives(inputs, model, plan, parameters, per_scenario, runner)
        return writer.write(Results(tables, jsonable(run | {"summary": summary})))


def _with_step_and_width(parameter: Parameter, factor: float, scenarios: int) -> Parameter:
    """The parameter with its step times the user's `factor`, as far as its value stays valid.

    The width of its central difference is a share of that step.
    """
    lowest, highest = parameter.valid
    step = parameter.step * factor
    step = max(step, lowest - parameter.value)
    step = min(step, highest - parameter.value)
    width = abs(step) * KINDS[parameter.kind].width_share(scenarios)
    return parameter._replace(step=step, width=width)
