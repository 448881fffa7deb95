"""Check the regrets that the search left unchecked, by integer programs on the host."""

import time

import jax
import numpy as np

from ftrjax.market.bidders import Bidders, allowed_regret
from ftrjax.market.network import search
from ftrjax.market.network.equilibrium import OFFERED, outcome
from ftrjax.market.network.game import NetworkBids, NetworkGame, open_game, run_auction
from ftrjax.market.network.integer import Response, best_response
from ftrjax.market.network.response import MARKUP, marked_up
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import Equilibrium, Method, Number, Numbers
from ftrjax.risk.types import Forecast
from ftrjax.status import Status

MAX_RESPONSES = 8  # exact responses in one state, after which its moves are taken to cycle
_GAP = 0.02  # of the regret allowed, to which an integer program is solved

_open_game = jax.jit(open_game)
_run_auction = jax.jit(run_auction)
_outcome = jax.jit(outcome)


def certify(
    limits: NetworkLimits,
    forecast: Forecast,
    risk_aversion: Numbers,
    reserve_price: Numbers,
    capacity: Number,
    equilibrium: Equilibrium,
    method: Method = "nash",
    time_limit: float = 60.0,
) -> Equilibrium:
    """Check the unchecked players of one scenario exactly. Returns NumPy arrays.

    Under `nash`, a response that beats the search is taken up and the search goes on from it, so
    bids may change. HiGHS gets `time_limit` seconds in each state. A player passes only if the
    proved bound on its profit is close enough, and fails only if real bids earn too much more.
    Whoever is left stays unchecked. `risk_aversion` is [N], or broadcasts against [N, K].
    """
    if np.ndim(risk_aversion) == 1:
        risk_aversion = np.asarray(risk_aversion)[:, None]
    result = Equilibrium(*(np.array(field) for field in equilibrium))
    for state, offered in enumerate(OFFERED[:2] if method == "joint" else OFFERED):
        found = Equilibrium(*(field[state] for field in result))
        if found.status != Status.OK or found.checked.all():
            continue
        game = _open_game(limits, forecast, risk_aversion, reserve_price, capacity, offered)
        settled = _settle(jax.device_get(game), found, method == "nash", _Budget(time_limit))
        for field, new in zip(result, settled, strict=True):
            field[state] = new
    return result


class _Budget:
    """The seconds left for integer programs. Compiling and searching do not count."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def respond(
        self, game: NetworkGame, strategy: NetworkBids, player: int, gap: float
    ) -> Response:
        began = time.monotonic()
        response = best_response(game, strategy, player, gap, self.seconds)
        self.seconds -= time.monotonic() - began
        return response


def _settle(game: NetworkGame, found: Equilibrium, may_move: bool, budget: _Budget) -> Equilibrium:
    """Check one state, and if `may_move`, search on from any better response that is found.

    Returns the first bids at which nobody fails, or else those of least relative regret.
    """
    seen = []
    for _ in range(1 + MAX_RESPONSES * may_move):
        found, better = _check(game, found, budget)
        seen.append(found)
        if better is None or not may_move or budget.seconds <= 0:
            break
        played = jax.device_get(_search_on(game, better))
        found = jax.device_get(_outcome(game, played, _run_auction(game, played.strategy)))
        if found.status != Status.OK or any(np.array_equal(found.bid, old.bid) for old in seen):
            break
    # Regrets that time ran out on are only lower bounds, and cannot show those bids to be better.
    return min(
        seen, key=lambda e: (not e.checked.all(), np.max(e.regret / allowed_regret(e.stake)))
    )


def _check(
    game: NetworkGame, found: Equilibrium, budget: _Budget
) -> tuple[Equilibrium, NetworkBids | None]:
    """Check each player. Also returns the bids after the worst failing one's response, if any."""
    held = np.hstack([found.active & ~found.is_option, found.is_option])
    strategy = NetworkBids(np.tile(found.bid, 2) * held, held)
    profit, allowed = found.profit.sum(axis=1), allowed_regret(found.stake)
    regret, checked = np.array(found.regret), np.array(found.checked)
    better, worst = None, 1.0
    for player in np.flatnonzero(~checked).tolist():
        response = budget.respond(game, strategy, player, float(_GAP * allowed[player]))
        most = response.bound - profit[player]
        if response.price is not None and most > allowed[player]:
            moved, earned = _realise(game, strategy, player, response)
            gain = earned - profit[player]
            regret[player] = max(regret[player], gain)
            if gain > worst * allowed[player]:
                better, worst = moved, float(gain / allowed[player])
        # A bound under what real bids earn would be a numerical failure, and proves nothing.
        credible = most >= regret[player] - 2 * _GAP * allowed[player]
        if credible and most <= allowed[player]:
            regret[player], checked[player] = max(most, 0.0), True
        else:
            checked[player] = regret[player] > allowed[player] and np.isfinite(most)
    certified = checked & (regret <= allowed)
    return found._replace(regret=regret, checked=checked, certified=certified), better


def _realise(
    game: NetworkGame, strategy: NetworkBids, player: int, response: Response
) -> tuple[NetworkBids, float]:
    """Turn the integer program's response into bids, and find what they earn when cleared."""
    _, price, held, full = response
    assert price is not None and held is not None and full is not None
    own = Bidders(*(x[player] for x in game.terms))
    best, most = strategy, -np.inf
    for markup in (np.where(full, 1.0, MARKUP), MARKUP, MARKUP / 30):
        trial = NetworkBids(np.array(strategy.bid), np.array(strategy.held))
        trial.held[player] = held
        trial.bid[player] = np.where(held, marked_up(own, price, markup), 0.0)
        result = jax.device_get(_run_auction(game, trial))
        earned = result.profit[player].sum() if result.status == Status.OK else -np.inf
        if earned > most + 2 * MARKUP * np.sum(own.value * own.max_mw):
            best, most = trial, earned
    return best, most


@jax.jit
def _search_on(game: NetworkGame, start: NetworkBids) -> search.Play:
    moves = search.most_moves(len(start.bid))
    return search.play(game, start, search.widest_first(game), moves)
