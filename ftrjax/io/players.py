"""A study's players: who owns which units, who serves which loads, and how each bears risk."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.elements import Elements
from ftrjax.io.names import folded, plain_spaces, quoted, refuse_repeats, table_name
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.study_file import DeliverySection, PlayerSection, TypesSection
from ftrjax.io.tolerances import Tolerances

NO_PLAYER = -1

# A resumed run must have the settings of the stored one, and some stored runs lack these keys.
_RECORDED_ONLY_IF_SET = frozenset(
    {"loads", "deliveries", "risk_tolerance", "risk_tolerance_usd", "max_mw"}
)


@dataclass(frozen=True)
class Player:
    """A player, checked against the case.

    Attributes:
        name: Its name, which no other player has.
        units: The indices, from 0, of the units that it owns.
        load_buses: The indices, from 0, of the buses whose load it serves.
        risk_aversion: In the paper's game, how much more than a gain it weighs a loss.
        max_mw: In the forward auction, the most that it may hold of each right: one number for
            every path, or a number by the path's name. None, or a path that is not named, stands
            for the default, which follows from its units and loads.
        entry: The study's own entry for the player, with its deliveries and its risk tolerance.
    """

    name: str
    units: tuple[int, ...]
    load_buses: tuple[int, ...]
    risk_aversion: float
    max_mw: float | Mapping[str, float] | None
    entry: PlayerSection

    def recorded(self) -> dict[str, Any]:
        """The player as `run.json` has it."""
        unset = _RECORDED_ONLY_IF_SET - self.entry.model_fields_set
        recorded = self.entry.model_dump(exclude={*unset, "deliveries"}) | {"name": self.name}
        if self.entry.deliveries:
            recorded["deliveries"] = [_recorded_delivery(each) for each in self.entry.deliveries]
        return recorded

    @property
    def written_tolerance(self) -> float | list[float] | TypesSection | None:
        """Its `risk_tolerance` or its `risk_tolerance_usd`, as the study has it."""
        return self.entry.risk_tolerance or self.entry.risk_tolerance_usd

    def risk_tolerance(self, term_hours: float | None) -> float | None:
        """Its one tolerance in $/h, or the typical one of several. None stands for the default."""
        own = self.risk_tolerances(term_hours)
        return None if own is None else own.typical

    def risk_tolerances(self, term_hours: float | None) -> Tolerances | None:
        """The tolerances of variance that it may have, in $/h. None stands for the default."""
        if self.written_tolerance is None:
            return None
        own = Tolerances.of(self.written_tolerance)
        if self.entry.risk_tolerance_usd is None:
            return own
        if term_hours is None:
            raise InputError(
                f"The `risk_tolerance_usd` of {quoted(self.name)} is for a term, and there is none."
                " Give its --period, or a `risk_tolerance` in $/h."
            )
        return own.divided_by(term_hours)

    @property
    def charged_on(self) -> str:
        """In words, what it pays congestion on."""
        assets = {
            "generators": self.units,
            "loads": self.load_buses,
            "deliveries": self.entry.deliveries,
        }
        *others, last = [name for name, own in assets.items() if own] or ["nothing"]
        return f"{', '.join(others)} and {last}" if others else last

    def assets(self, case: Case | None) -> list[str]:
        """Its units, loads and deliveries, each in words."""
        words = []
        if case is not None:
            words += [_describe_unit(unit, case) for unit in self.units]
            words += [f"the load at bus {case.buses.number[bus]}" for bus in self.load_buses]
        for delivery in self.entry.deliveries:
            is_fixed = isinstance(delivery.mw, float)
            amount = f"{delivery.mw:g} MW" if is_fixed else f"the MW in {table_name(delivery.mw)}"
            words.append(f"{amount} from {delivery.source} to {delivery.sink}")
        return words


def read_players(
    entries: Sequence[PlayerSection], case: Case, nodes: PricingNodes, study_name: str
) -> tuple[Player, ...]:
    """The players of these entries. Without any, each unit that can generate is a player."""
    elements = Elements(case)
    players = []
    for number, entry in enumerate(entries or _one_entry_for_each_unit(case), 1):
        where = f"{study_name}: players[{number}]"
        units = tuple(_unit_index(unit, elements, where) for unit in entry.generators)
        if units and not case.units.in_service[list(units)].any():
            warn(f"{where} has no generator in service, so it will not bid.")
        load_buses = tuple(nodes.bus(bus, f"{where}.loads") for bus in entry.loads)
        players.append(_player(entry, number, where, units, load_buses))

    where = f"{study_name}: players"
    served = [bus for player in players for bus in player.entry.loads]
    refuse_repeats(served, f"{where}: two entries serve the load at bus", "Keep one.")
    owned = [unit + 1 for player in players for unit in player.units]
    refuse_repeats(owned, f"{where}: two entries hold generator", "Give it one owner.")
    return _with_distinct_names(players, study_name)


def read_players_without_grid(
    entries: Sequence[PlayerSection], study_name: str
) -> tuple[Player, ...]:
    """The players of a study of prices, whose charges are on their deliveries alone."""
    players = []
    for number, entry in enumerate(entries, 1):
        where = f"{study_name}: players[{number}]"
        if entry.generators or entry.loads:
            raise InputError(
                f"{where}: `generators` and `loads` need a grid. Give their MW as `deliveries`,"
                ' like [{ source = "HB_WEST", sink = "LZ_NORTH", mw = 50 }].'
            )
        players.append(_player(entry, number, where, units=(), load_buses=()))
    return _with_distinct_names(players, study_name)


def places_among_players(
    holders: Iterable[str], players: Sequence[Player], table_name: str
) -> np.ndarray:
    """Each holder's place among the players, or `NO_PLAYER`. A near miss draws a warning."""
    place = {plain_spaces(player.name): k for k, player in enumerate(players)}
    alike = {folded(player.name): player.name for player in players}
    places = []
    for holder in holders:
        if holder not in place and folded(holder) in alike:
            warn(
                f"{table_name}: {quoted(holder)} is not the player {quoted(alike[folded(holder)])}"
                ", so it is not charged on that player's units, loads and deliveries. If they "
                "are one, spell them alike.",
            )
        places.append(place.get(holder, NO_PLAYER))
    return np.array(places, int)


