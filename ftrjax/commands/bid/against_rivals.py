"""The player's rivals on a grid, at the equilibrium in which their tolerances are private."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.bid.on_grid import OnGrid
from ftrjax.commands.forward.market import (
    build_market,
    check_market,
    grid_limits,
    profiles_seed,
    with_types,
)
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.commands.forward.tolerances import has_types
from ftrjax.market.bids.clearing import Rivals, rivals_at
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.limits import GridLimits
from ftrjax.market.forward.profiles import is_sampled, redrawn
from ftrjax.scenarios.plan import SECONDS_BY_DEFAULT
from ftrjax.status import Status

DEFAULT_SPREAD = 3.0


class FoundRivals(NamedTuple):
    """Both are None if no equilibrium is found."""

    to_fit: Rivals | None
    to_judge: Rivals | None  # on fresh profiles, where those are sampled
    summary: dict[str, Any]


def rivals_of(inputs: ForwardInput, on_grid: OnGrid, place: int) -> FoundRivals:
    study = inputs.study
    sampled = on_grid.sampled
    name = study.player_names[place]
    market = build_market(inputs, sampled)
    check_market(study, sampled, market)
    max_mw = np.array(market.max_mw)
    max_mw[place] = on_grid.hedger.max_mw
    spread = None if has_types(study, but=name) else DEFAULT_SPREAD
    market = with_types(inputs, market._replace(max_mw=max_mw), spread=spread, known=name)
    types = market.types
    assert types is not None

    limits = GridLimits(grid_limits(study, sampled.on_sale), len(sampled.on_sale.rights))
    auction = ForwardAuction(market, limits)
    found = auction.certified_nash(SECONDS_BY_DEFAULT)
    summary = {
        "source": "rivals",
        "count": len(types.profiles),
        "rivals": len(study.players) - 1,
        "tolerance_spread": spread,
        "is_sampled": bool(is_sampled(types)),
        "certified": bool(np.all(found.regret.certified)),
    }
    if found.outcome.status != Status.OK:
        return FoundRivals(to_fit=None, to_judge=None, summary=summary)

    in_profiles = functools.partial(
        rivals_at, market, found.outcome, limits, auction.working_set, place
    )
    fresh = redrawn(types, profiles_seed(study) + 1) if is_sampled(types) else types
    return FoundRivals(to_fit=in_profiles(types), to_judge=in_profiles(fresh), summary=summary)
