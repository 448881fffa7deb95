"""The bid curves with the most mean utility on a fixed ladder of prices, as one convex QP.

A right's award depends only on the two rungs between which its price falls. So the variables are
the award between each two rungs, which may only grow as the price falls. One more for each right
is the most that its curve could cost: at least each rung's price times its award.

Shapes: K rights, J price outcomes, S rungs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ftrjax._jax.masked import choose
from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.bids.types import BidProblem, LadderBids
from ftrjax.solver.block_qp import BlockQP, solve_block_qp
from ftrjax.status import Status

_UNLIMITED = 1e4  # MW units that stand for a range without end
_LEAST_ROOM = 1e-9  # in MW units; an interior-point method needs some room between bounds
_TIE_BREAK = 1e-10  # a curvature that settles the award at prices that no outcome has

Ladder = Float[Array, "K S"]
Awards = Float[Array, "J K"]


def solve_bids(problem: BidProblem, ladder: ArrayLike) -> LadderBids:
    """Find the MW to bid at each price of a ladder, by the smoothed Newton method.

    It works under `jit` and `vmap`, and has implicit derivatives in both modes. They hold while no
    price outcome crosses a rung.

    Args:
        problem: One player's `BidProblem`.
        ladder: [rights, rungs] the prices that it may bid, in $/MWh, each right's highest first.

    Returns:
        `LadderBids`. Its status is NOT_CONVERGED also for a tolerance or a budget of 0 or less, and
        for a ladder that is out of order.

    Example:
        >>> import ftrjax
        >>> problem = ftrjax.BidProblem([10], [[100]], [6000], 1000, 200, prices=[[8], [12]])
        >>> found = ftrjax.solve_bids(problem, ladder=[[12, 8]])
        >>> print(found.award_mw.round(3), round(float(found.utility), 3))
        [[40. 80.]] 200.0
    """
    return _jitted(*as_arrays(problem, ladder))


def as_arrays(problem: BidProblem, ladder: ArrayLike) -> tuple[BidProblem, Ladder]:
    """A user's problem as float arrays of the shapes that its prices call for."""
    rungs = jnp.asarray(ladder, float)
    shape = jnp.asarray(problem.prices).shape
    if len(shape) != 2 or rungs.ndim != 2 or len(rungs) != shape[1] or not min(shape + rungs.shape):
        raise InputError(
            f"prices {shape} and ladder {rungs.shape} do not fit. Give [outcomes, rights] and"
            " [rights, rungs]."
        )
    outcomes, rights = shape
    shapes = dict.fromkeys(BidProblem._fields, (rights,)) | {
        "covariance": (rights, rights),
        "risk_tolerance": (),
        "prices": shape,
        "budget": (),
        "chances": (outcomes,),
        "impact": (outcomes, rights, rights),
    }
    fields = {}
    for name, value in problem._asdict().items():
        if value is None:
            continue
        array = jnp.asarray(value, float)
        if array.shape not in ((), shapes[name]):
            raise InputError(f"{name} has the shape {array.shape}, and needs {shapes[name]}.")
        fields[name] = jnp.broadcast_to(array, shapes[name])
    return BidProblem(**fields), rungs


def best_on_ladder(problem: BidProblem, ladder: Ladder, bids: Ladder | None = None) -> LadderBids:
    """`solve_bids` for a problem whose fields all have their full shapes.

    A player who moves prices must bid more than the rungs, which are prices at no award. Its `bids`
    for each rung then count against the budget.
    """
    is_valid = _is_valid(problem, ladder)
    stand_in = jax.tree.map(jnp.ones_like, problem)._replace(min_mw=jnp.zeros(len(ladder)))
    problem = choose(is_valid, problem, stand_in)
    ladder = jnp.where(is_valid, ladder, 1.0)

    units = stop_gradient(_units(problem))
    is_between = _between_rungs(problem.prices, ladder)
    solution = solve_block_qp(
        _program(problem, ladder if bids is None else bids, is_between, units)
    )
    above_least = solution.x[:, :-1] * units.mw[:, None]
    least = jnp.asarray(problem.min_mw)
    awards = least + jnp.sum(is_between * above_least, axis=2)

    is_solved = is_valid & solution.is_solved
    found = LadderBids(
        status=jnp.zeros((), jnp.int32),
        award_mw=least[:, None] + above_least,
        utility=mean_utility(problem, awards),
        budget_value=solution.shared_multiplier * units.money / units.budget,
        iterations=solution.iterations,
    )
    found = choose(is_solved, found, jax.tree.map(jnp.zeros_like, found))
    status = jnp.where(is_solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)
    return found._replace(status=status, iterations=solution.iterations)


