"""Private risk tolerances: listing or sampling their profiles, and a market in one of them.

Shapes: N players, K rights, T types of the players, and P profiles.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ftrjax.arrays import Array
from ftrjax.errors import InputError
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardTypes

_SUM_ROUNDING = 1e-6  # by which chances may miss a sum of 1
_RAKING_SWEEPS = 20
_BY_PROFILE = ("price", "award_mw", "traders_mw", "shadow_price")

# For `vmap` over the profiles of an outcome
PROFILE_AXES = ForwardEquilibrium._make(
    0 if field in _BY_PROFILE else None for field in ForwardEquilibrium._fields
)


def forward_types(
    risk_tolerance: Sequence[ArrayLike],
    trader_tolerance: ArrayLike,
    *,
    chances: Sequence[ArrayLike | None] | None = None,
    trader_chances: ArrayLike | None = None,
    profiles: int = 512,
    seed: int = 0,
) -> ForwardTypes:
    """List the tolerances that each may have, as the `types` of a market. It runs on the host.

    Args:
        risk_tolerance: For each player, one tolerance or a list of them, $/h.
        trader_tolerance: One or a list, for all the traders together.
        chances: For each player, the chance of each of its tolerances. Equal by default.
        trader_chances: The same for the traders.
        profiles: The most profiles. If there are more, a sample of this size stands for them.
        seed: The seed of that sample.

    Returns:
        A `ForwardTypes` of NumPy arrays.

    Example:
        >>> import ftrjax
        >>> market = ftrjax.forward_market(
        ...     [[0], [20]], [[0, 0], [1200, 1200]], max_mw=200, risk_tolerance=1000,
        ...     trader_tolerance=2000, use=[[1]], limit_mw=100,
        ... )
        >>> types = ftrjax.forward_types([[500, 2000], [500, 2000]], trader_tolerance=2000)
        >>> found = ftrjax.solve_forward(market._replace(types=types))
        >>> print(found.price.ravel().round(3), types.profile_chance())
        [9.933 9.4   9.4   8.867] [0.25 0.25 0.25 0.25]
        >>> print(types.mean_by_type(found.award_mw).ravel().round(3))
        [49.333 38.667 49.333 38.667]
    """
    if chances is None:
        chances = [None] * len(risk_tolerance)
    if not 0 < len(risk_tolerance) == len(chances):
        raise InputError("risk_tolerance and chances each need an entry for every player.")
    players = [
        _checked(f"risk_tolerance[{player}]", values, chances[player])
        for player, values in enumerate(risk_tolerance)
    ]
    traders = _checked("trader_tolerance", trader_tolerance, trader_chances)
    counts = [len(own.values) for own in (*players, traders)]
    if profiles < max(counts):
        raise InputError(
            f"profiles is {profiles}, too few to have each of {max(counts)} types. Raise it."
        )

    if math.prod(counts) <= profiles:
        choices = np.indices(counts).reshape(len(counts), -1).T
        weight = np.ones(len(choices))
    else:
        choices, weight = _sample([own.chances for own in (*players, traders)], profiles, seed)
    first_type = np.cumsum([0, *counts[:-2]])
    return ForwardTypes(
        risk_tolerance=np.concatenate([own.values for own in players]),
        chance=np.concatenate([own.chances for own in players]),
        trader_tolerance=traders.values,
        trader_chance=traders.chances,
        player=np.repeat(np.arange(len(players)), counts[:-1]),
        profiles=first_type + choices[:, :-1],
        trader_profiles=choices[:, -1],
        weight=weight,
    )


class _Prior(NamedTuple):
    """The types of one player, or of the traders."""

    values: np.ndarray
    chances: np.ndarray


def _checked(name: str, tolerances: ArrayLike, given_chances: ArrayLike | None) -> _Prior:
    values = np.atleast_1d(np.asarray(tolerances, float))
    if values.ndim > 1 or not len(values):
        raise InputError(f"{name} is {values.tolist()}. Give one tolerance, or a list of them.")
    if not np.all(np.isfinite(values) & (values > 0)):
        raise InputError(f"{name} is {values.tolist()}. Give tolerances above 0.")
    if given_chances is None:
        return _Prior(values=values, chances=np.full(len(values), 1 / len(values)))
    chances = np.atleast_1d(np.asarray(given_chances, float))
    is_distribution = np.all(chances > 0) and abs(chances.sum() - 1) <= _SUM_ROUNDING
    if chances.shape != values.shape or not is_distribution:
        raise InputError(
            f"The chances of {name} are {chances.tolist()}. Give one above 0 for each of its"
            f" {len(values)} tolerances, so that they add up to 1."
        )
    return _Prior(values=values, chances=chances / chances.sum())


def _sample(
    chances: list[np.ndarray], size: int, seed: int
) -> tuple[Int[np.ndarray, "P holders"], Float[np.ndarray, " P"]]:
    """A Latin hypercube sample of each holder's types, and the `weight` of each of its profiles."""
    rng = np.random.default_rng(seed)
    columns = [rng.permutation(_in_their_shares(chance, size)) for chance in chances]

    # A share is seldom a whole number of profiles. Raking weighs them so as to make up for that.
    share = np.full(size, 1 / size)
    for _ in range(_RAKING_SWEEPS):
        for column, chance in zip(columns, chances, strict=True):
            share *= (chance / np.bincount(column, share))[column]
    own_chances = [chance[column] for column, chance in zip(columns, chances, strict=True)]
    return np.column_stack(columns), share / np.prod(own_chances, axis=0)


