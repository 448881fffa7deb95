"""The paths of a forward auction whose study lists none.

Shapes: B buses.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.rights.table import RightsTable
from ftrjax.scenarios.prices import PricedChunk, PriceStream
from ftrjax.scenarios.runner import Part, Runner

DEFAULT_PATHS = 10
_ROUNDING = 1e-12  # a variance under this share of the mean square, or of 1, is none


def default_paths(inputs: ForwardInput, stream: PriceStream, runner: Runner) -> list[PathInput]:
    """Those that hedge the units most at risk, and the players' deliveries and holdings."""
    study = inputs.study
    paths = _to_load_hubs(study, stream, runner)
    if study.deliveries is not None:
        paths += paths_of(study.deliveries.paths)
    if inputs.holdings is not None:
        held = inputs.holdings.rights
        paths += paths_of(held.take(held.frame.bidder.isin(study.player_names).to_numpy()))
    return distinct(paths)


def distinct(paths: Sequence[PathInput]) -> list[PathInput]:
    """The first of the paths with each pair of ends."""
    by_ends: dict[bytes, PathInput] = {}
    for path in paths:
        by_ends.setdefault(np.array([path.source, path.sink]).tobytes(), path)
    return list(by_ends.values())


def paths_of(rights: RightsTable) -> list[PathInput]:
    points = rights.points
    paths = []
    for source, sink in dict.fromkeys(zip(rights.source, rights.sink, strict=True)):
        path = PathInput(
            name=f"{points.names[source]}-{points.names[sink]}",
            line=None,
            source=points.sparse_weights[[source]].toarray()[0],
            sink=points.sparse_weights[[sink]].toarray()[0],
            reserve_price=0.0,
            ends=(points.names[source], points.names[sink]),
        )
        paths.append(path)
    return paths


def _to_load_hubs(study: StudyInput, stream: PriceStream, runner: Runner) -> list[PathInput]:
    """To the load-weighted hub of their island, from the buses whose units' charges vary most."""
    unit_bus = np.asarray(study.grid.unit_bus)
    totals = stream.run(functools.partial(_charges_by_bus, unit_bus), runner).totals
    count = max(int(totals["solved"]), 1)
    mean = totals["charge"] / count
    mean_square = totals["squares"] / count
    variance = mean_square - mean**2
    variance[variance <= _ROUNDING * (1 + mean_square)] = 0.0

    ranked = np.lexsort((-np.abs(mean), -variance))
    paths = (to_load_hub(study, bus) for bus in ranked if mean_square[bus] > _ROUNDING)
    return list(itertools.islice(filter(None, paths), DEFAULT_PATHS))


def to_load_hub(study: StudyInput, bus: int) -> PathInput | None:
    """From a bus to the hub of its island. None if no other bus there has any load."""
    islands = np.asarray(study.grid.islands)
    is_own = np.arange(len(study.bus_numbers)) == bus
    other_buses = (islands[:, bus] @ islands) * ~is_own
    for name, hub in study.load_hubs.items():
        if hub @ other_buses > 0:
            return PathInput(
                name=f"{study.bus_numbers[bus]}-hub",
                line=None,
                source=is_own.astype(float),
                sink=hub,
                reserve_price=0.0,
                ends=(str(study.bus_numbers[bus]), name),
            )
    return None


def _charges_by_bus(unit_bus: np.ndarray, chunk: PricedChunk) -> Part:
    """The sums, over the solved scenarios, of the charge on each bus's units and of its square."""
    unit_charge = chunk.congestion.unit_charge[chunk.is_solved]
    charge = np.zeros((chunk.lmp.shape[1], len(unit_charge)))
    np.add.at(charge, unit_bus, unit_charge.T)
    totals = {
        "solved": chunk.is_solved.sum(),
        "charge": charge.sum(axis=1),
        "squares": np.square(charge).sum(axis=1),
    }
    return Part(totals)
