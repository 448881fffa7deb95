"""`ftrjax equilibrium`."""

from pathlib import Path
from typing import Annotated

import typer

from ftrjax.cli import options


def equilibrium(
    forecast: Annotated[
        Path,
        typer.Argument(
            metavar="FORECAST",
            help="A table of player, path, spread, zeta, exposure_mw, fcp_mw and rcp_mw, and "
            "optionally scenario, risk_aversion, reserve_price and capacity_mw.",
        ),
    ],
    method: options.Method = options.MethodName.nash,
    pooled: options.Pooled = False,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Find and certify equilibria from your own forecast table."""
    from ftrjax.batch import equilibrium as batch
    from ftrjax.reporting.equilibrium import print_equilibrium
    from ftrjax.reporting.progress import progress_bar

    with progress_bar() as progress:
        run = batch.equilibrium(
            forecast,
            method=method.value,
            pooled=pooled,
            tables=False,
            out=out,
            format=format.value,
            force=force,
            progress=progress,
        ).run
    print_equilibrium(run, out)
    raise typer.Exit(1 if run["summary"]["scenarios"]["not_converged"] else 0)
