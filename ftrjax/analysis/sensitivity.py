"""`sensitivity` for analysts: how bids, prices, awards and profits move with each parameter."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal

from ftrjax.analysis.parameters import check_names, select
from ftrjax.batch.plan import market_plan, warn_of_network_options
from ftrjax.batch.runs import Progress
from ftrjax.batch.solve import CERTIFIED_BY_DEFAULT
from ftrjax.errors import InputError
from ftrjax.io.limits import require_memory
from ftrjax.io.results import Results, describe_run
from ftrjax.io.results_folder import ResultsFolder, plain
from ftrjax.io.studies import read_study
from ftrjax.market.types import Method

ROW_BYTES = 150  # of the per-scenario table, as arrays and again as a DataFrame


def sensitivity(
    study: Any,
    wrt: str | Sequence[str],
    *,
    scenarios: int | None = None,
    seed: int | None = None,
    loads: Any = None,
    profile: str | None = None,
    skip_blank: bool = False,
    method: Method = "nash",
    per_scenario: bool = False,
    step: float = 1.0,
    certify: int | Literal["all"] = CERTIFIED_BY_DEFAULT,
    time_limit: float = 60.0,
    out: str | PathLike[str] | None = None,
    format: str = "parquet",
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Differentiate the equilibria with respect to the parameters named in `wrt`.

    The arguments are those of `solve`. `step` multiplies the finite steps that stand beside the
    derivatives. The result has the tables `sensitivity`, of means or `per_scenario`, and `ranking`,
    of each path's price and each player's total profit.
    """
    if not 0 < step < float("inf"):
        raise InputError(f"--step {step}: give a factor above 0. The default is 1.")
    inputs = read_study(
        study, scenarios=scenarios, seed=seed, loads=loads, profile=profile, skip_blank=skip_blank
    )
    plan = market_plan(inputs.scenario_count, method, certify, time_limit)
    warn_of_network_options(inputs, certify, time_limit)
    check_names(wrt, inputs, "--wrt")
    run = describe_run(
        "sensitivity", inputs.settings, inputs.hashes, name=inputs.name, method=method, pooled=False
    )
    tables = ("sensitivity", "ranking")
    folder = None if out is None else ResultsFolder(out, tables, format, force, beside=run)

    from ftrjax.analysis.slopes import QUANTITIES, measure_slopes
    from ftrjax.batch.prepare import prepare

    prepared = prepare(inputs)
    parameters = [
        p._replace(step=min(max(p.step * step, p.valid[0] - p.value), p.valid[1] - p.value))
        for p in select(wrt, inputs, prepared.path_names, "--wrt")
    ]
    if per_scenario:
        rows = 3 * len(QUANTITIES) * len(inputs.player_names) * len(prepared.path_names)
        require_memory(
            ROW_BYTES * rows * len(parameters) * inputs.scenario_count,
            f"A row for each of {inputs.scenario_count:,} scenarios",
            "Leave out --per-scenario, or take fewer scenarios or parameters.",
        )
    frames, summary = measure_slopes(inputs, prepared, plan, parameters, per_scenario, progress)
    results = Results(frames, plain(run | {"summary": summary}))
    if folder:
        folder.write(results)
    return results
