"""One pass over a study's scenarios, for all that the forward auction needs of them.

Undated scenarios each last the whole term, and are streamed into sums. Dated ones are kept, and
put together into the term's outcomes. Resamples of the first kind give each scenario a Poisson
weight of mean 1 (the Poisson bootstrap), and those of the second draw runs of days.

Shapes: K rights, N players, B buses, P points, S scenarios or outcomes.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftrjax._jax.chunks import join, take
from ftrjax.commands.forward.moments import Figures, Moments, moments_of, weighted_sums
from ftrjax.commands.forward.on_sale import OnSale, put_on_sale
from ftrjax.commands.forward.paths import default_paths, distinct
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.errors import InputError
from ftrjax.io.limits import require_memory
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import PathInput
from ftrjax.io.term.dated_scenarios import solved_outcomes
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.outcomes import History, Outcomes
from ftrjax.rights.payoffs import payoffs
from ftrjax.rights.schedule import in_hours_for
from ftrjax.rights.table import Points, RightsTable
from ftrjax.rights.valuation import TermAmounts, TermPayoffs
from ftrjax.scenarios.prices import PricedChunk, PriceStream
from ftrjax.scenarios.runner import Part, Runner

SAMPLE_SIZE = 50_000  # scenarios kept for quantiles
_ARRAYS_HELD = 12  # copies of the products, while they are summed and merged


class Funding(NamedTuple):
    """What decides whether the rent covers the payouts, in each of some scenarios."""

    payout_per_mw: np.ndarray  # [S, K] $/h
    rent_left: np.ndarray  # [S] $/h, once the rights sold earlier are paid


class Sampled(NamedTuple):
    """Amounts are means over the term's hours, so a right counts for its share of them."""

    on_sale: OnSale
    moments: Moments  # of the solved scenarios, or of the outcomes
    resampled: Moments  # of each of their resamples
    sample: Figures  # all the outcomes, or at most `SAMPLE_SIZE` scenarios, evenly spaced
    funding: Funding  # in the same sample of scenarios, or in all the dated ones
    peak_load: np.ndarray  # [B] MW
    summary: dict[str, Any]  # of the scenarios and their dispatch

    @property
    def is_empty(self) -> bool:
        return not len(self.sample.rent)


class _Hours(NamedTuple):
    """Dated scenarios. The amounts are those of the solved ones."""

    is_solved: np.ndarray
    price: np.ndarray  # [S, P]
    charge: np.ndarray  # [S, N]
    rent: np.ndarray  # [S]


def sample_scenarios(
    inputs: ForwardInput, resamples: int, runner: Runner, more_paths: Sequence[PathInput] = ()
) -> Sampled:
    """One pass over the scenarios, after another to choose the paths if the study names none.

    `more_paths` then come before those that are chosen.
    """
    study = inputs.study
    stream = PriceStream(study, inputs.history and inputs.history.rows, describes_dispatch=True)
    listed = study.paths or distinct([*more_paths, *default_paths(inputs, stream, runner)])
    on_sale = put_on_sale(inputs, listed, np.asarray(stream.model.flow))

    rights = len(on_sale.rights)
    figure_count = rights + len(study.players) + 1
    require_memory(
        8 * _ARRAYS_HELD * (1 + resamples + stream.pipeline.chunk) * figure_count * rights,
        f"--bootstrap {resamples} on {rights:,} rights",
        "Take fewer resamples.",
    )
    if inputs.history is None:
        return _from_scenarios(on_sale, stream, resamples, runner)
    return _from_outcomes(inputs, on_sale, stream, resamples, runner)


def _from_scenarios(
    on_sale: OnSale, stream: PriceStream, resamples: int, runner: Runner
) -> Sampled:
    scenarios = stream.inputs.scenarios
    seed = scenarios.seed if isinstance(scenarios, Drawn) else 0
    first = _scenario_figures(on_sale, stream.first_chunk()).matrix
    rough_mean = first.sum(axis=0) / max(len(first), 1)
    stride = math.ceil(stream.count / SAMPLE_SIZE)
    reducer = functools.partial(_sums, on_sale, rough_mean, seed, resamples, stride)
    reduced = stream.run(reducer, runner)

    moments = moments_of(reduced.totals, rough_mean, len(on_sale.rights))
    sample, rent_left = join(reduced.kept)
    return Sampled(
        on_sale=on_sale,
        moments=take(moments, 0),
        resampled=take(moments, slice(1, None)),
        sample=sample,
        funding=Funding(payout_per_mw=sample.payoff, rent_left=rent_left),
        peak_load=reduced.totals["load_max"],
        summary=stream.summary(reduced.totals),
    )


def _scenario_figures(on_sale: OnSale, chunk: PricedChunk) -> Figures:
    """Those of the solved scenarios."""
    is_solved = chunk.is_solved
    price = on_sale.rights.points.prices(chunk.lmp[is_solved])
    return _figures(
        on_sale,
        payoff=payoffs(on_sale.rights, price),
        held_payoff=payoffs(on_sale.held, price),
        charge=chunk.charge[is_solved].T,
        rent=chunk.congestion.rent[is_solved],
    )


