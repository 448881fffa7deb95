"""What varies in each scenario, drawn or listed. Scenario k depends on the seed and k alone."""

from dataclasses import dataclass, replace

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import StudyInput
from ftrjax.io.variation import Variation

# Changing either of these changes every result.
BLOCK = 256  # scenarios drawn from one stream
STREAMS = {"loads": (), "costs": (1,), "units": (2,), "lines": (3,)}  # so one kind moves no other
RARE = 1e-6  # the chance that a scenario has more lines out than the others leave room for


def scenario_loads(inputs: StudyInput, start: int, stop: int) -> HostArray:
    """The loads [stop - start, B] in MW. For many calls, keep a `ScenarioSource`."""
    return ScenarioSource.of(inputs).loads(np.arange(start, stop))


@dataclass(frozen=True)
class ScenarioSource:
    """The runner's source of a study's scenarios."""

    scenarios: Drawn | Listed
    variation: Variation
    base: HostArray  # [B] MW
    order: HostArray  # the buses with load, in the order in which they take their draws
    max_output: HostArray  # [G] MW
    width: int  # the room for lines out, alike in all chunks so that they share their code

    @classmethod
    def of(cls, inputs: StudyInput) -> "ScenarioSource":
        grid, variation = inputs.grid, inputs.variation
        order = _draw_order(grid, inputs.bus_numbers)
        return cls(inputs.scenarios, variation, grid.load, order, grid.max_output, _room(variation))

    @property
    def count(self) -> int:
        given = self.scenarios
        return given.count if isinstance(given, Drawn) else len(given.loads)

    def rows(self, start: int, stop: int) -> Scenarios:
        return self.at(np.arange(start, stop))

    def at(self, scenario: HostArray) -> Scenarios:
        """The scenarios with these numbers."""
        parts = (self._availability, self._cost_factors, self._outages)
        return Scenarios(self.loads(scenario), *(part(scenario) for part in parts))

    def labels(self, start: int, stop: int) -> list[str]:
        given = self.scenarios
        labels = given.labels if isinstance(given, Listed) else self.variation.labels
        return list(labels[start:stop]) or [""] * (stop - start)

    def sample(self, size: int) -> Scenarios:
        """Scenarios like these, whatever the seed and the count of draws."""
        given, variation = self.scenarios, self.variation._replace(seed=0)
        if isinstance(given, Drawn):
            given = given._replace(seed=0)
            order = np.arange(self.count if variation.has_tables else size)
        else:
            # By total load, so that the sample spans the seasons and keeps no step with the hours.
            order = np.argsort(given.loads.sum(axis=1), kind="stable")
        chosen = order[np.linspace(0, len(order) - 1, size).round().astype(int)]
        return replace(self, scenarios=given, variation=variation).at(chosen)

    def usual(self, loads: HostArray, like: Scenarios) -> Scenarios:
        """These loads, with the tables' mean availability and all else as in the case."""
        available = self.max_output.copy()
        if (table := self.variation.availability) is not None:
            available[table.units] = table.values.mean(axis=0)
        rest = (
            None if x is None else np.full((len(loads), x.shape[1]), value, x.dtype)
            for x, value in zip(like[1:], (available, 1, -1), strict=True)
        )
        return Scenarios(loads, *rest)

    def loads(self, scenario: HostArray) -> HostArray:
        drawn = self.scenarios
        if isinstance(drawn, Listed):
            return np.asarray(drawn.loads[scenario], float)
        normal = _draws(drawn.seed, "loads", scenario, 1 + len(self.order))
        common, own = np.split(normal, [1], axis=1)
        shock = np.sqrt(drawn.correlation) * common + np.sqrt(1 - drawn.correlation) * own
        loads = np.zeros((len(shock), len(self.base)))
        loads[:, self.order] = self.base[self.order] * _log_normal(drawn.sigma, shock)
        return loads

    def _availability(self, scenario: HostArray) -> HostArray | None:
        table, rate = self.variation.availability, self.variation.unit_outage_rate
        if table is None and rate is None:
            return None
        available = np.tile(self.max_output, (len(scenario), 1))
        if table is not None:
            available[:, table.units] = table.values[scenario]
        if rate is not None:
            available[_draws(self.variation.seed, "units", scenario, len(rate)) < rate] = 0.0
        return available

    def _cost_factors(self, scenario: HostArray) -> HostArray | None:
        given = self.variation
        if given.cost_factors is None and given.cost_group is None:
            return None
        factors = np.ones((len(scenario), len(self.max_output)))
        if given.cost_factors is not None:
            factors[:, given.cost_factors.units] = given.cost_factors.values[scenario]
        if given.cost_group is not None:
            shock = _draws(given.seed, "costs", scenario, given.cost_group.max() + 1)
            factors *= _log_normal(given.cost_sigma, shock)[:, given.cost_group]
        return factors

    def _outages(self, scenario: HostArray) -> HostArray | None:
        listed, rate = self.variation.outages, self.variation.line_outage_rate
        if listed is None and rate is None:
            return None
        is_out: HostArray = False if listed is None else listed[scenario].toarray()
        if rate is not None:
            is_out |= _draws(self.variation.seed, "lines", scenario, len(rate)) < rate
        count = is_out.sum(axis=1)
        width = self.width * -(-count.max(initial=1) // self.width)
        outages = np.full((len(scenario), width), -1, np.int32)
        outages[np.arange(width) < count[:, None]] = np.nonzero(is_out)[1]
        return outages


def _draws(seed: int, kind: str, scenario: HostArray, width: int) -> HostArray:
    """[scenarios, width] normal numbers for loads and costs, and uniform ones for outages."""
    (block, row), drawn = np.divmod(scenario, BLOCK), np.empty((len(scenario), width))
    for each in np.unique(block).tolist():
        stream = np.random.SeedSequence(seed, spawn_key=(each, *STREAMS[kind]))
        rng, here = np.random.Generator(np.random.PCG64(stream)), block == each
        draw = rng.standard_normal if kind in ("loads", "costs") else rng.random
        drawn[here] = draw((row[here].max() + 1, width)).take(row[here], axis=0)
    return drawn


def _log_normal(sigma: float, shock: HostArray) -> HostArray:
    """Factors with a mean of 1."""
    return np.exp(sigma * shock - sigma**2 / 2)


def _room(variation: Variation) -> int:
    """For the most lines that a table has out at once, and all but the rarest draws beside them."""
    most = 0 if variation.outages is None else int(variation.outages.sum(axis=1).max())
    if variation.line_outage_rate is not None:
        chances = np.ones(1)  # of each count
        for rate in variation.line_outage_rate[variation.line_outage_rate > 0]:
            chances = np.convolve(chances, [1 - rate, rate])
        most += int(np.sum(1 - np.cumsum(chances) > RARE))
    return max(2, most + most % 2)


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
