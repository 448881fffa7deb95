"""A study as a pytree, and the chain of stages as pure functions of it.

    loads -> dispatch -> forecast -> bidders -> auction <-> equilibrium

Every function works under `jit`, `vmap`, `grad` and `jacfwd`. Each also takes any leading
scenario axes by itself, which is faster than `vmap`: the few dispatches that need solver steps
are then packed together across scenarios.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from ftrjax._jax.sizes import CPU, Sizes
from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.grid.dispatch import (
    ActiveSetCache,
    DispatchProblems,
    Starts,
    pose,
    read_dispatch,
    zeros_unless_solved,
)
from ftrjax.grid.secure.row_generation import (
    Probes,
    Secured,
    Setting,
    Solved,
    dispatch_securely,
    generate_rows,
)
from ftrjax.grid.secure.types import Constraints, DispatchLimits, WorkingSetCache
from ftrjax.grid.types import Dispatch, Grid, Scenarios
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.design import Design, design_of
from ftrjax.market.piece import piece
from ftrjax.market.types import STATES, Equilibrium, Method, Rules, states_played
from ftrjax.risk.forecast import forecast as probe_and_forecast
from ftrjax.risk.potentials import Netting
from ftrjax.risk.probes import Probed
from ftrjax.risk.types import Forecast, Paths
from ftrjax.status import Status

Solver = Literal["active-set", "smoothed-newton"]
Loads = Float[Array, "*batch B"] | Scenarios  # MW, alone or with all else that varies

# A load this small may go unprobed, so that a finite difference can step off a load of zero.
UNPROBED_MW = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """Everything about a study except its scenarios, as a pytree.

    Get one from `load_study`, and vary it with `replace`. Shapes: B buses, K paths, N players of
    up to U units, D probed loads. A number may stand for a whole vector of parameters. Changing
    `netting`, `is_plain`, `solver` or `sizes` compiles afresh.

    Attributes:
        grid: The DC model of the case.
        paths: The rights on sale.
        deviation: The share of each bus's load that a probe adds or takes away.
        up_probability: The probability that each bus's load rises rather than falls.
        risk_aversion: How much more than a gain each player weighs a loss; 0 is neutral.
        reserve_price: The lowest price of each path, $/MWh.
        capacity: The share of exposures, or in a network auction of ratings, that is on sale.
        units: Each player's unit indices, padded with -1.
        load_buses: The indices of the buses that can have a positive load, which are probed.
        atlas: The cached active sets and working set, which speed up dispatches.
        network: The auction's `NetworkLimits` under the network design, else None.
        netting: "gross" counts a load's rise and fall apart in the potentials; "net" adds them.
        is_plain: Whether the cached active sets go unused. See `plain`.
        solver: "active-set" takes exact shortcuts. "smoothed-newton" solves every dispatch and
            probe by that method from a cold start: the same results, far more slowly.
        sizes: How much work is done at once, chosen for the device that the study was built on.
        limits: The outages and interfaces that the dispatch respects. It is then solved on a
            working set of limits. None if it has a row for each line, and no other limits.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> study.replace(risk_aversion=2.0).risk_aversion
        2.0
    """

    grid: Grid
    paths: Paths
    deviation: Float[Array, " B"]
    up_probability: Float[Array, " B"]
    risk_aversion: Float[Array, " N"]
    reserve_price: Float[Array, " K"]
    capacity: Float[Array, ""]
    units: Int[Array, "N U"]
    load_buses: Int[Array, " D"]
    atlas: ActiveSetCache | WorkingSetCache
    network: Any
    netting: Netting = field(metadata={"static": True})
    is_plain: bool = field(default=False, metadata={"static": True})
    solver: Solver = field(default="active-set", metadata={"static": True})
    sizes: Sizes = field(default=CPU, metadata={"static": True})
    limits: DispatchLimits | None = None

    @property
    def design(self) -> Design:
        """How the study's auction is solved and certified. It follows from `network`."""
        return design_of(self.network)

    def replace(self, **changes: Any) -> "Study":
        """A copy with the fields named in `changes` set to the values given."""
        return dataclasses.replace(self, **changes)

    def plain(self) -> "Study":
        """A copy that ignores its cached active sets, to retry scenarios that end NOT_CONVERGED.

        It is slower, but has room for far more binding limits.
        """
        return self.replace(is_plain=True)


