"""Solve some consecutive scenarios of a study: pad them to a chunk, retry, certify and tabulate."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from ftrjax.batch.compiled import compiled, current_device
from ftrjax.batch.plan import Plan
from ftrjax.batch.runs import Builders, Part
from ftrjax.batch.scenarios import ScenarioSource
from ftrjax.batch.stages import Solved, chunk_size, solve_chunk, tally_solved
from ftrjax.batch.tables import Coded, Names, grid_tables, long_table, market_tables
from ftrjax.batch.tally import Market
from ftrjax.grid.types import Array
from ftrjax.io import infeasible
from ftrjax.io.studies import Drawn, StudyInput
from ftrjax.risk.types import Forecast
from ftrjax.status import Status
from ftrjax.study import Study

SMALLEST_PART = 16  # scenarios, so that a large grid's tables are not a heap of tiny files
RETRIED_AT_ONCE = 4
NONE = np.iinfo(np.int64).max  # in place of a first scenario


@dataclass
class StudyJob:
    """Call it with `start` and `stop`. It holds NumPy arrays, so it can be sent to a worker."""

    inputs: StudyInput
    study: Study
    names: Names
    plan: Plan
    _placed: dict[Any, Study] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.study = jax.device_get(self.study)
        self.source, self.count = ScenarioSource.of(self.inputs), self.inputs.scenario_count
        self.chunk = chunk_size(self.study, self.plan.stage)
        self.size = max(self.chunk, SMALLEST_PART)
        self.certifying = self.plan.stage == "market" and self.study.network is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def __call__(self, start: int, stop: int) -> Part:
        scenario, loads = np.arange(start, stop), self.source.loads(start, stop)
        solved = self._solve(loads)
        status = solved.status
        if (market := solved.market) and self.certifying:
            rows = np.flatnonzero(self._sampled(scenario) & (status == Status.OK))
            solved = solved._replace(equilibrium=self.certified(market, rows).equilibrium)
        tally = tally_solved(solved)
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
        solved = self._solve(self.source.loads(start, stop))
        return solved.forecast, solved.status == Status.OK

    def certified(self, market: Market, rows: Array) -> Market:
        """The network auction's `market`, after the exact check of these of its scenarios."""
        from ftrjax.market.network.certify import certify

        study, plan, checked = self.study, self.plan, []
        for row in rows:
            forecast, found = _take((market.forecast, market.equilibrium), row)
            rules = (study.risk_aversion, study.reserve_price, study.capacity)
            found = certify(study.network, forecast, *rules, found, plan.method, plan.time_limit)
            checked.append(_take(jax.device_get(found), np.newaxis))
        if not checked:
            return market
        return market._replace(equilibrium=_put(market.equilibrium, rows, _join(checked)))

    def _sampled(self, scenario: Array) -> Array:
        """The first draws are a random sample. Listed scenarios may be in order of time."""
        if isinstance(self.inputs.scenarios, Drawn):
            return scenario < self.plan.certify
        return scenario * self.plan.certify % self.count < self.plan.certify

    def _solve(self, loads: Array) -> Solved:
        solved = self._solve_in_chunks(loads, self.chunk, plain=False)
        rows = np.flatnonzero(solved.status == Status.NOT_CONVERGED)
        if not len(rows):
            return solved
        size = max(1, min(RETRIED_AT_ONCE, self.chunk // 16))
        return _put(solved, rows, self._solve_in_chunks(loads[rows], size, plain=True))

    def _solve_in_chunks(self, loads: Array, size: int, plain: bool) -> Solved:
        """The last chunk is filled up with the case's own loads, which are quick to solve."""
        stage, market = self.plan.stage, self.plan.stage == "market"
        lean = market and not (self.plan.tables or self.certifying)
        solve = compiled(
            solve_chunk, stage=stage, method=self.plan.method if market else "nash", lean=lean
        )
        filler = np.broadcast_to(self.source.base, (-len(loads) % size, loads.shape[1]))
        chunks = np.concatenate([loads, filler]).reshape(-1, size, loads.shape[1])
        study = self._on_device(plain)
        return _take(_join([solve(study, chunk) for chunk in chunks]), slice(len(loads)))

    def _on_device(self, plain: bool) -> Study:
        key = (current_device(), plain)
        if key not in self._placed:
            self._placed[key] = jax.device_put(self.study.plain() if plain else self.study, key[0])
        return self._placed[key]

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


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def _join(trees: list[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *trees)


def _put(tree: Any, rows: Array, new: Any) -> Any:
    def put(old: Array, values: Array) -> Array:
        changed = old.copy()
        changed[rows] = values
        return changed

    return jax.tree.map(put, tree, new)
