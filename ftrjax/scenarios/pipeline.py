"""The kernel of `solve` and `dispatch`: the chain of `simulate`, as stages of fixed shape.

The forecast and the market are compiled apart. They then compile side by side, and another
method, a pooled auction or a retry each reuse one of the two. n is the scenario axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.chunks import blank, join, put, take
from ftrjax._jax.compiled import compiled
from ftrjax._jax.sizes import ARRAYS_HELD
from ftrjax.grid.types import Dispatch, Scenarios
from ftrjax.market.types import Equilibrium, Method
from ftrjax.results.accumulators import Market, PathPrices
from ftrjax.risk.types import Forecast
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.stages import Stage
from ftrjax.status import Status
from ftrjax.study import Study, run_dispatch, run_forecast, run_market

# The most scenarios at once, on a CPU and on a GPU
LARGEST_CHUNK = 2048, 2**15
LARGEST_NETWORK_CHUNK = 32, 256
NETWORK_GAMES = 4, 256
SMALLEST_CHUNK = 16  # each call reads a large grid's shift factors several times
ONLY_IN_TABLES = ("value", "floor", "min_mw", "max_mw", "bid")


class Solved(NamedTuple):
    """Some scenarios' results, in NumPy. Those beyond the plan's last stage are None."""

    status: np.ndarray  # [n]
    dispatch: Dispatch
    infeasible_probes: np.ndarray  # [n]
    forecast: Forecast | None = None
    market: Market | None = None


class Pipeline:
    """Chunk sizes depend on the study alone, so a new count of scenarios compiles nothing.

    One that `is_brief` takes a single scenario at a time, by code that is quick to compile.
    """

    def __init__(self, study: Study, plan: Plan, is_brief: bool = False) -> None:
        self.study, self.plan = jax.device_get(study), plan
        study, players, paths = self.study, len(study.units), len(study.paths.line)
        (lines, buses), segments = study.grid.shift_factors.shape, len(study.grid.segment_unit)
        is_dispatch = plan.last_stage == "dispatch"
        doubles = 16 * (buses + lines + segments) if is_dispatch else _probe_doubles(study)
        is_network, sizes = study.network is not None, study.sizes
        most = (
            LARGEST_NETWORK_CHUNK if is_network and plan.last_stage == "market" else LARGEST_CHUNK
        )
        self.chunk = 1 if is_brief else max(sizes.fitting(doubles, *most), SMALLEST_CHUNK)
        tuning = "brief" if is_brief else "loops"
        market_tuning = "solver" if is_network else tuning
        self.working_bytes = 8 * ARRAYS_HELD * self.chunk * doubles * sizes.is_cpu  # on the host

        self.run_dispatch = load_stage(compiled(run_dispatch, tuning), study, self.chunk)
        self.run_forecast = load_stage(compiled(run_forecast, tuning), study, self.chunk)
        lean = not plan.tables and not is_network and not is_brief
        self.run_market = Stage(
            compiled(solve_market, market_tuning, method=plan.method, lean=lean),
            # Without the grid, studies with as many players and paths share this stage's code.
            (study.replace(grid=None, atlas=None, load_buses=None),),
            min(
                self.chunk,
                sizes.fitting(16 * players * paths, *(NETWORK_GAMES if is_network else most)),
            ),
            filler=Forecast(np.zeros((1, paths)), *np.zeros((4, 1, players, paths))),
            row_axis=-1,
        )

    def __call__(self, scenario: np.ndarray, rows: Scenarios) -> Solved:
        """loads -> dispatch -> forecast -> market -> exact check, as far as the plan goes."""
        if self.plan.last_stage == "dispatch":
            dispatch = self.run_dispatch(rows)
            return Solved(dispatch.status, dispatch, np.zeros_like(dispatch.status))
        self.run_market.compile_meanwhile()
        dispatch, forecast, infeasible_probes = self.run_forecast(rows)
        if self.plan.last_stage == "forecast":
            return Solved(dispatch.status, dispatch, infeasible_probes, forecast)
        market = Market(forecast, *self.run_market(forecast))
        failed = (dispatch.status == Status.OK) & ~converged(market.equilibrium)
        status = np.where(failed, Status.NOT_CONVERGED, dispatch.status)
        market = self.certified(market, (status == Status.OK) & self.plan.is_checked(scenario))
        return Solved(status, dispatch, infeasible_probes, forecast, market)

    def certified(self, market: Market, chosen: np.ndarray) -> Market:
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


def load_stage(function: Any, study: Study, size: int) -> Stage:
    """`function(study, loads, ...)`, retried with `study.plain()` where too many lines bind."""
    return Stage(function, (study,), size, blank, fallback=(study.plain(),))


def solve_market(study: Study, forecast: Forecast, *, method: Method, lean: bool) -> Any:
    """`run_market`, and the truthful prices. `lean` spares storing what no summary needs.

    The scenario axis comes back last, which is quickest for both the market and its totals.
    """
    found = run_market(study, forecast, method)
    truthful = found if method == "truthful" else run_market(study, forecast, "truthful")
    found, truthful = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (found, truthful))
    dropped: dict[str, Any] = dict.fromkeys(ONLY_IN_TABLES if lean else ())
    # In a study, all who bid truthfully on a path pay one price, so no awards are needed.
    price = truthful.price.max(axis=1, initial=0)
    prices = PathPrices(None, price, truthful.active.any(axis=1))
    return found._replace(**dropped), prices


def converged(equilibrium: Equilibrium) -> np.ndarray:
    """[n] whether the solves inside the market succeeded in every state."""
    return np.all(equilibrium.status == Status.OK, axis=-1)


def forecast_chunk(study: Study) -> int:
    """How many scenarios to forecast at once."""
    return max(study.sizes.fitting(_probe_doubles(study), *LARGEST_CHUNK), SMALLEST_CHUNK)


def _probe_doubles(study: Study) -> int:
    """A CPU never stores every probe's every flow, but a GPU may."""
    flows = 0 if study.sizes.is_cpu else len(study.grid.rating)
    return (
        2 * len(study.load_buses) * max(len(study.grid.segment_unit), study.units.size, flows, 32)
    )