_jitted = jax.jit(best_on_ladder)


def utilities(problem: BidProblem, awards: Awards) -> Float[Array, " J"]:
    """In $/h, of the awards in each price outcome. It takes NumPy's arrays too."""
    prices = problem.prices
    if problem.impact is not None:
        prices = prices + (problem.impact * awards[:, None]).sum(axis=2)
    mean_mw = problem.share * awards
    added_variance = (mean_mw @ problem.covariance - 2 * problem.charge_covariance) * mean_mw
    profit = (problem.mean_payoff - prices) * mean_mw
    return (profit - added_variance / (2 * problem.risk_tolerance)).sum(axis=1)


def mean_utility(problem: BidProblem, awards: Awards) -> Float[Array, ""]:
    weighted = problem.chances * utilities(problem, awards)
    return weighted.sum() / (problem.chances + 0 * weighted).sum()


def marginal_values(problem: BidProblem, awards: Float[Array, "*J K"]) -> Float[Array, "*J K"]:
    """In $/MWh, what one more MW of each right is worth beside these awards."""
    unhedged = problem.charge_covariance - (problem.share * awards) @ problem.covariance
    return problem.mean_payoff + unhedged / problem.risk_tolerance


def value_slopes(problem: BidProblem) -> Float[Array, " K"]:
    """By how much each right's marginal value falls with each MW of it."""
    return problem.share * problem.covariance.diagonal() / problem.risk_tolerance


class _Units(NamedTuple):
    """What makes the QP's numbers about 1."""

    mw: Float[Array, " K"]
    money: Float[Array, ""]  # $/h
    cost: Float[Array, " K"]  # $/h, of each right's curve
    budget: Float[Array, ""]  # $/h


def _is_valid(problem: BidProblem, ladder: Ladder) -> Bool[Array, ""]:
    must_be_finite = problem._replace(max_mw=jnp.zeros(()), budget=jnp.zeros(()))
    conditions = [
        *(jnp.isfinite(field) for field in jax.tree.leaves((must_be_finite, ladder))),
        problem.risk_tolerance > 0,
        problem.budget > 0,
        problem.min_mw <= 0,
        problem.max_mw >= 0,
        problem.share > 0,
        problem.chances >= 0,
        jnp.sum(problem.chances) > 0,
        jnp.diagonal(problem.covariance) >= 0,
        ladder[:, 1:] <= ladder[:, :-1],
    ]
    return jnp.all(jnp.array([jnp.all(condition) for condition in conditions]))


def _units(problem: BidProblem) -> _Units:
    """A right's unit of MW is about the most that it could want, or can have or afford."""
    value = marginal_values(problem, jnp.asarray(problem.min_mw))
    gain = jnp.max(jnp.abs(value - problem.prices), axis=0)
    gain = jnp.maximum(gain, 1e-6 * jnp.max(gain) + 1e-12)
    price = jnp.maximum(jnp.max(jnp.abs(problem.prices), axis=0), 1e-3 * gain)
    affordable = problem.budget / (problem.share * jnp.maximum(jnp.min(problem.prices, axis=0), 0))

    width = jnp.minimum(problem.max_mw, affordable) - problem.min_mw
    mw = jnp.minimum(width, gain / value_slopes(problem))
    mw = jnp.where((mw > 0) & jnp.isfinite(mw), mw, 1.0)
    money = jnp.max(problem.share * mw * gain * (width > 0))
    cost = jnp.minimum(problem.share * mw * price, problem.budget)
    return _Units(mw=mw, money=jnp.where(money > 0, money, 1.0), cost=cost, budget=jnp.max(cost))


