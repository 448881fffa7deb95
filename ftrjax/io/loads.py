"""Load scenarios from a table: wide or long; by bus, by area, as a total or as a profile."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.limits import require_memory
from ftrjax.io.names import listing, quoted
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.layouts import Series, Vocabulary, read_series
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.timelines import Timeline

By = Literal["bus", "area", "total"]

_AMOUNTS = ("mw", "load_mw", "load", "demand_mw", "demand", "pd", "p_mw", "value")
_TOTALS = (*_AMOUNTS, "total", "total_mw", "total_load", "system", "system_load", "system_total")
_PLACES: dict[str, By | None] = {  # the finest first
    **dict.fromkeys(("bus", "bus_i", "bus_id", "bus_number", "node"), "bus"),
    **dict.fromkeys(("area", "area_id", "area_number"), "area"),
    **dict.fromkeys(("load_area", "name", "zone", "region", "location", "variable"), None),
}
_NUMBERED = re.compile(
    r"(?:load|pd)?[ _]*(?:(bus|node|b)|(area))?[ _#-]*(\d{1,15})(?:\.0+)?[ _]*(?:[(\[]?mw[)\]]?)?"
)
_TOO_LIGHT = 0.05  # of the case's load: a table under it is likely per unit, or in GW


class Loads(NamedTuple):
    values: np.ndarray  # [S, B] MW
    labels: tuple[str, ...]  # [S]
    sha256: str
    timeline: Timeline  # of all the table's scenarios, with those left out for a blank


def _numbered(name: str) -> re.Match[str] | None:
    return _NUMBERED.fullmatch(name.casefold())


_WORDS = Vocabulary("loads", "loads in MW", _AMOUNTS, _TOTALS, _PLACES, _numbered)


def read_loads(
    source: TableSource,
    case: Case,
    *,
    by: By | None = None,
    profile: str | None = None,
    zones: Mapping[str, int] | None = None,
    skip_blank: bool = False,
) -> Loads:
    """A table's scenarios. The keywords are those under [scenarios] in a study file."""
    table, timeline, series, stated, is_long = read_series(
        source, _WORDS, [profile, *(zones or ())], skip_blank
    )
    by, labels = by or cast(By | None, stated), timeline.labels
    own = np.where(case.buses.in_service, case.buses.load, 0.0)
    require_memory(
        16 * len(labels) * len(own),
        f"{table.name}: {len(labels):,} scenarios of {len(own):,} buses",
        "Split the table.",
    )
    if profile is not None:
        chosen = [(_profile(table, series, profile, is_long), 0)]
    elif zones:
        by, chosen = _identify(table, _as_areas(table, series, zones), case, None)
    else:
        by, chosen = _identify(table, series, case, by)
    amounts = np.array([one.read() for one, _ in chosen])
    whole = (timeline := timeline.without_blanks(amounts)).whole
    if profile is not None:
        loads = np.outer(_shape(table, chosen[0][0].name, amounts[0, whole]), own)
    else:
        loads = np.tile(own, (whole.sum(), 1))
        for amount, (_, number) in zip(amounts[:, whole], chosen, strict=True):
            _place_load(loads, amount, case, by or "total", number, table.name)
        if (peak := loads.sum(axis=1).max()) < _TOO_LIGHT * own.sum():
            warn(
                f"{table.name}: the loads peak at {peak:,.4g} MW in all, where {case.name} has "
                f"{own.sum():,.0f} MW. Give them in MW, or a shape with --profile COLUMN."
            )
    return Loads(loads, tuple(labels[whole]), table.sha256, timeline)


def _added(name: str, series: list[Series]) -> Series:
    return Series(name, lambda: np.sum([one.read() for one in series], axis=0))


def _profile(table: Table, series: list[Series], profile: str, is_long: bool) -> Series:
    """The series with that name. `total` stands for the table's own total, or else for the sum."""
    named = [one for one in series if key(one.name) == key(profile)]
    if not named and series and key(profile) == "total":
        named = [one for one in series if key(one.name) in map(key, _TOTALS)]
        if not named and not is_long and len(series) > 1:
            warn(f"{table.name}: the total is the sum of {listing(one.name for one in series)}.")
        named = named or [_added("total", series)]
    if len(named) != 1:
        raise InputError(
            f"{table.name}: there is no single column {quoted(profile)} to take as the profile. "
            f"Choose from: {listing(one.name for one in series)}; or total, for their sum."
        )
    return named[0]


