"""`settle`: what a portfolio of rights is likely to pay, by scenarios or by past prices."""

from collections.abc import Iterable, Sequence
from typing import Any

from ftrjax.commands.checks import check_resamples
from ftrjax.commands.settle.reading import AwardOptions, Settlement, read_at_prices, read_on_grid
from ftrjax.commands.settle.schedule import Schedule
from ftrjax.commands.settle.valuation import value_term
from ftrjax.errors import warn
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.price_studies import PriceStudy, read_price_study, refuse_options_of_a_grid
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.run_record import Run
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.studies import StudyInput, StudySource, read_study
from ftrjax.io.study_parsing import open_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.options import HistorySpan, TermOptions
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.runner import Progress, Runner

TABLES_OF_A_HISTORY = ("rights", "holders", "outcomes")


@keeping_inputs
def settle(
    study: StudySource | TableSource | Sequence[TableSource],
    awards: TableSource,
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    hours: float | None = None,
    period: str | None = None,
    time_of_use: str | None = None,
    market: str | None = None,
    holdings: TableSource | None = None,
    history: HistorySpan | None = None,
    bootstrap: int = 0,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    client: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Value rights: what they cost, what they are likely to pay, and how bad a bad term is.

    Each right is paid its spread in the hours of its class, an option never less than 0. A holder
    named like a player of the study is charged for congestion on that player's generators, loads
    and deliveries. Any other is taken to deliver its rights' MW from source to sink.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME". In
            place of a grid, hourly prices serve: a table, a folder, a DataFrame or a list of those.
        awards: The awards of `clear`, the positions of `forward`, an operator's results, or a table
            of `bidder, source, sink, type, mw, price`.
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws, and of the outcomes of a short history.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        hours: The hours of the period, where prices are in $/MW for all of it.
        period: The period meant, by name or date; "all" takes every period as the same.
        time_of_use: The class meant, such as "OnPeak"; "all" takes every class as the same.
        market: Whose calendar applies, such as "pjm", if the tables leave it open.
        holdings: A table of rights held before, which count against their holders' charges.
        history: The first and the last of the days that stand for the period, or a month or year.
        bootstrap: How many resampled histories to take standard errors from.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        client: A Dask client to run on.
        workers: Start a local Dask cluster of this many processes.
        scheduler: The address of a Dask cluster to join.
        progress: Called with the scenarios done and their total.

    Returns:
        The table `holders`, in $/h. A period with dates adds dollars to it, and the table `rights`;
        dated hours add `outcomes`. A grid adds `payouts` by scenario and holder, `scenarios` with
        the operator's rent and payout, and `shortfalls` if lines go out.

    Example:
        >>> import ftrjax, pandas
        >>> held = pandas.DataFrame([dict(source=1, sink=2, type="option", mw=10, price=60)])
        >>> ftrjax.settle("eight-bus", held).holders.profit.round().tolist()
        [240.0]
    """
    check_resamples(bootstrap)
    runner = Runner(progress, Cluster(client, workers, scheduler))
    opened = open_study(study)
    term_options = TermOptions(
        period=period, market=market, holdings=holdings, history=history, seed=seed
    )
    kinds_of_table = [rights_headings("awards"), rights_headings("holdings")]
    kinds_of_table += [price_headings()] if opened.keys.prices else NETWORK_TABLES
    columns = ColumnOptions(kinds_of_table, column, ignore_column)
    options = AwardOptions(source=awards, hours=hours, time_of_use=time_of_use, columns=columns)

    if opened.keys.prices:
        refuse_options_of_a_grid(scenarios=scenarios, loads=loads, profile=profile)
        price_study = read_price_study(opened, term_options)
        settlement, priced = read_at_prices(price_study, options)
        run = _describe(price_study, settlement, columns)
        with Writer(run, TABLES_OF_A_HISTORY, out, format, force) as writer:
            tables, summary = value_term(priced, settlement.accounts, int(bootstrap))
            return writer.write(_results(tables, run, settlement.summary | summary))

    inputs = read_study(
        opened,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        dense=False,
        time_of_use=time_of_use,
        columns=columns,
        term_options=term_options,
    )
    settlement, schedule = read_on_grid(inputs, options)
    if bootstrap and schedule.history is None:
        warn("--bootstrap has no effect, since it resamples the dated hours that stand for a term.")
    run = _describe(inputs, settlement, columns)
    with Writer(run, _table_names(inputs, schedule), out, format, force) as writer, runner:
        from ftrjax.commands.settle.on_grid import settle_on_grid

        tables, summary = settle_on_grid(
            inputs, settlement.accounts, schedule, int(bootstrap), runner
        )
        return writer.write(_results(tables, run, summary | settlement.summary))


def _describe(
    study: StudyInput | PriceStudy, settlement: Settlement, columns: ColumnOptions
) -> Run:
    hashes = study.hashes | settlement.hashes
    return describe_run("settle", study.settings, hashes, name=study.name, read=columns.finish())


def _results(tables: dict[str, Any], run: Run, summary: dict[str, Any]) -> Results:
    return Results(tables, run | {"summary": jsonable(summary)})


def _table_names(inputs: StudyInput, schedule: Schedule) -> list[str]:
    names = ["scenarios", "payouts", "holders"]
    if schedule.history is not None:
        names += ["rights", "outcomes"]
    elif schedule.term is not None and schedule.times is None:
        names.append("rights")
    if len(inputs.variation.failing):
        names.append("shortfalls")
    return names
