"""`calibrate`: the parameters under which the model gives the observed prices."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.bounds import Bounds, search_box
from ftrjax.commands.calibrate.tolerances.function import calibrate_tolerances
from ftrjax.commands.calibrate.tolerances.unknowns import names_a_tolerance
from ftrjax.errors import InputError
from ftrjax.io.books.columns import rights_headings
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.observed import read_observed
from ftrjax.io.security.columns import NETWORK_TABLES
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.headings import ColumnNames, ColumnOptions
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.term.options import HistorySpan, TermOptions
from ftrjax.market.types import Method
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.parameters import check_names, select
from ftrjax.scenarios.plan import market_plan
from ftrjax.scenarios.runner import Progress

TABLES = ("fit",)


@keeping_inputs
def calibrate(
    study: StudySource,
    observed: TableSource | Sequence[TableSource],
    fit: str | Sequence[str],
    *,
    bounds: Bounds | None = None,
    starts: int = 4,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: TableSource | None = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    period: str | None = None,
    hours: float | None = None,
    market: str | None = None,
    holdings: TableSource | None = None,
    history: HistorySpan | None = None,
    column: ColumnNames | None = None,
    ignore_column: Iterable[str] | None = None,
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Fit some of a study's parameters to observed clearing prices.

    Risk tolerances are fitted through the auction of `forward`, and other parameters through the
    game of `solve`.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        observed: For tolerances, past auctions' prices: an operator's results, an `awards` table or
            `auction, source, sink, type, price`; or a list or a folder of those. Otherwise a table
            or DataFrame of `scenario, state, path, price`, in $/MWh. Its scenarios are the study's,
            so give the `scenarios`, `seed` or `loads` that the prices belong to.
        fit: Parameters that are named as for `sensitivity`. Or else tolerances: "trader_tolerance",
            one player's such as "risk_tolerance[G2]", "risk_tolerance" for each player's, or
            "common_tolerance" for one that the other players share.
        bounds: For a parameter or a whole kind, the lowest and highest value to search.
        starts: How many starting points to try.
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads,
            or 1,000 for tolerances.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        method: "nash" for best responses, "joint" for the cartel, "truthful" for bids at value.
        period: The period of prices that name none. Those of other periods are left out. This and
            the next six are only for tolerances.
        hours: The hours of the period, where prices are in $/MW for all of it.
        market: Whose calendar and classes apply, such as "ercot".
        holdings: A table of the rights that were sold before those auctions.
        history: The first and the last of the days that stand for every period.
        column: Headings that are not known, by our name for each, such as {"class": "Peak Type"}.
        ignore_column: Headings of columns that do not matter, though they seem to.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        progress: Called with the starts done and their total.

    Returns:
        The table `fit`: each parameter's `estimate`, and whether the prices identify it. For
        tolerances, `lower` and `upper` are the ends of a 95% range in $/h, and a second table is
        `fitted_prices`. `.run["summary"]["study_lines"]` then has the ranges as a study's types.

    Example:
        >>> import ftrjax
        >>> bids = ftrjax.solve("eight-bus", scenarios=20).bids
        >>> fit = ftrjax.calibrate("eight-bus", bids, "capacity", scenarios=20, starts=1).fit
        >>> fit.estimate.tolist()
        [1.0]
    """
    if starts < 1:
        raise InputError(f"--starts {starts}: give 1 or more.")
    scenario_options: dict[str, Any] = {
        "scenarios": scenarios,
        "seed": seed,
        "loads": loads,
        "profile": profile,
        "skip_blank": skip_blank,
    }
    open_writer = functools.partial(Writer, out=out, format=format, force=force)
    if names_a_tolerance(fit):
        kinds = [rights_headings("auctions"), rights_headings("holdings"), *NETWORK_TABLES]
        return calibrate_tolerances(
            study,
            observed,
            fit,
            bounds=bounds or {},
            starts=starts,
            method=method,
            hours=hours,
            term=TermOptions(
                period=period, market=market, holdings=holdings, history=history, seed=seed
            ),
            columns=ColumnOptions(kinds, column, ignore_column),
            scenario_options=scenario_options,
            open_writer=open_writer,
            progress=progress,
        )

    _refuse_options_for_tolerances(
        period=period,
        hours=hours,
        market=market,
        holdings=holdings,
        history=history,
        column=column or None,
        ignore_column=ignore_column or None,
    )
    if isinstance(observed, Sequence) and not isinstance(observed, str):
        raise InputError("Only a fit of tolerances takes a list of tables. Join them into one.")
    inputs = read_study(study, **scenario_options)
    plan = market_plan(inputs, method)
    check_names(fit, inputs, "--fit")
    if bounds:
        check_names(list(bounds), inputs, "--bounds")
    # A study that lists no paths gets them from its model, so those names are checked later.
    listed_paths = [path.name for path in inputs.paths] or None
    prices = read_observed(observed, path_names=listed_paths, scenario_count=inputs.scenario_count)
    hashes = inputs.hashes | {"observed": prices.sha256}
    run = describe_run("calibrate", inputs.settings, hashes, name=inputs.name, method=method)

    with open_writer(run, TABLES) as writer:
        # These import JAX, for which a mistake in the input should not have to wait.
        from ftrjax.commands.calibrate.fitting import fit_prices
        from ftrjax.commands.calibrate.price_model import PriceModel
        from ftrjax.scenarios.build import build_model

        model = build_model(inputs)
        if listed_paths is None:
            prices = read_observed(observed, path_names=model.path_names)
        parameters = select(fit, inputs, model.path_names, "--fit")
        box = search_box(parameters, bounds or {}, top_price=float(np.abs(prices.price).max()))
        price_model = PriceModel(inputs, model.study, plan, parameters, prices)
        fitted = fit_prices(price_model, box, starts, progress)

        table = pd.DataFrame(
            {
                "parameter": [parameter.name for parameter in parameters],
                "estimate": fitted.estimate,
                "identified": fitted.identified,
                "standard_error": fitted.standard_error,
                "lower": box.lower,
                "upper": box.upper,
            }
        )
        before = _summarise_errors(price_model.misfit(price_model.own_values))
        after = _summarise_errors(price_model.misfit(fitted.estimate))
        summary = after | {"rms_error_before": before["rms_error"], "starts": starts}
        return writer.write(Results({"fit": table}, jsonable(run | {"summary": summary})))


def _refuse_options_for_tolerances(**given: Any) -> None:
    for keyword, value in given.items():
        if value is not None:
            raise InputError(
                f"--{keyword.replace('_', '-')} is only for a fit of the forward auction. Leave it"
                " out, or fit a tolerance, such as --fit trader_tolerance."
            )


def _summarise_errors(misfit: HostArray) -> dict[str, Any]:
    """The count and size of the price errors. A NaN is a price that the model does not give."""
    errors = np.abs(misfit[~np.isnan(misfit)])
    return {
        "used": errors.size,
        "left_out": misfit.size - errors.size,
        "rms_error": np.sqrt(np.mean(errors**2)) if errors.size else np.nan,
        "median_error": np.median(errors) if errors.size else np.nan,
    }
