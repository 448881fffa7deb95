"""`forward`: one auction, held before anyone knows which scenario will occur."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ftrjax.commands.checks import check_resamples
from ftrjax.commands.forward.parameters import directions
from ftrjax.commands.forward.reading import ForwardInput, read_forward
from ftrjax.commands.forward.tolerances import has_types, priors_of
from ftrjax.errors import InputError, warn
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.limits import require_memory
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.options import HistorySpan, TermOptions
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
    period: str | None = None,
    market: str | None = None,
    holdings: TableSource | None = None,
    history: HistorySpan | None = None,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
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
            "capacity", or one player's, such as "risk_tolerance[G2]". For a first type, they are
            "risk_tolerance[G2][1]", "chance[G2][1]", "trader_tolerance[1]" and "trader_chance[1]".
        bootstrap: How many resampled markets to take standard errors from.
        scenarios: How many load scenarios to draw. By default the study's, or else 1,000.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        period: The period on sale, such as "2026-07". This and the next three override `[term]`.
        market: Whose calendar and classes apply, such as "ercot".
        holdings: A table of the rights sold earlier. Players may sell theirs.
        history: The first and the last of the days that stand for the period.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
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
        $/h, and with `wrt` also `sensitivity`. With a period, `holders` has its dollars too. If
        `.run["summary"]["status"]` is not "ok", or no scenario was solved, the numbers are NaN and
        nothing is written.

    Example:
        >>> import ftrjax
        >>> results = ftrjax.forward("eight-bus")
        >>> print(len(results.rights), results.regret.certified.all())
        10 True
    """
    check_resamples(bootstrap)
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    runner = Runner(progress, Cluster(client, workers, scheduler))
    columns = ColumnOptions([rights_headings("holdings"), *NETWORK_TABLES], column, ignore_column)
    inputs = _read(
        study,
        TermOptions(period=period, market=market, holdings=holdings, history=history, seed=seed),
        columns,
        scenarios=scenarios,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
    )
    parameters = directions(wrt or (), inputs.study.player_names, priors_of(inputs))
    run = describe_run(
        "forward",
        inputs.study.settings,
        inputs.hashes,
        name=inputs.study.name,
        time_limit=time_limit,
        read=columns.finish(),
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
        rights are in the order of the table `rights`: all obligations, then all options. With a
        `[term]`, each right's payoff and price are scaled by its share of the term's hours. It has
        `types` if anyone may have several tolerances.

    Example:
        >>> import ftrjax
        >>> ftrjax.load_forward_market("eight-bus").max_mw.shape  # players, rights
        (6, 10)
    """
    inputs = _read(
        study,
        TermOptions(seed=seed),
        ColumnOptions(),
        scenarios=scenarios,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
    )
    name = inputs.study.name

    from ftrjax.commands.forward.market import (
        build_market,
        check_market,
        grid_limits,
        has_risk,
        with_types,
    )
    from ftrjax.commands.forward.sampling import sample_scenarios
    from ftrjax.market.forward.limits import GridLimits

    sampled = sample_scenarios(inputs, 0, Runner())
    market = build_market(inputs, sampled)
    if not has_risk(sampled, market):
        raise InputError(
            f"{name}: no right's payoff varies. `ftrjax forward` says why, and what to try."
        )
    check_market(inputs.study, sampled, market)
    if has_types(inputs.study):
        market = with_types(inputs, market)
    counts = sampled.summary["scenarios"]
    if lost := counts["count"] - counts["ok"]:
        warn(
            f"{name}: {lost:,} of {counts['count']:,} scenarios were not solved, and are left out."
        )

    limits = grid_limits(inputs.study, sampled.on_sale)
    rights = len(sampled.on_sale.rights)
    count = limits.products.block_count * limits.flows.rated_count
    require_memory(
        32 * count * rights,
        f"{name}: the rows of {count:,} limits",
        "List fewer contingencies, or use `forward`.",
    )
    is_rated = np.isfinite(limits.flows.ratings_in_every_state())
    ids = np.flatnonzero(np.broadcast_to(is_rated, limits.shape))
    return GridLimits(limits, rights).posed(market, ids, size=count)


def _read(
    source: StudySource, term: TermOptions, columns: ColumnOptions, **scenario_options: Any
) -> ForwardInput:
    study = read_study(
        source,
        default_count=DEFAULT_SCENARIOS,
        dense=False,
        seed=term.seed,
        columns=columns,
        term_options=term,
        **scenario_options,
    )
    return read_forward(study, columns)
