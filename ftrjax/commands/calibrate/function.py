"""`calibrate`: the parameters under which the model gives the observed prices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.files import FilePath, keeping_inputs
from ftrjax.io.names import quoted, suggestion
from ftrjax.io.observed import read_observed
from ftrjax.io.studies import StudySource, read_study
from ftrjax.io.tabular.tables import TableSource
from ftrjax.market.types import Method
from ftrjax.results.record import describe_run, jsonable
from ftrjax.results.results import Results
from ftrjax.results.writer import Writer
from ftrjax.scenarios.parameters import KINDS, Parameter, check_names, select
from ftrjax.scenarios.plan import market_plan
from ftrjax.scenarios.runner import Progress

Bounds = Mapping[str, tuple[float, float]]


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
    named = [path.name for path in inputs.paths] or None
    prices = read_observed(observed, path_names=named, scenario_count=inputs.scenario_count)
    hashes = inputs.hashes | {"observed": prices.sha256}
    run = describe_run("calibrate", inputs.settings, hashes, name=inputs.name, method=method)
    with Writer(run, ["fit"], out, format, force) as writer:
        from ftrjax.commands.calibrate.fitting import fit_prices
        from ftrjax.commands.calibrate.price_model import PriceModel
        from ftrjax.scenarios.build import build_model

        built = build_model(inputs)
        if named is None:
            prices = read_observed(observed, path_names=built.path_names)
        parameters = select(fit, inputs, built.path_names, "--fit")
        lower, upper = _search_box(parameters, bounds or {}, float(np.abs(prices.price).max()))
        model = PriceModel(inputs, built.study, plan, parameters, prices)
        found = fit_prices(model, lower, upper, starts, progress)
        names = [parameter.name for parameter in parameters]
        table = pd.DataFrame(
            {"parameter": names, **found._asdict(), "lower": lower, "upper": upper}
        )
        before, after = (_errors(model.misfit(x)) for x in (model.start, found.estimate))
        summary = after | {"rms_error_before": before["rms_error"], "starts": starts}
        return writer.write(Results({"fit": table}, jsonable(run | {"summary": summary})))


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
