"""What a type can gain in mean utility, over the profiles that have it. It is on the host.

The bound lets the type choose anew in each profile, but charges it a *tilt* for each MW: the
gradient of that profile's utility, less the mean of those gradients. The tilts average to 0, so the
mean of the profiles' bounds holds for any one choice (a Lagrangian relaxation of
nonanticipativity). Each profile's bound is tightened in up to three stages, the loosest first and
only until the mean is low enough: a closed form, the convex relaxation, and branching.

Everything is in the units of a `ScaledMarket`. Shapes: K rights, and the P profiles of one type.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.market.forward.cleared import ClearedProfile
from ftrjax.market.forward.limits import Holdings
from ftrjax.market.forward.player import FringeOutcome, solve_convex
from ftrjax.market.forward.relaxation import relax
from ftrjax.market.forward.responses import best_holdings

_AT_BOUND = 1e-5
_PROFILE_SHARE = 0.1  # of the regret allowed; a profile whose bound is lower needs no branching
_MOST_TRIED = 3  # of the profiles' own best holdings
_STEP_SHARES = (1.0, 0.3)

ByProfile = Float[np.ndarray, " P"]


class Response(NamedTuple):
    """Holdings that were tried in the real auction."""

    gain: float  # in mean utility
    gains: ByProfile
    holdings: Holdings
    fringes: list[FringeOutcome]  # the response to them in each profile


class TypeProblem:
    """One type of a `player`, in the `profiles` that have it, whose chances are its `beliefs`."""

    def __init__(self, profiles: list[ClearedProfile], beliefs: ByProfile, player: int) -> None:
        self.profiles = profiles
        self.beliefs = beliefs
        self.player = player
        self.terms = profiles[0].problem(player)  # its value, curvature and bounds
        self.holdings = self.terms.present_holdings
        self.best = Response(
            gain=0.0,
            gains=np.zeros(len(profiles)),
            holdings=self.holdings,
            fringes=[profile.fringe for profile in profiles],
        )

    def bound(self, allowed: float, seconds: float) -> float:
        """A bound on its regret: under `allowed` if that can be proved. It updates `best`."""
        if len(self.profiles) == 1:
            found = best_holdings(self.terms, allowed, seconds)
            self._keep(np.array([found.gain]), found.holdings, [found.fringe])
            return found.bound

        deadline = time.monotonic() + seconds
        gradients = self._gradients()
        mean_gradient = self.beliefs @ gradients
        tilts = gradients - mean_gradient
        bounds = np.array(list(map(self._closed_form_bound, self.profiles, tilts)))
        wishes = np.tile(self.holdings, (len(bounds), 1))  # each profile's best holdings

        def by_relaxation(place: int) -> float:
            relaxed = relax(self.profiles[place].problem(self.player, tilts[place]), {})
            if relaxed is None:
                return np.inf
            wishes[place] = relaxed.holdings
            return relaxed.bound

        def by_branching(place: int) -> float:
            seconds_left = deadline - time.monotonic()
            if seconds_left <= 0 or bounds[place] <= _PROFILE_SHARE * allowed:
                return np.inf
            problem = self.profiles[place].problem(self.player, tilts[place])
            found = best_holdings(problem, _PROFILE_SHARE * allowed, seconds_left / 2)
            wishes[place] = found.holdings
            return found.bound

        for stage in (by_relaxation, by_branching):
            if self._tighten(bounds, stage, allowed):
                break
            self._try_wishes(wishes, bounds)
            if self.best.gain > allowed:
                break
        return max(self.beliefs @ bounds, self.best.gain)

    def try_newton_step(self) -> None:
        """Try the holdings that would be best if the prices kept their present slopes."""
        terms = self.terms
        impact = np.tensordot(self.beliefs, [profile.impact for profile in self.profiles], axes=1)
        identity = np.eye(len(self.holdings))
        step = solve_convex(
            hessian=terms.curvature + impact + impact.T,
            cost=-self.beliefs @ self._gradients(),
            rows=np.vstack([identity, -identity]),
            bounds=np.append(terms.upper - self.holdings, self.holdings - terms.lower),
            is_equation=np.zeros(2 * len(identity), bool),
        )
        for share in _STEP_SHARES:
            if not step.is_solved or self._try(self.holdings + share * step.x):
                break

    def _tighten(self, bounds: ByProfile, bound_of: Callable[[int], float], allowed: float) -> bool:
        """Lower the `bounds` in place until their mean is `allowed`, and say whether it is."""
        for place in np.argsort(-self.beliefs * bounds):
            if self.beliefs @ bounds <= allowed:
                break
            bounds[place] = min(bounds[place], bound_of(place))
        return bool(self.beliefs @ bounds <= allowed)

    def _gradients(self) -> Float[np.ndarray, "P K"]:
        """Of each profile's utility, at the present holdings."""
        costs = [own.fringe.price + own.impact @ self.holdings for own in self.profiles]
        return self.terms.value - self.terms.curvature @ self.holdings - np.array(costs)

    def _closed_form_bound(self, profile: ClearedProfile, tilt: Holdings) -> float:
        """The most that its tilted utility could gain if it paid only the least payment."""
        payment = profile.least_payment(self.player)
        if payment is None:
            return np.inf
        terms = self.terms
        saving = (profile.fringe.price - payment.slope) @ self.holdings - payment.constant
        gradient = terms.value - tilt - payment.slope - terms.curvature @ self.holdings

        # A holding that is pushed against a bound gains no more than the way there. The bounds of
        # the others are dropped, which leaves the peak of a quadratic.
        way = np.where(gradient > 0, terms.upper, terms.lower) - self.holdings
        is_held = np.abs(way) < _AT_BOUND
        is_allowed = terms.upper > terms.lower
        rest = np.where(is_held, 0.0, gradient)[is_allowed]
        peak = rest @ np.linalg.solve(terms.curvature[np.ix_(is_allowed, is_allowed)], rest) / 2
        bound = saving + (gradient * way) @ is_held + peak
        return float(bound) if np.isfinite(bound) else np.inf

    def _try_wishes(self, wishes: Float[np.ndarray, "P K"], bounds: ByProfile) -> None:
        self.try_newton_step()
        self._try(self.beliefs @ wishes)
        for place in np.argsort(-self.beliefs * bounds)[:_MOST_TRIED]:
            self._try(wishes[place])

    def _try(self, candidate: Holdings) -> bool:
        """Clear each profile with these holdings, and say whether they are the best so far."""
        holdings = candidate.clip(self.terms.lower, self.terms.upper)
        gains = []
        fringes = []
        for profile in self.profiles:
            problem = profile.problem(self.player)
            fringe = problem.clear(holdings)
            if fringe is None:
                return False
            gains.append(problem.utility(holdings, fringe.price) - problem.present_utility)
            fringes.append(fringe)
        return self._keep(np.array(gains), holdings, fringes)

    def _keep(self, gains: ByProfile, holdings: Holdings, fringes: list[FringeOutcome]) -> bool:
        gain = float(self.beliefs @ gains)
        is_best = gain > self.best.gain
        if is_best:
            self.best = Response(gain=gain, gains=gains, holdings=holdings, fringes=fringes)
        return is_best


def type_problem(
    profiles: list[ClearedProfile], beliefs: Float[np.ndarray, " all"], player: int
) -> TypeProblem:
    """From all the profiles, of which the type believes in only its own."""
    own = np.flatnonzero(beliefs)
    return TypeProblem([profiles[place] for place in own], beliefs[own] / beliefs.sum(), player)
