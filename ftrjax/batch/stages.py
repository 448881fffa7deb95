"""A study's chain as compiled stages of fixed shape, which take any number n of scenarios.

The forecast and the market are compiled apart. They then compile side by side, and another
method, a pooled auction or a retry each reuse one of the two.
"""

import contextlib
import threading
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax.batch.chunks import in_chunks, put
from ftrjax.batch.compiled import compiled, current_device
from ftrjax.batch.plan import Plan
from ftrjax.batch.tally import Market, PathPrices
from ftrjax.grid.types import Array, Dispatch
from ftrjax.market.types import Equilibrium, Method
from ftrjax.risk.types import Forecast
from ftrjax.status import Status
from ftrjax.study import Study, run_dispatch, run_forecast, run_market

CHUNK_DOUBLES = 2**21  # in a chunk's largest array
ARRAYS_HELD = 12  # of that size at once, with room to spare
LARGEST_CHUNK = 2048
LARGEST_NETWORK_CHUNK = 32  # its games are slow, and played one after another
SMALLEST_CHUNK = 16  # each call reads a large grid's shift factors several times
RETRIED_AT_ONCE = 4
ONLY_IN_TABLES = ("value", "floor", "min_mw", "max_mw", "bid")


class Solved(NamedTuple):
    """Some scenarios' results, in NumPy. Those beyond the plan's stage are None."""

    status: Array  # [n]
    dispatch: Dispatch
    infeasible_probes: Array  # [n]
    forecast: Forecast | None = None
    market: Market | None = None


def solve_market(study: Study, forecast: Forecast, *, method: Method, lean: bool) -> Any:
    """The equilibrium and the truthful prices. `lean` spares storing what no summary needs.

    The scenario axis comes back last, as both the market and the tallies like it.
    """
    found = run_market(study, forecast, method)
    truthful = found if method == "truthful" else run_market(study, forecast, "truthful")
    found, truthful = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (found, truthful))
    dropped = dict.fromkeys(ONLY_IN_TABLES if lean else ())
    # In a study, all who bid truthfully on a path pay one price, so no awards are needed.
    price = truthful.price.max(axis=1, initial=0)
    prices = PathPrices(None, price, truthful.active.any(axis=1))
    return found._replace(**dropped), prices


class Stages:
    """Chunk sizes depend on the study's size alone, so a new count of scenarios compiles nothing.

    It holds NumPy arrays, so it can be sent to a worker.
    """

    def __init__(self, study: Study, plan: Plan) -> None:
        self.study, self.plan = jax.device_get(study), plan
        self.players, self.paths = len(study.units), len(study.paths.line)
        (lines, buses), segments = study.grid.shift_factors.shape, len(study.grid.segment_unit)
        if plan.stage == "dispatch":
            doubles = 16 * (buses + lines + segments)
        else:
            doubles = 2 * len(study.load_buses) * max(segments, study.units.size, 32)
        slow = plan.stage == "market" and study.network is not None
        most = LARGEST_NETWORK_CHUNK if slow else LARGEST_CHUNK
        self.chunk = max(_fitting(doubles, most), SMALLEST_CHUNK)
        most = self.chunk if study.network is None else 4
        self.market_chunk = _fitting(16 * self.players * self.paths, most)
        self.working_bytes = 8 * ARRAYS_HELD * self.chunk * doubles
        self._placed: dict[Any, Study] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def solve(self, loads: Array) -> Solved:
        """The `loads` [n, B] as far as the plan's stage, retried plainly where not converged."""
        if self.plan.stage != "dispatch" and (current_device(), False) not in self._placed:
            self._compile_market_meanwhile()
        solved = self._from_loads(loads, self.chunk, plain=False)
        if len(rows := np.flatnonzero(solved.status == Status.NOT_CONVERGED)):
            size = max(1, min(RETRIED_AT_ONCE, self.chunk // 16))
            solved = put(solved, rows, self._from_loads(loads[rows], size, plain=True))
        if self.plan.stage != "market" or solved.forecast is None:
            return solved
        market = self.market(solved.forecast)
        failed = (solved.status == Status.OK) & ~converged(market.equilibrium)
        status = np.where(failed, Status.NOT_CONVERGED, solved.status)
        return solved._replace(status=status, market=market)

    def market(self, forecast: Forecast) -> Market:
        """The auctions of a `forecast` [n]."""
        lean = not self.plan.tables and self.study.network is None
        tuning = "default" if self.study.network is None else "solver"
        solve = compiled(solve_market, tuning, method=self.plan.method, lean=lean)

        def stage(rows: Forecast) -> Any:
            return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), solve(study, rows))

        # Without the grid, studies with as many players and paths share this stage's code.
        study = self._on_device(plain=False).replace(grid=None, atlas=None, load_buses=None)
        solved = in_chunks(stage, forecast, self.market_chunk, self._empty_forecast())
        return Market(forecast, *solved)

    def _from_loads(self, loads: Array, size: int, plain: bool) -> Solved:
        study, own = self._on_device(plain), self.study.grid.load[None]  # a filler quick to solve
        if self.plan.stage == "dispatch":
            dispatch = in_chunks(partial(compiled(run_dispatch), study), loads, size, own)
            return Solved(dispatch.status, dispatch, np.zeros_like(dispatch.status))
        stage = partial(compiled(run_forecast), study)
        dispatch, forecast, probes = in_chunks(stage, loads, size, own)
        return Solved(dispatch.status, dispatch, probes, forecast)

    def _on_device(self, plain: bool) -> Study:
        key = (current_device(), plain)
        if key not in self._placed:
            self._placed[key] = jax.device_put(self.study.plain() if plain else self.study, key[0])
        return self._placed[key]

    def _empty_forecast(self) -> Forecast:
        return Forecast(np.zeros((1, self.paths)), *np.zeros((4, 1, self.players, self.paths)))

    def _compile_market_meanwhile(self) -> None:
        def rehearse(device: Any) -> None:
            with (
                jax.default_device(device),
                contextlib.suppress(Exception),
            ):  # the real call reports
                self.market(self._empty_forecast())

        threading.Thread(target=rehearse, args=[current_device()], name="ftrjax-compile").start()


def converged(equilibrium: Equilibrium) -> Array:
    """[n] whether the solves inside the market succeeded in every state."""
    return (equilibrium.status == Status.OK).all(axis=-1)


def _fitting(doubles: int, most: int) -> int:
    """The largest power of two of scenarios of this size that makes a chunk."""
    return min(1 << max(CHUNK_DOUBLES // max(doubles, 1), 1).bit_length() - 1, most)
