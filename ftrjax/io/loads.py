"""Load scenarios from a table: by bus, by area, as a total, or as a profile.

The load of an area or of the whole system is spread over its buses in the proportions of the case.
A profile is scaled to a peak of 1, and multiplies every load of the case.

Shapes: S scenarios, B buses, C series.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, cast

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.limits import require_memory
from ftrjax.io.load_changes import is_change_table, read_load_changes
from ftrjax.io.names import listing, quoted
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.layouts import Layout, Series, Vocabulary, read_series
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.timelines import Timeline
from ftrjax.io.variation import load_in_service

By = Literal["bus", "area", "total"]

_AMOUNT_HEADINGS = ("mw", "load_mw", "load", "demand_mw", "demand", "pd", "p_mw", "value")
_SYSTEM_HEADINGS = ("total", "total_mw", "total_load", "system", "system_load", "system_total")
# Where a long table has several of these columns, the first is used, so the finest come first.
_NAME_HEADINGS: dict[str, By | None] = {
    **dict.fromkeys(("bus", "bus_i", "bus_id", "bus_number", "node"), "bus"),
    **dict.fromkeys(("area", "area_id", "area_number"), "area"),
    **dict.fromkeys(("load_area", "name", "zone", "region", "location", "variable"), None),
}
# A series that is named by number, such as `101`, `Bus 101`, `load_b101` or `Area 2 (MW)`.
_NUMBERED_NAME = re.compile(
    r"(?:load|pd)?[ _]*(?:(?P<bus>bus|node|b)|(?P<area>area))?[ _#-]*"
    r"(?P<number>\d{1,15})(?:\.0+)?"
    r"[ _]*(?:[(\[]?mw[)\]]?)?"
)

# A table that peaks under this share of the case's load is most likely per unit, or in GW.
_LOWEST_LIKELY_PEAK = 0.05
# Loads whose sum is under this share of their sizes cancel out, and so give no proportions.
_CANCELLATION = 1e-9
_NUMBERS_SHOWN = 6


class Loads(NamedTuple):
    """The loads of a table's complete scenarios."""

    values: np.ndarray  # [S, B] MW
    labels: tuple[str, ...]  # [S]
    sha256: str
    timeline: Timeline  # of all the table's scenarios, even those that are left out for a blank


class _Places(NamedTuple):
    """Series of loads in MW, and the places whose loads they are."""

    by: By
    series: list[Series]  # [C]
    numbers: list[int]  # [C] the bus or area of each series; 0 for the total


def _match_numbered(name: str) -> re.Match[str] | None:
    return _NUMBERED_NAME.fullmatch(name.casefold())


_VOCABULARY = Vocabulary(
    kind="loads",
    measure="loads in MW",
    amount_headings=_AMOUNT_HEADINGS,
    total_headings=_AMOUNT_HEADINGS + _SYSTEM_HEADINGS,
    name_headings=_NAME_HEADINGS,
    is_name=_match_numbered,
)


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
    table: TableSource | Table = source
    if is_change_table(source):
        table, case = read_load_changes(source, case)
    layout = read_series(table, _VOCABULARY, [profile, *(zones or ())], skip_blank)
    name = layout.table.name
    scenario_count = len(layout.timeline.labels)
    bus_count = len(case.buses.number)
    # This allows for two arrays [S, B] of 8-byte numbers.
    require_memory(
        2 * 8 * scenario_count * bus_count,
        f"{name}: {scenario_count:,} scenarios of {bus_count:,} buses",
        "Split the table.",
    )

    if profile is not None:
        return _loads_from_profile(layout, profile, case)
    if zones:
        places = _identify_places(_zones_as_areas(layout, zones), None, case, name)
    else:
        stated = by or cast(By | None, layout.named_things)
        places = _identify_places(layout.series, stated, case, name)
    return _loads_from_places(layout, places, case)


