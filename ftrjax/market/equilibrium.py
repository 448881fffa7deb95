"""The market of the path design: from a forecast to bids, awards, profits and certificates.

Each path of each scenario is an auction of its own. Inside this module they lie side by side as
the columns of one batch, because a processor is quickest with the longest axis last.

Shapes: N players, K paths, n scenarios, C = K * n columns, and the S states that are played.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Shaped

from ftrjax._jax.sizes import Sizes
from ftrjax.arrays import Array
from ftrjax.market.auction import clear, marginal_bid
from ftrjax.market.bidders import Bidders, allowed_regret, bidders, held, profit, stake
from ftrjax.market.dynamics import Candidate
from ftrjax.market.game import PathBids, PathGame, anchored_bids, at_value, set_up
from ftrjax.market.joint import joint
from ftrjax.market.responses import review
from ftrjax.market.search import nash
from ftrjax.market.types import STATES, Equilibrium, Method, Numbers, check_method, states_played
from ftrjax.risk.types import Forecast
from ftrjax.status import Status


class _Inputs(NamedTuple):
    """The auctions' numbers. Those of a path have one row, and the others one for each player."""

    spread: Float[Array, "..."]
    capacity_mw: Float[Array, "..."]
    zeta: Float[Array, "..."]
    exposure: Float[Array, "..."]
    fcp: Float[Array, "..."]
    rcp: Float[Array, "..."]
    risk_aversion: Float[Array, "..."]
    reserve_price: Float[Array, "..."]


class _Layout(NamedTuple):
    """The caller's axes, and the way to and from the columns."""

    scenario_axes: tuple[int, ...]
    players: int
    paths: int

    @property
    def scenarios(self) -> int:
        return math.prod(self.scenario_axes)

    def scenarios_last(self, x: Float[Array, "..."], rows: int) -> Float[Array, "_ K n"]:
        """From anything that broadcasts against [..., rows, K]."""
        x = jnp.broadcast_to(x, (*self.scenario_axes, rows, self.paths))
        return jnp.moveaxis(x.reshape(self.scenarios, rows, self.paths), 0, 2)

    def split_columns(self, x: Shaped[Array, "S rows C"]) -> Shaped[Array, "S rows K n"]:
        states, rows, _ = x.shape
        return x.reshape(states, rows, self.paths, self.scenarios)

    def scenarios_first(self, x: Shaped[Array, "S ... n"]) -> Shaped[Array, "..."]:
        """Back to the caller's axes, with zeros for a state that was not played."""
        padding = [(0, 0)] * x.ndim
        padding[0] = (0, len(STATES) - len(x))
        x = jnp.pad(x, padding)
        return jnp.moveaxis(x, -1, 0).reshape(*self.scenario_axes, *x.shape[:-1])


def solve_paths(
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity_mw: Numbers,
    method: Method = "nash",
    sizes: Sizes | None = None,
) -> Equilibrium:
    """Solve every scenario, state and path as a game of its own, and certify each player.

    `risk_aversion` and `reserve_price` broadcast against [..., N, K], and `capacity_mw` against
    [..., K]. A scenario with a NaN has status NOT_CONVERGED, no bids and no certificate. Under
    `joint` there is no `choice` state: nobody is active or checked there. Regrets carry no
    derivative.
    """
    check_method(method)

    def as_one_row(by_path: Numbers) -> Float[Array, "..."]:
        return jnp.asarray(jnp.atleast_1d(by_path)[..., None, :], float)

    inputs = _Inputs(
        spread=as_one_row(forecast.spread),
        capacity_mw=as_one_row(capacity_mw),
        zeta=jnp.asarray(forecast.zeta, float),
        exposure=jnp.asarray(forecast.exposure, float),
        fcp=jnp.asarray(forecast.fcp, float),
        rcp=jnp.asarray(forecast.rcp, float),
        risk_aversion=jnp.asarray(risk_aversion, float),
        reserve_price=jnp.asarray(reserve_price, float),
    )
    return _solve(inputs, method, sizes or Sizes.current())


