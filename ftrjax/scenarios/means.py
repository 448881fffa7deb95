"""Means over scenarios as a pure function, whose derivative is the slope of the mean.

Most of that slope comes from scenarios that jump, which no scenario's own derivative sees. So the
derivative is defined by central differences with common random numbers.

Shapes: N players, K paths, and J moves, each of which is one scenario with one number changed.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Int

from ftrjax._jax.masked import take
from ftrjax.arrays import Array
from ftrjax.errors import InputError, warn
from ftrjax.grid.types import Scenarios
from ftrjax.market.types import Method, check_method
from ftrjax.results.accumulators import path_prices
from ftrjax.scenarios.differences import (
    KINDS,
    SCENARIO_FIELDS,
    Differences,
    Moves,
    Values,
    entries,
    joined,
    plan_differences,
    unmoved,
    values_after,
)
from ftrjax.scenarios.parameters import JUMP_SHARE, STUDY_FIELDS, TINY
from ftrjax.scenarios.pipeline import forecast_chunk
from ftrjax.study import Loads, Outcome, Study, scenario_rows, simulate, trusted

# To see whether a mean jumps, some of the differences are repeated with a tiny step.
_SCENARIOS_PER_REPEAT = 8
_MOST_REPEATED = 512
_ROUNDING = 1e-6  # of the revenue; a smaller change of profit is no jump


class Means(NamedTuple):
    """The result of `scenario_means`, for 3 states, K paths and N players. A mean of nothing is 0.

    Attributes:
        price: Each path's award-weighted price in $/MWh, over the scenarios in which it sells.
        sold_mw: The awards on each path.
        revenue: The awards times their prices on each path, $/h.
        profit: Each player's total, $/h.
        scenarios: How many are in the means: those that `trusted` accepts.
    """

    price: Float[Array, "3 K"]
    sold_mw: Float[Array, "3 K"]
    revenue: Float[Array, "3 K"]
    profit: Float[Array, "3 N"]
    scenarios: Int[Array, "3"]


class _Terms(NamedTuple):
    """The numerators and denominators of the means. All are 0 where a state is not trusted."""

    price: Float[Array, "*batch 3 K"]
    sold_mw: Float[Array, "*batch 3 K"]
    revenue: Float[Array, "*batch 3 K"]
    profit: Float[Array, "*batch 3 N"]
    sells: Float[Array, "*batch 3 K"]  # 1 where the path sells anything
    used: Float[Array, "*batch 3 1"]  # 1 where the state is trusted


class _Fixed(NamedTuple):
    """All that the means have no derivative by."""

    study: Study  # with None in its `STUDY_FIELDS`
    outages: Any  # the scenarios', or None


def scenario_means(
    study: Study, loads: Loads, method: Method = "nash", *, step: float = 1.0
) -> Means:
    """Average the equilibria over scenarios, with first derivatives that include the jumps.

    `grad` and `jacfwd` estimate the slopes of the means by `deviation`, `up_probability`,
    `reserve_price`, `capacity`, `risk_aversion`, loads, availability and cost factors, in any mix,
    for about 6 plain solves. With P > 2 numbers to differentiate by, their noise grows about as the
    root of P / 2. A field that is one number counts once. At a kink, such as equal risk aversions,
    the slope is the mean of the two sides. Where a mean itself jumps, an `InputWarning` says that
    it has no slope.

    Args:
        study: From `load_study`, with the parameters put in by `replace`.
        loads: MW at each bus, in the case's order, with any leading scenario axes; or `Scenarios`.
        method: "nash", "joint" or "truthful". Static under `jit`.
        step: A factor on the widths of the differences. Wider ones are less noisy, and give the
            slope of a smoothed mean. Static under `jit`.

    Returns:
        `Means`, by state: obligation, option and choice.

    Raises:
        InputError: It is differentiated by another part of the study, or by more than twice as
            many numbers as there are scenarios.

    Example:
        >>> import jax, numpy as np, ftrjax
        >>> study = ftrjax.load_study("eight-bus")
        >>> loads = study.grid.load * np.random.default_rng(0).lognormal(0, 0.03, (500, 8))
        >>> def price(deviation):  # of obligations on the first path
        ...     return ftrjax.scenario_means(study.replace(deviation=deviation), loads).price[0, 0]
        >>> print(jax.jit(jax.grad(price))(0.1) < 0)
        True
    """
    check_method(method)
    if not 0 < step < np.inf:
        raise InputError(f"step is {step}. Give a factor above 0.")
    rows, _ = scenario_rows(study, loads)
    scenarios = len(rows.loads)
    if scenarios == 0:
        raise InputError("Loads have no scenarios, so there is no mean.")

    values = {kind: jnp.asarray(getattr(study, kind), float) for kind in STUDY_FIELDS}
    for kind, field in SCENARIO_FIELDS.items():
        if getattr(rows, field) is not None:
            values[kind] = getattr(rows, field)
    fixed = _Fixed(study=study.replace(**dict.fromkeys(STUDY_FIELDS)), outages=rows.outages)
    mean = _mean_terms(fixed, values, method, step)

    # Dividing by inf makes a mean of nothing 0, and its derivative too.
    share_selling = jnp.where(mean.sells > 0, mean.sells, jnp.inf)
    share_used = jnp.where(mean.used > 0, mean.used, jnp.inf)
    return Means(
        price=mean.price / share_selling,
        sold_mw=mean.sold_mw / share_used,
        revenue=mean.revenue / share_used,
        profit=mean.profit / share_used,
        scenarios=jnp.round(lax.stop_gradient(mean.used[:, 0]) * scenarios).astype(jnp.int32),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _mean_terms(fixed: _Fixed, values: Values, method: Method, step: float) -> _Terms:
    """The mean of each term over all the scenarios."""
    return _mean(_solve(fixed, values, unmoved(len(values["load"])), (), method))


@functools.partial(_mean_terms.defjvp, symbolic_zeros=True)
def _mean_terms_jvp(method: Method, step: float, primals: Any, tangents: Any) -> Any:
    """It is linear in the tangents, so JAX transposes it for reverse mode."""
    fixed, values = lax.stop_gradient(primals)
    direction = _direction(tangents)
    kinds = tuple(kind for kind in KINDS if kind in direction)
    if not kinds:
        mean = _mean_terms(fixed, values, method, step)
        return mean, jax.tree.map(jnp.zeros_like, mean)

    scenarios = len(values["load"])
    differences = plan_differences(fixed.study, values, kinds, step)
    repeated = _repeated(differences, scenarios)
    tiny_up = _tiny(differences.up, repeated)
    tiny_down = _tiny(differences.down, repeated)

    # All are solved as one batch, so that the chain is compiled once.
    parts = [unmoved(scenarios), differences.up, differences.down, tiny_up, tiny_down]
    solved = _solve(fixed, values, joined(parts), kinds, method)
    here, above, below, just_above, just_below = _split_like(parts, solved)
    change = jax.tree.map(jnp.subtract, above, below)

    jumps = _jumps(tiny_up, just_above, just_below, wide_change=change.profit[repeated])
    jax.debug.callback(_warn_of_jumps, jumps)

    # A number that cannot move either way gets a slope of 0.
    up = differences.up
    down = differences.down
    width = jnp.where(up.by > down.by, up.by - down.by, jnp.inf)
    weight = entries(direction, up) / width / differences.scenarios_each
    return _mean(here), jax.tree.map(lambda x: jnp.tensordot(weight, x, axes=1), change)


def _direction(tangents: tuple[_Fixed, Values]) -> Values:
    """The tangents of the kinds that are differentiated by."""
    of_fixed, of_values = tangents
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(of_fixed.study)):
        raise InputError(
            f"scenario_means has derivatives by {', '.join(STUDY_FIELDS)} and the scenarios, and "
            "not by the rest of the study. `simulate` has those of each scenario."
        )
    return {
        kind: tangent
        for kind, tangent in of_values.items()
        if not isinstance(tangent, SymbolicZero) and tangent.size > 0
    }


def _repeated(differences: Differences, scenarios: int) -> Int[np.ndarray, " repeats"]:
    """An even sample of the differences, to be repeated with a tiny step."""
    count = min(math.ceil(scenarios / _SCENARIOS_PER_REPEAT), _MOST_REPEATED)
    return np.linspace(0, len(differences.up.by) - 1, count, dtype=int)


def _tiny(moves: Moves, chosen: Int[np.ndarray, " repeats"]) -> Moves:
    """The moves `chosen`, with a tiny share of their steps."""
    sample = jax.tree.map(lambda x: x[chosen], moves)
    return sample._replace(by=sample.by * TINY)


def _jumps(
    moves: Moves, just_above: _Terms, just_below: _Terms, wide_change: Float[Array, "J 3 N"]
) -> Bool[Array, " kinds"]:
    """For each kind, whether tiny steps change profits by too much of what the wide ones do."""
    is_of_kind = moves.kind == np.arange(len(KINDS))[:, None]

    def size_by_kind(x: Float[Array, "J 3 _"]) -> Float[Array, " kinds"]:
        return is_of_kind @ jnp.abs(x).sum(axis=(1, 2))

    tiny_change = size_by_kind(just_above.profit - just_below.profit)
    noise = _ROUNDING * (1 + size_by_kind(just_above.revenue))
    return tiny_change > JUMP_SHARE * size_by_kind(wide_change) + noise


def _warn_of_jumps(jumps: Bool[Array, " kinds"]) -> None:
    for kind, has_jump in zip(KINDS, np.asarray(jumps), strict=True):
        if has_jump:
            warn(
                f"The means jump at this {kind}, so their gradient by it is no slope: it is about "
                "the jump divided by the width of the difference."
            )


def _mean(terms: _Terms) -> _Terms:
    return jax.tree.map(lambda x: x.mean(axis=0), terms)


def _split_like(parts: list[Moves], solved: _Terms) -> list[_Terms]:
    """The terms of moves that were `joined`, part by part."""
    pieces = []
    start = 0
    for part in parts:
        stop = start + len(part.by)
        pieces.append(_Terms._make(x[start:stop] for x in solved))
        start = stop
    return pieces


def _solve(
    fixed: _Fixed, values: Values, moves: Moves, kinds: tuple[str, ...], method: Method
) -> _Terms:
    """Each move's terms, in equal chunks that fit the cache. Only the `kinds` are moved."""
    count = len(moves.by)
    chunks = math.ceil(count / forecast_chunk(fixed.study))
    size = math.ceil(count / chunks)
    # The last chunk is filled up by repeating moves, whose terms are then dropped.
    in_chunks = jax.tree.map(lambda x: jnp.resize(x, (chunks, size)), moves)
    solved = lax.map(functools.partial(_solve_chunk, fixed, values, kinds, method), in_chunks)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], solved)


