"""A study as a pytree, and the chain of stages as pure functions of it.

    loads -> dispatch -> forecast -> bidders -> auction <-> equilibrium

Every function works under `jit`, `vmap`, `grad` and `jacfwd`. Each also takes any leading
scenario axes by itself, which is faster than `vmap`: the few dispatches that need Newton steps
are then packed together across scenarios.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.dispatch import ActiveSetCache, Scenarios, pose, read_dispatch
from ftrjax.grid.types import Array, Dispatch, Grid
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.piece import piece
from ftrjax.market.types import Equilibrium, Method
from ftrjax.risk.forecast import forecast
from ftrjax.risk.potentials import Netting
from ftrjax.risk.types import Forecast, Paths
from ftrjax.status import Status

Solver = Literal["active-set", "smoothed-newton"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """All but the loads. Get one from `load_study`, and vary it with `replace`.

    Shapes: B buses, K paths and N players. A number may stand for a whole vector of parameters.
    """

    grid: Grid
    paths: Paths
    deviation: Array  # [B] the share of a load that a probe adds or takes away
    up_probability: Array  # [B]
    risk_aversion: Array  # [N]
    reserve_price: Array  # [K] $/MWh
    capacity: Array  # [] the share of exposures, or of ratings, that is on sale
    units: Array  # [N, U] each player's unit indices, padded with -1
    load_buses: Array  # [D] indices of the buses that can have a positive load
    atlas: ActiveSetCache
    network: Any  # the auction's limits under the network design, else None
    netting: Netting = field(metadata={"static": True})
    is_plain: bool = field(default=False, metadata={"static": True})
    solver: Solver = field(default="active-set", metadata={"static": True})

    def replace(self, **changes: Any) -> "Study":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def plain(self) -> "Study":
        """The same study without shortcuts: slower, and with room for any number of binding lines.

        Use it for scenarios that end NOT_CONVERGED.
        """
        return self.replace(is_plain=True)


class Outcome(NamedTuple):
    """The whole chain's result. A scenario that is not OK has no bids and no certificates."""

    status: Array  # [...] a `Status`, of the dispatch and its probes
    dispatch: Dispatch
    infeasible_probes: Array  # [...]
    forecast: Forecast
    equilibrium: Equilibrium
    piece: Array  # [..., 3] for each state, a number that is constant within a smooth piece


def run_dispatch(study: Study, loads: Array) -> Dispatch:
    """The energy market at `loads` [..., B] MW."""
    scenarios = _pose(study, _rows(study, loads))
    located = scenarios.family.locate(scenarios.shifts)
    return _shaped_like(loads, read_dispatch(study.grid, study.atlas, scenarios, located))


def run_forecast(study: Study, loads: Array) -> tuple[Dispatch, Forecast, Array]:
    """The dispatch at `loads` [..., B] MW, its forecast, and the count of infeasible probes.

    The dispatch's status covers the probes too. A positive load at a bus outside `load_buses`
    would go unprobed, so it ends in NOT_CONVERGED.
    """
    return _forecast(study, loads)[:3]


def run_market(study: Study, forecast: Forecast, method: Method = "nash") -> Equilibrium:
    """Bids, awards, prices, profits and regrets in the three states, under the study's design."""
    terms = (jnp.asarray(study.risk_aversion, float)[..., None], study.reserve_price)
    if study.network is None:
        return solve_paths(forecast, *terms, study.capacity * forecast.exposure.sum(-2), method)
    from ftrjax.market.network.equilibrium import solve_network

    return solve_network(study.network, forecast, *terms, study.capacity, method)


def simulate(study: Study, loads: Array, method: Method = "nash") -> Outcome:
    """The whole chain at `loads` [..., B] MW. Failed scenarios give zeros, and zero derivatives."""
    dispatch, outlook, infeasible_probes, dispatch_piece = _forecast(study, loads)
    market = run_market(study, outlook, method)
    ok = dispatch.status == Status.OK
    market = market._replace(
        checked=market.checked & ok[..., None, None],
        certified=market.certified & ok[..., None, None],
    )
    pieces = piece(market).astype(jnp.uint32) + dispatch_piece[..., None]
    return Outcome(dispatch.status, dispatch, infeasible_probes, outlook, market, pieces)


def trusted(outcome: Outcome, method: Method = "nash") -> Array:
    """[..., 3] the scenarios and states that belong in a mean.

    They are solved and, under `nash`, no player is known to gain by moving. On paths that is a
    certificate. In a network auction some may be unchecked, which `equilibrium.checked` tells.
    """
    return trusted_states(outcome.status, outcome.equilibrium, method)


def trusted_states(status: Array, market: Equilibrium, method: Method) -> Array:
    solved = (status == Status.OK)[..., None] & (market.status == Status.OK)
    if method == "nash":
        return solved & (market.regret <= allowed_regret(market.stake)).all(axis=-1)
    return solved & np.array([True, True, method != "joint"])


def _forecast(study: Study, loads: Array) -> tuple[Dispatch, Forecast, Array, Array]:
    grid, buses, rows = study.grid, study.load_buses, _rows(study, loads)
    scenarios = _pose(study, rows)
    deviation, up_probability = (
        jnp.broadcast_to(x, grid.load.shape)[buses] for x in (study.deviation, study.up_probability)
    )
    # Under 1e-3 MW is let through, so that a finite difference can step off a load of zero.
    unprobed = jnp.any(grid.islands > 0, axis=0).at[buses].set(False)
    sound = ~jnp.any(unprobed & (rows > 1e-3), axis=1)
    sound &= jnp.all(jnp.isfinite(deviation + up_probability))
    scenarios = scenarios._replace(sound=scenarios.sound & sound)
    outlook, probed = forecast(
        grid, scenarios, study.paths, study.units, buses, deviation, up_probability, study.netting
    )
    dispatch = read_dispatch(grid, study.atlas, scenarios, probed.base)
    return _shaped_like(loads, (dispatch, outlook, probed.infeasible, probed.piece))


def _pose(study: Study, rows: Array) -> Scenarios:
    if study.solver not in get_args(Solver):
        raise InputError(f"The solver must be one of {get_args(Solver)}, not {study.solver!r}.")
    return pose(study.grid, study.atlas, rows, study.is_plain, study.solver == "smoothed-newton")


def _rows(study: Study, loads: Array) -> Array:
    loads, buses = jnp.asarray(loads, float), len(study.grid.load)
    if loads.shape[-1:] != (buses,):
        raise InputError(
            f"Loads have shape {loads.shape}, but need {buses} buses on the last axis."
        )
    return loads.reshape(-1, buses)


def _shaped_like(loads: Array, rows: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(jnp.shape(loads)[:-1] + x.shape[1:]), rows)