def _as_areas(table: Table, series: list[Series], zones: Mapping[str, int]) -> list[Series]:
    """The series under their areas' numbers. Zones of one area add up, and area 0 is left out."""
    area, found = (
        {key(zone): number for zone, number in zones.items()},
        {key(s.name) for s in series},
    )
    if absent := [zone for zone in zones if key(zone) not in found]:
        raise InputError(
            f"{table.name}: it has no loads for {listing(absent, len(absent))}, which"
            f" scenarios.zones names. The table has: {listing(one.name for one in series)}."
        )
    members = {
        n: [one for one in series if area.get(key(one.name)) == n] for n in area.values() if n
    }
    unmapped = [one for one in series if key(one.name) not in area]
    return [*(_added(f"area {n}", each) for n, each in members.items()), *unmapped]


def _shape(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    if values.min() < 0 or values.max() == 0:
        raise InputError(
            f"{table.name}, column {quoted(name)}: a profile needs values of 0 or more "
            f"and a peak above 0, but these run from {values.min():g} to {values.max():g}. "
            "Correct them or choose another column."
        )
    return values / values.max()


def _identify(
    table: Table, series: list[Series], case: Case, by: By | None
) -> tuple[By, list[tuple[Series, int]]]:
    """What the series are loads of, and each one's bus or area number."""
    totals = [one for one in series if key(one.name) in map(key, _TOTALS)]
    if by == "total" and len(totals or series) == 1:
        return "total", [((totals or series)[0], 0)]
    if len(series) == len(totals) == 1 and by is None:
        return "total", [(totals[0], 0)]
    rest = [one for one in series if one not in totals]
    matches = [match for one in rest if (match := _numbered(one.name))]
    if by == "total" or not rest or len(matches) < len(rest):
        names = [one.name for one in rest if not _numbered(one.name)]
        odd = f" These are none of them: {listing(names, len(names))}." * bool(names)
        raise InputError(
            f"{table.name}: loads are named by bus number, by area number or as one 'total'.{odd}"
            f" The table has: {listing(one.name for one in series) or 'no loads'}. Take one, or"
            " their total, as a shape for every load with --profile COLUMN; or give each zone's"
            " area in a study file, like zones = { NORTH = 1 } under [scenarios]."
        )
    numbers = [int(match[3]) for match in matches]
    stated: set[By] = {"bus" if m[1] else "area" for m in matches if m[1] or m[2]}
    by = _bus_or_area(table, numbers, case, stated | {by} if by else stated)
    for one in totals:
        warn(f"{table.name}: {quoted(one.name)} is left out, since loads are given by {by}.")
    return by, list(zip(rest, numbers, strict=True))


def _bus_or_area(table: Table, numbers: list[int], case: Case, stated: set[By]) -> By:
    known: dict[By, np.ndarray] = {"bus": case.buses.number, "area": np.unique(case.buses.area)}
    fitting = stated or {kind for kind in known if np.isin(numbers, known[kind]).all()} or {"bus"}
    if len(fitting) > 1:
        raise InputError(
            f"{table.name}: {listing(numbers)} may be buses or areas of {case.name}. Name them all "
            f"like 'bus {numbers[0]}' or all like 'area {numbers[0]}', or set `by` under "
            "[scenarios] in a study file."
        )
    by = fitting.pop()
    if unknown := np.setdiff1d(numbers, known[by]).tolist():
        raise InputError(
            f"{table.name}: {case.name} has no {by} {listing(unknown, len(unknown))}. The table"
            f" needs a header that names the case's buses ({listing(known['bus'], 6)}) or areas"
            f" ({listing(known['area'], 6)}); or take one column as a shape with --profile COLUMN."
        )
    if (repeated := pd.Index(numbers).duplicated()).any():
        raise InputError(
            f"{table.name}: {by} {numbers[repeated.argmax()]} is given twice. Remove one."
        )
    return by


def _place_load(
    loads: np.ndarray, amount: np.ndarray, case: Case, by: By, number: int, name: str
) -> None:
    """Put one series into `loads` [S, B], spreading an area or a total as the case does."""
    buses = case.buses
    named = {"bus": buses.number == number, "area": buses.area == number, "total": True}[by]
    members = buses.in_service & named
    own = buses.load[members]
    if by == "bus" and members.any():
        loads[:, members] = amount[:, None]
    elif by == "bus" and amount.any():
        warn(f"{name}: bus {number} is isolated, so its load is left out.")
    elif own.sum() > 1e-9 * np.abs(own).sum():
        loads[:, members] = np.outer(amount / own.sum(), own)
    elif amount.any() or own.any():
        place = f"area {number}" if by == "area" else "all"
        raise InputError(
            f"{name}: {case.name} has {own.sum():g} MW of load in {place}, so there are no "
            "proportions to spread by. Give the loads by bus."
        )