def _solve_chunk(
    fixed: _Fixed, values: Values, kinds: tuple[str, ...], method: Method, moves: Moves
) -> _Terms:
    moved = values_after(values, moves, kinds)
    of_study = {kind: moved[kind] for kind in STUDY_FIELDS}
    if "reserve_price" in kinds:
        of_study["reserve_price"] = moved["reserve_price"][:, None]  # the same for all players
    if "capacity" in kinds:
        of_study["capacity"] = fixed.study.design.capacity_by_scenario(moved["capacity"])

    of_scenarios = {field: moved[kind] for kind, field in SCENARIO_FIELDS.items() if kind in moved}
    rows = Scenarios(**of_scenarios, outages=take(fixed.outages, moves.scenario))
    return _terms(simulate(fixed.study.replace(**of_study), rows, method), method)


def _terms(outcome: Outcome, method: Method) -> _Terms:
    """What each scenario adds to the means."""
    equilibrium = outcome.equilibrium
    paths = path_prices(equilibrium)
    is_used = trusted(outcome, method)[..., None]

    def if_used(x: Any) -> Float[Array, "..."]:
        return jnp.where(is_used, x, 0.0)

    return _Terms(
        price=if_used(paths.price * paths.sold),
        sold_mw=if_used(paths.sold_mw),
        revenue=if_used(jnp.sum(equilibrium.award_mw * equilibrium.price, axis=-2)),
        profit=if_used(equilibrium.profit.sum(axis=-1)),
        sells=if_used(paths.sold),
        used=if_used(1.0),
    )
