"""What is compiled for a chunk of n scenarios, and how large that chunk is."""

from typing import NamedTuple

import jax.numpy as jnp

from ftrjax.batch.plan import Stage
from ftrjax.batch.tally import Market, PathPrices, Tally, path_prices, tally_dispatch, tally_market
from ftrjax.grid.types import Array, Dispatch
from ftrjax.market.types import Equilibrium, Method
from ftrjax.risk.types import Forecast
from ftrjax.status import Status
from ftrjax.study import Study, run_dispatch, run_forecast, run_market, simulate

CHUNK_DOUBLES = 2**22  # in a chunk's largest array
LARGEST_CHUNK = 2048
LARGEST_NETWORK_CHUNK = 64
ONLY_IN_TABLES = ("value", "floor", "min_mw", "max_mw", "bid", "regret", "stake")
ARRAYS_HELD = 16  # of that size at once, with room to spare


class Solved(NamedTuple):
    """A chunk's results. Those beyond its stage are None."""

    status: Array  # [n]
    dispatch: Dispatch
    infeasible_probes: Array  # [n]
    forecast: Forecast | None = None
    equilibrium: Equilibrium | None = None
    truthful: PathPrices | None = None

    @property
    def market(self) -> Market | None:
        if self.forecast is None or self.equilibrium is None or self.truthful is None:
            return None
        return Market(self.forecast, self.equilibrium, self.truthful)


def solve_chunk(study: Study, loads: Array, *, stage: Stage, method: Method, lean: bool) -> Solved:
    """The results for the `loads` [n, B]. `lean` spares storing those that no summary needs."""
    if stage == "dispatch":
        dispatch = run_dispatch(study, loads)
        return Solved(dispatch.status, dispatch, jnp.zeros_like(dispatch.status))
    if stage == "forecast":
        dispatch, forecast, infeasible_probes = run_forecast(study, loads)
        return Solved(dispatch.status, dispatch, infeasible_probes, forecast)
    outcome = simulate(study, loads, method)
    market = _beside_truthful(study, outcome.forecast, outcome.equilibrium, method)
    market_failed = jnp.any(outcome.equilibrium.status != Status.OK, axis=-1)
    failed = (outcome.status == Status.OK) & market_failed
    status = jnp.where(failed, Status.NOT_CONVERGED, outcome.status)
    forecast, equilibrium, truthful = market
    if lean:
        forecast = forecast._replace(exposure=None, fcp=None, rcp=None)
        equilibrium = equilibrium._replace(**dict.fromkeys(ONLY_IN_TABLES))
    probes = outcome.infeasible_probes
    return Solved(status, outcome.dispatch, probes, forecast, equilibrium, truthful)


def solve_market(study: Study, forecast: Forecast, *, method: Method) -> Market:
    return _beside_truthful(study, forecast, run_market(study, forecast, method), method)


def tally_solved(solved: Solved) -> Tally:
    ok = solved.status == Status.OK
    tally = tally_dispatch(solved.dispatch, ok)
    tally["infeasible_probes"] = (ok * solved.infeasible_probes).sum()
    return tally if solved.market is None else tally | tally_market(solved.market, ok)


def chunk_size(study: Study, stage: Stage) -> int:
    """A power of two that depends on the study's size alone, so a new count compiles nothing."""
    slow = stage == "market" and study.network is not None
    fitting = max(CHUNK_DOUBLES // _working_doubles(study, stage), 1)
    return min(1 << (fitting.bit_length() - 1), LARGEST_NETWORK_CHUNK if slow else LARGEST_CHUNK)


def working_bytes(study: Study, stage: Stage) -> int:
    """Roughly the memory that one chunk takes while it is being solved."""
    return 8 * ARRAYS_HELD * chunk_size(study, stage) * _working_doubles(study, stage)


def _working_doubles(study: Study, stage: Stage) -> int:
    grid = study.grid
    (lines, buses), segments = grid.shift_factors.shape, len(grid.segment_unit)
    if stage == "dispatch":
        return 16 * (buses + lines + segments)
    probes = 2 * max(len(study.load_buses), 1)
    market = 16 * len(study.units) * len(study.paths.line)
    return int(max(probes * max(segments, lines // 2, 1), market))


def _beside_truthful(
    study: Study, forecast: Forecast, found: Equilibrium, method: Method
) -> Market:
    truthful = found if method == "truthful" else run_market(study, forecast, "truthful")
    return Market(forecast, found, path_prices(truthful))
