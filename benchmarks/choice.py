"""How many random one-path games of the `choice` state are certified, and why the rest are not.

    python -m benchmarks.choice

Each uncertified game is searched for a pure equilibrium. Every combination of types is tried,
with one player at a time on any value or floor in the game, or a tick over it, and the others at
their values. Barring coincidences among the quantities, that misses no exact equilibrium: the
price-setter bids as low as its place allows, a loser who values the right above the price would
outbid it, and raising any other bid to its value tempts nobody. As a check on that argument,
games of up to three players are also searched with all players' bids varied at once.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import ftrjax  # noqa: F401  (turns on 64-bit mode)
from ftrjax.market.bidders import allowed_regret, bidders, held, stake, tick
from ftrjax.market.equilibrium import solve_paths
from ftrjax.market.game import at_value, set_up
from ftrjax.market.responses import review
from references.games import random_games

GAMES = 10_000
FULLY_SEARCHED = 3  # players


@jax.jit
def least_unrest(types, capacity, bids, is_option):
    """The least, over the profiles [N, P], of the largest regret as a multiple of the allowed."""
    types = jax.tree.map(lambda x: jnp.broadcast_to(x, bids.shape), types)
    game = set_up(types, jnp.broadcast_to(capacity, (1, bids.shape[1])), 2)
    strategy = at_value(game, types[1].active & (is_option | ~types[0].active))
    terms = held(game.types, strategy.is_option)
    regret = review(game, strategy._replace(bid=jnp.clip(bids, terms.floor, terms.value))).regret
    return jnp.min(jnp.max(regret / allowed_regret(stake(game.types)), axis=0))


def candidates(types, ticks):
    """The values and floors of a game, and up to `ticks` ticks over each."""
    obligation, option = types
    anchors = np.r_[obligation.value[:, 0], obligation.floor[0], option.value[0], option.floor[0]]
    return np.concatenate([anchors + count * tick(anchors) for count in range(ticks + 1)])


def one_at_a_time(types):
    players = len(types[0].value)
    kinds = np.array(list(itertools.product([False, True], repeat=players))).T
    kind, mover, bid = (
        x.ravel() for x in np.meshgrid(range(2**players), range(players), candidates(types, 1))
    )
    return np.where(np.arange(players)[:, None] == mover, bid, np.inf), kinds[:, kind]


def all_at_once(types):
    players = len(types[0].value)
    bids = np.tile(candidates(types, players - 1), 2)
    picks = np.indices([len(bids)] * players).reshape(players, -1)
    return bids[picks], picks >= len(bids) // 2


def main():
    forecast, risk_aversion, reserve, capacity = games = random_games(0, GAMES)
    certified = np.asarray(solve_paths(*games).certified).all(axis=-1)
    types = jax.device_get(bidders(forecast, risk_aversion, reserve))
    table = pd.DataFrame({"players": (forecast.exposure > 0).sum(axis=(1, 2)), "games": 1})
    table[["obligation", "option", "choice"]] = certified
    table["left"] = ~certified[:, 2]
    table["searched_in_full"] = table.left & (table.players <= FULLY_SEARCHED)
    table["has_equilibrium"] = table["has_one_in_full"] = False
    for s in np.flatnonzero(table.left):
        game = jax.tree.map(lambda x, s=s: x[s, : table.players[s]], types)
        searches = {"has_equilibrium": one_at_a_time}
        if table.searched_in_full[s]:
            searches["has_one_in_full"] = all_at_once
        for column, profiles in searches.items():
            table.loc[s, column] = bool(least_unrest(game, capacity[s], *profiles(game)) <= 1)
    counts = table.groupby("players").sum()
    counts.loc["all"] = counts.sum()
    print("Games certified in each state; those left in choice, and what the search finds there")
    print(counts.to_string())


if __name__ == "__main__":
    main()