class Outcome(NamedTuple):
    """The result of `simulate`. A scenario that is not OK has no bids and no certificates.

    Each field has the leading axes of the loads.

    Attributes:
        status: The `Status` of the dispatch and its probes.
        dispatch: The energy market.
        infeasible_probes: How many probes could not be served, and so count as no change.
        forecast: Spreads, and the players' exposures and risks.
        equilibrium: Bids, awards, prices, profits and regrets in the three states.
        piece: For each state, an integer hash that is constant within a smooth piece of the
            outcome. A finite difference is only meaningful between points that share it.
    """

    status: Int[Array, "*batch"]
    dispatch: Dispatch
    infeasible_probes: Int[Array, "*batch"]
    forecast: Forecast
    equilibrium: Equilibrium
    piece: UInt32[Array, "*batch 3"]


class DispatchStage(NamedTuple):
    """The energy market, with the limits that bind."""

    dispatch: Dispatch
    constraints: Constraints | None  # None if the lines' own shadow prices say it all


class ForecastStage(NamedTuple):
    """The chain up to the market."""

    dispatch: Dispatch
    constraints: Constraints | None
    forecast: Forecast
    infeasible_probes: Int[Array, "*batch"]
    piece: UInt32[Array, "*batch"]  # a hash of the active sets of the dispatch and its probes


class _Risk(NamedTuple):
    """The probes of D loads, in all S scenarios or in each."""

    deviation: Float[Array, "... D"]
    up_probability: Float[Array, "... D"]
    can_be_probed: Bool[Array, " S"]


def run_dispatch(study: Study, loads: Loads) -> Dispatch:
    """Clear the energy market: the least-cost dispatch and its prices.

    Args:
        study: From `load_study`.
        loads: MW at each bus, in the case's order, with any leading scenario axes; or `Scenarios`.

    Returns:
        A `Dispatch` with the leading axes of `loads`.

    Raises:
        InputError: The last axis of `loads` is not one for each bus.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> dispatch = jax.jit(ftrjax.run_dispatch)(study, study.grid.load)
        >>> print(dispatch.status == ftrjax.Status.OK, dispatch.lmp.shape)
        True (8,)
    """
    return dispatch_stage(study, loads).dispatch


def run_forecast(study: Study, loads: Loads) -> tuple[Dispatch, Forecast, Int[Array, "*batch"]]:
    """Dispatch, probe each load up and down, and forecast each path's spread and risks.

    Args:
        study: From `load_study`.
        loads: MW at each bus, in the case's order, with any leading scenario axes; or `Scenarios`.

    Returns:
        The `Dispatch`, the `Forecast` and the count of probes that could not be served. The
        dispatch's status covers the probes too. A positive load at a bus outside
        `study.load_buses` would go unprobed, so it ends in NOT_CONVERGED.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> dispatch, forecast, _ = jax.jit(ftrjax.run_forecast)(study, study.grid.load)
        >>> forecast.exposure.shape  # players, paths
        (6, 5)
    """
    stage = forecast_stage(study, loads)
    return stage.dispatch, stage.forecast, stage.infeasible_probes


def run_market(study: Study, forecast: Forecast, method: Method = "nash") -> Equilibrium:
    """Run the auction of rights under the study's design, in each of the three states.

    Args:
        study: Gives the design, risk aversion, reserve prices and capacity.
        forecast: From `run_forecast` or of your own making, with any leading scenario axes.
        method: How players bid: "nash" for an equilibrium, "joint" for the most total profit, or
            "truthful" for their values. Static under `jit`.

    Returns:
        An `Equilibrium`: bids and prices in $/MWh, awards in MW, profits and regrets in $/h.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> forecast = jax.jit(ftrjax.run_forecast)(study, study.grid.load)[1]
        >>> equilibrium = jax.jit(ftrjax.run_market)(study, forecast)
        >>> equilibrium.award_mw.shape  # states, players, paths
        (3, 6, 5)
    """
    rules = Rules(
        risk_aversion=jnp.asarray(study.risk_aversion, float)[..., None],  # alike on all paths
        reserve_price=study.reserve_price,
        capacity=study.capacity,
    )
    return study.design.solve(forecast, rules, method, study.sizes)


def simulate(study: Study, loads: Loads, method: Method = "nash") -> Outcome:
    """Run the whole chain: `run_forecast`, then `run_market`.

    Args:
        study: From `load_study`.
        loads: MW at each bus, in the case's order, with any leading scenario axes; or `Scenarios`.
        method: How players bid: "nash" for an equilibrium, "joint" for the most total profit, or
            "truthful" for their values. Static under `jit`.

    Returns:
        An `Outcome`. A failed scenario has zeros and zero derivatives, and affects no other.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> outcome = jax.jit(ftrjax.simulate)(study, study.grid.load)
        >>> print(outcome.status == ftrjax.Status.OK, outcome.equilibrium.bid.shape)
        True (3, 6, 5)
    """
    stage = forecast_stage(study, loads)
    equilibrium = run_market(study, stage.forecast, method)
    equilibrium = _uncertified_unless(stage.dispatch.status == Status.OK, equilibrium)
    return Outcome(
        status=stage.dispatch.status,
        dispatch=stage.dispatch,
        infeasible_probes=stage.infeasible_probes,
        forecast=stage.forecast,
        equilibrium=equilibrium,
        piece=piece(equilibrium) + stage.piece[..., None],
    )


