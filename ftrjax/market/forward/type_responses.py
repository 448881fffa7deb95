"""What a type can gain in mean utility, over the profiles that have it. It is on the host.

The bound lets the type choose anew in each profile, but charges it a *tilt* for each MW: the
gradient of that profile's utility, less the mean of those gradients. The tilts average to 0, so the
mean of the profiles' bounds holds for any one choice (a Lagrangian relaxation of
nonanticipativity). The bounds are tightened in stages, the loosest first and only until their mean
is low enough: a closed form, the convex relaxation, branching in one profile, and branching in
bundles of profiles that must share one choice.

Everything is in the units of a `ScaledMarket`. Shapes: K rights, and the P profiles of one type.
"""

import math
import time

import numpy as np
from jaxtyping import Float

from ftrjax.market.forward.cleared import ClearedProfile
from ftrjax.market.forward.limits import Holdings
from ftrjax.market.forward.player import Bundle, PlayerProblem, solve_convex
from ftrjax.market.forward.relaxation import relax
from ftrjax.market.forward.responses import best_holdings

_AT_BOUND = 1e-5
_PROFILE_SHARE = 0.1  # of the regret allowed; a profile whose bound is lower needs no branching
_LARGEST_BUNDLE = 16
_MOST_TRIED = 3  # of the profiles' own best holdings
_STEP_SHARES = (1.0, 0.3)

ByProfile = Float[np.ndarray, " P"]


class TypeProblem:
    """One type of a `player`, in the `profiles` that have it, whose chances are its `beliefs`."""

    def __init__(self, profiles: list[ClearedProfile], beliefs: ByProfile, player: int) -> None:
        self.profiles = profiles
        self.beliefs = beliefs
        self.player = player
        self.bundle = Bundle([profile.problem(player) for profile in profiles], beliefs)
        self.terms = self.bundle.problems[0]  # its value, curvature and bounds
        self.holdings = self.terms.present_holdings
        self.best = self.bundle.present()

    def bound(self, allowed: float, seconds: float) -> float:
        """A bound on its regret: under `allowed` if that can be proved. It updates `best`."""
        if len(self.profiles) == 1:
            self.best, bound = best_holdings(self.bundle, allowed, seconds)
            return bound

        deadline = time.monotonic() + seconds
        gradients = self._gradients()
        tilts = gradients - self.beliefs @ gradients
        bounds = _Bounds(
            problems=[
                own.problem(self.player, tilt)
                for own, tilt in zip(self.profiles, tilts, strict=True)
            ],
            beliefs=self.beliefs,
            values=np.array(list(map(self._closed_form_bound, self.profiles, tilts))),
            allowed=allowed,
            deadline=deadline,
        )
        for tighten in (bounds.relax, bounds.branch_alone, bounds.branch_in_bundles):
            tighten()
            if bounds.are_low_enough:
                break
            self.try_newton_step()
            for wish in bounds.likeliest_wishes():
                self._try(wish)
            if self.best.gain > allowed:
                break
        return max(bounds.mean, self.best.gain)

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

    def _try(self, candidate: Holdings) -> bool:
        """Whether these holdings are the best so far in the real auction."""
        before = self.best
        self.best = self.bundle.better_of(before, candidate)
        return self.best is not before


class _Bounds:
    """Bounds on the gains in the tilted `problems`, and ways to tighten them."""

    def __init__(
        self,
        problems: list[PlayerProblem],
        beliefs: ByProfile,
        values: ByProfile,
        allowed: float,
        deadline: float,
    ) -> None:
        self.problems = problems
        self.beliefs = beliefs
        self.values = values
        self.allowed = allowed
        self.deadline = deadline
        # What the type would hold in each profile, as far as is known
        self.wishes = np.array([problem.present_holdings for problem in problems])

    @property
    def mean(self) -> float:
        return float(self.beliefs @ self.values)

    @property
    def are_low_enough(self) -> bool:
        return self.mean <= self.allowed

    def loosest_first(self) -> np.ndarray:
        return np.argsort(-self.beliefs * self.values)

    def likeliest_wishes(self) -> list[Holdings]:
        return [self.beliefs @ self.wishes, *self.wishes[self.loosest_first()[:_MOST_TRIED]]]

    def relax(self) -> None:
        for place in self.loosest_first():
            if self.are_low_enough:
                break
            relaxed = relax(self.problems[place], {})
            if relaxed is not None:
                self.values[place] = min(self.values[place], relaxed.bound)
                self.wishes[place] = relaxed.holdings

    def branch_alone(self) -> None:
        """This gets half of the time, since it fails where the profiles pull different ways."""
        enough = _PROFILE_SHARE * self.allowed
        loose = [[place] for place in self.loosest_first() if self.values[place] > enough]
        self._branch(loose, enough, (self.deadline - time.monotonic()) / 2)

    def branch_in_bundles(self) -> None:
        """The profiles are dealt out like cards, so that each bundle has tight ones too."""
        order = self.loosest_first().tolist()
        count = math.ceil(len(order) / _LARGEST_BUNDLE)
        bundles = [order[first::count] for first in range(count)]
        self._branch(bundles, self.allowed, self.deadline - time.monotonic())

    def _branch(self, bundles: list[list[int]], enough: float, seconds: float) -> None:
        end = time.monotonic() + seconds
        for done, places in enumerate(bundles):
            seconds_left = end - time.monotonic()
            if self.are_low_enough or seconds_left <= 0:
                break
            weights = self.beliefs[places] / self.beliefs[places].sum()
            bundle = Bundle([self.problems[place] for place in places], weights)
            found = best_holdings(bundle, enough, seconds_left / min(2, len(bundles) - done))
            self.wishes[places] = found.response.holdings
            if found.bound < weights @ self.values[places]:
                self.values[places] = found.bound  # only their mean counts


def type_problem(
    profiles: list[ClearedProfile], beliefs: Float[np.ndarray, " all"], player: int
) -> TypeProblem:
    """From all the profiles, of which the type believes in only its own."""
    own = np.flatnonzero(beliefs)
    return TypeProblem([profiles[place] for place in own], beliefs[own] / beliefs.sum(), player)
