"""`ftrjax clear`."""

from pathlib import Path
from typing import Annotated

import typer

from ftrjax.cli import options


def clear(
    case: Annotated[
        str,
        typer.Argument(
            metavar="CASE", help="A MATPOWER case, a study file, eight-bus, or pglib:NAME."
        ),
    ],
    bids: Annotated[
        Path,
        typer.Argument(
            metavar="BIDS", help="A table of bidder, source, sink, type, mw, bid and maybe side."
        ),
    ],
    capacity: Annotated[
        float | None,
        typer.Option(metavar="F", help="The share of each rating on sale. [default: 1]"),
    ] = None,
    contingencies: Annotated[
        str | None,
        typer.Option(metavar="LINES", help="Outages to withstand: none, n-1, or such as 3,7,12."),
    ] = None,
    holdings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The rights sold earlier.")
    ] = None,
    hours: options.Hours = None,
    period: options.Period = None,
    time_of_use: options.TimeOfUse = None,
    market: options.Market = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Clear a bid book against the grid: awards, prices, binding limits and revenue."""
    from ftrjax.analysis import clearing
    from ftrjax.reporting.clearing import print_clearing
    from ftrjax.reporting.progress import progress_bar

    with progress_bar():
        results = clearing.clear(
            case,
            bids,
            capacity=capacity,
            contingencies=contingencies,
            holdings=holdings,
            hours=hours,
            period=period,
            time_of_use=time_of_use,
            market=market,
            out=out,
            format=format.value,
            force=force,
        )
    print_clearing(results, out)
    raise typer.Exit(0 if results.run["summary"]["status"] == "ok" else 1)