def _loads_from_profile(layout: Layout, profile: str, case: Case) -> Loads:
    series = _profile_series(layout, profile)
    amounts = series.read()
    timeline = layout.timeline.without_blanks(amounts[None])
    amounts = amounts[timeline.is_complete]
    if amounts.min() < 0 or amounts.max() == 0:
        raise InputError(
            f"{layout.table.name}, column {quoted(series.name)}: a profile needs values of 0 or "
            f"more and a peak above 0, but these run from {amounts.min():g} to {amounts.max():g}. "
            "Correct them or choose another column."
        )
    loads = np.outer(amounts / amounts.max(), load_in_service(case))
    return _as_record(loads, layout, timeline)


def _loads_from_places(layout: Layout, places: _Places, case: Case) -> Loads:
    name = layout.table.name
    amounts = np.array([series.read() for series in places.series])  # [C, S]
    timeline = layout.timeline.without_blanks(amounts)
    amounts = amounts[:, timeline.is_complete]

    # A bus that no series covers keeps the load that it has in the case.
    case_load = load_in_service(case)
    loads = np.tile(case_load, (amounts.shape[1], 1))
    for amount, number in zip(amounts, places.numbers, strict=True):
        if places.by == "bus":
            _set_bus_load(loads, amount, number, case, name)
        else:
            area = number if places.by == "area" else None
            _spread_load(loads, amount, area, case, name)

    peak = loads.sum(axis=1).max()
    if peak < _LOWEST_LIKELY_PEAK * case_load.sum():
        warn(
            f"{name}: the loads peak at {peak:,.4g} MW in all, where {case.name} has "
            f"{case_load.sum():,.0f} MW. Give them in MW, or a shape with --profile COLUMN."
        )
    return _as_record(loads, layout, timeline)


def _as_record(loads: np.ndarray, layout: Layout, timeline: Timeline) -> Loads:
    labels = tuple(timeline.labels[timeline.is_complete])
    return Loads(values=loads, labels=labels, sha256=layout.table.sha256, timeline=timeline)


def _set_bus_load(
    loads: np.ndarray, amount: np.ndarray, number: int, case: Case, table_name: str
) -> None:
    """Put the series `amount` [S] into `loads` [S, B], at the bus with this number."""
    is_bus = case.buses.in_service & (case.buses.number == number)
    if is_bus.any():
        loads[:, is_bus] = amount[:, None]
    elif amount.any():
        warn(f"{table_name}: bus {number} is isolated, so its load is left out.")


def _spread_load(
    loads: np.ndarray, amount: np.ndarray, area: int | None, case: Case, table_name: str
) -> None:
    """Spread the series `amount` [S] into `loads` [S, B], over an area or else over every bus."""
    is_member = case.buses.in_service
    if area is not None:
        is_member = is_member & (case.buses.area == area)
    case_load = case.buses.load[is_member]
    total = case_load.sum()
    if total > _CANCELLATION * np.abs(case_load).sum():
        loads[:, is_member] = np.outer(amount / total, case_load)
    elif amount.any() or case_load.any():
        place = "all" if area is None else f"area {area}"
        raise InputError(
            f"{table_name}: {case.name} has {total:g} MW of load in {place}, so there are no "
            "proportions to spread by. Give the loads by bus."
        )


def _names(series: Sequence[Series]) -> str:
    return listing(each.name for each in series)


def _sum_of(members: Sequence[Series], name: str) -> Series:
    return Series(name=name, read=lambda: np.sum([series.read() for series in members], axis=0))


def _profile_series(layout: Layout, profile: str) -> Series:
    """The series with that name. `total` stands for the table's own total, or else for the sum."""
    found = [series for series in layout.series if key(series.name) == key(profile)]
    if not found and layout.series and key(profile) == "total":
        found = [series for series in layout.series if _VOCABULARY.is_total(series.name)]
        if not found:
            # A wide table may hold columns that are no loads, so the user is told what is added.
            if not layout.is_long and len(layout.series) > 1:
                warn(f"{layout.table.name}: the total is the sum of {_names(layout.series)}.")
            return _sum_of(layout.series, "total")
    if len(found) != 1:
        raise InputError(
            f"{layout.table.name}: there is no single column {quoted(profile)} to take as the "
            f"profile. Choose from: {_names(layout.series)}; or total, for their sum."
        )
    return found[0]