def trusted(outcome: Outcome, method: Method = "nash") -> Bool[Array, "*batch 3"]:
    """Tell which scenarios and states belong in a mean.

    They are solved and, under "nash", no player is known to gain by moving. On paths that is a
    certificate. In a network auction some may be unchecked, which `equilibrium.checked` tells.

    Args:
        outcome: From `simulate`.
        method: The one that `simulate` was given.

    Returns:
        A flag for each scenario and each of the states obligation, option and choice.

    Example:
        >>> import jax, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> outcome = jax.jit(ftrjax.simulate)(study, study.grid.load)
        >>> ftrjax.trusted(outcome).tolist()
        [True, True, True]
    """
    return trusted_states(outcome.status, outcome.equilibrium, method)


def trusted_states(
    status: Int[Array, "*batch"], equilibrium: Equilibrium, method: Method
) -> Bool[Array, "*batch 3"]:
    """`trusted`, for callers that ran the stages themselves and have no `Outcome`."""
    is_solved = (status == Status.OK)[..., None] & (equilibrium.status == Status.OK)
    if method == "nash":
        is_content = equilibrium.regret <= allowed_regret(equilibrium.stake)
        return is_solved & is_content.all(axis=-1)
    is_played = np.arange(len(STATES)) < states_played(method)
    return is_solved & is_played


def dispatch_stage(study: Study, loads: Loads) -> DispatchStage:
    """`run_dispatch`, with all that the commands report."""
    rows, axes = scenario_rows(study, loads)
    if isinstance(study.atlas, WorkingSetCache):
        setting = _setting(study)
        return _with_axes(axes, _secured_stage(setting, dispatch_securely(setting, rows)))
    problems = pose(study.grid, study.atlas, rows, _starts(study), study.sizes)
    optima = problems.parametric.locate(problems.shifts)
    dispatch = read_dispatch(study.grid, study.atlas, problems, optima)
    return _with_axes(axes, DispatchStage(dispatch=dispatch, constraints=None))


def forecast_stage(study: Study, loads: Loads) -> ForecastStage:
    """`run_forecast`, with all that the commands report."""
    rows, axes = scenario_rows(study, loads)
    risk = _risk(study, rows)
    if isinstance(study.atlas, WorkingSetCache):
        return _with_axes(axes, _secure_forecast_stage(study, rows, risk))
    problems = pose(study.grid, study.atlas, rows, _starts(study), study.sizes)
    forecast, probed = _probe(study, problems, risk)
    stage = ForecastStage(
        dispatch=read_dispatch(study.grid, study.atlas, problems, probed.base),
        constraints=None,
        forecast=forecast,
        infeasible_probes=probed.infeasible,
        piece=probed.piece,
    )
    return _with_axes(axes, stage)


def _risk(study: Study, rows: Scenarios) -> _Risk:
    grid = study.grid

    def at_probed_buses(by_bus: Any) -> Float[Array, "..."]:
        """From a number, a vector by bus, or the row for each scenario of `scenario_means`."""
        leading_axes = jnp.shape(by_bus)[:-1]
        return jnp.broadcast_to(by_bus, (*leading_axes, len(grid.load)))[..., study.load_buses]

    deviation = at_probed_buses(study.deviation)
    up_probability = at_probed_buses(study.up_probability)
    is_unprobed = jnp.any(grid.islands > 0, axis=0).at[study.load_buses].set(False)
    has_unprobed_load = jnp.any(is_unprobed & (rows.loads > UNPROBED_MW), axis=1)
    has_finite_probes = jnp.all(jnp.isfinite(deviation + up_probability), axis=-1)
    return _Risk(
        deviation=deviation,
        up_probability=up_probability,
        can_be_probed=~has_unprobed_load & has_finite_probes,
    )


def _probe(study: Study, problems: DispatchProblems, risk: _Risk) -> tuple[Forecast, Probed]:
    return probe_and_forecast(
        study.grid,
        problems._replace(valid=problems.valid & risk.can_be_probed),
        study.paths,
        study.units,
        study.load_buses,
        risk.deviation,
        risk.up_probability,
        study.netting,
    )


