"""What varies beside the loads: the units' availability and costs, and the lines that are out."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import folded
from ftrjax.io.study_file import ScenarioSection

if TYPE_CHECKING:
    from ftrjax.io.tabular.timelines import Timeline

TABLE_KEYS = ("availability", "cost_factors", "outages")
DRAWN_KEYS = ("cost_sigma", "unit_outage_rate", "line_outage_rate")


class ByUnit(NamedTuple):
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
        return any(getattr(self, key) is not None for key in TABLE_KEYS)

    @property
    def failing(self) -> np.ndarray:
        """The indices of the lines that may be out."""
        listed = () if self.outages is None else self.outages.indices
        drawn = () if self.line_outage_rate is None else np.flatnonzero(self.line_outage_rate)
        return np.union1d(listed, drawn).astype(int)

    @property
    def varies(self) -> list[str]:
        """What does, in words."""
        sources = {
            "availability": (self.availability, self.unit_outage_rate),
            "costs": (self.cost_factors, self.cost_group),
            "lines out": (self.outages, self.line_outage_rate),
        }
        return [word for word, given in sources.items() if any(x is not None for x in given)]


class Tabled(NamedTuple):
    variation: Variation  # without the scenarios skipped
    whole: np.ndarray  # for each scenario of the tables, False if one of them has a blank
    settings: dict[str, Any]
    hashes: dict[str, str]


def read_tables(
    section: ScenarioSection,
    case: Case,
    folder: Path,
    loads: "Timeline | None",
    drawn: int | None,
    skip_blank: bool,
) -> Tabled:
    """The section's tables, checked against those of the `loads` or the count of `drawn` ones."""
    from ftrjax.io.outage_tables import read_outages  # pandas takes a while to import
    from ftrjax.io.tabular.timelines import require_alike
    from ftrjax.io.unit_tables import read_unit_tables

    given = {key: value for key in TABLE_KEYS if (value := getattr(section, key)) is not None}
    sources = {
        key: [folder / x if isinstance(x, str) else x for x in value]
        for key, value in given.items()
    }
    by_unit = {
        key: read_unit_tables(sources[key], key, case, skip_blank)
        for key in sources
        if key != "outages"
    }
    timelines = [*filter(None, [loads]), *(t for read in by_unit.values() for t in read.timelines)]
    # The table with the longest labels is the likeliest to have dates.
    main = max(timelines, key=lambda timeline: len(timeline.labels[0]), default=None)
    for timeline in timelines:
        require_alike(main or timeline, timeline)
    count = len(main.labels) if main else drawn
    if main and drawn not in (None, count):
        raise InputError(
            f"{main.name} has {count:,} scenarios, but loads are drawn for {drawn:,}. Draw as "
            "many, or give no count."
        )
    hashes, outages = {key: read.sha256 for key, read in by_unit.items()}, None
    if "outages" in sources:
        outages, sha256 = read_outages(sources["outages"][0], case, main, count)
        hashes["outages"], count = [sha256], outages.shape[0]
    whole = np.all([np.ones(count or 0, bool), *(t.whole for t in timelines)], axis=0)
    if not whole.any():
        raise InputError("Every scenario has a blank in one of the tables. Fill some of them in.")
    tables: dict[str, Any] = {
        key: ByUnit(read.units, np.reshape(read.values, (-1, len(whole))).T[whole])
        for key, read in by_unit.items()
    }
    labels = tuple(main.labels[whole]) if main else ()
    return Tabled(
        Variation(**tables, outages=None if outages is None else outages[whole], labels=labels),
        whole,
        {key: [table_name(x) for x in value] for key, value in sources.items()},
        {f"{key} {k}": sha for key, each in hashes.items() for k, sha in enumerate(each, 1)},
    )


def table_name(source: object) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "DataFrame"


def put_in_service(case: Case, available: ByUnit | None) -> Case:
    """The case with these units in service. One without a Pmax gets its highest availability."""
    if available is None:
        return case
    units, named = case.units, available.units
    in_service, high = units.in_service.copy(), units.max_output.copy()
    in_service[named] = True
    high[named] = np.where(high[named] > 0, high[named], available.values.max(axis=0))
    low = np.minimum(units.min_output, high)
    return replace(
        case, units=replace(units, in_service=in_service, min_output=low, max_output=high)
    )


def with_draws(variation: Variation, section: ScenarioSection, case: Case, name: str) -> Variation:
    """The variation with the section's draws."""
    elements, units, where = Elements(case), case.units, f"{name}: scenarios"

    def unit_or_fuel(word: str) -> list[int]:
        burning = [] if elements.units_named(word) else elements.units_burning(word)
        return burning or [elements.unit(word, f"{where}.unit_outage_rate", or_fuel=True)]

    def line(word: str) -> list[int]:
        return [elements.line(word, f"{where}.line_outage_rate")]

    fuels = [folded(fuel) for fuel in case.names.fuels] or [""] * len(units.bus)
    groups: dict[object, int] = {}
    group = [groups.setdefault(fuel or unit, len(groups)) for unit, fuel in enumerate(fuels)]
    generates = units.in_service & (units.max_output > 0)
    return variation._replace(
        seed=section.seed,
        cost_sigma=section.cost_sigma,
        cost_group=np.array(group) if section.cost_sigma else None,
        unit_outage_rate=_rates(section.unit_outage_rate, unit_or_fuel, generates),
        line_outage_rate=_rates(section.line_outage_rate, line, case.lines.in_service),
    )


def _rates(
    given: float | Mapping[str, float], members: Callable[[str], list[int]], can_fail: np.ndarray
) -> np.ndarray | None:
    """One number for all, or a table in which a name of few members overrides one of many."""
    rates = np.full(len(can_fail), 0.0 if isinstance(given, Mapping) else given)
    if isinstance(given, Mapping):
        for word in sorted(given, key=lambda word: -len(members(word))):
            rates[members(word)] = given[word]
    return rates * can_fail if np.any(rates * can_fail) else None
