"""The kernel of `solve` and `dispatch`: the chain of `simulate`, as stages of fixed shape.

The forecast and the market are compiled apart. They then compile side by side, and another
method, a pooled auction or a retry each reuse one of the two.

Shapes: n scenarios, N players, K paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.chunks import blank
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import ARRAYS_HELD
from ftrjax.grid.secure.types import Constraints
from ftrjax.grid.types import Dispatch, Scenarios
from ftrjax.market.design import ChunkLimit
from ftrjax.market.types import Equilibrium, Method, Rules
from ftrjax.results.accumulators import Market, PathPrices
from ftrjax.results.congestion import Dispatched
from ftrjax.risk.types import Forecast
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.stages import Stage
from ftrjax.status import Status
from ftrjax.study import Study, dispatch_stage, forecast_stage, run_market

LARGEST_CHUNK = ChunkLimit(on_cpu=2048, on_gpu=2**15)
SMALLEST_CHUNK = 16  # since each call reads a large grid's shift factors several times
ONLY_IN_TABLES = ("value", "floor", "min_mw", "max_mw", "bid")  # fields that no summary reads

# A chunk's size follows from estimates of how many doubles each of its scenarios takes.
_DOUBLES_PER_ENTRY = 16  # for each bus, line and cost segment of a dispatch, or each bid
_DOUBLES_ON_A_WORKING_SET = 4  # likewise, where the program has no row for most lines
_LEAST_DOUBLES_PER_PROBE = 32
_BYTES_PER_DOUBLE = 8

# The fields of a `Study`, by the step of the chain that first reads them.
_GRID_FIELDS = ("grid", "atlas", "limits")
_PROBE_FIELDS = ("paths", "units", "load_buses", "deviation", "up_probability")
_MARKET_FIELDS = ("risk_aversion", "reserve_price", "capacity", "network")


class Solved(NamedTuple):
    """Some scenarios' results, in NumPy. Those beyond the plan's last stage are None."""

    status: np.ndarray  # [n]
    dispatch: Dispatch
    infeasible_probes: np.ndarray  # [n]
    forecast: Forecast | None = None
    market: Market | None = None
    constraints: Constraints | None = None  # of a secure dispatch

    @property
    def dispatched(self) -> Dispatched:
        return Dispatched(status=self.status, dispatch=self.dispatch, constraints=self.constraints)


class Pipeline:
    """The compiled stages of one study, which a runner calls on each chunk of scenarios.

    Chunk sizes depend on the study alone, so a new count of scenarios compiles nothing. For a
    `single_scenario`, the code is compiled quickly rather than well.
    """

    def __init__(self, study: Study, plan: Plan, single_scenario: bool = False) -> None:
        self.study = jax.device_get(study)
        self.plan = plan

        is_dispatch = plan.last_stage == "dispatch"
        doubles = _dispatch_doubles(study) if is_dispatch else _probe_doubles(study)
        limit = study.design.largest_chunk if plan.last_stage == "market" else LARGEST_CHUNK
        self.chunk = 1 if single_scenario else max(_fitting(study, doubles, limit), SMALLEST_CHUNK)

        # This is the host's memory for each thread. A GPU holds its chunks by itself.
        chunk_bytes = _BYTES_PER_DOUBLE * ARRAYS_HELD * self.chunk * doubles
        self.working_bytes = chunk_bytes if study.sizes.is_cpu else 0

        tuning = "brief" if single_scenario else "loops"
        for_dispatch = _without(self.study, _PROBE_FIELDS + _MARKET_FIELDS)
        for_forecast = _without(self.study, _MARKET_FIELDS)
        self.run_dispatch = load_stage(compiled(dispatch_stage, tuning), for_dispatch, self.chunk)
        self.run_forecast = load_stage(compiled(solve_forecast, tuning), for_forecast, self.chunk)
        # A single scenario keeps its bids, so that runs with and without tables share their code.
        needs_bids = bool(plan.tables) or study.design.needs_exact_check or single_scenario
        self.run_market = self._market_stage(tuning, summary_only=not needs_bids)

    def __call__(self, scenario: np.ndarray, rows: Scenarios) -> Solved:
        """loads -> dispatch -> forecast -> market -> exact check, as far as the plan goes."""
        if self.plan.last_stage == "dispatch":
            dispatch, constraints = self.run_dispatch(rows)
            return Solved(
                status=dispatch.status,
                dispatch=dispatch,
                infeasible_probes=np.zeros_like(dispatch.status),
                constraints=constraints,
            )

        self.run_market.compile_meanwhile()
        dispatch, forecast, infeasible_probes, constraints = self.run_forecast(rows)
        solved = Solved(
            status=dispatch.status,
            dispatch=dispatch,
            infeasible_probes=infeasible_probes,
            forecast=forecast,
            constraints=constraints,
        )
        if self.plan.last_stage == "forecast":
            return solved

        market = self.auction(forecast)
        has_failed = (dispatch.status == Status.OK) & ~converged(market.equilibrium)
        status = np.where(has_failed, Status.NOT_CONVERGED, dispatch.status)
        chosen = (status == Status.OK) & self.plan.is_checked(scenario)
        return solved._replace(status=status, market=self.certified(market, chosen))

    def auction(self, forecast: Forecast) -> Market:
        """The market for each scenario of the `forecast`, before any exact check."""
        equilibrium, truthful = self.run_market(forecast)
        return Market(forecast=forecast, equilibrium=equilibrium, truthful=truthful)

    def certified(self, market: Market, chosen: np.ndarray) -> Market:
        """The `market` after the exact check of the scenarios `chosen` [n] that still need one."""
        study = self.study
        rules = Rules(
            risk_aversion=np.asarray(study.risk_aversion)[..., None],
            reserve_price=study.reserve_price,
            capacity=study.capacity,
        )
        equilibrium = study.design.certify(
            market.forecast,
            rules,
            market.equilibrium,
            chosen,
            self.plan.method,
            self.plan.time_limit,
        )
        return market._replace(equilibrium=equilibrium)

    def _market_stage(self, forecast_tuning: str, summary_only: bool) -> Stage:
        design = self.study.design
        players = len(self.study.units)
        paths = len(self.study.paths.line)
        tuning = design.tuning or forecast_tuning
        function = compiled(solve_market, tuning, method=self.plan.method, lean=summary_only)

        # Without the grid, studies with as many players and paths share this stage's code.
        without_grid = _without(self.study, _GRID_FIELDS + _PROBE_FIELDS)
        size = _fitting(self.study, _DOUBLES_PER_ENTRY * players * paths, design.largest_solve)
        zeros = np.zeros((1, players, paths))
        nobody_bids = Forecast(
            spread=np.zeros((1, paths)), zeta=zeros, exposure=zeros, fcp=zeros, rcp=zeros
        )
        return Stage(
            function, (without_grid,), min(self.chunk, size), filler=nobody_bids, row_axis=-1
        )


def load_stage(function: Any, study: Study, size: int) -> Stage:
    """`function(study, loads, ...)`, retried with `study.plain()` where too many lines bind."""
    return Stage(function, (study,), size, filler=blank, fallback=(study.plain(),))


def solve_forecast(study: Study, rows: Scenarios) -> tuple[Any, ...]:
    """`run_forecast`, and then the limits that bind."""
    stage = forecast_stage(study, rows)
    return stage.dispatch, stage.forecast, stage.infeasible_probes, stage.constraints


def solve_market(
    study: Study, forecast: Forecast, *, method: Method, lean: bool
) -> tuple[Equilibrium, PathPrices]:
    """`run_market`, and the truthful prices. With `lean`, the fields `ONLY_IN_TABLES` are None.

    The scenario axis comes back last, which is quickest for both the market and its totals.
    """
    found = run_market(study, forecast, method)
    truthful = found if method == "truthful" else run_market(study, forecast, "truthful")
    found, truthful = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (found, truthful))
    if lean:
        dropped: dict[str, Any] = dict.fromkeys(ONLY_IN_TABLES)
        found = found._replace(**dropped)

    # In a study, all who bid truthfully on a path pay one price, so no awards are needed.
    truthful_prices = PathPrices(
        sold_mw=None,
        price=truthful.price.max(axis=1, initial=0),
        bid_for=truthful.active.any(axis=1),
    )
    return found, truthful_prices


def converged(equilibrium: Equilibrium) -> np.ndarray:
    """For each scenario, whether the solves inside the market succeeded in every state."""
    return np.all(equilibrium.status == Status.OK, axis=-1)


def forecast_chunk(study: Study) -> int:
    """How many scenarios to forecast at once."""
    return max(_fitting(study, _probe_doubles(study), LARGEST_CHUNK), SMALLEST_CHUNK)


def _without(study: Study, unused: tuple[str, ...]) -> Study:
    """Code is compiled for the shapes of all its arguments, so a stage gets only what it reads."""
    return study.replace(**dict.fromkeys(unused))


def _fitting(study: Study, doubles: int, limit: ChunkLimit) -> int:
    """How many scenarios of so many `doubles` the study's device should take at once."""
    return study.sizes.fitting(doubles, limit.on_cpu, limit.on_gpu)


def _dispatch_doubles(study: Study) -> int:
    """The size of one scenario's dispatch."""
    grid = study.grid
    per_entry = _DOUBLES_PER_ENTRY if study.limits is None else _DOUBLES_ON_A_WORKING_SET
    return per_entry * (len(grid.load) + len(grid.rating) + len(grid.segment_unit))


def _probe_doubles(study: Study) -> int:
    """The size of the largest array of one scenario's probes."""
    probes = 2 * len(study.load_buses)
    segments = len(study.grid.segment_unit)
    flows = 0 if study.sizes.is_cpu else len(study.grid.rating)  # a CPU never stores them all
    return probes * max(segments, study.units.size, flows, _LEAST_DOUBLES_PER_PROBE)