def _secure_forecast_stage(study: Study, rows: Scenarios, risk: _Risk) -> ForecastStage:
    by_scenario = len(rows.loads), len(study.load_buses)
    risk = risk._replace(
        deviation=jnp.broadcast_to(risk.deviation, by_scenario),
        up_probability=jnp.broadcast_to(risk.up_probability, by_scenario),
    )
    setting = _setting(study)
    solve = jax.tree_util.Partial(_probe_on_working_sets, study)
    secured = generate_rows(setting, rows, solve, risk, probes=2 * len(study.load_buses))
    dispatch, constraints = _secured_stage(setting, secured)
    forecast, infeasible_probes, piece = zeros_unless_solved(dispatch.status, secured.extra)
    return ForecastStage(
        dispatch=dispatch,
        constraints=constraints,
        forecast=forecast,
        infeasible_probes=infeasible_probes,
        piece=piece,
    )


def _probe_on_working_sets(study: Study, problems: DispatchProblems, risk: _Risk) -> Solved:
    forecast, probed = _probe(study, problems, risk)
    count = len(problems.loads)
    variables = problems.parametric.problem.qp.cost.size
    probes = Probes(
        change=probed.change[:, :, -variables:].swapaxes(2, 3).reshape(count, -1, variables),
        step=probed.step.reshape(count, -1),
        bus=jnp.tile(study.load_buses, (count, 2)),
    )
    extra = forecast, probed.infeasible, probed.piece
    return Solved(optima=probed.base, probes=probes, extra=extra)


def _uncertified_unless(is_solved: Bool[Array, "*batch"], equilibrium: Equilibrium) -> Equilibrium:
    """A failed scenario's market is empty, which must not pass for a certified equilibrium."""
    by_player = is_solved[..., None, None]
    return equilibrium._replace(
        checked=equilibrium.checked & by_player, certified=equilibrium.certified & by_player
    )


def _setting(study: Study) -> Setting:
    """What the study's dispatches on a working set have in common."""
    cache = study.atlas
    assert isinstance(cache, WorkingSetCache) and study.limits is not None
    if study.is_plain:
        cache = cache._replace(own=cache.own.ample())
    return Setting(study.grid, study.limits, cache, study.sizes, _starts(study))


def _secured_stage(setting: Setting, secured: Secured) -> DispatchStage:
    status = secured.dispatch.status
    dispatch, constraints = zeros_unless_solved(status, (secured.dispatch, secured.constraints))
    return DispatchStage(
        dispatch=dispatch._replace(status=status),
        constraints=None if setting.limits.has_only_lines else constraints,
    )


def _starts(study: Study) -> Starts:
    """Where the study's dispatches start from."""
    if study.solver not in get_args(Solver):
        raise InputError(f"The solver must be one of {get_args(Solver)}, not {study.solver!r}.")
    if study.solver == "smoothed-newton":
        return "cold"
    return "plain" if study.is_plain else "cached"


def scenario_rows(study: Study, loads: Loads) -> tuple[Scenarios, tuple[int, ...]]:
    """The scenarios, checked and along one axis; and the leading axes that they came with."""
    given = loads if isinstance(loads, Scenarios) else Scenarios(loads)
    fields = _checked_fields(study.grid, given)
    try:
        axes = np.broadcast_shapes(*(x.shape[:-1] for x in fields.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in fields.items())
        raise InputError(f"The scenarios' leading axes do not fit together: {shapes}.") from None

    rows = {}
    for name, x in fields.items():
        width = x.shape[-1]
        rows[name] = jnp.broadcast_to(x, (*axes, width)).reshape(-1, width)
    return Scenarios(**rows), axes


def _checked_fields(grid: Grid, given: Scenarios) -> dict[str, jax.Array]:
    """The fields that are given, as arrays whose last axes fit the grid."""
    fields = {}
    for name, values in given._asdict().items():
        if values is None:
            continue
        if name == "loads":
            fields[name] = _floats(values, "Loads have", len(grid.load), "buses")
        elif name != "outages":
            fields[name] = _floats(
                values, f"The values of {name} have", len(grid.unit_bus), "units"
            )
        elif np.shape(values)[-1:] != (0,):  # outages with no column are as good as none
            fields[name] = _line_indices(values)
    return fields


def _floats(values: Any, subject: str, size: int, members: str) -> jax.Array:
    x = jnp.asarray(values, float)
    if x.shape[-1:] != (size,):
        raise InputError(f"{subject} shape {x.shape}, but need {size} {members} on the last axis.")
    return x


def _line_indices(outages: Any) -> jax.Array:
    x = jnp.asarray(outages)
    if x.ndim == 0 or not jnp.issubdtype(x.dtype, jnp.signedinteger):
        raise InputError(
            f"Outages are {x.dtype} of shape {x.shape}, but need the indices of the lines "
            "that are out on the last axis, padded with -1."
        )
    return x


def _with_axes(axes: tuple[int, ...], rows: Any) -> Any:
    """Results by row, with the leading axes that their scenarios came with."""
    return jax.tree.map(lambda x: x.reshape(axes + x.shape[1:]), rows)
