"""Load scenarios from a table: wide or long; by bus, by area, as a total or as a profile."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.columns import SUM, SUMMARY, Table, key
from ftrjax.io.limits import require_memory
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.spellings import is_number
from ftrjax.io.tables import TableSource, read_table

By = Literal["bus", "area", "total"]

_TIME_WORD = r"date|time|hour|interval|period|day|month|year|week|minute|dst|datum|zeit"
_TIME_START = re.compile(
    r"(?:oper(?:ating)?|opr|delivery|trad(?:e|ing)|settlement|market|local|utc|start|end|repeated)?"
    rf"(?:{_TIME_WORD})|(?:he|hr|t|utc|label|scenario(?:id)?|snapshots?|step)$"
    r"|(?:stunde|heure|uhrzeit|fecha|hora)$"
)
# What may follow that in a heading. Dayton and Yearwood are places.
_TIME_REST = re.compile(
    rf"(?:{_TIME_WORD}|s|begin(?:ning)?|end(?:ing)?|start(?:ing)?|stamp|step|slot|zone|flag|type|of"
    r"|in|the|id|index|no|nr|num(?:ber)?|code|local|utc|gmt|[ecmp][psd]?t|cest|von|bis|from|to|[^\w])*"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIME_CELL = re.compile(
    rf"\d[-/.:]\w+[-/.:]\d|\d:\d\d|\d{{4}}-\d\d|\b(?:{_MONTH})[a-z]*\W.*\d{{4}}", re.IGNORECASE
)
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


class _Series(NamedTuple):
    """One column of a wide table, or one name's rows in a long one."""

    name: str
    read: Callable[[], np.ndarray]  # [S] MW; only the series in use have to be whole


class Loads(NamedTuple):
    values: np.ndarray  # [S, B] MW
    labels: tuple[str, ...]  # [S]
    sha256: str
    skipped: int  # scenarios left out for a blank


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
    headings = (*_TOTALS, *_PLACES, "time", "date", profile or "time", *(zones or ()))
    table = read_table(source, "loads", headings)
    asked = {table.find(name) for name in (profile, *(zones or ())) if name}
    times = [k for k in range(len(table.headers)) if k not in asked and _is_time(table, k)]
    _refuse_summary_rows(table, times)
    place = _place_column(table, times)
    if place is not None:
        labels, series = _long_layout(table, times, place, skip_blank)
        by = by or {key(name): kind for name, kind in _PLACES.items()}.get(
            key(table.headers[place])
        )
    else:
        labels, series = _wide_layout(table, times, asked, skip_blank)
    own = np.where(case.buses.in_service, case.buses.load, 0.0)
    require_memory(
        16 * len(labels) * len(own),
        f"{table.name}: {len(labels):,} scenarios of {len(own):,} buses",
        "Split the table.",
    )
    if profile is not None:
        chosen = [(_profile(table, series, profile, is_long=place is not None), 0)]
    elif zones:
        by, chosen = _identify(table, _as_areas(table, series, zones), case, None)
    else:
        by, chosen = _identify(table, series, case, by)
    amounts = np.array([one.read() for one, _ in chosen])
    whole = ~np.isnan(amounts).any(axis=0)
    if not whole.any():
        raise InputError(
            f"{table.name}: every scenario has a blank. Fill in or delete that column."
        )
    if skipped := int(np.sum(~whole)):
        first = listing(filter(None, labels[~whole]), 3)
        warn(
            f"{table.name}: skipped {counted(skipped, 'blank hour')} of"
            f" {len(whole):,}{': ' * bool(first)}{first}."
        )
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
    return Loads(loads, tuple(labels[whole]), table.sha256, skipped)


def _amounts(table: Table, column: int, skip_blank: bool) -> np.ndarray:
    """A column of MW, with NaN for the blanks that are to be skipped."""
    blank, values = table.is_blank(column), np.full(len(table), np.nan)
    if not skip_blank:
        table.refuse(
            blank, column, "is blank. Fill in a number, or skip such hours with --skip-blank."
        )
    if not blank.all():
        values[~blank] = (table.select(~blank) if blank.any() else table).numbers(column)
    return values


def _numbered(name: str) -> re.Match[str] | None:
    return _NUMBERED.fullmatch(name.casefold())


def _sample(table: Table, column: int) -> list[str]:
    return [str(cell) for cell in table.columns[column][:50].to_pylist() if cell not in ("", None)]


def _is_time(table: Table, column: int) -> bool:
    """Whether a column labels the scenarios: by its heading, or else by what it holds."""
    heading = key(table.headers[column])
    if _numbered(table.headers[column]) or heading in map(key, (*_TOTALS, *_PLACES)):
        return False
    start = None if re.search("load|mw|demand|forecast", heading) else _TIME_START.match(heading)
    if start and _TIME_REST.fullmatch(heading, start.end()):
        return True
    return _is_words(table, column) and bool(
        start or all(map(_TIME_CELL.search, _sample(table, column)))
    )


def _is_words(table: Table, column: int) -> bool:
    cells = _sample(table, column)
    return bool(cells) and not any(map(is_number, cells))


