"""`settle`: what a portfolio of rights pays over a study's scenarios."""

from collections.abc import Iterable
from typing import Any

from ftrjax.io.books.columns import rights_headings
from ftrjax.io.books.on_grid import read_settlement
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.executors import Cluster
from ftrjax.scenarios.runner import Progress, Runner

TABLES = ("scenarios", "payouts", "holders")


@keeping_inputs
def settle(
    study: StudySource,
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
    """Pay each right its spread in each scenario, an option never less than 0.

    A holder named like a player of the study is charged for congestion on its generators' output
    and the loads that it serves. Any other is taken to deliver its rights' MW from source to sink.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        awards: The awards of `clear`, or a table of `bidder, source, sink, type, mw, price`.
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        hours: The hours of the period, where prices are in $/MW for all of it.
        period: The period meant, by name or date; "all" takes every period as the same.
        time_of_use: The class meant, such as "OnPeak"; "all" takes every class as the same.
        market: Whose calendar applies, such as "pjm", if the tables leave it open.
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
        In $/h, the tables `payouts` by scenario and holder, `holders` with their statistics, and
        `scenarios` with the operator's congestion rent and payout.

    Example:
        >>> import ftrjax, pandas
        >>> held = pandas.DataFrame([dict(source=1, sink=2, type="option", mw=10, price=60)])
        >>> ftrjax.settle("eight-bus", held).holders.profit.round().tolist()
        [240.0]
    """
    runner = Runner(progress, Cluster(client, workers, scheduler))
    columns = ColumnOptions([rights_headings("awards"), *NETWORK_TABLES], column, ignore_column)
    inputs = read_study(
        study,
        scenarios=scenarios,
        seed=seed,
        loads=loads,
        profile=profile,
        skip_blank=skip_blank,
        dense=False,
        time_of_use=time_of_use,
        columns=columns,
    )
    held = read_settlement(
        awards,
        inputs,
        hours=hours,
        period=period,
        time_of_use=time_of_use,
        market=market,
        columns=columns,
    )
    hashes = inputs.hashes | held.hashes
    run = describe_run("settle", inputs.settings, hashes, name=inputs.name, read=columns.finish())
    with Writer(run, TABLES, out, format, force) as writer, runner:
        from ftrjax.commands.settle.settlement import settle_rights

        tables, summary = settle_rights(inputs, held.rights, runner)
        summary |= {"hours": held.hours, "left_out": held.left_out}
        return writer.write(Results(tables, run | {"summary": summary}))
