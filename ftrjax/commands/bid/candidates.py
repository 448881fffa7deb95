"""The paths that could hedge a player on a grid, where the study lists none.

Shapes: B buses.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.commands.forward.paths import paths_of, to_load_hub
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.io.studies import PathInput, StudyInput

MOST_BUSES = 6  # of its units, and as many of its loads


class Candidate(NamedTuple):
    path: PathInput
    reason: str


def candidates(inputs: ForwardInput, place: int) -> list[Candidate]:
    """A unit is charged the spread to the load hub, and a load the spread from it."""
    study = inputs.study
    found = [*_of_units(study, place), *_of_loads(study, place)]
    if study.deliveries is not None:
        own = study.deliveries.paths.take(study.deliveries.player == place)
        found += [Candidate(path, "it delivers power along it") for path in paths_of(own)]
    if inputs.holdings is not None:
        held = inputs.holdings.rights
        own = held.take((held.frame.bidder == study.player_names[place]).to_numpy())
        found += [Candidate(path, "it holds rights on it") for path in paths_of(own)]
    return found


def _of_units(study: StudyInput, place: int) -> list[Candidate]:
    units = study.case.units
    capacity = study.ownership[place] * units.in_service * units.max_output.clip(0, 1e9)
    by_bus = np.bincount(units.bus, capacity, len(study.bus_numbers))
    found = []
    for bus in _largest(by_bus):
        if path := to_load_hub(study, bus):
            reason = f"its {by_bus[bus]:,.0f} MW of units at the source are charged this spread"
            found.append(Candidate(path, reason))
    return found


def _of_loads(study: StudyInput, place: int) -> list[Candidate]:
    share_of_hub = sum(study.load_hubs.values(), np.zeros(len(study.bus_numbers)))
    found = []
    for bus in _largest(study.served[place] * share_of_hub):
        if path := to_load_hub(study, bus):
            assert path.ends
            from_hub = path._replace(
                name=f"hub-{study.bus_numbers[bus]}",
                source=path.sink,
                sink=path.source,
                ends=(path.ends[1], path.ends[0]),
            )
            found.append(Candidate(from_hub, "its load at the sink is charged this spread"))
    return found


def _largest(by_bus: np.ndarray) -> list[int]:
    order = np.argsort(-by_bus, kind="stable")[:MOST_BUSES]
    return [int(bus) for bus in order if by_bus[bus] > 0]
