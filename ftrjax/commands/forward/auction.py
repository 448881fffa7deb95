"""Solve a study's forward auction against all the limits of its grid.

The compiled solver sees only the limits met so far. After each solve, the host looks for violated
ones among all the others. Shapes: N players, K rights, R limits met.
"""

import functools
import time
from typing import Any

import jax
import numpy as np

from ftrjax._jax.chunks import Rows, join, put, take
from ftrjax._jax.compiled import compiled
from ftrjax.errors import warn
from ftrjax.market.bidders import allowed_regret
from ftrjax.market.forward.certify import certify
from ftrjax.market.forward.equilibrium import SPARE_SLOTS, VIOLATED, equilibrium
from ftrjax.market.forward.limits import GridLimits
from ftrjax.market.forward.market import EASE, scaled
from ftrjax.market.forward.types import ForwardEquilibrium, ForwardMarket, ForwardRegret
from ftrjax.scenarios.runner import Runner, keep_solved
from ftrjax.scenarios.stages import Stage
from ftrjax.status import Status

POWER = {"truthful": 0.0, "nash": 1.0}  # each method's `market_power`
MOST_TAKEN_UP = 6  # better responses, after which the players' moves are taken to cycle
RESAMPLES_AT_ONCE = 16


class ForwardAuction:
    """`market` is in NumPy, and has no limits of its own. Shadow prices follow `numbers`."""

    def __init__(self, market: ForwardMarket, limits: GridLimits) -> None:
        self.market, self.limits, self.numbers = market, limits, np.zeros(0, int)
        rights, unit = len(market.mean_payoff), scaled(market)
        self.static: dict[str, Any] = {
            "slots": rights + SPARE_SLOTS,
            "options": int(market.is_option.sum()),
        }
        self.tolerance = 10 * (VIOLATED + EASE) * float(unit.mw_unit)
        self._take_in(np.linalg.solve(unit.trader_curvature, unit.trader_value) * unit.mw_unit)
        zeros = np.zeros(rights), np.zeros(market.max_mw.shape), np.zeros(rights), np.zeros(0)
        self._last = ForwardEquilibrium(np.zeros((), np.int32), *zeros, np.zeros((), np.int32))

    def solve(self, method: str, start: ForwardEquilibrium | None = None) -> ForwardEquilibrium:
        """An outcome that violates no limit. More slots are tried if the solver fails."""
        for more in (1, 2, 4):
            solver = compiled(equilibrium, **self.static | {"slots": more * self.static["slots"]})
            while True:
                market, first = self._posed(start)
                found = jax.device_get(solver(market, np.array(POWER[method]), first))
                if found.status != Status.OK:
                    break
                self._last = found
                if not self._take_in(found.award_mw.sum(axis=0) + found.traders_mw):
                    self.static["slots"] *= more
                    return found
        return found

    def certified_nash(self, seconds: float) -> tuple[ForwardEquilibrium, ForwardRegret, int]:
        """The first outcome where nobody fails, or that of least regret; and the moves made.

        A better response is taken up, and Newton steps go on from there.
        """
        seen: list[tuple[ForwardEquilibrium, ForwardRegret, int]] = []
        found = self.solve("nash")
        deadline = time.monotonic() + seconds
        while True:
            left = deadline - time.monotonic()
            regret, better = certify(self.market, found, self.limits, self.numbers, left)
            seen.append((found, regret, len(seen)))
            if better is None or len(seen) > MOST_TAKEN_UP or time.monotonic() > deadline:
                break
            self.numbers = np.append(self.numbers, np.setdiff1d(better.limits, self.numbers))
            shadow = better.outcome.shadow_price @ (better.limits[:, None] == self.numbers)
            found = self.solve("nash", better.outcome._replace(shadow_price=shadow))
            is_old = (np.allclose(found.award_mw, old.award_mw, 1e-4, 1e-4) for old, *_ in seen)
            if found.status != Status.OK or any(is_old):
                break
        return min(
            seen, key=lambda each: np.max(each[1].regret_bound / allowed_regret(each[1].stake))
        )

    def derivatives(
        self, method: str, found: ForwardEquilibrium, moves: dict[str, np.ndarray]
    ) -> Any:
        """An outcome of derivatives [moves, ...]. They are NaN if solving again loses `found`."""
        market, start = self._posed(found)
        stage = compiled(differentiate, **self.static)
        slopes, again = jax.device_get(stage(market, np.array(POWER[method]), start, moves))
        is_same = np.allclose(again.award_mw, found.award_mw, 1e-4, 1e3 * self.tolerance)
        if again.status != Status.OK or not is_same:
            warn(
                f"The {method} outcome is too delicate to differentiate, so its derivatives are"
                " empty."
            )
            slopes = jax.tree.map(lambda x: x * np.nan, slopes)
        return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), slopes)

    def resampled(
        self, method: str, fields: dict[str, np.ndarray], runner: Runner
    ) -> ForwardEquilibrium:
        """An outcome for each row of `fields`, which replace the market's own. No shadow prices."""
        rows, found = np.arange(len(fields["mean_payoff"])), None
        while len(rows):
            market, start = self._posed(None)
            stage = Stage(compiled(solve_many, **self.static), (market, start), RESAMPLES_AT_ONCE)
            kernel = functools.partial(stage.as_kernel, more=(np.array(POWER[method]),))
            new = join(runner.run(Rows(take(fields, rows)), kernel, keep_solved, stage.size).kept)
            found, known = new if found is None else put(found, rows, new), self.numbers
            totals = new.award_mw.sum(axis=1) + new.traders_mw
            violated = [self.limits.violated(total, self.tolerance, known) for total in totals]
            self.numbers = np.append(known, np.unique(np.concatenate(violated)))
            rows = rows[[len(each) > 0 for each in violated]]
        return found  # type: ignore[return-value]

    def _take_in(self, holdings: np.ndarray) -> bool:
        new = self.limits.violated(holdings, self.tolerance, self.numbers)
        self.numbers = np.append(self.numbers, new)
        return len(new) > 0

    def _posed(self, start: ForwardEquilibrium | None) -> tuple[ForwardMarket, ForwardEquilibrium]:
        """The market with the limits met, and its start; padded, so that few shapes are compiled.

        Without a `start`, the last outcome only suggests the working set.
        """
        size = 16 * max(16, len(self.market.mean_payoff))
        while size < len(self.numbers):
            size *= 4
        use, _ = self.limits.rows(self.numbers)
        rating = np.pad(
            self.limits.test.ratings(self.numbers), (0, size - len(use)), constant_values=np.inf
        )
        start = start or self._last._replace(status=np.array(Status.NOT_CONVERGED, np.int32))
        shadow = np.pad(start.shadow_price, (0, size - len(start.shadow_price)))
        market = self.market._replace(
            use=np.pad(use, [(0, size - len(use)), (0, 0)]), limit_mw=rating
        )
        return market, start._replace(shadow_price=shadow)


def differentiate(
    market: ForwardMarket,
    power: Any,
    start: ForwardEquilibrium,
    moves: dict[str, Any],
    **static: Any,
) -> tuple[ForwardEquilibrium, ForwardEquilibrium]:
    """The derivatives along each row of `moves`, which are changes of fields; and the outcome."""

    def solve(by: Any) -> tuple[Any, ForwardEquilibrium]:
        moved = {name: getattr(market, name) + by @ move for name, move in moves.items()}
        found = equilibrium(market._replace(**moved), power, start, **static)
        return found._replace(status=None, iterations=None, shadow_price=None), found  # type: ignore[arg-type]

    return jax.jacfwd(solve, has_aux=True)(np.zeros(len(moves["capacity"])))


def solve_many(
    market: ForwardMarket,
    start: ForwardEquilibrium,
    fields: dict[str, Any],
    power: Any,
    **static: Any,
) -> ForwardEquilibrium:
    found = jax.vmap(lambda own: equilibrium(market._replace(**own), power, start, **static))(
        fields
    )
    return found._replace(shadow_price=found.shadow_price[:, :0])
