"""`ftrjax sensitivity`."""

from typing import Annotated

import typer

from ftrjax.cli import options


def sensitivity(
    study: options.Study,
    wrt: Annotated[
        list[str],
        typer.Option(
            metavar="NAME",
            help="deviation, up_probability, reserve_price, capacity, risk_aversion or load; "
            "or one member, such as risk_aversion[G2]. Repeat for more.",
        ),
    ],
    per_scenario: Annotated[
        bool, typer.Option("--per-scenario", help="Write each scenario's derivatives, not means.")
    ] = False,
    step: Annotated[
        float, typer.Option(metavar="FACTOR", help="Multiply the finite steps by this.")
    ] = 1.0,
    scenarios: options.Scenarios = None,
    seed: options.Seed = None,
    loads: options.Loads = None,
    profile: options.Profile = None,
    skip_blank: options.SkipBlank = False,
    method: options.Method = options.MethodName.nash,
    certify: options.Certify = "50",
    time_limit: options.TimeLimit = 60.0,
    out: options.Out = None,
    format: options.Format = options.FormatName.parquet,
    force: options.Force = False,
    no_cache: options.NoCache = False,
) -> None:
    """Rank what moves prices and profits most."""
    from ftrjax.analysis import sensitivity as analysis
    from ftrjax.reporting.progress import progress_bar
    from ftrjax.reporting.sensitivity import print_sensitivity

    with progress_bar() as progress:
        results = analysis.sensitivity(
            study,
            wrt,
            scenarios=scenarios,
            seed=seed,
            loads=loads,
            profile=profile,
            skip_blank=skip_blank,
            method=method.value,
            per_scenario=per_scenario,
            step=step,
            certify=options.sample_size(certify),
            time_limit=time_limit,
            out=out,
            format=format.value,
            force=force,
            progress=progress,
        )
    print_sensitivity(results, out)
    status = results.run["summary"]["status"]
    raise typer.Exit(0 if status["ok"] and not status["not_converged"] else 1)
