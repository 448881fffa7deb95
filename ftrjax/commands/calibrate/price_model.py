"""The model's price for each observed one, as a function of P parameters. R observations."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.chunks import Rows, join
from ftrjax._jax.compiled import compiled
from ftrjax.arrays import HostArray
from ftrjax.grid.types import Scenarios
from ftrjax.io.observed import Observed
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import Method
from ftrjax.scenarios.draws import ScenarioSource
from ftrjax.scenarios.parameters import MARKET_ONLY, Parameter, directions, moved
from ftrjax.scenarios.pipeline import Pipeline, load_stage
from ftrjax.scenarios.plan import Plan
from ftrjax.scenarios.runner import Runner, keep_solved
from ftrjax.scenarios.stages import Stage
from ftrjax.study import Study, run_forecast, run_market, simulate, trusted_states

LARGEST_CHUNK = 128


def prices(
    study: Study, given: Any, moves: dict[str, HostArray], by: HostArray, *, method: Method
) -> tuple[HostArray, HostArray]:
    """The status [n], and the price of each type [n, 3, K, 2]: NaN if failed or uncertified.

    `given` is the scenarios, or their status and forecast where no parameter can change those. A
    type that nobody bids for stands at the reserve price.
    """
    study, more_load = moved(study, moves, by)
    if isinstance(given, Scenarios):
        outcome = simulate(study, given._replace(loads=given.loads + more_load), method)
        status, market = outcome.status, outcome.equilibrium
    else:
        status, market = given[0], run_market(study, given[1], method)
    holds = jnp.stack([market.active & ~market.is_option, market.is_option], axis=-1)
    holders = holds.sum(axis=2)
    price = (holds * market.price[..., None]).sum(axis=2) / jnp.maximum(holders, 1)
    price = jnp.where(holders > 0, price, study.reserve_price[:, None])
    return status, jnp.where(
        trusted_states(status, market, method)[..., None, None], price, jnp.nan
    )


def prices_and_slopes(
    study: Study, given: Any, moves: dict[str, HostArray], by: HostArray, *, method: Method
) -> tuple[HostArray, HostArray]:
    """As `prices`, with each price followed by its derivatives: [n, 3, K, 2, 1 + P]."""

    def priced(by: HostArray) -> tuple[HostArray, tuple[HostArray, HostArray]]:
        status, price = prices(study, given, moves, by, method=method)
        return price, (status, price)

    slopes, (status, price) = jax.jacfwd(priced, has_aux=True)(by)
    return status, jnp.concatenate([price[..., None], slopes], axis=-1)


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
        pipeline, self.observed = Pipeline(study, plan), observed
        self.parameters, self.moves = parameters, directions(parameters, study)
        self.start = np.array([parameter.value for parameter in parameters])
        self._last: tuple[HostArray, HostArray] | None = None
        wanted, self.row = np.unique(observed.scenario, return_inverse=True)
        source, self.chunk = ScenarioSource.of(inputs), min(pipeline.chunk, LARGEST_CHUNK)
        self.source, study = Rows(source.at(wanted)), pipeline.study
        functions = [compiled(f, method=plan.method) for f in (prices, prices_and_slopes)]
        stages = [load_stage(function, study, self.chunk) for function in functions]
        if all(parameter.kind in MARKET_ONLY for parameter in parameters):
            dispatch, forecast, _ = self._run(
                load_stage(compiled(run_forecast, "loops"), study, self.chunk)
            )
            self.source = Rows((dispatch.status, forecast))
            stages = [Stage(function, (study,), self.chunk) for function in functions]
        self._prices, self._prices_and_slopes = stages

    def misfit(self, values: HostArray) -> HostArray:
        """[R] the model's price less the observed one; NaN where it is left out."""
        return self._compare(self._solve(self._prices, values)[..., None])[:, 0]

    def misfit_and_slopes(self, values: HostArray) -> tuple[HostArray, HostArray]:
        """`misfit`, and its derivatives [R, P]."""
        if self._last is None or not np.array_equal(self._last[0], values):
            self._last = (
                np.array(values),
                self._compare(self._solve(self._prices_and_slopes, values)),
            )
        both = self._last[1]  # a descent on flat prices asks for one point again and again
        return both[:, 0], both[:, 1:]

    def _solve(self, stage: Stage, values: HostArray) -> HostArray:
        return self._run(stage, self.moves, np.asarray(values) - self.start)[1]

    def _run(self, stage: Stage, *more: Any) -> Any:
        kernel = functools.partial(stage.as_kernel, more=more)
        return join(Runner().run(self.source, kernel, keep_solved, self.chunk).kept)

    def _compare(self, modelled: HostArray) -> HostArray:
        """Where a table does not say which type was sold, the nearer price stands."""
        seen = self.observed
        both = modelled[self.row, seen.state, seen.path]
        both[..., 0] -= seen.price[:, None]
        nearer = np.abs(both[:, 1, 0]) < np.abs(both[:, 0, 0])
        return both[np.arange(len(both)), np.where(seen.is_option < 0, nearer, seen.is_option)]
