"""`forward`: one auction, held before anyone knows which scenario will occur."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ftrjax.commands.forward.parameters import directions
from ftrjax.errors import InputError, warn
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.limits import require_memory
from ftrjax.io.studies import StudyInput, StudySource, read_study
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.forward.types import ForwardMarket
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.plan import SECONDS_BY_DEFAULT
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("rights", "positions", "regret", "holders", "constraints")
DEFAULT_SCENARIOS = 1000


@keeping_inputs
def forward(
    study: StudySource,
    *,
    wrt: str | Sequence[str] = (),
    bootstrap: int = 0,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    time_limit: float = SECONDS_BY_DEFAULT,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Hold one auction among hedgers and traders, before the scenario is known.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        wrt: Parameters to differentiate by: "risk_tolerance", "trader_tolerance", "model_risk",
            "capacity", or one player's, such as "risk_tolerance[G2]".
        bootstrap: How many resampled markets to take standard errors from.
        scenarios: How many load scenarios to draw. By default the study's, or else 1,000.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        time_limit: Seconds for the branching that certifies the players.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        client: A Dask client to run on.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to join.
        progress: Called with the scenarios done and their total.

    Returns:
        The tables `rights`, `positions`, `regret`, `holders` and `constraints`, in MW, $/MWh and
        $/h, and with `wrt` also `sensitivity`. If `.run["summary"]["status"]` is not "ok", or no
        scenario was solved, the numbers are NaN and nothing is written.

    Example:
        >>> import ftrjax
        >>> results = ftrjax.forward("eight-bus")
        >>> print(len(results.rights), results.regret.certified.all())
        10 True
    """
    if not isinstance(bootstrap, Integral) or bootstrap < 0 or bootstrap == 1:
        raise InputError(f"--bootstrap {bootstrap}: give 2 or more resamples, such as 200.")
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    runner = Runner(progress, Cluster(client, workers, scheduler))
    inputs = _read(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    parameters = directions(wrt or (), inputs.player_names)
    run = describe_run(
        "forward", inputs.settings, inputs.hashes, name=inputs.name, time_limit=time_limit
    )
    table_names = (*TABLES, "sensitivity") if wrt else TABLES
    with Writer(run, table_names, out, format, force) as writer, runner:
        from ftrjax.commands.forward.run import run_forward

        tables, record = run_forward(inputs, parameters, int(bootstrap), time_limit, runner)
        results = Results(tables, jsonable(run | record))
        summary = record["summary"]
        is_solved = summary["scenarios"]["ok"] > 0 and summary["status"] == "ok"
        return writer.write(results) if is_solved else results


def load_forward_market(
    study: StudySource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
) -> ForwardMarket:
    """Build the market that `forward` would solve, for `solve_forward` and `certify_forward`.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        scenarios: How many load scenarios to draw. By default the study's, or else 1,000.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.

    Returns:
        A `ForwardMarket` of NumPy arrays, in MW, $/MWh and $/h, with a row for every limit. Its
        rights are in the order of the table `rights`: all obligations, then all options.

    Example:
        >>> import ftrjax
        >>> ftrjax.load_forward_market("eight-bus").max_mw.shape  # players, rights
        (6, 10)
    """
    inputs = _read(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )

    from ftrjax.commands.forward.market import build_market, check_market, grid_limits, has_risk
    from ftrjax.commands.forward.moments import sample_scenarios

    sampled = sample_scenarios(inputs, 0, Runner())
    market = build_market(inputs, sampled)
    if not has_risk(sampled, market):
        raise InputError(
            f"{inputs.name}: no right's payoff varies. `ftrjax forward` says why, and what to try."
        )
    check_market(inputs, sampled, market)
    counts = sampled.summary["scenarios"]
    if lost := counts["count"] - counts["ok"]:
        warn(
            f"{inputs.name}: {lost:,} of {counts['count']:,} scenarios were not solved, and are"
            " left out."
        )

    limits = grid_limits(inputs, sampled)
    count = limits.flows.rated_count
    require_memory(
        32 * count * len(sampled.rights),
        f"{inputs.name}: the rows of {count:,} limits",
        "List fewer contingencies, or use `forward`.",
    )
    ids = np.flatnonzero(np.isfinite(limits.flows.ratings_in_every_state()))
    return market._replace(use=limits.use(ids), limit_mw=limits.ratings(ids))


def _read(study: StudySource, **options: Any) -> StudyInput:
    inputs = read_study(study, default_count=DEFAULT_SCENARIOS, dense=False, **options)
    has_floor = inputs.reserve_price or any(path.reserve_price for path in inputs.paths)
    for key, is_set in (
        ("reserve_price", has_floor),
        ("risk_aversion", inputs.risk_aversion.any()),
    ):
        if is_set:
            warn(f"{inputs.name}: `{key}` has no effect on `forward`.")
    return inputs