def _between_rungs(prices: Awards, ladder: Ladder) -> Float[Array, "J K S"]:
    """1.0 at the lowest rung that each price is at or under; none if it is above them all."""
    is_at_most = (prices[:, :, None] <= ladder).astype(float)
    return is_at_most - jnp.pad(is_at_most[:, :, 1:], [(0, 0), (0, 0), (0, 1)])


def _program(
    problem: BidProblem, ladder: Ladder, is_between: Float[Array, "J K S"], units: _Units
) -> BlockQP:
    """Each right's block has its award above `min_mw` at each rung, and then its greatest cost."""
    hessian, cost = _objective(problem, is_between)
    scale = units.mw[:, None] / jnp.sqrt(units.money)
    hessian = hessian * scale[:, :, None, None] * scale
    hessian += _TIE_BREAK * jnp.eye(cost.size).reshape(hessian.shape)
    rows, bounds = _rows(problem, ladder, units)

    rights, rungs = ladder.shape
    one_more = [(0, 0), (0, 1)]
    is_greatest_cost = jnp.arange(rungs + 1) == rungs
    return BlockQP(
        hessian=jnp.pad(hessian, one_more * 2),
        cost=jnp.pad(cost * units.mw[:, None] / units.money, one_more),
        rows=rows,
        bounds=bounds,
        shared_row=is_greatest_cost * units.cost[:, None] / units.budget,
        shared_bound=jnp.minimum(problem.budget / units.budget, _UNLIMITED * rights),
    )


def _objective(
    problem: BidProblem, is_between: Float[Array, "J K S"]
) -> tuple[Float[Array, "K S K S"], Float[Array, "K S"]]:
    """The Hessian and the gradient of minus the mean utility, at awards of `min_mw`."""
    share = jnp.asarray(problem.share)
    least = jnp.asarray(problem.min_mw)
    chance = jnp.asarray(problem.chances) / jnp.sum(problem.chances)
    weighted = chance[:, None, None] * is_between

    curvature = jnp.outer(share, share) * problem.covariance / problem.risk_tolerance
    hessian = jnp.tensordot(weighted, is_between, (0, 0)) * curvature[:, None, :, None]
    marginal_loss = share * (problem.prices - marginal_values(problem, least))
    if problem.impact is not None:
        # The player pays the price that it moves on all its MW.
        payment = share[:, None] * problem.impact
        payment += payment.transpose(0, 2, 1)
        hessian += jnp.einsum("jks,jkl,jlt->kslt", weighted, payment, is_between)
        marginal_loss += payment @ least
    return hessian, jnp.sum(weighted * marginal_loss[:, :, None], axis=0)


def _rows(
    problem: BidProblem, ladder: Ladder, units: _Units
) -> tuple[Float[Array, "K R V"], Float[Array, "K R"]]:
    """Each right's rows and their bounds, in the units of the QP."""
    rights, rungs = ladder.shape
    award = jnp.eye(rungs, rungs + 1)
    greatest_cost = jnp.eye(1, rungs + 1, rungs)
    least = problem.min_mw / units.mw
    width = jnp.minimum(problem.max_mw / units.mw - least, _UNLIMITED) + _LEAST_ROOM
    unit_cost = jnp.maximum(ladder, 0) * (problem.share * units.mw / units.cost)[:, None]
    # A rung far above the prices would give a row far longer than the others.
    length = stop_gradient(jnp.maximum(unit_cost, 1.0))

    constraints = [
        # No step has negative MW.
        (jnp.eye(rungs, rungs + 1, -1) - award, jnp.zeros(rungs)),
        # The last rung's award is the largest.
        (award[-1:], width[:, None]),
        # A curve could cost as much as any rung's price times its award, and a sale brings no room.
        (
            (unit_cost[:, :, None] * award - greatest_cost) / length[:, :, None],
            -unit_cost * least[:, None] / length,
        ),
        (-greatest_cost, jnp.zeros(1)),
    ]
    rows = [jnp.broadcast_to(own, (rights, *own.shape[-2:])) for own, _ in constraints]
    bounds = [jnp.broadcast_to(own, (rights, own.shape[-1])) for _, own in constraints]
    return jnp.concatenate(rows, axis=1), jnp.concatenate(bounds, axis=1)
