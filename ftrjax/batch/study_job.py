"""One part of a study's run: solve some consecutive scenarios, certify, tally and tabulate."""

import functools
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ftrjax.batch.chunks import join, put, take
from ftrjax.batch.plan import Plan
from ftrjax.batch.runs import Builders, Part
from ftrjax.batch.scenarios import ScenarioSource
from ftrjax.batch.stages import Solved, Stages
from ftrjax.batch.tables import Coded, Names, grid_tables, long_table, market_tables
from ftrjax.batch.tally import Market, tally_dispatch, tally_market
from ftrjax.grid.types import Array
from ftrjax.io import infeasible
from ftrjax.io.studies import Drawn, StudyInput
from ftrjax.risk.types import Forecast
from ftrjax.status import Status
from ftrjax.study import Study

NONE = np.iinfo(np.int64).max  # in place of a first scenario


class StudyJob:
    """Call it with `start` and `stop`. It can be sent to a worker."""

    def __init__(self, inputs: StudyInput, study: Study, names: Names, plan: Plan) -> None:
        self.inputs, self.names, self.plan = inputs, names, plan
        self.stages, self.source = Stages(study, plan), ScenarioSource.of(inputs)
        self.study, self.count, self.size = (
            self.stages.study,
            inputs.scenario_count,
            self.stages.chunk,
        )

    def __call__(self, start: int, stop: int) -> Part:
        scenario, loads = np.arange(start, stop), self.source.loads(start, stop)
        solved = self.stages.solve(loads)
        status, ok = solved.status, solved.status == Status.OK
        tally = tally_dispatch(solved.dispatch, ok)
        if solved.market:
            market = self.certified(solved.market, ok & self.sampled(scenario))
            solved, tally = solved._replace(market=market), tally | tally_market(market, ok)
        tally["infeasible_probes"] = ok @ solved.infeasible_probes
        unserved, causes = status == Status.INFEASIBLE, np.full(len(loads), -1)
        causes[unserved] = infeasible.causes(self.inputs, loads[unserved])
        tally["causes"] = np.bincount(causes[unserved], minlength=len(infeasible.CAUSES))
        tally["status"] = np.bincount(status, minlength=len(Status))
        tally["first_min"] = np.array([scenario[status == s].min(initial=NONE) for s in Status])
        return Part(
            tally, self._tables(scenario, loads, solved, causes) if self.plan.tables else {}
        )

    def forecasts(self, start: int, stop: int) -> tuple[Forecast | None, Array]:
        """The scenarios' forecasts, and which of them were solved."""
        solved = self.stages.solve(self.source.loads(start, stop))
        return solved.forecast, solved.status == Status.OK

    def certified(self, market: Market, chosen: Array) -> Market:
        """The `market` after the exact check of the scenarios `chosen` [n] that still need one."""
        if self.study.network is None:
            return market
        from ftrjax.market.network.certify import certify

        study, plan, checked = self.study, self.plan, []
        rows = np.flatnonzero(chosen & ~market.equilibrium.checked.all(axis=(1, 2)))
        for row in rows:
            forecast, found = take((market.forecast, market.equilibrium), row)
            rules = (study.risk_aversion, study.reserve_price, study.capacity)
            found = certify(study.network, forecast, *rules, found, plan.method, plan.time_limit)
            checked.append(take(found, np.newaxis))
        if not checked:
            return market
        return market._replace(equilibrium=put(market.equilibrium, rows, join(checked)))

    def sampled(self, scenario: Array) -> Array:
        """The first draws are a random sample. Listed scenarios may be in order of time."""
        if isinstance(self.inputs.scenarios, Drawn):
            return scenario < self.plan.certify
        return scenario * self.plan.certify % self.count < self.plan.certify

    def _tables(self, scenario: Array, loads: Array, solved: Solved, causes: Array) -> Builders:
        ok, labels = solved.status == Status.OK, self.source.labels(scenario[0], scenario[-1] + 1)
        columns = {
            "label": Coded(np.arange(len(labels)), labels),
            "status": Coded(solved.status, [status.name.lower() for status in Status]),
            "cost": np.where(ok, solved.dispatch.cost, np.nan),
            "infeasible_probes": ok * solved.infeasible_probes,
            "cause": Coded(causes, infeasible.CAUSES),
        }
        tables: dict[str, Callable[[], pa.Table]] = {
            "scenarios": functools.partial(long_table, {"scenario": scenario}, columns, True)
        }
        tables |= grid_tables(scenario, ok, loads, solved.dispatch, self.inputs.bus_numbers)
        if market := solved.market:
            tables |= market_tables(scenario, ok, market, self.names)
        return {name: build for name, build in tables.items() if name in self.plan.tables}
