"""The model's price for each observed one, as a function of the fitted parameters.

Shapes: n scenarios, 3 states, K paths, 2 types (obligation and option), P parameters and R
observed prices.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.chunks import Rows, join
from ftrjax._jax.compiled import compiled
from ftrjax.arrays import HostArray
from ftrjax.grid.types import Scenarios
from ftrjax.io.observed import Observed
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import Equilibrium, Method
from ftrjax.risk.types import Forecast
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.parameters import MARKET_ONLY, Parameter, directions, moved
from ftrjax.scenarios.pipeline import Pipeline, load_stage
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Runner, keep_solved
from ftrjax.scenarios.stages import Stage
from ftrjax.study import Study, run_forecast, run_market, simulate, trusted_states

# A calibration solves about a hundred scenarios many times, so a larger chunk would be padding.
LARGEST_CHUNK = 128


class SolvedForecasts(NamedTuple):
    """What stands for the scenarios when no fitted parameter can change their forecasts."""

    status: HostArray  # [n]
    forecast: Forecast


class Prices(NamedTuple):
    status: HostArray  # [n] A `Stage` needs this first, to retry the scenarios that fail.
    price: HostArray  # [n, 3, K, 2] $/MWh; NaN where the scenario failed or is not certified
    slopes: Any = None  # [n, 3, K, 2, P] if they were asked for


def model_prices(
    study: Study,
    rows: Scenarios | SolvedForecasts,
    moves: dict[str, HostArray],
    change: HostArray,
    *,
    method: Method,
) -> Prices:
    """The prices after a `change` [P] of the parameters whose `directions` are `moves`."""
    study, more_load = moved(study, moves, change)
    if isinstance(rows, SolvedForecasts):
        status = rows.status
        market = run_market(study, rows.forecast, method)
    else:
        outcome = simulate(study, rows._replace(loads=rows.loads + more_load), method)
        status = outcome.status
        market = outcome.equilibrium
    price = _price_by_type(market, study.reserve_price)
    is_trusted = trusted_states(status, market, method)
    return Prices(status=status, price=jnp.where(is_trusted[..., None, None], price, jnp.nan))


def _price_by_type(market: Equilibrium, reserve_price: HostArray) -> HostArray:
    """[n, 3, K, 2] The mean price of each type's bidders, or the reserve price if it has none."""
    bids_for_type = jnp.stack([market.active & ~market.is_option, market.is_option], axis=-1)
    bidders = bids_for_type.sum(axis=2)
    price = (bids_for_type * market.price[..., None]).sum(axis=2) / jnp.maximum(bidders, 1)
    return jnp.where(bidders > 0, price, reserve_price[:, None])


def model_prices_and_slopes(
    study: Study,
    rows: Scenarios | SolvedForecasts,
    moves: dict[str, HostArray],
    change: HostArray,
    *,
    method: Method,
) -> Prices:
    """`model_prices` with their derivatives, in forward mode since the parameters are few."""

    def priced(change: HostArray) -> tuple[HostArray, Prices]:
        prices = model_prices(study, rows, moves, change, method=method)
        return prices.price, prices

    slopes, prices = jax.jacfwd(priced, has_aux=True)(change)
    return prices._replace(slopes=slopes)


class PriceModel:
    """Solves the observed scenarios, and no others, for any values [P] of the parameters."""

    def __init__(
        self,
        inputs: StudyInput,
        study: Study,
        plan: Plan,
        parameters: Sequence[Parameter],
        observed: Observed,
    ) -> None:
        self.observed = observed
        self.parameters = parameters
        self.own_values = np.array([parameter.value for parameter in parameters])
        self._moves = directions(parameters, study)

        pipeline = Pipeline(study, plan)
        study = pipeline.study
        self._chunk = min(pipeline.chunk, LARGEST_CHUNK)
        scenarios, self._scenario_row = np.unique(observed.scenario, return_inverse=True)
        self._rows = Rows(ScenarioSource.of(inputs).at(scenarios))

        prices = compiled(model_prices, method=plan.method)
        prices_and_slopes = compiled(model_prices_and_slopes, method=plan.method)
        if all(parameter.kind in MARKET_ONLY for parameter in parameters):
            # The dispatches and their probes are most of the work, and here are needed only once.
            forecasts = load_stage(compiled(run_forecast, "loops"), study, self._chunk)
            dispatch, forecast, _ = self._run(forecasts)
            self._rows = Rows(SolvedForecasts(status=dispatch.status, forecast=forecast))
            self._prices = Stage(prices, fixed=(study,), size=self._chunk)
            self._prices_and_slopes = Stage(prices_and_slopes, fixed=(study,), size=self._chunk)
        else:
            self._prices = load_stage(prices, study, self._chunk)
            self._prices_and_slopes = load_stage(prices_and_slopes, study, self._chunk)

        # A descent on flat prices asks for the slopes at one point again and again.
        self._last_linearised: dict[tuple[float, ...], tuple[HostArray, HostArray]] = {}

    def misfit(self, values: HostArray) -> HostArray:
        """[R] The model's price less the observed one, or NaN where the model has none."""
        prices = self._solve(self._prices, values)
        return prices.price[self._observed_places(prices)] - self.observed.price

    def misfit_and_slopes(self, values: HostArray) -> tuple[HostArray, HostArray]:
        """`misfit`, and its derivatives [R, P]."""
        point = tuple(values)
        if point not in self._last_linearised:
            prices = self._solve(self._prices_and_slopes, values)
            places = self._observed_places(prices)
            misfit = prices.price[places] - self.observed.price
            self._last_linearised = {point: (misfit, prices.slopes[places])}
        return self._last_linearised[point]

    def _solve(self, stage: Stage, values: HostArray) -> Prices:
        return self._run(stage, self._moves, np.asarray(values) - self.own_values)

    def _run(self, stage: Stage, *arguments: Any) -> Any:
        kernel = functools.partial(stage.as_kernel, more=arguments)
        return join(Runner().run(self._rows, kernel, keep_solved, self._chunk).kept)

    def _observed_places(self, prices: Prices) -> tuple[HostArray, ...]:
        """The index of each observed price in the model's: its scenario, state, path and type.

        Where the table does not say which type was sold, the type with the nearer price is taken.
        """
        observed = self.observed
        auction = (self._scenario_row, observed.state, observed.path)
        obligation_error, option_error = np.abs(prices.price[auction].T - observed.price)
        is_type_unknown = observed.is_option < 0
        is_option = np.where(is_type_unknown, option_error < obligation_error, observed.is_option)
        return (*auction, is_option)