def _zones_as_areas(layout: Layout, zones: Mapping[str, int]) -> list[Series]:
    """The series under their areas' numbers. Zones of one area add up, and area 0 is left out."""
    in_table = {key(series.name) for series in layout.series}
    absent = [zone for zone in zones if key(zone) not in in_table]
    if absent:
        raise InputError(
            f"{layout.table.name}: it has no loads for {listing(absent, len(absent))}, which"
            f" scenarios.zones names. The table has: {_names(layout.series)}."
        )

    area_of_zone = {key(zone): area for zone, area in zones.items()}
    zones_of_area: dict[int, list[Series]] = {area: [] for area in area_of_zone.values()}
    unmapped = []
    for series in layout.series:
        if key(series.name) in area_of_zone:
            zones_of_area[area_of_zone[key(series.name)]].append(series)
        else:
            unmapped.append(series)
    zones_of_area.pop(0, None)
    areas = [_sum_of(members, f"area {area}") for area, members in zones_of_area.items()]
    return areas + unmapped


def _identify_places(series: list[Series], by: By | None, case: Case, table_name: str) -> _Places:
    """What the series are loads of. `by` is what the study or the table's heading says."""
    totals = [each for each in series if _VOCABULARY.is_total(each.name)]
    others = [each for each in series if not _VOCABULARY.is_total(each.name)]
    if by == "total":
        # A sole series is then the total, whatever its name.
        candidates = totals or others
        if len(candidates) == 1:
            return _Places(by="total", series=candidates, numbers=[0])
    if by is None and len(totals) == 1 and not others:
        return _Places(by="total", series=totals, numbers=[0])

    matches = [_match_numbered(each.name) for each in others]
    if by == "total" or not others or None in matches:
        raise _unidentified_error(series, others, table_name)

    numbers = []
    stated: set[By] = set() if by is None else {by}
    for match in filter(None, matches):
        numbers.append(int(match["number"]))
        if match["bus"]:
            stated.add("bus")
        if match["area"]:
            stated.add("area")
    by = _bus_or_area(numbers, stated, case, table_name)
    for total in totals:
        warn(f"{table_name}: {quoted(total.name)} is left out, since loads are given by {by}.")
    return _Places(by=by, series=others, numbers=numbers)


def _unidentified_error(series: list[Series], others: list[Series], table_name: str) -> InputError:
    """The error for a table whose series, or those `others` that are no totals, name no places."""
    message = f"{table_name}: loads are named by bus number, by area number or as one 'total'."
    unknown = [each.name for each in others if not _match_numbered(each.name)]
    if unknown:
        message += f" These are none of them: {listing(unknown, len(unknown))}."
    return InputError(
        f"{message} The table has: {_names(series) or 'no loads'}. Take one, or their total, as a"
        " shape for every load with --profile COLUMN; or give each zone's area in a study file,"
        " like zones = { NORTH = 1 } under [scenarios]."
    )


def _bus_or_area(numbers: list[int], stated: set[By], case: Case, table_name: str) -> By:
    """Whether the numbers are buses or areas: as `stated`, or else whichever the case has."""
    known: dict[By, np.ndarray] = {"bus": case.buses.number, "area": np.unique(case.buses.area)}
    possible = stated or {kind for kind in known if np.isin(numbers, known[kind]).all()}
    if len(possible) > 1:
        raise InputError(
            f"{table_name}: {listing(numbers)} may be buses or areas of {case.name}. Name them all "
            f"like 'bus {numbers[0]}' or all like 'area {numbers[0]}', or set `by` under "
            "[scenarios] in a study file."
        )
    by: By = possible.pop() if possible else "bus"

    unknown = np.setdiff1d(numbers, known[by]).tolist()
    if unknown:
        raise InputError(
            f"{table_name}: {case.name} has no {by} {listing(unknown, len(unknown))}. The table"
            f" needs a header that names the case's buses ({listing(known['bus'], _NUMBERS_SHOWN)})"
            f" or areas ({listing(known['area'], _NUMBERS_SHOWN)}); or take one column as a shape"
            " with --profile COLUMN."
        )
    seen = set()
    for number in numbers:
        if number in seen:
            raise InputError(f"{table_name}: {by} {number} is given twice. Remove one.")
        seen.add(number)
    return by
