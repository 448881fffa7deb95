"""What varies in each scenario, drawn or listed. Scenario k depends on the seed and k alone.

Drawn loads follow a one-factor log-normal model. With z and e_b standard normal, bus b has

    load_b = base_b * exp(sigma * (sqrt(rho) * z + sqrt(1 - rho) * e_b) - sigma**2 / 2)

S counts scenarios, B buses, G units and L lines.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.ptdf import columns_of, host_factors
from ftrjax.grid.types import Grid, Scenarios
from ftrjax.io.scenarios import Drawn, Listed
from ftrjax.io.studies import StudyInput
from ftrjax.io.variation import Variation

# Each block of so many scenarios has its own random stream for each kind of draw, so that one kind
# moves no other. Changing either of these changes every result.
BLOCK = 256
STREAMS = {"loads": (), "costs": (1,), "units": (2,), "lines": (3,)}

RARE = 1e-6  # the chance that a scenario has more lines out than there are slots for
NO_LINE = -1  # in a slot for an outage that a scenario does not use
COLUMNS_AT_ONCE = 256  # of the shift factors, which a large grid has to work out
KEY_DECIMALS = 8  # buses are sorted by keys rounded so, or else rounding errors would order them


def scenario_loads(inputs: StudyInput, start: int, stop: int) -> HostArray:
    """The loads [stop - start, B] in MW. For many calls, keep a `ScenarioSource`."""
    return ScenarioSource.of(inputs).loads(np.arange(start, stop))


@dataclass(frozen=True)
class ScenarioSource:
    """The runner's source of a study's scenarios."""

    scenarios: Drawn | Listed
    variation: Variation
    base: HostArray  # [B] the case's own loads, MW
    draw_order: HostArray  # the buses with load, in the order in which they take their draws
    max_output: HostArray  # [G] MW
    outage_slots: int  # alike in all chunks, so that they share their compiled code

    @classmethod
    def of(cls, inputs: StudyInput) -> "ScenarioSource":
        return cls(
            scenarios=inputs.scenarios,
            variation=inputs.variation,
            base=inputs.grid.load,
            draw_order=_draw_order(inputs.grid, inputs.bus_numbers),
            max_output=inputs.grid.max_output,
            outage_slots=_outage_slots(inputs.variation),
        )

    @property
    def count(self) -> int:
        if isinstance(self.scenarios, Drawn):
            return self.scenarios.count
        return len(self.scenarios.loads)

    def rows(self, start: int, stop: int) -> Scenarios:
        return self.at(np.arange(start, stop))

    def at(self, scenario: HostArray) -> Scenarios:
        """The scenarios with these numbers."""
        return Scenarios(
            loads=self.loads(scenario),
            availability=self._availability(scenario),
            cost_factors=self._cost_factors(scenario),
            outages=self._outages(scenario),
        )

    def labels(self, start: int, stop: int) -> list[str]:
        """The scenarios' dates and times as their table has them, or else empty texts."""
        given = self.scenarios
        labels = given.labels if isinstance(given, Listed) else self.variation.labels
        return list(labels[start:stop]) or [""] * (stop - start)

    def sample(self, size: int) -> Scenarios:
        """Scenarios like these, whatever the seed and the count of draws."""
        given = self.scenarios
        if isinstance(given, Drawn):
            given = given._replace(seed=0)
            candidates = np.arange(self.count if self.variation.has_tables else size)
        else:
            # By total load, so that the sample spans the seasons and keeps no step with the hours.
            candidates = np.argsort(given.loads.sum(axis=1), kind="stable")
        evenly_spaced = np.linspace(0, len(candidates) - 1, size).round().astype(int)
        with_fixed_seed = replace(self, scenarios=given, variation=self.variation._replace(seed=0))
        return with_fixed_seed.at(candidates[evenly_spaced])

    def usual(self, loads: HostArray, like: Scenarios) -> Scenarios:
        """These loads, with the tables' mean availability and all else as in the case.

        The result has the fields and widths of `like`, so that the two can be joined.
        """
        mean_availability = self.max_output.copy()
        table = self.variation.availability
        if table is not None:
            mean_availability[table.units] = table.values.mean(axis=0)

        def filled(field: HostArray | None, value: HostArray) -> HostArray | None:
            if field is None:
                return None
            return np.full((len(loads), field.shape[1]), value, field.dtype)

        return Scenarios(
            loads=loads,
            availability=filled(like.availability, mean_availability),
            cost_factors=filled(like.cost_factors, 1),
            outages=filled(like.outages, NO_LINE),
        )

    def loads(self, scenario: HostArray) -> HostArray:
        """[S, B] MW in the scenarios with these numbers."""
        given = self.scenarios
        if isinstance(given, Listed):
            return np.asarray(given.loads[scenario], float)
        buses = self.draw_order
        normal = _draws(given.seed, "loads", scenario, 1 + len(buses))
        common = normal[:, :1]
        own = normal[:, 1:]
        shock = np.sqrt(given.correlation) * common + np.sqrt(1 - given.correlation) * own
        loads = np.zeros((len(scenario), len(self.base)))
        loads[:, buses] = self.base[buses] * _log_normal(given.sigma, shock)
        return loads

    def _availability(self, scenario: HostArray) -> HostArray | None:
        """[S, G] MW, or None if it never varies."""
        table = self.variation.availability
        rate = self.variation.unit_outage_rate
        if table is None and rate is None:
            return None
        available = np.tile(self.max_output, (len(scenario), 1))
        if table is not None:
            available[:, table.units] = table.values[scenario]
        if rate is not None:
            is_out = _draws(self.variation.seed, "units", scenario, len(rate)) < rate
            available[is_out] = 0.0
        return available

    def _cost_factors(self, scenario: HostArray) -> HostArray | None:
        """[S, G], or None if costs never vary."""
        table = self.variation.cost_factors
        group = self.variation.cost_group
        if table is None and group is None:
            return None
        factors = np.ones((len(scenario), len(self.max_output)))
        if table is not None:
            factors[:, table.units] = table.values[scenario]
        if group is not None:
            shock = _draws(self.variation.seed, "costs", scenario, group.max() + 1)
            factors *= _log_normal(self.variation.cost_sigma, shock)[:, group]
        return factors

    def _outages(self, scenario: HostArray) -> HostArray | None:
        """[S, slots] the lines that are out, or None if none ever is."""
        table = self.variation.outages
        rate = self.variation.line_outage_rate
        if table is None and rate is None:
            return None
        is_out: HostArray = False  # broadcasts to [S, L]
        if table is not None:
            is_out |= table[scenario].toarray()
        if rate is not None:
            is_out |= _draws(self.variation.seed, "lines", scenario, len(rate)) < rate
        return _listed_in_slots(is_out, self.outage_slots)


