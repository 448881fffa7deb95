"""Certify an outcome by exact best responses, and adopt those that beat it. It runs on the host.

A local search or a KKT system only proposes an equilibrium. The network design and the forward
auction both follow it with these best-response dynamics:

1. Check every player with an exact method. If nobody gains too much by deviating, stop.
2. Let the player who fails by most adopt its best response, and resume the solver from there.
3. Go back to 1, unless the outcome has been seen before or the time is up.

The dynamics can cycle, so the last outcome need not be the best.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

OutcomeT = TypeVar("OutcomeT")  # what the auction's solver returns
RegretsT = TypeVar("RegretsT")  # what its exact check finds out about each player
DeviationT = TypeVar("DeviationT")  # the strategies after one player's move


class Verdict(NamedTuple, Generic[OutcomeT, RegretsT, DeviationT]):
    """The exact check of one outcome."""

    outcome: OutcomeT
    regrets: RegretsT
    deviation: DeviationT | None  # that of the player who fails by most; None if nobody fails
    relative_regret: float  # the largest regret, as a multiple of what its player is allowed
    is_lower_bound: bool = False  # whether the true relative regret may be higher


class Certifier(ABC, Generic[OutcomeT, RegretsT, DeviationT]):
    """What `certify_and_adopt` needs from one kind of auction."""

    @abstractmethod
    def check(self, outcome: OutcomeT) -> Verdict[OutcomeT, RegretsT, DeviationT]:
        """Find each player's regret by an exact method."""

    @abstractmethod
    def resume(self, deviation: DeviationT) -> OutcomeT | None:
        """Solve again from these strategies. Returns None if the solver fails."""

    @abstractmethod
    def is_same(self, outcome: OutcomeT, earlier: OutcomeT) -> bool:
        """Whether the players do the same in both."""

    @abstractmethod
    def has_time(self) -> bool:
        """Whether any of the time for exact checks is left."""


def certify_and_adopt(
    certifier: Certifier[OutcomeT, RegretsT, DeviationT], outcome: OutcomeT, most_adopted: int
) -> tuple[Verdict[OutcomeT, RegretsT, DeviationT], int]:
    """The verdict of least relative regret, and how many best responses were adopted to reach it.

    After `most_adopted` responses the moves are taken to cycle. With 0, `outcome` is only checked.
    """
    verdicts = [certifier.check(outcome)]
    for _ in range(most_adopted):
        deviation = verdicts[-1].deviation
        if deviation is None or not certifier.has_time():
            break
        resumed = certifier.resume(deviation)
        if resumed is None:
            break
        if any(certifier.is_same(resumed, verdict.outcome) for verdict in verdicts):
            break
        verdicts.append(certifier.check(resumed))

    # A mere lower bound cannot show its outcome to be better than one whose regret is known.
    ranks = [(verdict.is_lower_bound, verdict.relative_regret) for verdict in verdicts]
    adopted = ranks.index(min(ranks))
    return verdicts[adopted], adopted