@functools.partial(jax.jit, static_argnames="method")
def _solve(inputs: _Inputs, method: Method, sizes: Sizes) -> Equilibrium:
    shape = jnp.broadcast_shapes(*(x.shape for x in inputs))
    layout = _Layout(scenario_axes=shape[:-2], players=shape[-2], paths=shape[-1])
    columns, is_valid = _as_columns(inputs, layout)

    states = states_played(method)
    types = _terms(columns)
    game = set_up(types, columns.capacity_mw, jnp.arange(states)[:, None, None])

    # The bids are found without derivatives. `_outcome` gives them those of their anchors.
    fixed = stop_gradient(game)
    is_solved = jnp.broadcast_to(is_valid, (states, layout.scenarios))
    if method == "truthful" or math.prod(shape) == 0:
        found = _evaluate(fixed, at_value(fixed, fixed.option.active))
    elif method == "joint":
        strategy, is_game_solved = joint(fixed)
        found = _evaluate(fixed, strategy)
        is_solved &= jnp.all(layout.split_columns(is_game_solved), axis=(1, 2))
    else:
        found = nash(stop_gradient(types), stop_gradient(columns.capacity_mw), sizes)

    return jax.tree.map(layout.scenarios_first, _outcome(game, found, is_solved, layout))


def _as_columns(inputs: _Inputs, layout: _Layout) -> tuple[_Inputs, Bool[Array, " n"]]:
    """The inputs as columns, and which scenarios are valid. The others' columns hold zeros."""
    laid_out = {}
    for name, x in inputs._asdict().items():
        rows = 1 if name in ("spread", "capacity_mw") else layout.players
        laid_out[name] = layout.scenarios_last(x, rows)
    inputs = _Inputs(**laid_out)

    # A sum is finite only if all its terms are. The capacity alone may be infinite.
    by_player = [inputs.zeta, inputs.exposure, inputs.fcp, inputs.rcp]
    by_player += [inputs.risk_aversion, inputs.reserve_price]
    is_finite = jnp.isfinite(inputs.spread + sum(by_player))
    is_valid = jnp.all(is_finite & (inputs.capacity_mw >= 0), axis=(0, 1))

    def flatten(x: Float[Array, "rows K n"]) -> Float[Array, "rows C"]:
        return jnp.where(is_valid, x, 0.0).reshape(len(x), layout.paths * layout.scenarios)

    return jax.tree.map(flatten, inputs), is_valid


def _terms(columns: _Inputs) -> tuple[Bidders, ...]:
    """The players' terms [N, C], with each column taken as a path."""
    forecast = Forecast(
        spread=columns.spread[0],
        zeta=columns.zeta,
        exposure=columns.exposure,
        fcp=columns.fcp,
        rcp=columns.rcp,
    )
    return bidders(forecast, columns.risk_aversion, columns.reserve_price)


def _evaluate(game: PathGame, strategy: PathBids) -> Candidate:
    """The regrets and the marginal bid at given bids.

    The marginal bid is found by its own loop, so XLA drops the regrets if only prices are used.
    """
    return Candidate(
        strategy=strategy,
        regret=review(game, strategy).regret,
        margin=marginal_bid(game.book, strategy.bid),
    )


def _outcome(
    game: PathGame, found: Candidate, is_solved: Bool[Array, "S n"], layout: _Layout
) -> Equilibrium:
    """Clear the bids found, differentiably. The result has its scenario axis last."""
    terms = held(game.types, found.strategy.is_option)
    bid = anchored_bids(game, found.strategy)
    award_mw, price = clear(game.book, bid, terms.floor, found.margin)
    price = jnp.where(terms.active, price, 0.0)

    # The paths are independent, so a player's regret is the sum of its regrets on each.
    by_path = layout.split_columns
    regret = by_path(found.regret).sum(axis=2)
    at_stake = by_path(stake(game.types)).sum(axis=2)
    checked = jnp.broadcast_to(is_solved[:, None], regret.shape)
    return Equilibrium(
        active=by_path(terms.active),
        is_option=by_path(found.strategy.is_option),
        value=by_path(terms.value),
        floor=by_path(terms.floor),
        min_mw=by_path(terms.min_mw),
        max_mw=by_path(terms.max_mw),
        bid=by_path(bid),
        award_mw=by_path(award_mw),
        price=by_path(price),
        profit=by_path(profit(terms, award_mw, price)),
        regret=regret,
        stake=at_stake,
        checked=checked,
        certified=checked & (regret <= allowed_regret(at_stake)),
        status=jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32),
    )
