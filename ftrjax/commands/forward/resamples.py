"""Standard errors of a forward auction: resampled markets, solved on threads or a cluster."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from ftrjax._jax.chunks import Rows, join
from ftrjax.commands.forward.equilibria import Columns, Equilibria
from ftrjax.commands.forward.sampling import Sampled
from ftrjax.market.forward.driver import Fields, ForwardAuction
from ftrjax.market.forward.types import ForwardEquilibrium
from ftrjax.scenarios.runner import Runner, keep_solved
from ftrjax.scenarios.stages import Stage

RESAMPLES_AT_ONCE = 16


def add_standard_errors(
    tables: dict[str, pd.DataFrame], auction: ForwardAuction, sampled: Sampled, runner: Runner
) -> dict[str, int]:
    """Give the tables each column's standard deviation over the resamples. Returns their counts."""
    resampled = sampled.resampled
    share = sampled.on_sale.share
    fields = resampled.market_fields()
    equilibria = Equilibria(
        truthful=_solve_resamples(auction, "truthful", fields, runner),
        nash=_solve_resamples(auction, "nash", fields, runner),
    )
    is_solved = equilibria.is_solved

    def add_to(table: pd.DataFrame, columns: Columns) -> None:
        for name, values in columns.items():
            by_resample = pd.DataFrame(values.reshape(len(is_solved), -1)[is_solved])
            table[f"{name}_standard_error"] = by_resample.std().to_numpy()

    add_to(tables["rights"], {"expected_payout": resampled.mean_payoff / share})
    add_to(tables["rights"], equilibria.by_right(resampled.mean_payoff, share))
    add_to(tables["positions"], equilibria.by_position())
    return {"resamples": len(is_solved), "solved": int(is_solved.sum())}


def _solve_resamples(
    auction: ForwardAuction, method: str, fields: Fields, runner: Runner
) -> ForwardEquilibrium:
    """An outcome for each row of `fields`, which replace those of the auction's market."""

    def map_rows(
        function: Callable[..., Any], fixed: tuple[Any, ...], rows: Fields, more: tuple[Any, ...]
    ) -> Any:
        stage = Stage(function, fixed, RESAMPLES_AT_ONCE)
        kernel = functools.partial(stage.as_kernel, more=more)
        return join(runner.run(Rows(rows), kernel, keep_solved, stage.size).kept)

    return auction.resampled(method, fields, map_rows)
