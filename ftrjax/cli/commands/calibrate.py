"""`ftrjax calibrate`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from ftrjax.cli import options
from ftrjax.errors import InputError


def calibrate(
    study: options.Study,
    observed: Annotated[
        Path, typer.Argument(metavar="OBSERVED", help="A table: scenario, state, path, price.")
    ],
    fit: Annotated[
        list[str],
        typer.Option(metavar="NAME", help="A parameter, as for sensitivity. Repeat for more."),
    ],
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Search this range. Repeat for more."),
    ] = None,
    starts: Annotated[int, typer.Option(metavar="N", help="How many starts to try.")] = 4,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Fit parameters to observed clearing prices."""
    from ftrjax.analysis import calibration
    from ftrjax.reporting.calibration import print_calibration
    from ftrjax.reporting.progress import progress_bar

    with progress_bar("starts") as progress:
        results = calibration.calibrate(
            study,
            observed,
            fit,
            bounds=dict(map(_range, bounds or [])),
            starts=starts,
            scenarios=scenarios,
            seed=seed,
            loads=loads,
            profile=profile,
            skip_blank=skip_blank,
            method=method.value,
            out=out,
            format=format.value,
            force=force,
            progress=progress,
        )
    print_calibration(results, out)
    raise typer.Exit(0 if results.run["summary"]["used"] else 1)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, span.split(":"))
        if name:
            return name.strip(), (low, high)
    raise InputError(f"--bounds {text}: write it like risk_aversion=0:3.")
