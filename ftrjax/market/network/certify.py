"""Check the regrets that the network search left unchecked, by integer programs on the host.

A player passes only if the proved bound on its profit is close enough to what it earns. It fails
only if real bids, cleared in the real auction, earn too much more. Whoever is left stays unchecked.

Shapes: N players, K paths, P = 2K products, n scenarios.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ftrjax._jax.chunks import join, put, take
from ftrjax.arrays import Array
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.certify import Certifier, Verdict, certify_and_adopt
from ftrjax.market.network import search
from ftrjax.market.network.equilibrium import OFFERED, outcome
from ftrjax.market.network.game import NetworkBids, NetworkGame, open_game, run_auction
from ftrjax.market.network.integer import Response, best_response
from ftrjax.market.network.response import MARKUP, marked_up
from ftrjax.market.network.types import NetworkLimits
from ftrjax.market.types import Equilibrium, Method, Number, Numbers, Rules, states_played
from ftrjax.risk.types import Forecast
from ftrjax.status import Status

MOST_ADOPTED = 8  # best responses in one state, after which its moves are taken to cycle
_GAP = 0.02  # the share of the regret allowed to which an integer program is solved
_FINE_MARKUP = MARKUP / 30  # for a critical region so thin that the usual markup oversteps it

_open_game = jax.jit(open_game)
_run_auction = jax.jit(run_auction)
_outcome = jax.jit(outcome)


def certify_scenarios(
    limits: NetworkLimits,
    forecast: Forecast,
    rules: Rules,
    equilibrium: Equilibrium,
    chosen: Bool[Array, " n"],
    method: Method,
    time_limit: float,
) -> Equilibrium:
    """`certify` for each of the scenarios `chosen` that has an unchecked player."""
    rows = np.flatnonzero(chosen & ~equilibrium.checked.all(axis=(1, 2)))
    if len(rows) == 0:
        return equilibrium
    settled = []
    for row in rows:
        found = certify(
            limits,
            take(forecast, row),
            rules.risk_aversion,
            rules.reserve_price,
            rules.capacity,
            take(equilibrium, row),
            method,
            time_limit,
        )
        settled.append(take(found, np.newaxis))
    return put(equilibrium, rows, join(settled))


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

    Under `nash`, a response that beats the search is adopted and the search goes on from it, so
    bids may change. HiGHS gets `time_limit` seconds in each state. `risk_aversion` is [N], or
    broadcasts against [N, K].
    """
    if np.ndim(risk_aversion) == 1:
        risk_aversion = np.asarray(risk_aversion)[:, None]
    most_adopted = MOST_ADOPTED if method == "nash" else 0

    result = jax.tree.map(np.array, equilibrium)
    for state in range(states_played(method)):
        searched = Equilibrium._make(field[state] for field in result)
        if searched.status != Status.OK or searched.checked.all():
            continue
        game = _open_game(limits, forecast, risk_aversion, reserve_price, capacity, OFFERED[state])
        certifier = _IntegerCertifier(jax.device_get(game), time_limit)
        verdict, _ = certify_and_adopt(certifier, searched, most_adopted)
        settled = verdict.outcome._replace(
            regret=verdict.regrets.regret,
            checked=verdict.regrets.checked,
            certified=verdict.regrets.certified,
        )
        for field, new in zip(result, settled, strict=True):
            field[state] = new
    return result


class _Regrets(NamedTuple):
    """The fields of an `Equilibrium` that the exact check settles."""

    regret: Float[np.ndarray, " N"]
    checked: Bool[np.ndarray, " N"]
    certified: Bool[np.ndarray, " N"]


class _PlayerCheck(NamedTuple):
    """The exact check of one player."""

    regret: float  # $/h
    is_checked: bool
    gain: float  # $/h, that its best response really earns; -inf if that was not tried
    deviation: NetworkBids  # everyone's bids after that response


