"""Means over scenarios as a pure function, whose derivative is the slope of the mean.

Most of that slope comes from scenarios that jump, which no scenario's own derivative sees. So the
derivative is defined by central differences. To bound their cost, each scenario is solved again
for at most two of the parameters. Shapes: S scenarios, B buses, J differences.
"""

import functools
import itertools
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
from ftrjax.scenarios.parameters import JUMP_SHARE, TINY
from ftrjax.scenarios.parameters import KINDS as NAMED
from ftrjax.scenarios.pipeline import forecast_chunk
from ftrjax.study import Loads, Study, scenario_rows, simulate, trusted

FIELDS = tuple(kind for kind in NAMED if kind != "load")
# Numbers that each scenario has its own of, by the field of `Scenarios`. Their steps are shares.
OWN = {"load": "loads", "availability": "availability", "cost_factors": "cost_factors"}
KINDS = NAMED | {kind: NAMED["load"]._replace(valid=(0, np.inf)) for kind in list(OWN)[1:]}
PARAMETERS_EACH = 2  # two solves for each, and one for the mean: five in all
MOST_CHECKED = 512  # differences that are repeated with a tiny step, to see if the mean jumps
LEAST_MW = 5e-4  # the step of a load of 0, which the probes let through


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
    sells: Float[Array, "*batch 3 K"]
    used: Float[Array, "*batch 3 1"]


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
    if not len(rows.loads):
        raise InputError("Loads have no scenarios, so there is no mean.")
    values = {name: jnp.asarray(getattr(study, name), float) for name in FIELDS}
    rest = study.replace(**dict.fromkeys(FIELDS))
    values |= {kind: x for kind, name in OWN.items() if (x := getattr(rows, name)) is not None}
    mean = _mean_terms((rest, rows.outages), values, method, step)
    sells, used = (jnp.where(x > 0, x, jnp.inf) for x in (mean.sells, mean.used))
    count = jnp.round(lax.stop_gradient(mean.used[:, 0]) * len(rows.loads)).astype(jnp.int32)
    sold_mw, revenue, profit = (x / used for x in (mean.sold_mw, mean.revenue, mean.profit))
    return Means(mean.price / sells, sold_mw, revenue, profit, count)


Values = dict[str, Any]  # by kind of parameter; those in `OWN` have a row for each scenario
Fixed = tuple[Study, Any]  # all else, and the scenarios' outages


