"""Stream a study's scenarios into the means and covariances of payoffs and charges.

Sums of squares are taken about a rough mean, which keeps their digits (the shifted-data
algorithm). Resamples give each scenario a Poisson weight of mean 1 (the Poisson bootstrap), so
they too need only one pass.

Shapes: K rights, N players, B buses. The F = K + N + 1 *figures* of a scenario are its payoffs,
its players' charges and its congestion rent.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ftrjax._jax.chunks import join, take
from ftrjax.commands.forward.on_sale import default_paths, rights_on_sale
from ftrjax.io.limits import require_memory
from ftrjax.io.scenarios import Drawn
from ftrjax.io.studies import StudyInput
from ftrjax.results.accumulators import Totals
from ftrjax.rights.payoffs import payoffs
from ftrjax.rights.table import RightsTable
from ftrjax.risk.types import Paths
from ftrjax.scenarios.build import path_weights
from ftrjax.scenarios.prices import PricedChunk, PriceStream
from ftrjax.scenarios.runner import Part, Runner

SAMPLE_SIZE = 50_000  # scenarios kept for quantiles
_ROUNDING = 1e-8  # a standard deviation under this share of a figure's size, or of 1, is 0
_CANCELLATION = 1e-13  # what subtracting the squared shift may leave of it
_ARRAYS_HELD = 12  # copies of the products, while they are summed and merged


class Moments(NamedTuple):
    """In $/MWh and $/h, with a leading axis where they are resamples'. NaN without scenarios."""

    mean_payoff: np.ndarray  # [K]
    payoff_covariance: np.ndarray  # [K, K]
    mean_charge: np.ndarray  # [N]
    charge_variance: np.ndarray  # [N]
    charge_covariance: np.ndarray  # [N, K] with the payoffs
    mean_rent: np.ndarray
    rent_variance: np.ndarray

    def market_fields(self) -> dict[str, Any]:
        """The fields of a `ForwardMarket` that come from the scenarios."""
        return {
            "mean_payoff": self.mean_payoff,
            "payoff_covariance": self.payoff_covariance,
            "charge_covariance": self.charge_covariance,
            "charge_variance": self.charge_variance,
        }


class Sample(NamedTuple):
    """At most `SAMPLE_SIZE` of the solved scenarios, evenly spaced."""

    payoff: np.ndarray  # [sample, K]
    rent: np.ndarray  # [sample]


class Sampled(NamedTuple):
    """All that the forward auction needs of the scenarios."""

    path_names: list[str]
    paths: Paths
    rights: RightsTable
    moments: Moments  # of the solved scenarios
    resampled: Moments  # of each of their resamples
    sample: Sample
    peak_load: np.ndarray  # [B] MW
    summary: dict[str, Any]  # of the scenarios and their dispatch

    @property
    def is_empty(self) -> bool:
        return not len(self.sample.rent)


def sample_scenarios(inputs: StudyInput, resamples: int, runner: Runner) -> Sampled:
    """One pass over the scenarios, after another to choose the paths if the study names none."""
    stream = PriceStream(inputs, describes_dispatch=True)
    listed = inputs.paths or default_paths(stream, runner)
    names = [path.name for path in listed]
    paths = path_weights(inputs.grid, listed, stream.model.flow)
    rights = rights_on_sale(inputs, names, paths)

    figure_count = len(rights) + len(inputs.players) + 1
    require_memory(
        8 * _ARRAYS_HELD * (1 + resamples + stream.pipeline.chunk) * figure_count * len(rights),
        f"--bootstrap {resamples} on {len(rights):,} rights",
        "Take fewer resamples.",
    )
    first = _figures(inputs, rights, stream.first_chunk())
    rough_mean = first.sum(axis=0) / max(len(first), 1)
    reduced = stream.run(functools.partial(_sums, inputs, rights, rough_mean, resamples), runner)

    moments = _moments(reduced.totals, rough_mean, len(rights))
    return Sampled(
        path_names=names,
        paths=paths,
        rights=rights,
        moments=take(moments, 0),
        resampled=take(moments, slice(1, None)),
        sample=join(reduced.kept),
        peak_load=reduced.totals["load_max"],
        summary=stream.summary(reduced.totals),
    )


def _figures(inputs: StudyInput, rights: RightsTable, chunk: PricedChunk) -> np.ndarray:
    """[solved scenarios, F]"""
    payoff = payoffs(rights, rights.points.prices(chunk.lmp)).T
    charge = chunk.congestion.of_players(inputs.ownership, inputs.served)
    return np.column_stack([payoff, charge, chunk.congestion.rent])[chunk.is_solved]


def _sums(
    inputs: StudyInput,
    rights: RightsTable,
    rough_mean: np.ndarray,
    resamples: int,
    chunk: PricedChunk,
) -> Part:
    """Weighted sums, in a row for the scenarios as they are and then one for each resample."""
    is_solved = chunk.is_solved
    seed = inputs.scenarios.seed if isinstance(inputs.scenarios, Drawn) else 0
    random = np.random.default_rng([seed, 1, int(chunk.scenario[0])])
    draws = random.poisson(size=(resamples, len(is_solved)))
    weight = np.vstack([np.ones(len(is_solved)), draws])[:, is_solved]

    figures = _figures(inputs, rights, chunk)
    shifted = figures - rough_mean
    products = shifted[:, :, None] * shifted[:, None, : len(rights)]
    totals = {
        "weight": weight.sum(axis=1),
        "sum": weight @ shifted,
        "squares": weight @ shifted**2,
        "products": np.tensordot(weight, products, 1),
        "load_max": chunk.loads[is_solved].max(axis=0, initial=0.0),
    }
    stride = math.ceil(inputs.scenario_count / SAMPLE_SIZE)
    kept = figures[chunk.scenario[is_solved] % stride == 0]
    return Part(totals, kept=Sample(payoff=kept[:, : len(rights)], rent=kept[:, -1]))


def _moments(totals: Totals, rough_mean: np.ndarray, right_count: int) -> Moments:
    """From the merged `_sums`, with their leading axis."""
    payoff = slice(right_count)
    charge = slice(right_count, -1)
    rent = -1

    count = np.where(totals["weight"] > 0, totals["weight"], np.nan)[:, None]
    shift = totals["sum"] / count
    mean = rough_mean + shift
    variance = totals["squares"] / count - shift**2
    covariance = totals["products"] / count[..., None] - shift[..., None] * shift[:, None, payoff]

    # What only rounding makes vary must count as sure, or it would be hedged.
    varies = variance > (_ROUNDING * (1 + np.abs(mean))) ** 2 + _CANCELLATION * shift**2
    variance *= varies
    covariance *= varies[..., None] & varies[:, None, payoff]
    mean = np.where(np.abs(mean) < _ROUNDING, 0.0, mean)
    return Moments(
        mean_payoff=mean[:, payoff],
        payoff_covariance=covariance[:, payoff],
        mean_charge=mean[:, charge],
        charge_variance=variance[:, charge],
        charge_covariance=covariance[:, charge],
        mean_rent=mean[:, rent],
        rent_variance=variance[:, rent],
    )
