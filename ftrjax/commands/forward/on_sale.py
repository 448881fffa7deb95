"""The rights that a forward auction sells: an obligation on each path, and maybe an option.

Shapes: P paths, B buses.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import PathInput, StudyInput
from ftrjax.rights.table import Points, RightsTable
from ftrjax.risk.types import Paths
from ftrjax.scenarios.prices import PricedChunk, PriceStream
from ftrjax.scenarios.runner import Part, Runner

DEFAULT_PATHS = 10
_ROUNDING = 1e-12  # a variance under this share of the mean square, or of 1, is none


def rights_on_sale(inputs: StudyInput, names: Sequence[str], paths: Paths) -> RightsTable:
    """One MW of each right: all the obligations, and then all the options."""
    types = ["obligation", "option"] if inputs.forward.options else ["obligation"]
    path = np.tile(np.arange(len(names)), len(types))
    frame = pd.DataFrame(
        {
            "path": np.array(names, object)[path],
            "type": np.repeat(np.array(types, object), len(names)),
        }
    )
    ends = [f"{name} {end}" for end in ("source", "sink") for name in names]
    points = Points(
        names=np.array(ends, object),
        ids=np.full(len(ends), "", object),
        weights=np.vstack([paths.source, paths.sink]),
    )
    return RightsTable(
        name=inputs.name,
        frame=frame,
        points=points,
        source=path,
        sink=len(names) + path,
        is_option=(frame.type == "option").to_numpy(),
        is_sell=np.zeros(len(path), bool),
        mw=np.ones(len(path)),
        term=np.zeros(len(path), int),
    )


def default_paths(stream: PriceStream, runner: Runner) -> list[PathInput]:
    """To the load-weighted hub of their island, from the buses whose units' charges vary most."""
    inputs = stream.inputs
    unit_bus = np.asarray(inputs.grid.unit_bus)
    totals = stream.run(functools.partial(_charges_by_bus, unit_bus), runner).totals
    count = max(int(totals["solved"]), 1)
    mean = totals["charge"] / count
    mean_square = totals["squares"] / count
    variance = mean_square - mean**2
    variance[variance <= _ROUNDING * (1 + mean_square)] = 0.0

    islands = np.asarray(inputs.grid.islands)
    load = np.maximum(_typical_load(inputs), 0)
    paths: list[PathInput] = []
    for bus in np.lexsort((-np.abs(mean), -variance)):
        is_own = np.arange(len(load)) == bus
        island_load = islands[:, bus] @ islands * load
        is_charged = mean_square[bus] > _ROUNDING
        if is_charged and island_load[~is_own].any():
            path = PathInput(
                name=f"{inputs.bus_numbers[bus]}-hub",
                line=None,
                source=is_own.astype(float),
                sink=island_load / island_load.sum(),
                reserve_price=0.0,
            )
            paths.append(path)
        if len(paths) == DEFAULT_PATHS:
            break
    return paths


def _typical_load(inputs: StudyInput) -> np.ndarray:
    if isinstance(inputs.scenarios, Drawn):
        return np.asarray(inputs.grid.load)
    return inputs.scenarios.loads.mean(axis=0)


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
