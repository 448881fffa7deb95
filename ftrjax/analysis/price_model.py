"""The model's price for each observed one, as a function of P parameters. R observations."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax.analysis.parameters import MARKET_ONLY, Parameter, directions, moved
from ftrjax.batch.chunks import padded
from ftrjax.batch.compiled import compiled
from ftrjax.batch.plan import Plan
from ftrjax.batch.scenarios import ScenarioSource
from ftrjax.batch.stages import Stages
from ftrjax.grid.types import Array
from ftrjax.io.observed import Observed
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import Method
from ftrjax.study import Study, run_forecast, run_market, simulate, trusted_states

LARGEST_CHUNK = 128


def prices(
    study: Study, given: Any, moves: dict[str, Array], by: Array, *, method: Method
) -> Array:
    """[n, 3, K, 2] the price of each type; NaN where a scenario failed or is uncertified.

    `given` is the loads, or their status and forecast where no parameter can change those. A type
    that nobody bids for stands at the reserve price.
    """
    study, more_load = moved(study, moves, by)
    if isinstance(given, tuple):
        status, market = given[0], run_market(study, given[1], method)
    else:
        outcome = simulate(study, given + more_load, method)
        status, market = outcome.status, outcome.equilibrium
    holds = jnp.stack([market.active & ~market.is_option, market.is_option], axis=-1)
    holders = holds.sum(axis=2)
    price = (holds * market.price[..., None]).sum(axis=2) / jnp.maximum(holders, 1)
    price = jnp.where(holders > 0, price, study.reserve_price[:, None])
    return jnp.where(trusted_states(status, market, method)[..., None, None], price, jnp.nan)


def prices_and_slopes(
    study: Study, given: Any, moves: dict[str, Array], by: Array, *, method: Method
) -> Array:
    """[n, 3, K, 2, 1 + P] `prices`, then their derivatives."""
    slopes, price = jax.jacfwd(
        lambda by: (prices(study, given, moves, by, method=method),) * 2, has_aux=True
    )(by)
    return jnp.concatenate([price[..., None], slopes], axis=-1)


class PriceModel:
    """Solves the observed scenarios, and no others, for any values of the parameters."""

    def __init__(
        self,
        inputs: StudyInput,
        study: Study,
        plan: Plan,
        parameters: Sequence[Parameter],
        observed: Observed,
    ) -> None:
        self.study, self.method, self.observed = study, plan.method, observed
        self.parameters, self.moves = parameters, jax.device_put(directions(parameters, study))
        self.start = np.array([parameter.value for parameter in parameters])
        self._last: tuple[Array, Array] | None = None
        wanted, self.row = np.unique(observed.scenario, return_inverse=True)
        source, size = ScenarioSource.of(inputs), min(Stages(study, plan).chunk, LARGEST_CHUNK)
        loads = np.vstack([source.loads(k, k + 1) for k in wanted])
        self.chunks: list[Any] = list(padded(loads, size).reshape(-1, size, loads.shape[1]))
        if all(parameter.kind in MARKET_ONLY for parameter in parameters):
            solved = (compiled(run_forecast)(study, chunk) for chunk in self.chunks)
            self.chunks = [(dispatch.status, forecast) for dispatch, forecast, _ in solved]

    def misfit(self, values: Array) -> Array:
        """[R] the model's price less the observed one; NaN where it is left out."""
        return self._compare(self._solve(prices, values)[..., None])[:, 0]

    def misfit_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """`misfit`, and its derivatives [R, P]."""
        if self._last is None or not np.array_equal(self._last[0], values):
            self._last = np.array(values), self._compare(self._solve(prices_and_slopes, values))
        both = self._last[1]  # a descent on flat prices asks for one point again and again
        return both[:, 0], both[:, 1:]

    def _solve(self, stage: Any, values: Array) -> Array:
        run, by = compiled(stage, method=self.method), np.asarray(values) - self.start
        results = [run(self.study, chunk, self.moves, by) for chunk in self.chunks]
        return np.concatenate(results)

    def _compare(self, modelled: Array) -> Array:
        """Where a table does not say which type was sold, the nearer price stands."""
        seen = self.observed
        both = modelled[self.row, seen.state, seen.path]
        both[..., 0] -= seen.price[:, None]
        nearer = np.abs(both[:, 1, 0]) < np.abs(both[:, 0, 0])
        return both[np.arange(len(both)), np.where(seen.is_option < 0, nearer, seen.is_option)]