def _in_their_shares(chance: np.ndarray, size: int) -> Int[np.ndarray, " P"]:
    """So many types, each at least once and as nearly in its share as can be."""
    counts = np.ones(len(chance), int)
    for _ in range(size - len(chance)):
        counts[np.argmax(chance * size - counts)] += 1
    return np.repeat(np.arange(len(chance)), counts)


def possible_profiles(types: ForwardTypes) -> int:
    """How many profiles there are in all. It takes NumPy."""
    return math.prod(np.bincount(types.player).tolist()) * len(types.trader_tolerance)


def is_sampled(types: ForwardTypes) -> bool:
    return possible_profiles(types) > len(types.profiles)


def redrawn(types: ForwardTypes, seed: int, profiles: int | None = None) -> ForwardTypes:
    """The same types on a fresh sample of profiles, by default as large. It takes NumPy."""
    starts = np.flatnonzero(np.diff(types.player)) + 1
    return forward_types(
        np.split(types.risk_tolerance, starts),
        types.trader_tolerance,
        chances=np.split(types.chance, starts),
        trader_chances=types.trader_chance,
        profiles=profiles or len(types.profiles),
        seed=seed,
    )


def with_one_type_each(market: ForwardMarket) -> ForwardMarket:
    """The same market of NumPy arrays, with its tolerances as the types of a single profile."""
    players = np.arange(len(market.max_mw))
    types = ForwardTypes(
        risk_tolerance=np.broadcast_to(market.risk_tolerance, players.shape),
        chance=np.ones(len(players)),
        trader_tolerance=np.reshape(market.trader_tolerance, 1),
        trader_chance=np.ones(1),
        player=players,
        profiles=players[None],
        trader_profiles=np.zeros(1, int),
        weight=np.ones(1),
    )
    return market._replace(types=types)


def in_profile(market: ForwardMarket, profile: Any) -> ForwardMarket:
    """The market without types, at the tolerances of one profile."""
    types: Any = market.types
    return market._replace(
        risk_tolerance=types.risk_tolerance[types.profiles[profile]],
        trader_tolerance=types.trader_tolerance[types.trader_profiles[profile]],
        types=None,
    )


def by_type(market: ForwardMarket) -> ForwardMarket:
    """A market with each type as a player, and with the most cautious traders."""
    types: Any = market.types
    return market._replace(
        charge_covariance=market.charge_covariance[types.player],
        charge_variance=market.charge_variance[types.player],
        max_mw=market.max_mw[types.player],
        min_mw=None if market.min_mw is None else market.min_mw[types.player],
        risk_tolerance=types.risk_tolerance,
        trader_tolerance=types.trader_tolerance.min(),
        types=None,
    )


def outcome_in(outcome: ForwardEquilibrium, profile: int) -> ForwardEquilibrium:
    return outcome._replace(**{name: getattr(outcome, name)[profile] for name in _BY_PROFILE})


def for_each_profile(outcome: ForwardEquilibrium, count: int) -> ForwardEquilibrium:
    """The outcome with an axis for so many profiles, unless it has one."""
    if outcome.price.ndim > 1:
        return outcome
    fields = {name: getattr(outcome, name)[None].repeat(count, axis=0) for name in _BY_PROFILE}
    return outcome._replace(**fields)


class MeanOutcome(NamedTuple):
    """An outcome on average over its profiles. It may have a leading axis of its own."""

    price: Float[Array, "... K"]
    award_mw: Float[Array, "... T K"]  # by type, or by player in a market without types
    players_mw: Float[Array, "... K"]
    traders_mw: Float[Array, "... K"]


def mean_outcome(types: ForwardTypes | None, outcome: ForwardEquilibrium) -> MeanOutcome:
    players_mw = outcome.award_mw.sum(axis=-2)
    if types is None:
        return MeanOutcome(
            price=outcome.price,
            award_mw=outcome.award_mw,
            players_mw=players_mw,
            traders_mw=outcome.traders_mw,
        )
    chance = types.profile_chance()
    return MeanOutcome(
        price=chance @ outcome.price,
        award_mw=types.mean_by_type(outcome.award_mw),
        players_mw=chance @ players_mw,
        traders_mw=chance @ outcome.traders_mw,
    )
