"""Tables of the units' availability and cost factors: a row for each scenario, or a long layout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import quoted
from ftrjax.io.tabular.layouts import Vocabulary, read_series
from ftrjax.io.tabular.tables import TableSource
from ftrjax.io.tabular.timelines import Timeline

_PLACES = (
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
_KINDS = {  # what the numbers are, and their headings in a long table
    "availability": ("availability in MW", ("mw", "availability", "available_mw", "pmax", "value")),
    "cost_factors": ("cost factors", ("factor", "cost_factor", "cost_factors", "value")),
}
_PER_UNIT = 1.05  # a large unit whose availability never passes this is likely given as a share


class UnitTables(NamedTuple):
    units: np.ndarray  # [C] unit indices
    values: list[np.ndarray]  # for each of them [S], with NaN in the scenarios to skip
    timelines: list[Timeline]
    sha256: list[str]


def read_unit_tables(
    sources: Sequence[TableSource], kind: str, case: Case, skip_blank: bool
) -> UnitTables:
    """`kind` is the key under [scenarios]. A unit's own cost factor stands before its fuel's."""
    elements, (measure, amounts) = Elements(case), _KINDS[kind]

    def members(name: str) -> list[int]:
        return elements.units_named(name) or elements.units_burning(name) * (kind != "availability")

    words = Vocabulary(kind, measure, amounts, amounts, dict.fromkeys(_PLACES, "unit"), members)
    given: dict[tuple[bool, int], tuple[str, np.ndarray]] = {}  # by (is its own, unit)
    timelines, hashes = [], []
    for source in sources:
        table, timeline, series, *_ = read_series(source, words, case.names.units, skip_blank)
        if not series:
            raise InputError(
                f"{table.name}: it has no {measure}. Add a column for a unit, like G1."
            )
        columns = []
        for name, read in series:
            where, is_own = f"{table.name}: {quoted(name)}", bool(elements.units_named(name))
            units = members(name)
            if is_own or not units:
                units = [elements.unit(name, table.name, or_fuel=kind != "availability")]
            columns.append(values := read())
            if (values < 0).any():
                row = int(np.argmax(values < 0))
                raise InputError(
                    f"{timeline.describe(row)}: {quoted(name)} is {values[row]:g}. Write 0 or more."
                )
            for unit in units:
                if (is_own, unit) in given:
                    raise InputError(
                        f"{where} is given already, in {given[is_own, unit][0]}. Remove one."
                    )
                given[is_own, unit] = where, values
        timelines.append(timeline.without_blanks(np.array(columns)))
        hashes.append(table.sha256)
    by_unit = {unit: given[is_own, unit] for is_own, unit in sorted(given)}
    if kind == "availability":
        by_unit = _usable(by_unit, case)
    return UnitTables(
        np.array(list(by_unit), int), [x for _, x in by_unit.values()], timelines, hashes
    )


def _usable(
    available: dict[int, tuple[str, np.ndarray]], case: Case
) -> dict[int, tuple[str, np.ndarray]]:
    """Without the units at isolated buses. Refuses a unit that cannot be put in service."""
    kept, shares = {}, []
    for unit, (where, values) in available.items():
        if not case.buses.in_service[case.units.bus[unit]]:
            warn(f"{where} is at an isolated bus, and is left out.")
            continue
        if unit in case.unusable_units:
            raise InputError(f"{where} puts a unit in service. {case.unusable_units[unit]}")
        kept[unit] = where, values
        if 0 < np.nanmax(values) <= _PER_UNIT and case.units.max_output[unit] > 10:
            shares.append(unit)
    if shares:
        where, values = kept[shares[0]]
        warn(
            f"{where} peaks at {np.nanmax(values):g} MW, where its Pmax is "
            f"{case.units.max_output[shares[0]]:g}. Give availability in MW, not as a share."
        )
    return kept
