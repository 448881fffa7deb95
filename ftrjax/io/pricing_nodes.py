"""Pricing nodes, which are buses and hubs, by the names that users give them.

Shapes: B buses.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.types import Grid
from ftrjax.io.names import (
    did_you_mean,
    folded,
    listing,
    plain_number,
    quoted,
    rows_by_name,
    suggestion,
)

# A bus by its number, such as `101`, `Bus 101` or `101.0`.
_BUS_NUMBER = re.compile(r"(?:bus[ _]*)?(?P<number>\d{1,15})(?:\.0+)?", re.IGNORECASE)
# A large case has so many names that one is nearly always somewhat like the word that was typed.
_BUS_NAME_LIKENESS = 0.8
_NO_ISLAND = -1

LOAD_HUB = "load hub"


def load_hubs(grid: Grid, bus_numbers: np.ndarray, load: np.ndarray) -> dict[str, np.ndarray]:
    """The buses of each island, weighted by their `load` [B]. Several go by their lowest bus."""
    islands = [island for island in np.asarray(grid.islands) if island @ np.maximum(load, 0) > 0]
    hubs = {}
    for island in islands:
        weights = island * np.maximum(load, 0)
        name = LOAD_HUB if len(islands) == 1 else f"{LOAD_HUB} {bus_numbers[island > 0].min()}"
        hubs[name] = weights / weights.sum()
    return hubs


class PricingNodes:
    """Looks up buses and hubs. In each method, `where` starts the message if a name is refused.

    Attributes:
        hubs: Each hub's weights [B], by its name.
        in_service: [B] False for an isolated bus.
    """

    def __init__(
        self,
        case: Case,
        grid: Grid,
        hubs: Mapping[str, np.ndarray],
        built_in_hubs: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.hubs = hubs
        self._built_in_hubs = built_in_hubs or {}
        self.in_service = grid.islands.any(axis=0)
        self._island = np.where(self.in_service, grid.islands.argmax(axis=0), _NO_ISLAND)
        self._bus_table = case.tables.buses
        self._bus_numbers = case.buses.number.tolist()
        self._bus_names = case.names.buses
        self._bus_by_number = {number: bus for bus, number in enumerate(self._bus_numbers)}
        self._buses_by_name = rows_by_name(self._bus_names)
        self._hubs_by_name = rows_by_name(hubs)

    def bus(self, name: object, where: str) -> int:
        """A bus's index, from its number, its name in the case, or both as in `101 NORTH`."""
        found = self._buses_called(str(name))
        if not found:
            ways = "a number or a name" if self._buses_by_name else "a number"
            raise InputError(
                f"{where}: the case has no bus {quoted(name)}. Use {ways} in {self._bus_table}."
            )
        if len(found) > 1:
            raise InputError(
                f"{where}: {len(found)} buses are named {quoted(name)}. Give one by its number: "
                f"{listing(self._bus_numbers[bus] for bus in found)}."
            )
        return found[0]

    def weights(self, name: object, where: str) -> np.ndarray:
        """[B] a hub, or else a bus, as weights that add up to 1."""
        text = str(name)
        hub = self._hub_called(text)
        if hub is not None:
            return hub
        if not self.is_bus_name(text) and not self._buses_called(text):
            kind = "bus" if self._buses_by_name else "bus number"
            remedy = self._remedy_for_unknown_node(text)
            raise InputError(f"{where}: {quoted(text)} is neither a {kind} nor a hub. {remedy}")
        weights = np.zeros(len(self._bus_numbers))
        weights[self.bus(text, where)] = 1.0
        return weights

    def all_weights(self, names: Sequence[str], wheres: Sequence[str]) -> sparse.csr_array:
        """[names, B] the `weights` of each name. One message lists all that are unknown."""
        found = []
        errors = {}
        for name, where in zip(names, wheres, strict=True):
            try:
                found.append(_nonzeros(self.weights(name, where)))
            except InputError as error:
                errors[name] = error
        if not errors:
            return _stacked(found, len(self._bus_numbers))
        first_error = next(iter(errors.values()))
        message = str(first_error)
        count = len(errors)
        if count > 1:
            message += f" In all, {count:,} points are unknown: {listing(errors, count)}."
        raise InputError(message)

    def island(self, weights: np.ndarray, where: str) -> int:
        """The one island that holds all the weight. Weights that lie in several are refused."""
        return self.island_of_buses(np.flatnonzero(weights), where)

    def island_of_buses(self, buses: np.ndarray, where: str) -> int:
        islands = np.unique(self._island[buses])
        if islands[0] == _NO_ISLAND:
            raise InputError(f"{where}: it names an isolated bus. Choose a bus in service.")
        if len(islands) > 1:
            raise InputError(
                f"{where}: its buses lie in different islands, and no power can flow between them. "
                "Choose buses that are connected."
            )
        return int(islands[0])

    @staticmethod
    def is_bus_name(name: str) -> bool:
        """Whether the name is written like a bus's number, even one that the case lacks."""
        return bool(_BUS_NUMBER.fullmatch(name))

    def _buses_called(self, text: str) -> list[int]:
        """The indices of the buses with this number, or else this name, or else with both."""
        match = _BUS_NUMBER.fullmatch(plain_number(text))
        if match and int(match["number"]) in self._bus_by_number:
            return [self._bus_by_number[int(match["number"])]]
        words = folded(text)
        if words in self._buses_by_name:
            return self._buses_by_name[words]
        number, _, name = words.partition(" ")
        named = self._buses_by_name.get(name, [])
        return [bus for bus in named if str(self._bus_numbers[bus]) == number]

    def _hub_called(self, text: str) -> np.ndarray | None:
        """[B] the hub of exactly this name, or else the only one that differs in case or spaces."""
        if text in self.hubs:
            return self.hubs[text]
        alike = self._hubs_by_name.get(folded(text), [])
        if len(alike) != 1:
            return self._built_in_hubs.get(folded(text))
        return list(self.hubs.values())[alike[0]]

    def _remedy_for_unknown_node(self, text: str) -> str:
        nearest_bus = did_you_mean(text, self._bus_names, _BUS_NAME_LIKENESS)
        if nearest_bus:
            return nearest_bus
        if self.hubs:
            return suggestion(text, self.hubs)
        return (
            "Define it under [hubs] in a study file, and give that in place of the case; "
            "`clear` also takes --hubs FILE."
        )


class _Nonzeros(NamedTuple):
    buses: np.ndarray
    weights: np.ndarray


def _nonzeros(weights: np.ndarray) -> _Nonzeros:
    buses = np.flatnonzero(weights != 0)
    return _Nonzeros(buses=buses, weights=weights[buses])


def _stacked(rows: Sequence[_Nonzeros], bus_count: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(len(row.buses) for row in rows)])
    buses = np.concatenate([np.zeros(0, int), *(row.buses for row in rows)])
    weights = np.concatenate([np.zeros(0), *(row.weights for row in rows)])
    return sparse.csr_array((weights, buses, starts), shape=(len(rows), bus_count))
