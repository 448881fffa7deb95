"""The part of `calibrate` that reads, runs and writes a fit of tolerances."""

from collections.abc import Callable, Sequence
from typing import Any

from ftrjax.commands.calibrate.bounds import Bounds
from ftrjax.commands.calibrate.tolerances.reading import read_past_periods
from ftrjax.commands.calibrate.tolerances.unknowns import check_bounds, choose_unknowns
from ftrjax.commands.forward.function import DEFAULT_SCENARIOS
from ftrjax.errors import InputError
from ftrjax.io.run_record import Run
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.options import TermOptions
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.runner import Progress

TABLES = ("fit", "fitted_prices")


def calibrate_tolerances(
    source: StudySource,
    observed: TableSource | Sequence[TableSource],
    fit: str | Sequence[str],
    *,
    bounds: Bounds,
    starts: int,
    method: str,
    hours: float | None,
    term: TermOptions,
    columns: ColumnOptions,
    scenario_options: dict[str, Any],
    open_writer: Callable[[Run, Sequence[str]], Writer],
    progress: Progress | None,
) -> Results:
    if method not in ("nash", "truthful"):
        raise InputError(
            f"--method {method}: the forward auction has no such method. Choose nash or truthful."
        )
    study = read_study(
        source,
        default_count=DEFAULT_SCENARIOS,
        dense=False,
        columns=columns,
        term_options=term,
        **scenario_options,
    )
    unknowns = choose_unknowns(fit, study.player_names)
    check_bounds(unknowns, bounds)
    periods = read_past_periods(study, observed, hours, columns)
    hashes = periods[0].inputs.hashes | periods[0].prices.hashes
    run = describe_run(
        "calibrate", study.settings, hashes, name=study.name, method=method, read=columns.finish()
    )

    with open_writer(run, TABLES) as writer:
        # This imports JAX, for which a mistake in the input should not have to wait.
        from ftrjax.commands.calibrate.tolerances.run import run_fit

        tables, summary = run_fit(periods, unknowns, bounds, starts, method, progress)
        return writer.write(Results(tables, jsonable(run | {"summary": summary})))
