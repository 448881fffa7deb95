"""Clear one player's curves against rivals who bid fixed MW, in every profile of tolerances.

In each profile the traders and the operator respond to the rivals' MW and to the player's steps,
which is one convex QP. It sees a working set of limits, to which the host adds any violated one.

Shapes: K rights on sale, of which the player may trade F; J profiles; R limits in the working set;
n steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ftrjax._jax.compiled import compiled
from ftrjax.grid.limits import LimitIds, generate_rows
from ftrjax.market.bids.advice import (
    Cleared,
)
from ftrjax.market.bids.curves import Curves
from ftrjax.market.bids.ladder import mean_utility
from ftrjax.market.bids.types import BidProblem
from ftrjax.market.forward.limits import Limits
from ftrjax.market.forward.market import scaled, total_covariance
from ftrjax.market.forward.player import FringeOutcome, PlayerProblem
from ftrjax.market.forward.relaxation import relax
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardTypes
from ftrjax.solver.qp import solve_qp
from ftrjax.solver.types import QP
from ftrjax.status import Status

_PROFILES_BOUNDED = 64
_VIOLATED_MW = 1e-5
_PRICED = 1e-7  # $/MWh


class Rivals(NamedTuple):
    """A forward auction at its equilibrium, as one player sees it."""

    market: ForwardMarket  # in NumPy, with that player alone and with no limits of its own
    limits: Limits
    working_set: LimitIds  # the limits that are likely to bind
    own_mw: np.ndarray  # [K] the player's, in the equilibrium
    rivals_mw: np.ndarray  # [J, K] all the others' together
    trader_tolerance: np.ndarray  # [J]
    chances: np.ndarray  # [J]


def rivals_at(
    market: ForwardMarket,
    outcome: ForwardEquilibrium,
    limits: Limits,
    limit_ids: LimitIds,
    player: int,
    profiles: ForwardTypes,
) -> Rivals:
    """What a `player` of one type faces in these `profiles`, if all keep to their types' MW.

    `limit_ids` say which of the `limits` the shadow prices of the `outcome` belong to.
    """
    assert market.types is not None
    award_mw = np.asarray(market.types.mean_by_type(outcome.award_mw))[
        np.asarray(profiles.profiles)
    ]
    is_priced = np.any(np.asarray(outcome.shadow_price)[:, : len(limit_ids)] > _PRICED, axis=0)

    def own_row(field: Any) -> Any:
        return None if field is None else np.asarray(field)[[player]]

    alone = market._replace(
        charge_covariance=own_row(market.charge_covariance),
        charge_variance=own_row(market.charge_variance),
        max_mw=own_row(market.max_mw),
        min_mw=own_row(market.min_mw),
        risk_tolerance=own_row(market.risk_tolerance),
        types=None,
    )
    return Rivals(
        market=alone,
        limits=limits,
        working_set=limit_ids[: len(is_priced)][is_priced],
        own_mw=award_mw[0, player],
        rivals_mw=np.delete(award_mw, player, axis=1).sum(axis=1),
        trader_tolerance=np.asarray(profiles.trader_tolerance)[
            np.asarray(profiles.trader_profiles)
        ],
        chances=np.asarray(profiles.profile_chance()),
    )


class _Responses(NamedTuple):
    """The traders' and the operator's, in each profile. Prices are for a share of the term."""

    step_mw: Any  # [J, n] what each step wins
    traders_mw: Any  # [J, K]
    shadow_price: Any  # [J, R]
    option_floor: Any  # [J, K] the multiplier that keeps the traders out of an option
    status: Any  # [J]


class Candidate(NamedTuple):
    cleared: Cleared
    utility: float
    responses: _Responses
    limit_ids: LimitIds  # those of its shadow prices


class Auctioneer:
    """Clears a player's curves in every profile. `traded` [F] are the rights that they are for."""

    def __init__(self, rivals: Rivals, problem: BidProblem, traded: np.ndarray, steps: int) -> None:
        self.rivals = rivals
        self.problem = problem._replace(chances=rivals.chances)
        self.traded = traded
        self._working_set = rivals.working_set
        sides = 2 if np.any(problem.min_mw) else 1
        self._most_steps = sides * steps * len(traded)
        self._covariance = np.asarray(total_covariance(rivals.market))

    def clear(self, curves: Curves) -> Candidate | None:
        """None if the solver fails in any profile."""

        def violated(responses: _Responses, known: LimitIds) -> LimitIds:
            if np.any(responses.status != Status.OK):
                return np.zeros(0, int)
            sold = self.rivals.rivals_mw + responses.traders_mw + self._on_sale(curves, responses)
            found = [self.rivals.limits.violated(mw, _VIOLATED_MW, known)[:4] for mw in sold]
            return np.unique(np.concatenate(found))

        responses, self._working_set = generate_rows(
            lambda ids: self._respond(curves, ids), violated, self._working_set
        )
        if responses is None or np.any(responses.status != Status.OK):
            return None
        use = self.rivals.limits.rows(self._working_set).use
        prices = responses.shadow_price @ use[:, self.traded] / self.problem.share
        awards = self._on_sale(curves, responses)[:, self.traded]
        return Candidate(
            cleared=Cleared(curves=curves, prices=prices, award_mw=awards),
            utility=float(mean_utility(self.problem._replace(prices=prices), awards)),
            responses=responses,
            limit_ids=self._working_set,
        )

    def linearised(self, at: Candidate) -> BidProblem:
        """The player's problem if the limits that bind in each profile went on binding."""
        use = self.rivals.limits.rows(at.limit_ids).use
        give = np.linalg.inv(self._covariance)
        responses = at.responses
        impacts = []
        for profile, tolerance in enumerate(self.rivals.trader_tolerance):
            binding = use[responses.shadow_price[profile] > _PRICED]
            is_shut_out = responses.option_floor[profile] > _PRICED
            held_rows = np.vstack([binding, -np.eye(len(give))[is_shut_out]])
            stiffness = np.linalg.pinv(tolerance * held_rows @ give @ held_rows.T, 1e-9, True)
            own_use = binding[:, self.traded]
            impacts.append(own_use.T @ stiffness[: len(binding), : len(binding)] @ own_use)
        impact = np.array(impacts) / np.asarray(self.problem.share)[:, None]
        moved_by = np.sum(impact * at.cleared.award_mw[:, None], axis=2)
        return self.problem._replace(prices=at.cleared.prices - moved_by, impact=impact)

    def regret(self, at: Candidate) -> float:
        """A bound on what seeing the profile first would add, over evenly spaced profiles."""
        count = len(self.rivals.chances)
        sample = np.unique(np.linspace(0, count - 1, _PROFILES_BOUNDED).astype(int))
        bounds = [self._regret_in(at, profile) for profile in sample]
        return float(np.average(bounds, weights=self.rivals.chances[sample]))

    def _regret_in(self, at: Candidate, profile: int) -> float:
        rivals = self.rivals
        unit = scaled(rivals.market._replace(trader_tolerance=rivals.trader_tolerance[profile]))
        own_mw = self._on_sale(at.cleared.curves, at.responses)[profile]
        is_priced = at.responses.shadow_price[profile] > _PRICED
        shadow_price = at.responses.shadow_price[profile, is_priced] / unit.price_unit
        fringe = FringeOutcome(
            traders=at.responses.traders_mw[profile] / unit.mw_unit,
            price=shadow_price @ rivals.limits.rows(at.limit_ids[is_priced]).use,
            limits=at.limit_ids[is_priced],
            shadow_price=shadow_price,
        )
        holdings = np.array([own_mw, rivals.rivals_mw[profile]]) / unit.mw_unit
        relaxed = relax(PlayerProblem(unit, rivals.limits, holdings, fringe, 0), {})
        if relaxed is None:
            return np.nan
        return max(relaxed.bound, 0.0) * float(unit.mw_unit * unit.price_unit)

    def _on_sale(self, curves: Curves, responses: _Responses) -> np.ndarray:
        """[J, K] the player's awards among all the rights on sale."""
        on_all = curves._replace(right=self.traded[curves.right])
        return on_all.by_right(responses.step_mw, len(self._covariance))

    def _respond(self, curves: Curves, ids: LimitIds) -> _Responses:
        """Steps and limits are padded with idle ones, so that few shapes are compiled."""
        market = self.rivals.market
        rows = self.rivals.limits.rows(ids)
        idle_limits = (0, max(32, 2 ** int(np.ceil(np.log2(len(ids) + 1)))) - len(ids))
        idle_steps = (0, self._most_steps - len(curves.mw))
        auction = _Auction(
            root=np.linalg.inv(np.linalg.cholesky(self._covariance)),
            mean_payoff=market.mean_payoff,
            is_option=market.is_option,
            use=np.pad(rows.use, [idle_limits, (0, 0)]),
            room_mw=np.pad(rows.room_mw, idle_limits, constant_values=np.inf),
            step_right=np.pad(self.traded[curves.right], idle_steps),
            step_value=np.pad(
                curves.price * np.asarray(self.problem.share)[curves.right], idle_steps
            ),
            step_mw=np.pad(curves.mw, idle_steps),
        )
        solved = compiled(respond)(auction, self.rivals.rivals_mw, self.rivals.trader_tolerance)
        responses = jax.device_get(solved)
        return responses._replace(
            step_mw=responses.step_mw[:, : len(curves.mw)],
            shadow_price=responses.shadow_price[:, : len(ids)],
        )


