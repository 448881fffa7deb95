"""A study's players: who owns which units, who serves which loads, and how each bears risk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.io.names import refuse_repeats
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.study_file import PlayerSection

# A resumed run must have the settings of the stored one, and some stored runs lack these keys.
_RECORDED_ONLY_IF_SET = frozenset({"loads", "risk_tolerance", "max_mw"})


@dataclass(frozen=True)
class Player:
    """A player, checked against the case.

    Attributes:
        name: Its name, which no other player has.
        units: The indices, from 0, of the units that it owns.
        load_buses: The indices, from 0, of the buses whose load it serves.
        risk_aversion: In the paper's game, how much more than a gain it weighs a loss.
        risk_tolerance: In the forward auction, its tolerance of variance in $/h. None stands for
            the default, which is scaled to the scenarios.
        max_mw: In the forward auction, the most that it may hold of each right: one number for
            every path, or a number by the path's name. None, or a path that is not named, stands
            for the default, which follows from its units and loads.
        entry: The study's own entry for the player, which the record of a run repeats.
    """

    name: str
    units: tuple[int, ...]
    load_buses: tuple[int, ...]
    risk_aversion: float
    risk_tolerance: float | None
    max_mw: float | Mapping[str, float] | None
    entry: PlayerSection

    def recorded(self) -> dict[str, Any]:
        """The player as `run.json` has it."""
        unset = _RECORDED_ONLY_IF_SET - self.entry.model_fields_set
        return self.entry.model_dump(exclude=set(unset)) | {"name": self.name}


def read_players(
    entries: Sequence[PlayerSection], case: Case, nodes: PricingNodes, study_name: str
) -> tuple[Player, ...]:
    """The players of these entries. Without any, each unit that can generate is a player."""
    entries = entries or _one_entry_for_each_unit(case)
    for number, entry in enumerate(entries, 1):
        _check_entry(entry, case, f"{study_name}: players[{number}]")
    _refuse_shared_assets(entries, f"{study_name}: players")
    names = [_player_name(entry, number) for number, entry in enumerate(entries, 1)]
    refuse_repeats(names, f"{study_name}: two players are named", "Rename one.")

    players = []
    for index, entry in enumerate(entries):
        where = f"{study_name}: players[{index + 1}].loads"
        player = Player(
            name=names[index],
            units=tuple(row - 1 for row in entry.generators),
            load_buses=tuple(nodes.bus(bus, where) for bus in entry.loads),
            risk_aversion=entry.risk_aversion,
            risk_tolerance=entry.risk_tolerance,
            max_mw=entry.max_mw,
            entry=entry,
        )
        players.append(player)
    return tuple(players)


def _one_entry_for_each_unit(case: Case) -> list[PlayerSection]:
    can_generate = case.units.in_service & (case.units.max_output > 0)
    rows = np.flatnonzero(can_generate) + 1
    return [PlayerSection(generators=[row]) for row in rows.tolist()]


def _check_entry(entry: PlayerSection, case: Case, where: str) -> None:
    if not (entry.generators or entry.loads or entry.max_mw):
        raise InputError(
            f"{where} has no `generators`. Give their rows, such as [1, 4]; or,"
            " for `forward`, its `loads` or a `max_mw`."
        )
    if not entry.generators:
        return
    unit_count = len(case.units.bus)
    last_row = max(entry.generators)
    if last_row > unit_count:
        raise InputError(
            f"{where}: there is no generator {last_row}. Give rows "
            f"of {case.tables.units}, 1 to {unit_count}, not bus numbers."
        )
    if not any(case.units.in_service[row - 1] for row in entry.generators):
        warn(f"{where} has no generator in service, so it will not bid.")


def _refuse_shared_assets(entries: Sequence[PlayerSection], where: str) -> None:
    served = [bus for entry in entries for bus in entry.loads]
    refuse_repeats(served, f"{where}: two entries serve the load at bus", "Keep one.")
    owned = [row for entry in entries for row in entry.generators]
    refuse_repeats(owned, f"{where}: two entries hold generator", "Give it one owner.")


def _player_name(entry: PlayerSection, number: int) -> str:
    """Its own name, or else its units as in `G1+G4`, or else its place in the list as in `P3`."""
    if entry.name is not None:
        return entry.name
    if entry.generators:
        return "+".join(f"G{row}" for row in entry.generators)
    return f"P{number}"
