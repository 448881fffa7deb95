"""What varies beside the loads: the units' availability and costs, and the lines that are out.

Each may come from a table, from random draws, or from both. `variation_tables.py` reads the tables.

Shapes: S scenarios, B buses, G units, L lines, C units that a table names.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import folded
from ftrjax.io.study_file import ScenarioSection

# The keys of [scenarios] that name tables, and those that ask for draws.
TABLE_KEYS = ("availability", "cost_factors", "outages")
DRAWN_KEYS = ("cost_sigma", "unit_outage_rate", "line_outage_rate")


class ByUnit(NamedTuple):
    """A value in each scenario for some of the units."""

    units: np.ndarray  # [C] unit indices
    values: np.ndarray  # [S, C]


class Variation(NamedTuple):
    """Tables of S scenarios, and the draws that apply on top of them. None where there is none."""

    availability: ByUnit | None = None  # MW
    cost_factors: ByUnit | None = None
    outages: sparse.csr_array | None = None  # [S, L] True where a line is out
    labels: tuple[str, ...] = ()  # [S] the tables' times, if they have any
    seed: int = 0
    cost_sigma: float = 0.0
    cost_group: np.ndarray | None = None  # [G] from 0; the units of a group share their draw
    unit_outage_rate: np.ndarray | None = None  # [G]
    line_outage_rate: np.ndarray | None = None  # [L]

    @property
    def has_tables(self) -> bool:
        tables = (self.availability, self.cost_factors, self.outages)
        return any(table is not None for table in tables)

    @property
    def failing(self) -> np.ndarray:
        """The indices of the lines that may be out."""
        listed = () if self.outages is None else self.outages.indices
        drawn = () if self.line_outage_rate is None else np.flatnonzero(self.line_outage_rate)
        return np.union1d(listed, drawn).astype(int)

    @property
    def varies(self) -> list[str]:
        """What varies, in the words of a summary."""
        words = []
        if self.availability is not None or self.unit_outage_rate is not None:
            words.append("availability")
        if self.cost_factors is not None or self.cost_group is not None:
            words.append("costs")
        if self.outages is not None or self.line_outage_rate is not None:
            words.append("lines out")
        return words


def load_in_service(case: Case) -> np.ndarray:
    """[B] the case's own loads in MW, from which the scenarios vary. An isolated bus has none."""
    return np.where(case.buses.in_service, case.buses.load, 0.0)


def put_in_service(case: Case, availability: ByUnit | None) -> Case:
    """The case with every unit in service whose availability is given.

    Cases often keep wind and solar units switched off or with a Pmax of 0, and leave their output
    to such a table. A unit without a Pmax gets its highest availability.
    """
    if availability is None:
        return case
    units = case.units
    named = availability.units

    in_service = units.in_service.copy()
    in_service[named] = True
    max_output = units.max_output.copy()
    peak = availability.values.max(axis=0)
    max_output[named] = np.where(max_output[named] > 0, max_output[named], peak)
    min_output = np.minimum(units.min_output, max_output)

    units = replace(units, in_service=in_service, min_output=min_output, max_output=max_output)
    return replace(case, units=units)


def with_draws(
    variation: Variation, section: ScenarioSection, case: Case, study_name: str
) -> Variation:
    """The variation with the draws of costs and outages that the section asks for."""
    elements = Elements(case)
    where = f"{study_name}: scenarios"

    def units_called(name: str) -> list[int]:
        """One unit, or else all that burn the fuel of that name."""
        if not elements.units_named(name) and elements.units_burning(name):
            return elements.units_burning(name)
        return [elements.unit(name, f"{where}.unit_outage_rate", or_fuel=True)]

    def lines_called(name: str) -> list[int]:
        return [elements.line(name, f"{where}.line_outage_rate")]

    can_generate = case.units.in_service & (case.units.max_output > 0)
    return variation._replace(
        seed=section.seed,
        cost_sigma=section.cost_sigma,
        cost_group=_cost_groups(case) if section.cost_sigma else None,
        unit_outage_rate=_outage_rates(section.unit_outage_rate, units_called, can_generate),
        line_outage_rate=_outage_rates(
            section.line_outage_rate, lines_called, case.lines.in_service
        ),
    )


def _cost_groups(case: Case) -> np.ndarray:
    """[G] each unit's group. The units of a fuel share one, and a unit without a fuel is alone."""
    fuels = case.names.fuels or ("",) * len(case.units.bus)
    group_numbers: dict[str | int, int] = {}
    groups = []
    for unit, fuel in enumerate(fuels):
        group = folded(fuel) or unit
        if group not in group_numbers:
            group_numbers[group] = len(group_numbers)
        groups.append(group_numbers[group])
    return np.array(groups)


def _outage_rates(
    given: float | Mapping[str, float], members: Callable[[str], list[int]], can_fail: np.ndarray
) -> np.ndarray | None:
    """Each element's chance of being out, or None if none has any.

    `given` is one rate for all, or a rate by name, and `members` gives a name's elements.
    """
    if isinstance(given, Mapping):
        rates = np.zeros(len(can_fail))
        # The names with the most members go first, so that a unit's rate overrides its fuel's.
        for name in sorted(given, key=lambda name: -len(members(name))):
            rates[members(name)] = given[name]
    else:
        rates = np.full(len(can_fail), given)
    rates = rates * can_fail
    return rates if rates.any() else None
