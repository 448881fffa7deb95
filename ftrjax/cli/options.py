"""Arguments and options that several commands share."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class MethodName(StrEnum):
    nash = "nash"
    joint = "joint"
    truthful = "truthful"


class FormatName(StrEnum):
    parquet = "parquet"
    csv = "csv"


def sample_size(certify: str) -> Any:
    """`--certify` as a number, or as typed for the library to judge."""
    return int(certify) if certify.isdecimal() else certify


def _turn_cache_off(asked: bool) -> bool:
    if asked:
        os.environ["FTRJAX_CACHE"] = "off"
    return asked


Study = Annotated[
    str,
    typer.Argument(
        metavar="STUDY", help="A study file, a MATPOWER case, eight-bus, or pglib:NAME."
    ),
]
Scenarios = Annotated[
    int | None, typer.Option("--scenarios", metavar="N", help="Draw N load scenarios.")
]
Seed = Annotated[int | None, typer.Option("--seed", metavar="S", help="Seed of the draws.")]
Loads = Annotated[
    Path | None, typer.Option("--loads", metavar="FILE", help="Read scenarios from a table.")
]
Profile = Annotated[
    str | None,
    typer.Option(
        "--profile",
        metavar="COLUMN",
        help="Take this column of --loads as a shape for every load, peaking at the case's load.",
    ),
]
SkipBlank = Annotated[
    bool, typer.Option("--skip-blank", help="Skip the hours of --loads that have blank cells.")
]
Method = Annotated[
    MethodName,
    typer.Option(
        "--method",
        case_sensitive=False,
        help="nash: best responses. joint: the players' cartel. truthful: all bid their value.",
    ),
]
Pooled = Annotated[
    bool, typer.Option("--pooled", help="Hold one auction, valued over all the scenarios.")
]
Certify = Annotated[
    str,
    typer.Option(metavar="N|all", help="Network design: how many scenarios get the exact check."),
]
TimeLimit = Annotated[
    float,
    typer.Option(metavar="SECONDS", help="Network design: time for it in each scenario and state."),
]
Period = Annotated[
    str | None, typer.Option(metavar="NAME", help="The period meant: its name, a date, or all.")
]
TimeOfUse = Annotated[
    str | None, typer.Option(metavar="NAME", help="The class meant, such as OnPeak, or all.")
]
Market = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Whose calendar applies: ercot, pjm, isone or miso."),
]
Hours = Annotated[
    float | None,
    typer.Option(metavar="H", help="The period's hours, where prices are for all of it."),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write the tables to this folder.")
]
Format = Annotated[
    FormatName, typer.Option("--format", case_sensitive=False, help="The tables' file format.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace the results that DIR holds.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish an interrupted run in DIR.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Run on a local Dask cluster of N processes."),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster."),
]
# Acts by itself: a command only has to list it among its parameters.
NoCache = Annotated[
    bool,
    typer.Option(
        "--no-cache", callback=_turn_cache_off, help="Neither read nor store compiled code."
    ),
]
