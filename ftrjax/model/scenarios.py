"""Each scenario's loads, drawn or listed. Scenario k depends on the seed and k alone."""

from dataclasses import dataclass

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Grid
from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import StudyInput

BLOCK = 256  # scenarios drawn from one stream; changing it changes every result


def scenario_loads(inputs: StudyInput, start: int, stop: int) -> HostArray:
    """The loads [stop - start, B] in MW. For many calls, keep a `ScenarioSource`."""
    return ScenarioSource.of(inputs).rows(start, stop)


@dataclass(frozen=True)
class ScenarioSource:
    """The runner's source of a study's scenarios."""

    scenarios: Drawn | Listed
    base: HostArray  # [B] MW
    order: HostArray  # the buses with load, in the order in which they take their draws

    @classmethod
    def of(cls, inputs: StudyInput) -> "ScenarioSource":
        return cls(inputs.scenarios, inputs.grid.load, _draw_order(inputs.grid, inputs.bus_numbers))

    @property
    def count(self) -> int:
        given = self.scenarios
        return given.count if isinstance(given, Drawn) else len(given.loads)

    def rows(self, start: int, stop: int) -> HostArray:
        """The loads [stop - start, B] in MW."""
        drawn = self.scenarios
        if isinstance(drawn, Listed):
            return np.asarray(drawn.loads[start:stop], float)
        first, width = start // BLOCK, 1 + len(self.order)
        normal = np.empty((max(stop - first * BLOCK, 0), width))
        for row in range(0, len(normal), BLOCK):
            stream = np.random.SeedSequence(drawn.seed, spawn_key=(first + row // BLOCK,))
            np.random.Generator(np.random.PCG64(stream)).standard_normal(out=normal[row:][:BLOCK])
        common, own = np.split(normal[start - first * BLOCK :], [1], axis=1)
        shock = np.sqrt(drawn.correlation) * common + np.sqrt(1 - drawn.correlation) * own
        loads = np.zeros((len(shock), len(self.base)))
        factors = np.exp(drawn.sigma * shock - drawn.sigma**2 / 2)
        loads[:, self.order] = self.base[self.order] * factors
        return loads

    def labels(self, start: int, stop: int) -> list[str]:
        if isinstance(self.scenarios, Listed):
            return list(self.scenarios.labels[start:stop])
        return [""] * (stop - start)


def _draw_order(grid: Grid, bus_numbers: HostArray) -> HostArray:
    """Loads by size, then by place in the grid, so that renumbering a case changes no draw.

    Bus numbers decide only between equal loads that neither lines nor units tell apart.
    """
    reach = np.einsum("lb,lb->b", grid.shift_factors, grid.shift_factors)
    limited = np.where(np.isfinite(grid.flow_max), 1 / (1 + np.abs(grid.flow_max)), 0.0)
    pressure = np.einsum("l,lb,lb->b", limited, grid.shift_factors, grid.shift_factors)
    supply = np.bincount(grid.unit_bus[grid.segment_unit], grid.segment_max, len(grid.load))
    keys = (np.round(key, 8) for key in (pressure, supply, reach, -grid.load))
    order = np.lexsort((bus_numbers, *keys))
    return order[grid.load[order] != 0]
