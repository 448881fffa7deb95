"""Buses and hubs by the names that users give them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.types import Grid
from ftrjax.io.names import folded, listing, quoted, suggestion

_BUS = re.compile(r"(?:bus[ _]*)?(\d{1,15})(?:\.0+)?", re.IGNORECASE)


class PricingNodes:
    """Looks up buses and hubs. `where` starts the message if a name is refused."""

    def __init__(self, case: Case, grid: Grid, hubs: Mapping[str, np.ndarray]) -> None:
        self.hubs, self._buses = hubs, case.tables.buses
        self._index = {number: index for index, number in enumerate(case.buses.number.tolist())}
        self._island = np.where(grid.islands.any(axis=0), grid.islands.argmax(axis=0), -1)

    def bus(self, name: object, where: str) -> int:
        """A bus's index."""
        match = _BUS.fullmatch(str(name))
        if not match or int(match[1]) not in self._index:
            raise InputError(
                f"{where}: the case has no bus {quoted(name)}. Use a number in {self._buses}."
            )
        return self._index[int(match[1])]

    def weights(self, name: object, where: str) -> np.ndarray:
        """[B] a bus or a hub as weights that add up to 1."""
        text = str(name)
        alike = [hub for hub in self.hubs if folded(hub) == folded(text)]
        if text in self.hubs or len(alike) == 1:
            return self.hubs[text if text in self.hubs else alike[0]]
        if not _BUS.fullmatch(text):
            remedy = (
                suggestion(text, self.hubs)
                if self.hubs
                else "Define it under [hubs] in a study file, and give that in place of the case."
            )
            raise InputError(f"{where}: {quoted(text)} is neither a bus number nor a hub. {remedy}")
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