def _listed_in_slots(is_out: HostArray, usual_slots: int) -> HostArray:
    """The lines that are out [S, L] as indices. A rare chunk takes a multiple of the slots."""
    count = is_out.sum(axis=1)
    slots = usual_slots * math.ceil(count.max(initial=1) / usual_slots)
    is_used = np.arange(slots) < count[:, None]
    _, lines = np.nonzero(is_out)
    outages = np.full(is_used.shape, NO_LINE, np.int32)
    outages[is_used] = lines
    return outages


def _draws(seed: int, kind: str, scenario: HostArray, width: int) -> HostArray:
    """[S, width] normal numbers for loads and costs, and uniform ones for outages."""
    block_of, row_of = np.divmod(scenario, BLOCK)
    drawn = np.empty((len(scenario), width))
    for block in np.unique(block_of).tolist():
        stream = np.random.SeedSequence(seed, spawn_key=(block, *STREAMS[kind]))
        generator = np.random.Generator(np.random.PCG64(stream))
        draw = generator.standard_normal if kind in ("loads", "costs") else generator.random
        is_in_block = block_of == block
        rows = row_of[is_in_block]
        # A stream is read from its start, whichever of its rows are wanted.
        up_to_last_row = draw((rows.max() + 1, width))
        drawn[is_in_block] = up_to_last_row.take(rows, axis=0)
    return drawn


def _log_normal(sigma: float, shock: HostArray) -> HostArray:
    """Factors with a mean of 1, from standard normal shocks."""
    return np.exp(sigma * shock - sigma**2 / 2)


def _outage_slots(variation: Variation) -> int:
    """Enough for the most lines that a table has out at once, and for all but the rarest draws."""
    most = 0
    if variation.outages is not None:
        most += int(variation.outages.sum(axis=1).max())
    if variation.line_outage_rate is not None:
        most += _rarely_exceeded_count(variation.line_outage_rate)
    # An even number, so that studies that are alike share their compiled code.
    return max(2, most + most % 2)


def _rarely_exceeded_count(rates: HostArray) -> int:
    """The quantile at 1 - RARE of the count of outages, which is Poisson binomial."""
    chance_of_count = np.ones(1)
    for rate in rates[rates > 0]:
        chance_of_count = np.convolve(chance_of_count, [1 - rate, rate])
    chance_of_more = 1 - np.cumsum(chance_of_count)
    return int(np.sum(chance_of_more > RARE))


def _draw_order(grid: Grid, bus_numbers: HostArray) -> HostArray:
    """Loads by size, then by place in the grid, so that renumbering a case changes no draw.

    Bus numbers decide only between equal loads that neither lines nor units tell apart.
    """
    tightness = np.where(np.isfinite(grid.flow_max), 1 / (1 + np.abs(grid.flow_max)), 0.0)
    effect_on_lines = np.zeros(len(grid.load))
    effect_on_tight_lines = np.zeros(len(grid.load))
    loaded = np.flatnonzero(grid.load)
    for first in range(0, len(loaded), COLUMNS_AT_ONCE):
        buses = loaded[first : first + COLUMNS_AT_ONCE]
        squares = columns_of(host_factors(grid.shift_factors), buses) ** 2
        effect_on_lines[buses] = squares.sum(axis=0)
        effect_on_tight_lines[buses] = tightness @ squares
    capacity = np.bincount(grid.unit_bus[grid.segment_unit], grid.segment_max, len(grid.load))

    # `lexsort` sorts by its last key first.
    keys = np.round([effect_on_tight_lines, capacity, effect_on_lines, -grid.load], KEY_DECIMALS)
    order = np.lexsort([bus_numbers, *keys])
    return order[grid.load[order] != 0]
