"""The commands' arguments and options, with their help."""

import contextlib
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ftrjax.errors import InputError


class MethodName(StrEnum):
    nash = "nash"
    joint = "joint"
    truthful = "truthful"


class FormatName(StrEnum):
    parquet = "parquet"
    csv = "csv"


def search_range(text: str) -> tuple[str, tuple[float, float]]:
    """One `--bounds` as a name and its range."""
    name, _, span = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, span.split(":"))
        if name:
            return name.strip(), (low, high)
    raise InputError(f"--bounds {text}: write it like risk_aversion=0:3.")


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
Case = Annotated[
    str, typer.Argument(metavar="CASE", help="A MATPOWER case, eight-bus, or pglib:NAME.")
]
CaseOrStudy = Annotated[
    str,
    typer.Argument(metavar="CASE", help="A MATPOWER case, a study file, eight-bus, or pglib:NAME."),
]
Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="A folder that a command wrote with --out.")
]
Forecast = Annotated[
    Path,
    typer.Argument(
        metavar="FORECAST",
        help="A table of player, path, spread, zeta, exposure_mw, fcp_mw and rcp_mw, and "
        "optionally scenario, risk_aversion, reserve_price and capacity_mw.",
    ),
]
Observed = Annotated[
    Path, typer.Argument(metavar="OBSERVED", help="A table: scenario, state, path, price.")
]
Bids = Annotated[
    Path,
    typer.Argument(
        metavar="BIDS", help="A table of bidder, source, sink, type, mw, bid and maybe side."
    ),
]
Awards = Annotated[
    Path,
    typer.Argument(
        metavar="AWARDS",
        help="The awards of `clear`, or a table of bidder, source, sink, type, mw and price.",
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
Solver = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="active-set, or smoothed-newton for every dispatch."),
]
Wrt = Annotated[
    list[str],
    typer.Option(
        metavar="NAME",
        help="deviation, up_probability, reserve_price, capacity, risk_aversion or load; "
        "or one member, such as risk_aversion[G2]. Repeat for more.",
    ),
]
PerScenario = Annotated[
    bool, typer.Option("--per-scenario", help="Write each scenario's derivatives, not means.")
]
Step = Annotated[float, typer.Option(metavar="FACTOR", help="Multiply the finite steps by this.")]
Fit = Annotated[
    list[str],
    typer.Option(metavar="NAME", help="A parameter, as for sensitivity. Repeat for more."),
]
Bounds = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=LOW:HIGH", help="Search this range. Repeat for more."),
]
Starts = Annotated[int, typer.Option(metavar="N", help="How many starts to try.")]
Capacity = Annotated[
    float | None, typer.Option(metavar="F", help="The share of each rating on sale. [default: 1]")
]
Contingencies = Annotated[
    str | None,
    typer.Option(metavar="LINES", help="Outages to withstand: none, n-1, or such as 3,7,12."),
]
Holdings = Annotated[Path | None, typer.Option(metavar="FILE", help="The rights sold earlier.")]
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
