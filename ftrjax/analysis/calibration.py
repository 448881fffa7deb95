"""`calibrate` for analysts: the parameters under which the model gives the observed prices."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.analysis.parameters import KINDS, Parameter, check_names, select
from ftrjax.batch.plan import market_plan, warn_of_network_options
from ftrjax.batch.runs import Progress
from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.io.observed import read_observed
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_folder import ResultsFolder, plain
from ftrjax.io.studies import read_study
from ftrjax.market.types import Method

Bounds = Mapping[str, tuple[float, float]]


def calibrate(
    study: Any,
    observed: Any,
    fit: str | Sequence[str],
    *,
    bounds: Bounds | None = None,
    starts: int = 4,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: Any = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Fit the parameters named in `fit` to the prices in `observed`, a table or a DataFrame.

    Its scenario numbers are those of the study, so give the `scenarios`, `seed` or `loads` that
    the prices belong to. `bounds` maps a parameter, or a whole kind, to the range to search. The
    result has the table `fit`.
    """
    if starts < 1:
        raise InputError(f"--starts {starts}: give 1 or more.")
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = market_plan(inputs.scenario_count, method)
    warn_of_network_options(inputs)
    check_names(fit, inputs, "--fit")
    if bounds:
        check_names(list(bounds), inputs, "--bounds")
    named = [path.name for path in inputs.paths] or None
    prices = read_observed(observed, path_names=named, scenario_count=inputs.scenario_count)
    folder = None if out is None else ResultsFolder(out, ["fit"], format, force)

    from ftrjax.analysis.fitting import fit_prices
    from ftrjax.analysis.price_model import PriceModel
    from ftrjax.batch.prepare import prepare

    prepared = prepare(inputs)
    if named is None:
        prices = read_observed(observed, path_names=prepared.path_names)
    parameters = select(fit, inputs, prepared.path_names, "--fit")
    lower, upper = _search_box(parameters, bounds or {}, float(np.abs(prices.price).max()))
    model = PriceModel(inputs, prepared.study, plan, parameters, prices)
    found = fit_prices(model, lower, upper, starts, progress)
    table = pd.DataFrame(
        {
            "parameter": [parameter.name for parameter in parameters],
            "estimate": found.estimate,
            "identified": found.identified,
            "standard_error": found.standard_error,
            "lower": lower,
            "upper": upper,
        }
    )
    before, after = (_errors(model.misfit(x)) for x in (model.start, found.estimate))
    summary = after | {"rms_error_before": before["rms_error"], "starts": starts}
    hashes = inputs.hashes | {"observed": prices.sha256}
    run = describe_run(
        "calibrate", inputs.settings, hashes, name=inputs.name, method=method, summary=summary
    )
    results = Results({"fit": table}, plain(run))
    if folder:
        folder.write(results)
    return results


def _search_box(parameters: list[Parameter], bounds: Bounds, top_price: float) -> np.ndarray:
    """[2, P] the lowest and highest value of each parameter."""
    known = [name for p in parameters for name in (p.name, p.kind)]
    for name in bounds:
        if name not in known:
            raise InputError(f"--bounds {quoted(name)}: is not fitted. {suggestion(name, known)}")
    box = []
    for p in parameters:
        low, high = sorted(np.multiply(KINDS[p.kind].searched, p.value if p.kind == "load" else 1))
        high = high if np.isfinite(high) else max(top_price, 1.0)
        usual = max(min(low, p.value), p.valid[0]), min(max(high, p.value), p.valid[1])
        low, high = bounds.get(p.name, bounds.get(p.kind, usual))
        if not (p.valid[0] <= low < high <= p.valid[1] and np.isfinite(high - low)):
            raise InputError(
                f"--bounds for {quoted(p.name)}: {low:g} to {high:g} is no range to search. Give "
                f"a finite one within {p.valid[0]:g} to {p.valid[1]:g}."
            )
        box.append((low, high))
    return np.array(box, float).T


def _errors(misfit: np.ndarray) -> dict[str, Any]:
    size = np.abs(misfit[~np.isnan(misfit)])
    return {
        "used": size.size,
        "left_out": misfit.size - size.size,
        "rms_error": np.sqrt(np.mean(size**2)) if size.size else float("nan"),
        "median_error": np.median(size) if size.size else float("nan"),
    }