def _figures(
    on_sale: OnSale,
    payoff: np.ndarray,
    held_payoff: np.ndarray,
    charge: np.ndarray,
    rent: np.ndarray,
) -> Figures:
    """From arrays with a column for each scenario or outcome, and payoffs in the rights' hours."""
    net_charge = charge - on_sale.held_payouts(held_payoff)
    return Figures(payoff=payoff.T * on_sale.share, charge=net_charge.T, rent=rent)


def _sums(
    on_sale: OnSale,
    rough_mean: np.ndarray,
    seed: int,
    resamples: int,
    stride: int,
    chunk: PricedChunk,
) -> Part:
    """Weighted sums, in a row for the scenarios as they are and then one for each resample."""
    is_solved = chunk.is_solved
    random = np.random.default_rng([seed, 1, int(chunk.scenario[0])])
    draws = random.poisson(size=(resamples, len(is_solved)))
    weight = np.vstack([np.ones(len(is_solved)), draws])[:, is_solved]

    figures = _scenario_figures(on_sale, chunk)
    totals = weighted_sums(figures, rough_mean, weight) | _peak_load(chunk)
    held = on_sale.held
    held_payoff = payoffs(held, held.points.prices(chunk.lmp[is_solved]))
    rent_left = figures.rent - (held.signed_mw * on_sale.held_share) @ held_payoff
    is_kept = chunk.scenario[is_solved] % stride == 0
    return Part(totals, kept=take((figures, rent_left), is_kept))


def _peak_load(chunk: PricedChunk) -> dict[str, np.ndarray]:
    return {"load_max": chunk.loads[chunk.is_solved].max(axis=0, initial=0.0)}


def _from_outcomes(
    inputs: ForwardInput, on_sale: OnSale, stream: PriceStream, resamples: int, runner: Runner
) -> Sampled:
    assert inputs.term and inputs.history
    reduced = stream.run(functools.partial(_keep_hours, on_sale.rights.points), runner)
    hours = join(reduced.kept)
    summary = stream.summary(reduced.totals)
    if hours.is_solved.any():
        needed = [*on_sale.rights.terms, *on_sale.held.terms]
        outcomes = solved_outcomes(
            inputs.study, inputs.history, hours.is_solved, inputs.term, needed
        )
        summary["history"] = outcomes.describe()
        samples = _outcome_figures(on_sale, hours, outcomes, resamples)
    else:
        price = hours.price.T
        no_payoffs = payoffs(on_sale.rights, price), payoffs(on_sale.held, price)
        samples = [_figures(on_sale, *no_payoffs, hours.charge.T, hours.rent)]

    moments = join([sample.moments() for sample in samples])
    return Sampled(
        on_sale=on_sale,
        moments=take(moments, 0),
        resampled=take(moments, slice(1, None)),
        sample=samples[0],
        funding=_hourly_funding(
            on_sale, hours, inputs.term, inputs.history.take(hours.is_solved).history
        ),
        peak_load=reduced.totals["load_max"],
        summary=summary,
    )


def _hourly_funding(on_sale: OnSale, hours: _Hours, term: AuctionTerm, history: History) -> Funding:
    def payouts_per_mw(rights: RightsTable) -> np.ndarray:
        weight = in_hours_for(term, rights, history.times, history.simulates_period)
        return weight * payoffs(rights, hours.price.T)

    return Funding(
        payout_per_mw=payouts_per_mw(on_sale.rights).T,
        rent_left=hours.rent - on_sale.held.signed_mw @ payouts_per_mw(on_sale.held),
    )


def _keep_hours(points: Points, chunk: PricedChunk) -> Part:
    is_solved = chunk.is_solved
    hours = _Hours(
        is_solved=is_solved,
        price=points.prices(chunk.lmp[is_solved]).T,
        charge=chunk.charge[is_solved],
        rent=chunk.congestion.rent[is_solved],
    )
    return Part(_peak_load(chunk), kept=hours)


def _outcome_figures(
    on_sale: OnSale, hours: _Hours, outcomes: Outcomes, resamples: int
) -> list[Figures]:
    """Those of the outcomes, and then of each resample. One that lacks some class is left out."""
    payoff = TermPayoffs(outcomes, on_sale.rights, hours.price.T)
    held_payoff = TermPayoffs(outcomes, on_sale.held, hours.price.T)
    charge = TermAmounts(outcomes, hours.charge.T)
    rent = TermAmounts(outcomes, hours.rent[None])

    def figures_in(each: Outcomes) -> Figures:
        figures = _figures(
            on_sale,
            payoff=payoff.in_outcomes(each),
            held_payoff=held_payoff.in_outcomes(each),
            charge=charge.in_outcomes(each),
            rent=rent.in_outcomes(each)[0],
        )
        return take(figures, ~np.isnan(figures.matrix).any(axis=1))

    own = figures_in(outcomes)
    if not len(own.rent):
        raise InputError(
            f"{on_sale.rights.name}: no run of days has solved hours of every class. Give more"
            " days, or fewer `classes` under [term]."
        )
    return [own, *(figures_in(outcomes.resampled(number)) for number in range(resamples))]
