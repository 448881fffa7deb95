"""Solve a forward auction against all the limits of its grid, by row generation.

The compiled solver sees only a working set of limits. After each solve the host looks for violated
limits among all the others, and adds them.

Shapes: N players, K rights, R limits in the working set.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ftrjax._jax.chunks import put, take
from ftrjax._jax.compiled import compiled
from ftrjax.errors import warn
from ftrjax.grid.limits import LimitIds, generate_rows
from ftrjax.market.forward.certify import (
    CertifiedOutcome,
    Deviation,
    certified_equilibrium,
    certify,
)
from ftrjax.market.forward.limits import MOST_AT_ONCE, GridLimits
from ftrjax.market.forward.market import EASE, scaled
from ftrjax.market.forward.profiles import MeanOutcome, by_type, for_each_profile, mean_outcome
from ftrjax.market.forward.screening import likely_limits
from ftrjax.market.forward.solve import POWER, is_joint, outcome_of
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret, no_outcome
from ftrjax.market.forward.working_set import VIOLATED
from ftrjax.status import Status

_MOST_FROM_A_PROFILE = 4  # violated limits, where there are several profiles

Fields = dict[str, np.ndarray]  # fields of a `ForwardMarket` by name, with a row for each variant

# Runs `function(*fixed, rows, *more)` over all the rows, in chunks, and joins the results.
MapRows = Callable[[Callable[..., Any], tuple[Any, ...], Fields, tuple[Any, ...]], Any]


class ForwardAuction:
    """A `market` in NumPy, which has no limits of its own, on the `limits` of a grid.

    The `working_set` holds limit ids, and only grows. Shadow prices are in its order. Where the
    market has types, outcomes have an axis for the profiles.
    """

    def __init__(self, market: ForwardMarket, limits: GridLimits) -> None:
        self.market = market
        self.limits = limits
        self._stages: dict[tuple[Callable[..., Any], bool], compiled] = {}

        # The host's tolerance is wider than the solver's, so that it reports no rounding.
        unit = scaled(market)
        mw_unit = unit.mw_unit if market.types is None else scaled(by_type(market)).mw_unit
        self._tolerance = 10 * (VIOLATED + EASE) * float(mw_unit)

        self.working_set, shadow_price = likely_limits(unit, limits)
        nothing = no_outcome(market.max_mw.shape, limits=0)
        self._last_solved = nothing._replace(shadow_price=shadow_price * float(unit.price_unit))
        if market.types is not None:
            self._last_solved = for_each_profile(self._last_solved, len(market.types.profiles))

    def solve(self, method: str, start: ForwardEquilibrium | None = None) -> ForwardEquilibrium:
        """An outcome that violates no limit, unless its status says that the solver failed."""
        solver = self._stage(outcome_of, method)

        def solve(working_set: LimitIds) -> ForwardEquilibrium:
            market, first = self._posed(working_set, start)
            outcome = jax.device_get(solver(market, np.array(POWER[method]), first))
            if outcome.status == Status.OK:
                self._last_solved = outcome
            return outcome

        def violated(outcome: ForwardEquilibrium, known: LimitIds) -> LimitIds:
            if outcome.status != Status.OK:
                return np.zeros(0, int)  # which ends the rounds, and hands the failure back
            return self._violated(sold_mw(outcome), known)

        outcome, self.working_set = generate_rows(solve, violated, self.working_set)
        assert outcome is not None
        return outcome

    def certified_nash(self, seconds: float) -> CertifiedOutcome:
        """The first Nash outcome that every player passes, or else that of least regret."""

        def check(
            outcome: ForwardEquilibrium, seconds_left: float
        ) -> tuple[ForwardRegret, Deviation | None]:
            return certify(self.market, outcome, self.limits, self.working_set, seconds_left)

        def solve_from(deviation: Deviation) -> ForwardEquilibrium:
            return self.solve("nash", self._adopt(deviation))

        return certified_equilibrium(self.solve("nash"), check, solve_from, seconds)

    def derivatives(self, method: str, outcome: ForwardEquilibrium, moves: Fields) -> MeanOutcome:
        """The derivatives of the `outcome`'s means along each row of `moves`, their first axis.

        A move changes fields of the market, or of its types where they have the field.
        They are NaN if solving again does not lead back to the same outcome.
        """
        market, start = self._posed(self.working_set, outcome)
        stage = self._stage(differentiate, method)
        slopes, again = jax.device_get(stage(market, np.array(POWER[method]), start, moves))
        is_same = np.allclose(
            again.award_mw, outcome.award_mw, rtol=1e-4, atol=1e3 * self._tolerance
        )
        if again.status != Status.OK or not is_same:
            warn(
                f"The {method} outcome is too delicate to differentiate, so its derivatives are"
                " empty."
            )
            slopes = jax.tree.map(lambda slope: slope * np.nan, slopes)
        return jax.tree.map(lambda slope: np.moveaxis(slope, -1, 0), slopes)

    def resampled(self, method: str, fields: Fields, map_rows: MapRows) -> ForwardEquilibrium:
        """An outcome for each row of `fields`, which replace the market's own. No shadow prices."""
        solver = self._stage(solve_many, method)
        power = np.array(POWER[method])
        waiting = np.arange(len(fields["mean_payoff"]))  # the rows that may violate a limit
        outcomes: Any = None

        def solve(working_set: LimitIds) -> ForwardEquilibrium:
            nonlocal outcomes
            solved = map_rows(solver, self._posed(working_set), take(fields, waiting), (power,))
            outcomes = solved if outcomes is None else put(outcomes, waiting, solved)
            return solved

        def violated(solved: ForwardEquilibrium, known: LimitIds) -> LimitIds:
            nonlocal waiting
            by_row = [self._violated(mw, known) for mw in sold_mw(solved)]
            waiting = waiting[[len(ids) > 0 for ids in by_row]]
            return np.unique(np.concatenate(by_row))

        _, self.working_set = generate_rows(solve, violated, self.working_set)
        return outcomes

    def _stage(self, function: Callable[..., Any], method: str) -> compiled:
        """It is kept, since a new one takes far longer to find its program than to run it."""
        joint = is_joint(self.market, method)
        return self._stages.setdefault((function, joint), compiled(function, is_joint=joint))

    def _violated(self, sold: np.ndarray, known: LimitIds) -> LimitIds:
        """Limits that these MW violate. Of several profiles' limits, those that most of them do."""
        by_profile = [
            self.limits.violated(mw, self._tolerance, known) for mw in np.atleast_2d(sold)
        ]
        if len(by_profile) == 1:
            return by_profile[0]
        votes = Counter(limit for ids in by_profile for limit in ids[:_MOST_FROM_A_PROFILE])
        return np.array([limit for limit, _ in votes.most_common(MOST_AT_ONCE)], int)

    def _adopt(self, deviation: Deviation) -> ForwardEquilibrium:
        """The outcome after a best response, with its limits added to the working set."""
        new = np.setdiff1d(deviation.limits, self.working_set)
        self.working_set = np.append(self.working_set, new)
        is_same_limit = deviation.limits[:, None] == self.working_set
        return deviation.outcome._replace(
            shadow_price=deviation.outcome.shadow_price @ is_same_limit
        )

    def _posed(
        self, working_set: LimitIds, start: ForwardEquilibrium | None = None
    ) -> tuple[ForwardMarket, ForwardEquilibrium]:
        """The market on a working set, and the solver's start.

        Without a `start`, the last outcome only suggests which limits bind.
        """
        size = _padded_size(len(working_set), len(self.market.mean_payoff))
        market = self.limits.posed(self.market, working_set, size)
        if start is None:
            start = self._last_solved._replace(status=np.array(Status.NOT_CONVERGED, np.int32))
        *profiles, listed = start.shadow_price.shape
        shadow_price = np.zeros((*profiles, size))
        shadow_price[..., :listed] = start.shadow_price
        return market, start._replace(shadow_price=shadow_price)


