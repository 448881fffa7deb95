"""Buses and hubs by the names that users give them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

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

_BUS = re.compile(r"(?:bus[ _]*)?(\d{1,15})(?:\.0+)?", re.IGNORECASE)


class PricingNodes:
    """Looks up buses and hubs. `where` starts the message if a name is refused."""

    def __init__(self, case: Case, grid: Grid, hubs: Mapping[str, np.ndarray]) -> None:
        self.hubs, self._buses = hubs, case.tables.buses
        self._numbers = case.buses.number.tolist()
        self._index = {number: index for index, number in enumerate(self._numbers)}
        self.in_service = grid.islands.any(axis=0)
        self._island = np.where(self.in_service, grid.islands.argmax(axis=0), -1)
        self._names = case.names.buses
        self._hubs_named, self._buses_named = rows_by_name(hubs), rows_by_name(self._names)

    def bus(self, name: object, where: str) -> int:
        """A bus's index, from its number, its name in the case, or both as in `101 NORTH`."""
        found = self._buses_called(str(name))
        if not found:
            named = " or a name" * bool(self._buses_named)
            raise InputError(
                f"{where}: the case has no bus {quoted(name)}. "
                f"Use a number{named} in {self._buses}."
            )
        if len(found) > 1:
            raise InputError(
                f"{where}: {len(found)} buses are named {quoted(name)}. Give one by its number: "
                f"{listing(self._numbers[bus] for bus in found)}."
            )
        return found[0]

    def _buses_called(self, text: str) -> list[int]:
        if (match := _BUS.fullmatch(plain_number(text))) and int(match[1]) in self._index:
            return [self._index[int(match[1])]]
        number, _, rest = folded(text).partition(" ")
        named = self._buses_named.get(folded(text), [])
        return named or [
            k for k in self._buses_named.get(rest, []) if str(self._numbers[k]) == number
        ]

    def weights(self, name: object, where: str) -> np.ndarray:
        """[B] a hub, or else a bus, as weights that add up to 1."""
        text = str(name)
        alike = self._hubs_named.get(folded(text), [])
        if text in self.hubs or len(alike) == 1:
            return self.hubs[text if text in self.hubs else list(self.hubs)[alike[0]]]
        if not _BUS.fullmatch(text) and not self._buses_called(text):
            remedy = did_you_mean(text, self._names, 0.8) or (
                suggestion(text, self.hubs)
                if self.hubs
                else "Define it under [hubs] in a study file, and give that in place of the case; "
                "`clear` also takes --hubs FILE."
            )
            kinds = "bus" if self._buses_named else "bus number"
            raise InputError(f"{where}: {quoted(text)} is neither a {kinds} nor a hub. {remedy}")
        weights = np.zeros(len(self._island))
        weights[self.bus(text, where)] = 1.0
        return weights

    def all_weights(self, names: Sequence[str], wheres: Sequence[str]) -> list[np.ndarray]:
        """The `weights` of each name. One message lists all that are unknown."""
        found, errors = [], {}
        for name, where in zip(names, wheres, strict=True):
            try:
                found.append(self.weights(name, where))
            except InputError as error:
                errors[name] = error
        if errors:
            rest = f" In all, {len(errors):,} points are unknown: {listing(errors, len(errors))}."
            raise InputError(f"{next(iter(errors.values()))}{rest * (len(errors) > 1)}")
        return found

    def island(self, weights: np.ndarray, where: str) -> int:
        """The one island that holds all the weight."""
        islands = np.unique(self._island[weights != 0])
        if islands[0] < 0:
            raise InputError(f"{where}: it names an isolated bus. Choose a bus in service.")
        if len(islands) > 1:
            raise InputError(
                f"{where}: its buses lie in different islands, and no power can flow between them. "
                "Choose buses that are connected."
            )
        return int(islands[0])

    @staticmethod
    def is_bus_name(name: str) -> bool:
        return bool(_BUS.fullmatch(name))
