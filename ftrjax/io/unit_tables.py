"""Tables of the units' availability and cost factors, in a wide or a long layout.

Shapes: S scenarios, C units that the tables name.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import quoted
from ftrjax.io.tabular.layouts import Series, Vocabulary, read_series
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.timelines import Timeline

# The headings of a long table's column of names.
_UNIT_HEADINGS = (
    "unit",
    "generator",
    "gen",
    "gen_name",
    "gen_uid",
    "resource",
    "fuel",
    "name",
    "variable",
)

# A unit with a Pmax above the first figure, whose availability never passes the second, most
# likely has it given as a share of its Pmax.
_LARGE_UNIT_MW = 10
_HIGHEST_SHARE = 1.05


class _Kind(NamedTuple):
    """What sets one kind of table apart from the other."""

    measure: str  # what its numbers are
    amount_headings: tuple[str, ...]  # of a long table's column of numbers
    takes_fuels: bool  # whether a series may stand for all the units of a fuel


_KINDS = {
    "availability": _Kind(
        measure="availability in MW",
        amount_headings=("mw", "availability", "available_mw", "pmax", "value"),
        takes_fuels=False,
    ),
    "cost_factors": _Kind(
        measure="cost factors",
        amount_headings=("factor", "cost_factor", "cost_factors", "value"),
        takes_fuels=True,
    ),
}


class UnitTables(NamedTuple):
    """The tables under one key of `[scenarios]`, read together."""

    units: np.ndarray  # [C] unit indices
    values: list[np.ndarray]  # [S] for each of those units, with NaN in the scenarios to skip
    timelines: list[Timeline]  # of each table
    hashes: list[str]  # of each table


class _UnitSeries(NamedTuple):
    """The values that apply to one unit, and where they were given."""

    where: str
    values: np.ndarray  # [S]


class _SeriesByUnit:
    """Gathers the series of several tables under the units that they stand for."""

    def __init__(self, case: Case, takes_fuels: bool) -> None:
        self._elements = Elements(case)
        self._takes_fuels = takes_fuels
        self._given_by_name: dict[int, _UnitSeries] = {}
        self._given_by_fuel: dict[int, _UnitSeries] = {}

    def units_called(self, name: str) -> list[int]:
        """The units of this name, or else those of this fuel if fuels may be given."""
        units = self._elements.units_named(name)
        if not units and self._takes_fuels:
            return self._elements.units_burning(name)
        return units

    def add(self, series: Series, timeline: Timeline) -> np.ndarray:
        """Read a series of the table with this timeline, keep it, and return its values [S]."""
        units = self.units_called(series.name)
        is_fuel = bool(units) and not self._elements.units_named(series.name)
        if not is_fuel:
            # This refuses a name that is unknown, or that several units share.
            units = [self._elements.unit(series.name, timeline.name, or_fuel=self._takes_fuels)]
        values = series.read()
        _refuse_negative(values, series.name, timeline)

        where = f"{timeline.name}: {quoted(series.name)}"
        given = self._given_by_fuel if is_fuel else self._given_by_name
        for unit in units:
            if unit in given:
                raise InputError(f"{where} is given already, in {given[unit].where}. Remove one.")
            given[unit] = _UnitSeries(where=where, values=values)
        return values

    def merged(self) -> dict[int, _UnitSeries]:
        """The series that applies to each unit. Its own overrides that of its fuel."""
        by_fuel = dict(sorted(self._given_by_fuel.items()))
        by_name = dict(sorted(self._given_by_name.items()))
        return by_fuel | by_name


def read_unit_tables(
    sources: Sequence[TableSource], key: str, case: Case, skip_blank: bool
) -> UnitTables:
    """Read the tables under a `key` of `[scenarios]`: `availability` or `cost_factors`."""
    kind = _KINDS[key]
    gathered = _SeriesByUnit(case, kind.takes_fuels)
    vocabulary = Vocabulary(
        kind=key,
        measure=kind.measure,
        amount_headings=kind.amount_headings,
        total_headings=kind.amount_headings,
        name_headings=dict.fromkeys(_UNIT_HEADINGS, "unit"),
        is_name=gathered.units_called,
    )
    timelines = []
    hashes = []
    for source in sources:
        layout = read_series(source, vocabulary, case.names.units, skip_blank)
        if not layout.series:
            raise InputError(
                f"{layout.table.name}: it has no {kind.measure}. Add a column for a unit, like G1."
            )
        amounts = [gathered.add(series, layout.timeline) for series in layout.series]
        timelines.append(layout.timeline.without_blanks(np.array(amounts)))
        hashes.append(layout.table.sha256)

    by_unit = gathered.merged()
    if key == "availability":
        by_unit = _usable_units(by_unit, case)
        _warn_of_shares(by_unit, case)
    return UnitTables(
        units=np.array(list(by_unit), int),
        values=[series.values for series in by_unit.values()],
        timelines=timelines,
        hashes=hashes,
    )


def _refuse_negative(values: np.ndarray, name: str, timeline: Timeline) -> None:
    is_negative = values < 0
    if is_negative.any():
        first = int(is_negative.argmax())
        raise InputError(
            f"{timeline.describe(first)}: {quoted(name)} is {values[first]:g}. Write 0 or more."
        )


def _usable_units(availability: dict[int, _UnitSeries], case: Case) -> dict[int, _UnitSeries]:
    """Leave out the units at isolated buses, and refuse one that cannot be put in service."""
    usable = {}
    for unit, series in availability.items():
        if not case.buses.in_service[case.units.bus[unit]]:
            warn(f"{series.where} is at an isolated bus, and is left out.")
        elif unit in case.unusable_units:
            raise InputError(f"{series.where} puts a unit in service. {case.unusable_units[unit]}")
        else:
            usable[unit] = series
    return usable


def _warn_of_shares(availability: dict[int, _UnitSeries], case: Case) -> None:
    """Warn of the first unit whose availability looks like a share of its Pmax."""
    for unit, series in availability.items():
        peak = np.nanmax(series.values)
        max_output = case.units.max_output[unit]
        if 0 < peak <= _HIGHEST_SHARE and max_output > _LARGE_UNIT_MW:
            warn(
                f"{series.where} peaks at {peak:g} MW, where its Pmax is {max_output:g}. Give "
                "availability in MW, not as a share."
            )
            return