class _Moves(NamedTuple):
    """Solves of a scenario with one number changed."""

    scenario: Int[Array, " J"]
    kind: Int[Array, " J"]  # its place in `KINDS`
    member: Int[Array, " J"]  # the bus, player or path, or 0
    by: Float[Array, " J"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _mean_terms(fixed: Fixed, values: Values, method: Method, step: float) -> _Terms:
    terms = _solve(fixed, values, _unmoved(values), (), method)
    return jax.tree.map(lambda x: x.mean(axis=0), terms)


@functools.partial(_mean_terms.defjvp, symbolic_zeros=True)
def _mean_terms_jvp(method: Method, step: float, primals: Any, tangents: Any) -> Any:
    """Linear in the tangents, so JAX transposes it for reverse mode."""
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[0][0])):
        raise InputError(
            f"scenario_means has derivatives by {', '.join(FIELDS)} and the scenarios, and not by "
            "the rest of the study. `simulate` has those of each scenario."
        )
    fixed, values = lax.stop_gradient(primals)
    moved = {k: x for k, x in tangents[1].items() if not isinstance(x, SymbolicZero) and x.size}
    if not (kinds := tuple(kind for kind in KINDS if kind in moved)):
        mean = _mean_terms(fixed, values, method, step)
        return mean, jax.tree.map(jnp.zeros_like, mean)
    count = len(values["load"])
    up, down, each = _differences(fixed[0], values, kinds, step)
    checked = np.linspace(0, len(up.by) - 1, min(-(-count // 8), MOST_CHECKED), dtype=int)
    tiny = [
        _Moves(*(x[checked] for x in side))._replace(by=side.by[checked] * TINY)
        for side in (up, down)
    ]
    parts = [_unmoved(values), up, down, *tiny]
    solved = _solve(fixed, values, _joined(parts), kinds, method)
    edges = np.cumsum([0, *(len(part.by) for part in parts)])
    here, above, below, just_above, just_below = (
        jax.tree.map(lambda x, a=a, b=b: x[a:b], solved) for a, b in itertools.pairwise(edges)
    )
    change = jax.tree.map(jnp.subtract, above, below)

    sizes = (just_above.profit - just_below.profit, change.profit[checked], just_above.revenue)
    of_kind = tiny[0].kind == np.arange(len(KINDS))[:, None]
    near, far, paid = (of_kind @ jnp.abs(x).sum(axis=(1, 2)) for x in sizes)
    jax.debug.callback(_warn_of_jumps, near > JUMP_SHARE * far + 1e-6 * (1 + paid))

    weight = _entries(moved, up) / jnp.where(up.by > down.by, up.by - down.by, jnp.inf) / each
    return (
        jax.tree.map(lambda x: x.mean(axis=0), here),
        jax.tree.map(lambda x: jnp.tensordot(weight, x, 1), change),
    )


def _warn_of_jumps(jumps: Bool[Array, " kinds"]) -> None:
    for kind in itertools.compress(KINDS, np.asarray(jumps)):
        warn(
            f"The means jump at this {kind}, so their gradient by it is no slope: it is about the "
            "jump divided by the width of the difference."
        )


def _unmoved(values: Values) -> _Moves:
    zeros = np.zeros(len(values["load"]), int)
    return _Moves(np.arange(len(zeros)), zeros, zeros, zeros * 0.0)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def _differences(
    study: Study, values: Values, kinds: tuple[str, ...], step: float
) -> tuple[_Moves, _Moves, int]:
    """The moves up and down, and for how many scenarios each parameter has them."""

    def members(kind: str) -> Int[Array, " members"]:
        size = values[kind].shape[-1] if kind in OWN else values[kind].size
        is_probed = kind in ("deviation", "up_probability") and size > 1
        return study.load_buses if is_probed else np.arange(size)

    member = jnp.concatenate([members(kind) for kind in kinds])
    kind = np.repeat([list(KINDS).index(k) for k in kinds], [len(members(k)) for k in kinds])
    count = len(values["load"])
    each = min(count, PARAMETERS_EACH * count // len(kind))
    if not each:
        raise InputError(
            f"Slopes by {len(kind):,} numbers need at least half as many scenarios, and there "
            f"are {count:,}. Give a field as one number to move all its members together."
        )
    # Scenarios are dealt out in a fixed random order, since rows of a table may follow the clock.
    scenario = np.resize(np.random.default_rng(0).permutation(count), each * len(kind))
    moves = _Moves(scenario, kind.repeat(each), member.repeat(each), np.zeros(len(scenario)))
    value = _entries(values, moves)
    by_kind = np.array([(k.step * k.width_share(each), *k.valid) for k in KINDS.values()])
    width, low, high = by_kind[moves.kind].T
    is_share = np.isin(moves.kind, [list(KINDS).index(k) for k in OWN])
    width = jnp.where(is_share, jnp.maximum(step * width * jnp.abs(value), LEAST_MW), step * width)
    up, down = (jnp.clip(x, 0, width) for x in (high - value, value - low))
    if "availability" in kinds:  # that of a unit without output or without limit cannot move
        grid, is_unit = study.grid, moves.kind == list(KINDS).index("availability")
        moves_output = jnp.isin(moves.member, grid.segment_unit) & jnp.isfinite(value)
        up, down = (jnp.where(is_unit & ~moves_output, 0.0, x) for x in (up, down))
    return moves._replace(by=up), moves._replace(by=-down), each


def _entries(values: Values, moves: _Moves) -> Float[Array, " J"]:
    """The number that each move changes."""
    total = jnp.zeros(len(moves.kind))
    for kind, value in values.items():
        if value.size:
            is_mine = moves.kind == list(KINDS).index(kind)
            row = moves.scenario * value.shape[-1] if kind in OWN else 0
            total += jnp.where(is_mine, value.ravel()[(row + moves.member) * is_mine], 0.0)
    return total


def _solve(
    fixed: Fixed, values: Values, moves: _Moves, kinds: tuple[str, ...], method: Method
) -> _Terms:
    """Each move's terms, in chunks that fit the cache. Only the `kinds` vary by scenario."""
    study, outages = fixed

    def chunk(moves: _Moves) -> _Terms:
        moved = values | {kind: values[kind][moves.scenario] for kind in OWN if kind in values}
        for kind in kinds:
            at = jnp.atleast_1d(moved[kind])
            by = jnp.where(moves.kind == list(KINDS).index(kind), moves.by, 0.0)
            moved[kind] = at + by[:, None] * (moves.member[:, None] == jnp.arange(at.shape[-1]))
        if "reserve_price" in kinds:
            moved["reserve_price"] = moved["reserve_price"][:, None]  # the same for all players
        if "capacity" in kinds and study.network is not None:
            moved["capacity"] = moved["capacity"][:, 0]  # the same for all paths
        own = {name: moved.pop(kind) for kind, name in OWN.items() if kind in moved}
        rows = Scenarios(**own, outages=take(outages, moves.scenario))
        outcome = simulate(study.replace(**moved), rows, method)
        market, used = outcome.equilibrium, trusted(outcome, method)[..., None]
        paths, revenue = path_prices(market), jnp.sum(market.award_mw * market.price, axis=-2)
        figures = (paths.price * paths.sold, paths.sold_mw, revenue, market.profit.sum(axis=-1))
        return _Terms(*(jnp.where(used, x, 0.0) for x in (*figures, paths.sold, 1.0)))

    count = len(moves.by)
    chunks = -(-count // forecast_chunk(study))
    size = -(-count // chunks)
    solved = lax.map(chunk, jax.tree.map(lambda x: jnp.resize(x, (chunks, size)), moves))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], solved)
