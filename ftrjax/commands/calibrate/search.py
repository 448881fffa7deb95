"""A local search for the P parameters of least loss, within a box.

Prices are flat in a player's risk aversion until its value sets one, and they jump where bids
cross. So the search alternates moves that need no slope, a coordinate search and swaps between
two parameters, with descent by Adam and by Gauss-Newton steps.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import optax

from ftrjax.arrays import HostArray
from ftrjax.commands.calibrate.bounds import Box
from ftrjax.commands.calibrate.loss import PERFECT_LOSS, CauchyLoss

MOST_ROUNDS = 5
# A round that leaves more than this share of the loss is the last.
STALLED_SHARE = 0.995

# The coordinate search tries these places, as shares of a parameter's range. They are dense near
# the lower bound, where risk aversions usually are.
GRID_PLACES = np.linspace(0, 1, 17) ** 2
# It also tries these steps from the current value, as shares of the range.
LOCAL_STEPS = np.array([-0.02, -0.005, 0.005, 0.02])

ADAM_STEPS = 25
ADAM_FIRST_RATE = 0.01  # as a share of each parameter's range
ADAM_DECAY = 0.05  # the share of that rate which is left after the last step
ADAM_MOMENTUM = 0.5  # less than the usual 0.9, since the slopes change at every jump

MOST_GAUSS_NEWTON_STEPS = 10
# The whole step is right within one piece. The shorter one serves where it would cross a jump.
GAUSS_NEWTON_LENGTHS = (1, 0.3)
# Bids that lie a tick over a rival's leave traces of this relative size in the slopes.
RANK_TOLERANCE = 1e-7

# A point is better only if it lowers the loss by more than rounding could.
RELATIVE_GAIN = 1e-9
ABSOLUTE_GAIN = 1e-18


@dataclass(frozen=True)
class LocalSearch:
    """Moves that take the parameters' values [P] to others whose loss is no higher."""

    loss: CauchyLoss
    box: Box
    kinds: Sequence[str]  # of each parameter, such as "risk_aversion"

    def minimise(self, values: HostArray) -> HostArray:
        """Take rounds of all the moves, until the fit is perfect or hardly improves."""
        for _ in range(MOST_ROUNDS):
            before = self.loss(values)
            values = self._coordinate_search(values)
            values = self._swap_pairs(values)
            values = self._adam(values)
            values = self._gauss_newton(values)
            after = self.loss(values)
            if after < PERFECT_LOSS or after > STALLED_SHARE * before:
                break
        return values

    def refine(self, values: HostArray) -> HostArray:
        """Move until nothing changes, so that every neighbour of the result has been tried.

        The test of identifiability rests on those neighbours.
        """
        for _ in range(MOST_ROUNDS):
            previous = values
            values = self._coordinate_search(values)
            values = self._swap_pairs(values)
            values = self._gauss_newton(values)
            if np.array_equal(previous, values):
                break
        return values

    def _coordinate_search(self, values: HostArray) -> HostArray:
        """Move each parameter in turn to the best of some places over its whole range."""
        for index, span in enumerate(self.box.span):
            over_the_range = self.box.lower[index] + span * GRID_PLACES
            nearby = values[index] + span * LOCAL_STEPS
            candidates = [replaced(values, index, value) for value in (*over_the_range, *nearby)]
            values = self._best(values, candidates)
        return values

    def _swap_pairs(self, values: HostArray) -> HostArray:
        """Exchange two values of one kind, since a price may be put down to the wrong player."""
        for first, second in itertools.combinations(range(len(values)), 2):
            # Each load has a range of its own, so that two cannot be exchanged.
            if self.kinds[first] == self.kinds[second] and self.kinds[first] != "load":
                swapped = values.copy()
                swapped[[first, second]] = values[[second, first]]
                values = self._best(values, [swapped])
        return values

    def _adam(self, values: HostArray) -> HostArray:
        """The best point that projected Adam visits, with the box scaled to the unit cube."""
        span = self.box.span
        rate = optax.exponential_decay(ADAM_FIRST_RATE, ADAM_STEPS, ADAM_DECAY)
        optimiser = optax.adam(rate, b1=ADAM_MOMENTUM)
        scaled = (values - self.box.lower) / span
        state = optimiser.init(scaled)
        visited = []
        for _ in range(ADAM_STEPS):
            point = self.box.lower + span * np.asarray(scaled)
            visited.append(point)
            gradient = self.loss.linearise(point).gradient * span
            updates, state = optimiser.update(gradient, state)
            scaled = optax.apply_updates(scaled, updates)
            scaled = optax.projections.projection_box(scaled, 0.0, 1.0)
        return self._best(values, visited)

    def _gauss_newton(self, values: HostArray) -> HostArray:
        """Gauss-Newton steps, which land exactly once every price is in its right piece."""
        span = self.box.span
        for _ in range(MOST_GAUSS_NEWTON_STEPS):
            problem = self.loss.linearise(values)
            # A parameter stays at its bound if the descent would take it outside.
            would_fall = problem.gradient > 0
            is_free = np.where(would_fall, values > self.box.lower, values < self.box.upper)
            step = least_squares(problem.jacobian * span * is_free, -problem.residual) * span
            better = self._best(values, [values + length * step for length in GAUSS_NEWTON_LENGTHS])
            if np.array_equal(better, values):
                break
            values = better
        return values

    def _best(self, values: HostArray, candidates: list[HostArray]) -> HostArray:
        """The best of the candidates within the box, or `values` if none is better."""
        best = min(map(self.box.clip, candidates), key=self.loss)
        is_better = self.loss(best) < self.loss(values) * (1 - RELATIVE_GAIN) - ABSOLUTE_GAIN
        return best if is_better else values


def replaced(values: HostArray, index: int, value: float) -> HostArray:
    """A copy of `values` with one of them changed."""
    changed = values.copy()
    changed[index] = value
    return changed


def least_squares(matrix: HostArray, target: HostArray) -> HostArray:
    """The x of least norm that brings `matrix @ x` nearest to `target`."""
    solution, *_ = np.linalg.lstsq(matrix, target, rcond=RANK_TOLERANCE)
    return solution
