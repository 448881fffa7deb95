"""The kernel of `sensitivity`: a chunk of scenarios, solved at several values of each parameter.

One compiled stage gives an outcome with its derivative along one parameter. It is run again at the
other values, from which the finite changes and the slopes of means are taken.

Shapes: n scenarios, 3 states, N players, K paths and Q quantities.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax.arrays import HostArray
from ftrjax.grid.types import Scenarios
from ftrjax.market.types import Equilibrium, Method
from ftrjax.results.accumulators import path_prices
from ftrjax.scenarios.parameters import TINY, Parameter, directions, moved
from ftrjax.scenarios.stages import Stage
from ftrjax.study import Outcome, Study, simulate, trusted

QUANTITIES = ("bid", "price", "award_mw", "profit")
# A player who stays out has an award and a profit of 0, but no bid and no price.
EXISTS_WHEN_OUT = np.isin(QUANTITIES, ["award_mw", "profit"])


class Figures(NamedTuple):
    """What is differentiated: the rows of the tables `sensitivity` and `ranking`."""

    by_bid: HostArray  # [n, 3, N, K, Q]
    by_subject: HostArray  # [n, 3, K + N] each path's price, and then each player's total profit


class Evaluation(NamedTuple):
    """A chunk at one value of a parameter."""

    outcome: Outcome  # A `Stage` needs its status first, to retry the scenarios that fail.
    value: Figures
    slope: Figures
    exists: Figures  # False where there is no such figure, or its scenario is not trusted


class Stencil(NamedTuple):
    """A chunk at every value of one parameter that the differences need."""

    parameter: Parameter
    base: Evaluation  # at the study's own value
    stepped: Evaluation  # a finite step away
    above: Evaluation  # at the two ends of the central difference
    below: Evaluation
    just_above: Evaluation | None  # a tiny step away, if the chunk is sampled for jumps
    just_below: Evaluation | None


def differentiate(
    study: Study, rows: Scenarios, moves: dict[str, HostArray], change: HostArray, *, method: Method
) -> Evaluation:
    """The chunk after a `change` [1] of the one parameter whose `directions` are `moves`."""

    def solve(change: HostArray) -> tuple[Figures, Outcome]:
        changed, more_load = moved(study, moves, change)
        outcome = simulate(changed, rows._replace(loads=rows.loads + more_load), method)
        return _figures(outcome.equilibrium), outcome

    value, slope, outcome = jax.jvp(solve, (change,), (jnp.ones(1),), has_aux=True)
    return Evaluation(outcome=outcome, value=value, slope=slope, exists=_existing(outcome, method))


def _figures(market: Equilibrium) -> Figures:
    by_bid = jnp.stack([getattr(market, quantity) for quantity in QUANTITIES], axis=-1)
    path_price = path_prices(market).price
    player_profit = market.profit.sum(axis=-1)
    return Figures(by_bid=by_bid, by_subject=jnp.concatenate([path_price, player_profit], axis=-1))


def _existing(outcome: Outcome, method: Method) -> Figures:
    market = outcome.equilibrium
    is_trusted = trusted(outcome, method)[..., None]
    by_bid = is_trusted[..., None, None] & (market.active[..., None] | EXISTS_WHEN_OUT)
    has_price = path_prices(market).sold
    has_profit = jnp.ones(market.stake.shape, bool)
    by_subject = is_trusted & jnp.concatenate([has_price, has_profit], axis=-1)
    return Figures(by_bid=by_bid, by_subject=by_subject)


@dataclass(frozen=True)
class StencilKernel:
    """Gives the stencils of one parameter after another, so that only one is in memory at once."""

    stage: Stage  # of `differentiate`
    study: Study
    parameters: Sequence[Parameter]
    jump_stride: int  # A chunk is sampled for jumps if it holds a multiple of this scenario number.

    def __call__(self, scenario: HostArray, rows: Scenarios) -> Iterator[Stencil]:
        is_sampled = bool(np.any(scenario % self.jump_stride == 0))
        for parameter in self.parameters:
            yield self._stencil(parameter, rows, is_sampled)

    def _stencil(self, parameter: Parameter, rows: Scenarios, is_sampled: bool) -> Stencil:
        moves = directions([parameter], self.study)

        # Two changes can be the same: at the end of a parameter's range, one side is the base.
        @functools.cache
        def evaluate(change: float) -> Evaluation:
            return self.stage(rows, moves, np.array([change], float))

        up, down = parameter.sides()
        return Stencil(
            parameter=parameter,
            base=evaluate(0.0),
            stepped=evaluate(parameter.step),
            above=evaluate(up),
            below=evaluate(down),
            just_above=evaluate(TINY * up) if is_sampled else None,
            just_below=evaluate(TINY * down) if is_sampled else None,
        )