def differentiate(
    market: ForwardMarket, power: Any, start: ForwardEquilibrium, moves: Any, *, is_joint: bool
) -> tuple[MeanOutcome, ForwardEquilibrium]:
    """The derivatives along each row of `moves`, which are changes of fields; and the outcome."""

    def solve(steps: Any) -> tuple[MeanOutcome, ForwardEquilibrium]:
        moved = market
        for name, move in moves.items():
            moved = _with_change(moved, name, steps @ move)
        outcome = outcome_of(moved, power, start, is_joint=is_joint)
        return mean_outcome(moved.types, outcome), outcome

    return jax.jacfwd(solve, has_aux=True)(np.zeros(len(moves["capacity"])))


def _with_change(market: ForwardMarket, name: str, change: Any) -> ForwardMarket:
    types: Any = market.types
    if hasattr(types, name):
        return market._replace(types=types._replace(**{name: getattr(types, name) + change}))
    return market._replace(**{name: getattr(market, name) + change})


def solve_many(
    market: ForwardMarket, start: ForwardEquilibrium, fields: Any, power: Any, *, is_joint: bool
) -> ForwardEquilibrium:
    """An outcome for each row of `fields`. Shadow prices are dropped, as working sets differ."""

    def solve(own_fields: Any) -> ForwardEquilibrium:
        return outcome_of(market._replace(**own_fields), power, start, is_joint=is_joint)

    # Several profiles are a batch already.
    is_batch = market.types is not None and len(market.types.profiles) > 1
    outcomes = jax.lax.map(solve, fields) if is_batch else jax.vmap(solve)(fields)
    return outcomes._replace(shadow_price=outcomes.shadow_price[..., :0])


def _padded_size(limits: int, rights: int) -> int:
    """The rows to pad a working set to. Each size is compiled, so they are few and far apart."""
    size = 16 * max(16, rights)
    while size < limits:
        size *= 4
    return size


def sold_mw(outcome: ForwardEquilibrium) -> np.ndarray:
    """What the players and the traders hold of each right together, over any leading axes."""
    return np.asarray(outcome.award_mw.sum(axis=-2) + outcome.traders_mw)