class _Auction(NamedTuple):
    """What all the profiles share."""

    root: Any  # [K, K] `root.T @ root` inverts the payoffs' covariance
    mean_payoff: Any  # [K]
    is_option: Any  # [K]
    use: Any  # [R, K]
    room_mw: Any  # [R]
    step_right: Any  # [n]
    step_value: Any  # [n] $/h for each MW
    step_mw: Any  # [n] negative for an offer


def respond(auction: _Auction, rivals_mw: Any, trader_tolerance: Any) -> _Responses:
    """The most value to the traders and the steps, within the limits, in each profile.

    The traders' holdings are `to_mw @ u`, in whose variables u their risk is a sum of squares.
    """
    rights = len(auction.mean_payoff)
    steps = len(auction.step_mw)

    def in_profile(taken_mw: Any, tolerance: Any) -> _Responses:
        to_mw = jnp.sqrt(tolerance) * auction.root.T
        limit_rows = jnp.hstack([auction.use @ to_mw, auction.use[:, auction.step_right]])
        sign_rows = jnp.pad(-to_mw, [(0, 0), (0, steps)])
        free = jnp.full(rights, jnp.inf)
        room = auction.room_mw - auction.use @ taken_mw
        solution = solve_qp(
            QP(
                curvature=jnp.append(jnp.ones(rights), jnp.zeros(steps)),
                cost=-jnp.append(auction.mean_payoff @ to_mw, auction.step_value),
                lower=jnp.append(-free, jnp.minimum(auction.step_mw, 0)),
                upper=jnp.append(free, jnp.maximum(auction.step_mw, 0)),
                matrix=jnp.vstack([limit_rows, sign_rows]),
                row_lower=jnp.full(len(room) + rights, -jnp.inf),
                row_upper=jnp.append(
                    room + _VIOLATED_MW / 10, jnp.where(auction.is_option, 0, free)
                ),
            )
        )
        return _Responses(
            step_mw=solution.x[rights:],
            traders_mw=to_mw @ solution.x[:rights],
            shadow_price=solution.row_dual[:-rights],
            option_floor=solution.row_dual[-rights:],
            status=solution.status,
        )

    return jax.lax.map(lambda profile: in_profile(*profile), (rivals_mw, trader_tolerance))
