"""Load scenarios from a table: wide or long; by bus, by area, as a total or as a profile."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, InputWarning
from ftrjax.grid.case import Case
from ftrjax.io.columns import Table, key
from ftrjax.io.limits import require_memory
from ftrjax.io.names import listing, quoted
from ftrjax.io.spellings import is_number
from ftrjax.io.tables import TableSource, read_table

By = Literal["bus", "area", "total"]

_TIME_HEADING = re.compile(
    r"(?:oper(?:ating)?|opr|delivery|trad(?:e|ing)|settlement|market|local|utc|start|end|repeated)?"
    r"(?:date|time|hour|interval|period|day|month|year|week|minute|dst|datum|zeit)\D*"
    r"|he|hr|t|utc|label|scenario(?:id)?|snapshots?|step|stunde|heure|uhrzeit|fecha|hora"
)
_TIME_CELL = re.compile(r"\d[-/.:]\w+[-/.:]\d|\d:\d\d|\d{4}-\d\d|[a-z]{3}.*\d{4}", re.IGNORECASE)
_SUM = re.compile(r"(?:grand )?totals?|sum|summe")
_SUMMARY = re.compile(rf"{_SUM.pattern}|average|mean|max(?:imum)?|min(?:imum)?")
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


def read_loads(
    source: TableSource, case: Case, *, by: By | None = None, profile: str | None = None
) -> tuple[np.ndarray, tuple[str, ...], str]:
    """A table's loads [S, B] in MW, their labels [S], and the table's hash."""
    table = read_table(source, "loads", (*_TOTALS, *_PLACES, "time", "date", profile or "time"))
    asked = table.find(profile) if profile else None
    times = [k for k in range(len(table.headers)) if k != asked and _is_time(table, k)]
    _refuse_summary_rows(table, times)
    place = _place_column(table, times)
    if place is not None:
        labels, series = _long_layout(table, times, place)
        by = by or {key(name): kind for name, kind in _PLACES.items()}.get(
            key(table.headers[place])
        )
    else:
        labels, series = _wide_layout(table, times, asked)
    own = np.where(case.buses.in_service, case.buses.load, 0.0)
    require_memory(
        16 * len(labels) * len(own),
        f"{table.name}: {len(labels):,} scenarios of {len(own):,} buses",
        "Split the table.",
    )
    if profile is not None:
        loads = np.outer(_shape(table, series, profile), own)
    else:
        loads = np.tile(own, (len(labels), 1))
        by, chosen = _identify(table, series, case, by)
        for one, number in chosen:
            _place_load(loads, one.read(), case, by, number, table.name)
        if (peak := loads.sum(axis=1).max()) < _TOO_LIGHT * own.sum():
            _warn(
                f"{table.name}: the loads peak at {peak:,.4g} MW in all, where {case.name} has "
                f"{own.sum():,.0f} MW. Give them in MW, or a shape with --profile COLUMN."
            )
    return loads, tuple(labels), table.sha256


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _numbered(name: str) -> re.Match[str] | None:
    return _NUMBERED.fullmatch(name.casefold())


def _sample(table: Table, column: int) -> list[str]:
    return [str(cell) for cell in table.columns[column][:50].to_pylist() if cell not in ("", None)]


def _is_time(table: Table, column: int) -> bool:
    """Whether a column labels the scenarios: by its heading, or else by what it holds."""
    heading = key(table.headers[column])
    if _numbered(table.headers[column]) or heading in map(key, (*_TOTALS, *_PLACES)):
        return False
    if _TIME_HEADING.fullmatch(heading) and not re.search("load|mw|demand|forecast", heading):
        return True
    return _is_words(table, column) and all(map(_TIME_CELL.search, _sample(table, column)))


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
        is_summary = np.array([bool(_SUMMARY.fullmatch(t.lower().rstrip(":"))) for t in labels])
        if labels[0][:1].isdigit():
            table.refuse(
                is_summary[codes], column, "marks a summary, not a scenario. Delete the row."
            )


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
    table: Table, times: list[int], asked: int | None
) -> tuple[np.ndarray, list[_Series]]:
    _refuse_turned(table)
    series = []
    for column, name in enumerate(table.headers):
        if column in times:
            continue
        is_load = column == asked or _numbered(name) or key(name) in map(key, _TOTALS)
        if is_load or any(map(is_number, _sample(table, column))):
            series.append(_Series(name, partial(table.numbers, column)))
        elif column == 0:
            times = [column, *times]
            if _SUM.fullmatch(last := table.text(column, required=False)[-1].lower()):
                _warn(f"{table.where(-1, column)}: {quoted(last)} is taken as one more scenario.")
        else:
            _warn(f"{table.name}: column {quoted(name)} holds no numbers and is left out.")
    return _labels(table, times), series


def _long_layout(table: Table, times: list[int], place: int) -> tuple[np.ndarray, list[_Series]]:
    """A name's second row at one time belongs to a second scenario, as when clocks go back."""
    others = [k for k in range(len(table.headers)) if k not in (*times, place)]
    is_sole = len(others) == 1 and not re.search("[kg]w|pu", key(table.headers[others[0]]))
    amount = others[0] if is_sole else table.require(*_AMOUNTS)
    amounts, heading = table.numbers(amount), table.headers[amount]
    if key(heading) not in map(key, _TOTALS) and not re.search("(?i)load|demand|mw", heading):
        _warn(f"{table.name}: column {quoted(heading)} is taken as loads in MW.")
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
        if np.isnan(values).any():
            row = first_rows[np.isnan(values).argmax()]
            raise InputError(
                f"{table.where(row)}: the scenario {quoted(labels[row])} that starts here has no "
                f"row for {quoted(names[code])}. Give each name once for each time."
            )
        return values

    return labels[first_rows], [_Series(name, partial(read, k)) for k, name in enumerate(names)]


