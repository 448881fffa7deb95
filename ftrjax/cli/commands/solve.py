"""`ftrjax solve`."""

import typer

from ftrjax.cli import options


def solve(
    study: options.Study,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    pooled: options.Pooled = False,
    certify: options.Certify = "50",
    time_limit: options.TimeLimit = 60.0,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Find and certify the auction's equilibria in every scenario."""
    from ftrjax.batch import solve as batch
    from ftrjax.reporting.progress import progress_bar
    from ftrjax.reporting.solve import print_solve, succeeded

    with progress_bar() as progress:
        results = batch.solve(
            study,
            scenarios=scenarios,
            seed=seed,
            loads=loads,
            profile=profile,
            skip_blank=skip_blank,
            method=method.value,
            pooled=pooled,
            certify=options.sample_size(certify),
            time_limit=time_limit,
            tables=False,
            out=out,
            format=format.value,
            force=force,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print_solve(results.run, out)
    raise typer.Exit(0 if succeeded(results.run) else 1)