def _place_column(table: Table, times: list[int]) -> int | None:
    """The column that names the bus or area of each row, if the layout is long."""
    if table.find(*_AMOUNTS) is None and any(map(_numbered, table.headers)):
        return None
    if (named := table.find(*_PLACES)) is not None:
        return named
    if table.find(*_AMOUNTS) is None:
        return None
    times_repeat = bool(times) and 3 * len(set(_labels(table, times))) < 2 * len(table)
    for column in range(len(table.headers)):
        if column not in times and _is_words(table, column):
            names = table.codes(column, required=False)[1]
            if all(map(_numbered, names)) or (times_repeat and len(names) > 1):
                return column
    return None


def _refuse_summary_rows(table: Table, times: list[int]) -> None:
    """A spreadsheet's last row of sums, under rows of dates, is not a scenario."""
    for column in times:
        codes, labels = table.codes(column, required=False)
        is_summary = np.array([bool(SUMMARY.fullmatch(t)) for t in labels])
        if labels[0][:1].isdigit() or _TIME_CELL.search(labels[0]):
            cause = "marks a summary, such as a total row, and not a scenario. Delete the row."
            table.refuse(is_summary[codes], column, cause)


def _labels(table: Table, times: list[int]) -> np.ndarray:
    columns = [table.text(column, required=False) for column in times]
    if len(columns) == 1:
        return columns[0]
    joined = [" ".join(filter(None, parts)) for parts in zip(*columns, strict=True)]
    return np.array(joined or [""] * len(table), object)


def _refuse_turned(table: Table) -> None:
    """With a row for each bus, the hours 1, 2, 3 in the header would pass for buses."""
    cells = _sample(table, 0) if len(table.headers) > 1 else []
    if not cells or len(set(cells)) < len(cells) or not all(map(_numbered, cells)):
        return
    is_headed = any(kind and key(name) == key(table.headers[0]) for name, kind in _PLACES.items())
    if is_headed or re.search("(?i)bus|node|area", cells[0]):
        raise InputError(
            f"{table.name}: its rows are buses or areas, and its columns seem to be scenarios. "
            "Transpose it, or use the long layout: time, bus, mw."
        )


def _wide_layout(
    table: Table, times: list[int], asked: set[int | None], skip_blank: bool
) -> tuple[np.ndarray, list[_Series]]:
    _refuse_turned(table)
    series = []
    for column, name in enumerate(table.headers):
        if column in times:
            continue
        is_load = column in asked or _numbered(name) or key(name) in map(key, _TOTALS)
        if is_load or any(map(is_number, _sample(table, column))):
            series.append(_Series(name, partial(_amounts, table, column, skip_blank)))
        elif column == 0:
            times = [column, *times]
        else:
            warn(f"{table.name}: column {quoted(name)} holds no numbers and is left out.")
    labels = _labels(table, times)
    if SUM.fullmatch(labels[-1]) or (len(labels) > 2 and not labels[-1] and all(labels[:-1])):
        warn(f"{table.where(-1)}: this may be a total row, but is taken as one more scenario.")
    return labels, series


def _long_layout(
    table: Table, times: list[int], place: int, skip_blank: bool
) -> tuple[np.ndarray, list[_Series]]:
    """A name's second row at one time belongs to a second scenario, as when clocks go back."""
    others = [k for k in range(len(table.headers)) if k not in (*times, place)]
    is_sole = len(others) == 1 and not re.search("[kg]w|pu", key(table.headers[others[0]]))
    amount = others[0] if is_sole else table.require(*_AMOUNTS)
    amounts, heading = _amounts(table, amount, skip_blank), table.headers[amount]
    if key(heading) not in map(key, _TOTALS) and not re.search("(?i)load|demand|mw", heading):
        warn(f"{table.name}: column {quoted(heading)} is taken as loads in MW.")
    codes, names = table.codes(place)
    labels = _labels(table, times)
    time = pd.factorize(labels)[0]
    repeat = pd.Series(time).groupby([time, codes]).cumcount().to_numpy()
    scenario = pd.factorize(time * (repeat.max() + 1) + repeat)[0]
    first_rows = np.unique(scenario, return_index=True)[1]
    table.refuse(
        np.bincount(scenario)[scenario] < np.bincount(time[repeat == 0])[time],
        place,
        "has an earlier row at the same time, but not every name does. Remove one of the two.",
    )

    def read(code: int) -> np.ndarray:
        values, own = np.full(len(first_rows), np.nan), codes == code
        values[scenario[own]] = amounts[own]
        if np.isnan(values).any() and not skip_blank:
            row = first_rows[np.isnan(values).argmax()]
            raise InputError(
                f"{table.where(row)}: the scenario {quoted(labels[row])} that starts here has no "
                f"row for {quoted(names[code])}. Give each name once for each time, or skip "
                "such hours with --skip-blank."
            )
        return values

    return labels[first_rows], [_Series(name, partial(read, k)) for k, name in enumerate(names)]


def _added(name: str, series: list[_Series]) -> _Series:
    return _Series(name, lambda: np.sum([one.read() for one in series], axis=0))


def _profile(table: Table, series: list[_Series], profile: str, is_long: bool) -> _Series:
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


def _as_areas(table: Table, series: list[_Series], zones: Mapping[str, int]) -> list[_Series]:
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
    table: Table, series: list[_Series], case: Case, by: By | None
) -> tuple[By, list[tuple[_Series, int]]]:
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