def _shape(table: Table, series: list[_Series], profile: str) -> np.ndarray:
    named = [one for one in series if key(one.name) == key(profile)]
    if len(named) != 1:
        raise InputError(
            f"{table.name}: there is no single column {quoted(profile)} to take as the profile. "
            f"Choose from: {listing(one.name for one in series)}."
        )
    values = named[0].read()
    if values.min() < 0 or values.max() == 0:
        raise InputError(
            f"{table.name}, column {quoted(named[0].name)}: a profile needs values of 0 or more "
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
        odd = next(
            (f" {quoted(s.name)} is none of these." for s in rest if not _numbered(s.name)), ""
        )
        raise InputError(
            f"{table.name}: loads are named by bus number, by area number or as one 'total'.{odd} "
            f"The table has: {listing(one.name for one in series) or 'no loads'}. Rename them, or "
            "take one as a shape for every load with --profile COLUMN."
        )
    numbers = [int(match[3]) for match in matches]
    stated: set[By] = {"bus" if m[1] else "area" for m in matches if m[1] or m[2]}
    by = _bus_or_area(table, numbers, case, stated | {by} if by else stated)
    for one in totals:
        _warn(f"{table.name}: {quoted(one.name)} is left out, since loads are given by {by}.")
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
            f"{table.name}: {case.name} has no {by} {listing(unknown)}. The table needs a header "
            f"that names the case's buses ({listing(known['bus'], 6)}) or areas "
            f"({listing(known['area'], 6)}); or take one column as a shape with --profile COLUMN."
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
        _warn(f"{name}: bus {number} is isolated (type 4), so its load is left out.")
    elif own.sum() > 1e-9 * np.abs(own).sum():
        loads[:, members] = np.outer(amount / own.sum(), own)
    elif amount.any() or own.any():
        place = f"area {number}" if by == "area" else "all"
        raise InputError(
            f"{name}: {case.name} has {own.sum():g} MW of load in {place}, so there are no "
            "proportions to spread by. Give the loads by bus."
        )