def _player(
    entry: PlayerSection,
    number: int,
    where: str,
    units: tuple[int, ...],
    load_buses: tuple[int, ...],
) -> Player:
    if not (entry.generators or entry.loads or entry.deliveries or entry.max_mw):
        raise InputError(
            f"{where} has no `generators`. Give their rows, such as [1, 4], or their names; or,"
            " for `forward` and `settle`, its `loads`, its `deliveries` or a `max_mw`."
        )
    if entry.risk_tolerance and entry.risk_tolerance_usd:
        raise InputError(f"{where} has both `risk_tolerance` and `risk_tolerance_usd`. Keep one.")
    return Player(
        name=_player_name(entry, number),
        units=units,
        load_buses=load_buses,
        risk_aversion=entry.risk_aversion,
        max_mw=entry.max_mw,
        entry=entry,
    )


def _with_distinct_names(players: list[Player], study_name: str) -> tuple[Player, ...]:
    names = [player.name for player in players]
    refuse_repeats(names, f"{study_name}: two players are named", "Rename one.")
    return tuple(players)


def _one_entry_for_each_unit(case: Case) -> list[PlayerSection]:
    can_generate = case.units.in_service & (case.units.max_output > 0)
    rows = np.flatnonzero(can_generate) + 1
    return [PlayerSection(generators=[row]) for row in rows.tolist()]


def _unit_index(unit: int | str, elements: Elements, where: str) -> int:
    """A number is always a row, even in a case that names its units by numbers."""
    if isinstance(unit, str):
        return elements.unit(unit, f"{where}.generators")
    case = elements.case
    unit_count = len(case.units.bus)
    if unit > unit_count:
        raise InputError(
            f"{where}: there is no generator {unit}. Give rows "
            f"of {case.tables.units}, 1 to {unit_count}, not bus numbers."
        )
    return unit - 1


def _player_name(entry: PlayerSection, number: int) -> str:
    """Its own name, or else its units as in `G1+G4`, or else its place in the list as in `P3`."""
    if entry.name is not None:
        return entry.name
    if entry.generators:
        return "+".join(unit if isinstance(unit, str) else f"G{unit}" for unit in entry.generators)
    return f"P{number}"


def _describe_unit(unit: int, case: Case) -> str:
    name = case.names.units[unit] if case.names.units else ""
    place = f"G{unit + 1} at bus {case.buses.number[case.units.bus[unit]]}"
    return f"{name} ({place})" if name else place


def _recorded_delivery(delivery: DeliverySection) -> dict[str, Any]:
    mw = delivery.mw if isinstance(delivery.mw, float) else table_name(delivery.mw)
    return delivery.model_dump(exclude={"mw"}, exclude_none=True) | {"mw": mw}
