"""A player's rights and risks on a grid, and the rivals that it meets there.

Shapes: K rights.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.bid.candidates import candidates
from ftrjax.commands.bid.hedger import Hedger
from ftrjax.commands.forward.market import build_market, model_risk_of
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.commands.forward.sampling import Sampled, sample_scenarios
from ftrjax.errors import InputError
from ftrjax.io.books.auction_prices import PlaceOf
from ftrjax.io.pricing_nodes import PricingNodes
from ftrjax.io.studies import StudyInput
from ftrjax.scenarios.runner import Runner


class OnGrid(NamedTuple):
    hedger: Hedger
    sampled: Sampled


def hedger_on_grid(inputs: ForwardInput, place: int, runner: Runner) -> OnGrid:
    """The player at this `place`. Without listed paths, it may trade its own candidates alone."""
    study = inputs.study
    player = study.players[place]
    picked = [] if study.paths else candidates(inputs, place)
    sampled = sample_scenarios(inputs, 0, runner, [each.path for each in picked])
    market = build_market(inputs, sampled)
    on_sale = sampled.on_sale
    share = on_sale.share

    reasons = {each.path.name: each.reason for each in reversed(picked)}
    is_candidate = np.ones(len(share), bool)
    if picked and player.max_mw is None:
        is_candidate = on_sale.rights.frame.path.isin(reasons).to_numpy()
    summary: dict[str, Any] = inputs.summary | sampled.summary
    summary["players"] = {player.name: player.assets(study.case)}
    if len(on_sale.held):
        summary["holdings"] = {
            "rights": int(np.count_nonzero(on_sale.held.mw)),
            "of_holders": int(np.count_nonzero(on_sale.held_mw[place])),
        }
    moments = sampled.moments
    hedger = Hedger(
        player=player,
        risk_tolerance=player.risk_tolerance(inputs.term_hours) or np.sqrt(moments.rent_variance),
        model_risk=model_risk_of(study, sampled),
        term_hours=inputs.term_hours,
        rights=on_sale.rights,
        reasons=reasons,
        place_of=_place_of(study),
        share=share,
        min_mw=on_sale.min_mw[place],
        max_mw=np.asarray(market.max_mw[place]) * is_candidate,
        mean_payoff=moments.mean_payoff / share,
        payoff_covariance=moments.payoff_covariance / np.outer(share, share),
        charge_covariance=moments.charge_covariance[place] / share,
        payoff=sampled.sample.payoff / share,
        charge=sampled.sample.charge[:, place],
        summary=summary,
    )
    return OnGrid(hedger=hedger, sampled=sampled)


def _place_of(study: StudyInput) -> PlaceOf:
    """Two names are one place if they stand for the same buses."""
    nodes = PricingNodes(study.case, study.grid, study.hubs, study.load_hubs)

    def place_of(name: str) -> Hashable:
        try:
            weights = nodes.weights(name, study.name)
        except InputError:  # an operator's results have many points that a study's grid lacks
            return None
        buses = np.flatnonzero(weights)
        return str((buses.tolist(), weights[buses].tolist()))

    return place_of