class _IntegerCertifier(Certifier[Equilibrium, _Regrets, NetworkBids]):
    """Checks one state of one scenario. Only the integer programs count against its time."""

    def __init__(self, game: NetworkGame, seconds: float) -> None:
        self.game = game
        self.seconds_left = seconds

    def check(self, outcome: Equilibrium) -> Verdict[Equilibrium, _Regrets, NetworkBids]:
        allowed = np.asarray(allowed_regret(outcome.stake))
        regret = np.array(outcome.regret)
        checked = np.array(outcome.checked)
        deviation = None
        worst = 1.0  # the largest gain so far, over the regret allowed
        for player in np.flatnonzero(~checked).tolist():
            found = self._check_player(outcome, player, float(allowed[player]))
            regret[player] = found.regret
            checked[player] = found.is_checked
            if found.gain > worst * allowed[player]:
                deviation = found.deviation
                worst = found.gain / allowed[player]
        certified = checked & (regret <= allowed)
        return Verdict(
            outcome=outcome,
            regrets=_Regrets(regret=regret, checked=checked, certified=certified),
            deviation=deviation,
            relative_regret=float(np.max(regret / allowed)),
            is_lower_bound=not checked.all(),
        )

    def resume(self, deviation: NetworkBids) -> Equilibrium | None:
        played = jax.device_get(_play_on(self.game, deviation))
        cleared = _run_auction(self.game, played.strategy)
        found = jax.device_get(_outcome(self.game, played, cleared))
        return found if found.status == Status.OK else None

    def is_same(self, outcome: Equilibrium, earlier: Equilibrium) -> bool:
        return np.array_equal(outcome.bid, earlier.bid)

    def has_time(self) -> bool:
        return self.seconds_left > 0

    def _check_player(self, outcome: Equilibrium, player: int, allowed: float) -> _PlayerCheck:
        strategy = _bids_by_product(outcome)
        profit = float(outcome.profit[player].sum())
        gap = _GAP * allowed

        began = time.monotonic()
        response = best_response(self.game, strategy, player, gap, self.seconds_left)
        self.seconds_left -= time.monotonic() - began
        most_gain = response.bound - profit

        deviation = strategy
        gain = -np.inf
        if response.price is not None and most_gain > allowed:
            deviation, earned = _as_real_bids(self.game, strategy, player, response)
            gain = earned - profit
        regret = max(float(outcome.regret[player]), gain)

        # A bound under what real bids earn would be a numerical failure, and proves nothing.
        is_credible = most_gain >= regret - 2 * gap
        passes = is_credible and most_gain <= allowed
        fails = regret > allowed and bool(np.isfinite(most_gain))
        return _PlayerCheck(
            regret=max(most_gain, 0.0) if passes else regret,
            is_checked=passes or fails,
            gain=gain,
            deviation=deviation,
        )


def _bids_by_product(found: Equilibrium) -> NetworkBids:
    """One state's bids, from paths back to products."""
    holds_obligation = found.active & ~found.is_option
    held = np.hstack([holds_obligation, found.is_option])
    return NetworkBids(bid=np.tile(found.bid, 2) * held, held=held)


def _as_real_bids(
    game: NetworkGame, strategy: NetworkBids, player: int, response: Response
) -> tuple[NetworkBids, float]:
    """Everyone's bids after the integer program's response, and the $/h that it really earns.

    The program lets ties go the player's way, which real bids can only approach by a markup.
    """
    assert response.price is not None and response.held is not None and response.full is not None
    own = jax.tree.map(lambda x: x[player], game.terms)
    # The first markup bids the value for what is won in full, which leaves rivals nothing to
    # outbid. So a later one must earn clearly more.
    markups = (np.where(response.full, 1.0, MARKUP), MARKUP, _FINE_MARKUP)
    clearly_more = 2 * MARKUP * np.sum(own.value * own.max_mw)

    best = strategy
    best_profit = -np.inf
    for markup in markups:
        trial = jax.tree.map(np.array, strategy)
        trial.held[player] = response.held
        trial.bid[player] = np.where(response.held, marked_up(own, response.price, markup), 0.0)
        cleared = jax.device_get(_run_auction(game, trial))
        if cleared.status != Status.OK:
            continue
        earned = float(cleared.profit[player].sum())
        if earned > best_profit + clearly_more:
            best = trial
            best_profit = earned
    return best, best_profit


@jax.jit
def _play_on(game: NetworkGame, start: NetworkBids) -> search.Play:
    """Resume the best-response dynamics from these bids."""
    players = len(start.bid)
    return search.play(game, start, search.widest_first(game), search.most_moves(players))
