"""Every argument and option of the commands, by the name of its Python keyword."""

import os
from enum import StrEnum
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

MethodName = StrEnum("MethodName", ["nash", "joint", "truthful"])
FormatName = StrEnum("FormatName", ["parquet", "csv"])

PARAMETERS: dict[str, Parameter] = {}
SCENARIOS = "scenarios seed loads profile skip_blank"
HOURS = "hours period time_of_use market"
COLUMNS = "column ignore_column"
OUTPUT = "out format force"
CLUSTER = "workers scheduler"


def argument(name: str, kind: Any, help: str) -> Parameter:
    annotation = Annotated[kind, typer.Argument(metavar=name.upper(), help=help)]
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=annotation)


def _option(
    usage: str, kind: Any, help: str, default: Any = None, key: str = "", **settings: Any
) -> None:
    """Define an option from its `usage`, such as "--seed S". A `key` tells two of a name apart."""
    flag, _, metavar = usage.partition(" ")
    name, default = flag[2:].replace("-", "_"), False if kind is bool else default
    option = typer.Option(
        flag, metavar=metavar or None, help=help, case_sensitive=False, **settings
    )
    annotation = Annotated[kind | None if default is None else kind, option]  # type: ignore[valid-type]
    PARAMETERS[key or name] = Parameter(
        name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _turn_cache_off(asked: bool) -> bool:
    if asked:
        os.environ["FTRJAX_CACHE"] = "off"
    return asked


STUDY = argument("study", str, "A study file, a MATPOWER case, eight-bus, or pglib:NAME.")

_option("--scenarios N", int, "Draw N scenarios.")
_option("--seed S", int, "Seed of the draws.")
_option("--loads FILE", Path, "Read the scenarios' loads from a table.")
_option("--profile COLUMN", str, "Scale every load by this column of --loads, or by their total.")
_option("--skip-blank", bool, "Skip the hours of --loads that have blank cells.")

_METHODS = "nash: best responses. joint: the players' cartel. truthful: all bid their value."
_option("--method", MethodName, _METHODS, MethodName.nash)
_option("--pooled", bool, "Hold one auction, valued over all the scenarios.")
_option("--certify N|all", str, "Network design: how many scenarios get the exact check.", "50")
_option("--time-limit SECONDS", float, "Time for the exact check of one auction.", 60.0)
_option("--solver NAME", str, "active-set, or smoothed-newton for every dispatch.")

_NAMES = (
    "deviation, up_probability, reserve_price, capacity, risk_aversion or load; or one member, "
    "such as risk_aversion[G2]. Repeat for more."
)
_option("--wrt NAME", list[str], _NAMES, Parameter.empty)
_option("--per-scenario", bool, "Write each scenario's derivatives, not means.")
_option("--step FACTOR", float, "Multiply the finite steps and widths by this.", 1.0)
_option("--fit NAME", list[str], _NAMES, Parameter.empty)
_option("--bounds NAME=LOW:HIGH", list[str], "Search this range. Repeat for more.")
_option("--starts N", int, "How many starts to try.", 4)

_FORWARD = "risk_tolerance, trader_tolerance, model_risk or capacity. Repeat for more."
_option("--wrt NAME", list[str], f"Differentiate by {_FORWARD}", key="forward_wrt")
_option("--bootstrap N", int, "Take standard errors from N resampled markets.", 0)

_option("--capacity F", float, "The share of each rating on sale. [default: 1]")
_OUTAGES = "Outages to withstand: none, n-1, lines such as 3,7,12, or a table, .con or .m file."
_option("--contingencies LINES|FILE", str, _OUTAGES)
_option("--interfaces FILE", Path, "Limits on sums of flows: name, line, factor, limit_mw.")
_option("--ratings FILE", Path, "The monitored lines: line, rating, outage_rating.")
_option("--outage-rating a|b|c", str, "The case's rating that holds after an outage. [default: c]")
_option("--hubs FILE", Path, "Sources and sinks that are not buses: hub, bus, factor.")
_option("--holdings FILE", Path, "The rights sold earlier.")
_option("--hours H", float, "The period's hours, where prices are for all of it.")
_option("--period NAME", str, "The period meant: its name, a date, or all.")
_option("--time-of-use NAME", str, "The class meant, such as OnPeak, or all.")
_option(
    "--market NAME", str, "Whose calendar applies: ercot, pjm, isone, miso, nyiso, spp or caiso."
)
_AUCTION_PERIOD = "The auction's month or year, such as 2026-01, for rows that do not say."
_option("--period NAME", str, _AUCTION_PERIOD, key="auction_period")
_COLUMN = "Read the column HEADING as NAME, such as 'class=Peak Type'. Repeat for more."
_option("--column NAME=HEADING", list[str], _COLUMN)
_option("--ignore-column HEADING", list[str], "Leave this column unread. Repeat for more.")

_option("--out DIR", Path, "Write the tables to this folder.")
_option("--format", FormatName, "The tables' file format.", FormatName.parquet)
_option("--force", bool, "Replace the results that DIR holds.")
_option("--resume", bool, "Finish an interrupted run in DIR.")
_option("--workers N", int, "Run on a local Dask cluster of N processes.")
_option("--scheduler ADDRESS", str, "Run on an existing Dask cluster.")
_option("--no-cache", bool, "Neither read nor store compiled code.", callback=_turn_cache_off)
