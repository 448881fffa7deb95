"""`calibrate`: the parameters under which the model gives the observed prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.bounds import Bounds, search_box
from ftrjax.errors import InputError
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.observed import read_observed
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.tables import TableSource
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
    observed: TableSource,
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
    out: FilePath | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Fit some of a study's parameters to observed clearing prices.

    Args:
        study: A study file, a dictionary with its keys, a case, "eight-bus" or "pglib:NAME".
        observed: A table or DataFrame of `scenario, state, path, price`, in $/MWh. Its scenarios
            are the study's, so give the `scenarios`, `seed` or `loads` that the prices belong to.
        fit: The parameters, named as for `sensitivity`.
        bounds: For a parameter or a whole kind, the lowest and highest value to search.
        starts: How many starting points to try.
        scenarios: How many load scenarios to draw. By default the study's, or else its own loads.
        seed: The seed of those draws.
        loads: A table or DataFrame of loads in MW, a row for each scenario, in place of draws.
        profile: A column of `loads` to take as the shape of every load.
        skip_blank: Leave out the hours of `loads` that have a blank cell.
        method: "nash" for best responses, "joint" for the cartel, "truthful" for bids at value.
        out: A folder to write the tables to.
        format: Their file format, "parquet" or "csv".
        force: Replace the results that `out` holds.
        progress: Called with the starts done and their total.

    Returns:
        The table `fit`: each parameter's `estimate`, and whether the prices identify it.

    Example:
        >>> import ftrjax
        >>> bids = ftrjax.solve("eight-bus", scenarios=20).bids
        >>> fit = ftrjax.calibrate("eight-bus", bids, "capacity", scenarios=20, starts=1).fit
        >>> fit.estimate.tolist()
        [1.0]
    """
    if starts < 1:
        raise InputError(f"--starts {starts}: give 1 or more.")
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = market_plan(inputs, method)
    check_names(fit, inputs, "--fit")
    if bounds:
        check_names(list(bounds), inputs, "--bounds")
    # A study that lists no paths gets them from its model, so those names are checked later.
    listed_paths = [path.name for path in inputs.paths] or None
    prices = read_observed(observed, path_names=listed_paths, scenario_count=inputs.scenario_count)
    hashes = inputs.hashes | {"observed": prices.sha256}
    run = describe_run("calibrate", inputs.settings, hashes, name=inputs.name, method=method)

    with Writer(run, TABLES, out, format, force) as writer:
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


def _summarise_errors(misfit: HostArray) -> dict[str, Any]:
    """The count and size of the price errors. A NaN is a price that the model does not give."""
    errors = np.abs(misfit[~np.isnan(misfit)])
    return {
        "used": errors.size,
        "left_out": misfit.size - errors.size,
        "rms_error": np.sqrt(np.mean(errors**2)) if errors.size else np.nan,
        "median_error": np.median(errors) if errors.size else np.nan,
    }
