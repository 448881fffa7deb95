"""Standard errors of a forward auction: resampled markets, solved on threads or a cluster."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from ftrjax._jax.chunks import Rows, join, take
from ftrjax.commands.forward.equilibria import Columns, Means
from ftrjax.commands.forward.sampling import Sampled
from ftrjax.market.forward.driver import Fields, ForwardAuction
from ftrjax.market.forward.profiles import MeanOutcome, mean_outcome
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.scenarios.runner import Runner, keep_solved
from ftrjax.scenarios.stages import Stage
from ftrjax.status import Status

RESAMPLES_AT_ONCE = 16


def add_standard_errors(
    tables: dict[str, pd.DataFrame], auction: ForwardAuction, sampled: Sampled, runner: Runner
) -> dict[str, int]:
    """Give the tables each column's standard deviation over the resamples. Returns their counts."""
    resampled = sampled.resampled
    share = sampled.on_sale.share
    fields = resampled.market_fields()
    truthful = _solve_resamples(auction, "truthful", fields, runner)
    nash = _solve_resamples(auction, "nash", fields, runner)
    is_solved = (truthful.status == Status.OK) & (nash.status == Status.OK)
    means = Means(truthful=_means(auction, truthful), nash=_means(auction, nash))

    def add_to(table: pd.DataFrame, columns: Columns) -> None:
        for name, values in columns.items():
            by_resample = pd.DataFrame(values.reshape(len(is_solved), -1)[is_solved])
            table[f"{name}_standard_error"] = by_resample.std().to_numpy()

    add_to(tables["rights"], {"expected_payout": resampled.mean_payoff / share})
    add_to(tables["rights"], means.by_right(resampled.mean_payoff, share))
    add_to(tables["positions"], means.by_position())
    return {"resamples": len(is_solved), "solved": int(is_solved.sum())}


def _means(auction: ForwardAuction, outcomes: ForwardEquilibrium) -> MeanOutcome:
    """Each resample's, over its profiles."""
    rows = range(len(outcomes.status))
    means = [mean_outcome(auction.market.types, take(outcomes, row)) for row in rows]
    return jax.tree.map(lambda *values: np.stack(values), *means)


def _solve_resamples(
    auction: ForwardAuction, method: str, fields: Fields, runner: Runner
) -> ForwardEquilibrium:
    """An outcome for each row of `fields`, which replace those of the auction's market."""
    types: Any = auction.market.types
    at_once = RESAMPLES_AT_ONCE if len(types.profiles) == 1 else 1

    def map_rows(
        function: Callable[..., Any], fixed: tuple[Any, ...], rows: Fields, more: tuple[Any, ...]
    ) -> Any:
        stage = Stage(function, fixed, at_once)
        kernel = functools.partial(stage.as_kernel, more=more)
        return join(runner.run(Rows(rows), kernel, keep_solved, stage.size).kept)

    return auction.resampled(method, fields, map_rows)
