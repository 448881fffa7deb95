"""`ftrjax dispatch`."""

import typer

from ftrjax.cli import options


def dispatch(
    study: options.Study,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    resume: options.Resume = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Solve the energy market alone: outputs, flows and bus prices."""
    from ftrjax.batch import solve as batch
    from ftrjax.reporting.dispatch import print_dispatch
    from ftrjax.reporting.progress import progress_bar
    from ftrjax.reporting.solve import succeeded

    with progress_bar() as progress:
        results = batch.dispatch(
            study,
            scenarios=scenarios,
            seed=seed,
            loads=loads,
            profile=profile,
            skip_blank=skip_blank,
            tables=False,
            out=out,
            format=format.value,
            force=force,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print_dispatch(results.run, out)
    raise typer.Exit(0 if succeeded(results.run) else 1)
