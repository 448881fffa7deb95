"""`ftrjax settle`."""

from pathlib import Path
from typing import Annotated

import typer

from ftrjax.cli import options


def settle(
    study: options.Study,
    awards: Annotated[
        Path,
        typer.Argument(
            metavar="AWARDS",
            help="The awards of `clear`, or a table of bidder, source, sink, type, mw and price.",
        ),
    ],
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    period: options.Period = None,
    time_of_use: options.TimeOfUse = None,
    hours: options.Hours = None,
    market: options.Market = None,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Work out what rights pay over the scenarios, and whether the rent covers it."""
    from ftrjax.analysis import settlement
    from ftrjax.reporting.progress import progress_bar
    from ftrjax.reporting.settlement import print_settlement

    with progress_bar() as progress:
        results = settlement.settle(
            study,
            awards,
            scenarios=scenarios,
            seed=seed,
            loads=loads,
            profile=profile,
            skip_blank=skip_blank,
            period=period,
            time_of_use=time_of_use,
            hours=hours,
            market=market,
            out=out,
            format=format.value,
            force=force,
            progress=progress,
        )
    print_settlement(results, out)
    counts = results.run["summary"]["scenarios"]
    raise typer.Exit(0 if counts["ok"] and not counts["not_converged"] else 1)
