"""Plan the central differences by which `scenario_means` estimates its slopes.

To bound the cost, each scenario is solved again for at most two of the parameters. The scenarios
are dealt out among the parameters, and each parameter's slope is the mean over its own.

Shapes: J moves, each of which is one scenario with one number changed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.scenarios import parameters
from ftrjax.study import UNPROBED_MW, Study

# The kinds of which each scenario has its own numbers, with their fields in `Scenarios`. Their
# steps are shares of those numbers.
SCENARIO_FIELDS = {"load": "loads", "availability": "availability", "cost_factors": "cost_factors"}
_LIKE_A_LOAD = parameters.KINDS["load"]._replace(valid=(0, np.inf))
KINDS = parameters.KINDS | {"availability": _LIKE_A_LOAD, "cost_factors": _LIKE_A_LOAD}
KIND_CODES = {kind: code for code, kind in enumerate(KINDS)}

PARAMETERS_PER_SCENARIO = 2  # two solves for each, and one for the mean: five in all
_LEAST_STEP = UNPROBED_MW / 2  # that of a load of 0, which is not probed

Values = dict[str, Any]  # by kind; those in `SCENARIO_FIELDS` have a row for each scenario


class Moves(NamedTuple):
    """Solves of a scenario with one number changed."""

    scenario: Int[Array, " J"]
    kind: Int[Array, " J"]  # one of the `KIND_CODES`
    member: Int[Array, " J"]  # the bus, unit, player or path, or 0 for a single number
    by: Float[Array, " J"]

    def is_of(self, kind: str) -> Bool[Array, " J"]:
        return self.kind == KIND_CODES[kind]


class Differences(NamedTuple):
    """The two sides of each central difference."""

    up: Moves
    down: Moves
    scenarios_each: int  # how many differences each parameter has


def unmoved(scenarios: int) -> Moves:
    """Every scenario once, as it is."""
    zeros = np.zeros(scenarios, int)
    return Moves(scenario=np.arange(scenarios), kind=zeros, member=zeros, by=np.zeros(scenarios))


def plan_differences(
    study: Study, values: Values, kinds: tuple[str, ...], step: float
) -> Differences:
    """Differences by every member of these `kinds`, `step` times as wide as usual."""
    moves, scenarios_each = _deal_out(study, values, kinds)
    value = entries(values, moves)

    specs = KINDS.values()
    usual_width = np.array([spec.step * spec.width_share(scenarios_each) for spec in specs])
    width = step * usual_width[moves.kind]
    is_relative = np.isin(moves.kind, [KIND_CODES[kind] for kind in SCENARIO_FIELDS])
    width = jnp.where(is_relative, jnp.maximum(width * jnp.abs(value), _LEAST_STEP), width)

    # At the edge of a parameter's valid range, its difference becomes one-sided.
    lowest, highest = np.array([spec.valid for spec in specs], float)[moves.kind].T
    up = jnp.clip(highest - value, 0, width)
    down = jnp.clip(value - lowest, 0, width)
    if "availability" in kinds:  # that of a unit without output or without limit cannot move
        limits_output = jnp.isin(moves.member, study.grid.segment_unit) & jnp.isfinite(value)
        is_stuck = moves.is_of("availability") & ~limits_output
        up = jnp.where(is_stuck, 0.0, up)
        down = jnp.where(is_stuck, 0.0, down)
    return Differences(
        up=moves._replace(by=up), down=moves._replace(by=-down), scenarios_each=scenarios_each
    )


def entries(values: Values, moves: Moves) -> Float[Array, " J"]:
    """For each move, the entry of `values` at the place that it changes."""
    found = jnp.zeros(len(moves.kind))
    for kind, value in values.items():
        if value.size == 0:
            continue
        row_start = moves.scenario * value.shape[-1] if kind in SCENARIO_FIELDS else 0
        is_this_kind = moves.is_of(kind)
        place = (row_start + moves.member) * is_this_kind  # other kinds' places may not exist here
        found += jnp.where(is_this_kind, value.ravel()[place], 0.0)
    return found


def values_after(values: Values, moves: Moves, kinds: tuple[str, ...]) -> Values:
    """The values of each move's scenario. The `kinds` that move get a row for each move."""
    after = dict(values)
    for kind in SCENARIO_FIELDS:
        if kind in values:
            after[kind] = values[kind][moves.scenario]
    for kind in kinds:
        before = jnp.atleast_1d(after[kind])
        change = jnp.where(moves.is_of(kind), moves.by, 0.0)
        is_member = moves.member[:, None] == jnp.arange(before.shape[-1])
        after[kind] = before + change[:, None] * is_member
    return after


def joined(parts: list[Moves]) -> Moves:
    """Several lists of moves as one."""
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)


def _deal_out(study: Study, values: Values, kinds: tuple[str, ...]) -> tuple[Moves, int]:
    """Give each parameter equally many scenarios. Returns moves by 0, and that number."""
    members = [_members(study, values, kind) for kind in kinds]
    member = jnp.concatenate(members)
    code = np.repeat([KIND_CODES[kind] for kind in kinds], [len(group) for group in members])

    scenarios = len(values["load"])
    scenarios_each = min(scenarios, PARAMETERS_PER_SCENARIO * scenarios // len(member))
    if scenarios_each == 0:
        raise InputError(
            f"Slopes by {len(member):,} numbers need at least half as many scenarios, and there "
            f"are {scenarios:,}. Give a field as one number to move all its members together."
        )
    # Scenarios are dealt out in a fixed random order, since rows of a table may follow the clock.
    order = np.random.default_rng(0).permutation(scenarios)
    count = scenarios_each * len(member)
    moves = Moves(
        scenario=np.resize(order, count),
        kind=code.repeat(scenarios_each),
        member=member.repeat(scenarios_each),
        by=np.zeros(count),
    )
    return moves, scenarios_each


def _members(study: Study, values: Values, kind: str) -> Int[Array, " members"]:
    """The places of a kind's numbers that have any effect."""
    size = values[kind].shape[-1] if kind in SCENARIO_FIELDS else values[kind].size
    if kind in ("deviation", "up_probability") and size > 1:
        return study.load_buses  # the other buses are not probed
    return np.arange(size)
