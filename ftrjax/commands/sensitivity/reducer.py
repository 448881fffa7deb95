"""The reducer of `sensitivity`: a chunk's stencils as sums over its scenarios.

The sums of each field of `Figures` have its name before their keys, as in `by_bid_slope`. They
have that field's shape without the scenario axis, and with a last axis for the parameters.

Shapes: n scenarios, 3 states, N players, K paths and Q quantities.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ftrjax.arrays import HostArray
from ftrjax.commands.sensitivity.evaluation import QUANTITIES, Evaluation, Figures, Stencil
from ftrjax.commands.sensitivity.total_derivatives import (
    Sample,
    difference_terms,
    tiny_step_terms,
)
from ftrjax.grid.types import Scenarios
from ftrjax.io.studies import StudyInput
from ftrjax.market.types import STATES
from ftrjax.results.accumulators import Market, Totals, path_prices
from ftrjax.results.tables import Coded, Names, long_table
from ftrjax.scenarios.pipeline import Pipeline
from ftrjax.scenarios.runner import Part
from ftrjax.scenarios.statuses import status_totals
from ftrjax.status import Status
from ftrjax.study import Outcome, trusted


class _Verdict(NamedTuple):
    """What the exact check makes of each scenario and state [n, 3], at the study's own values."""

    is_used: HostArray  # It enters the means.
    is_refuted: HostArray  # The search trusted it, but the exact check did not.
    is_checked: HostArray


class _Changes(NamedTuple):
    """How some figures [n, 3, ...] respond to a parameter in each scenario."""

    exists: HostArray
    slope: HostArray  # 0 where the figure does not exist
    is_paired: HostArray  # It also exists a finite step away.
    step_change: HostArray  # NaN unless it is paired
    jumped: HostArray  # The step takes the scenario to another piece.


@dataclass(frozen=True)
class StencilReducer:
    """Gives the sums, and keeps the rows of the table if it is to have every scenario."""

    inputs: StudyInput
    pipeline: Pipeline
    names: Names
    per_scenario: bool

    def __call__(self, scenario: HostArray, rows: Scenarios, stencils: Iterable[Stencil]) -> Part:
        totals: Totals = {}
        by_parameter = []
        tables = []
        verdict = None
        for stencil in stencils:
            if verdict is None:  # Every parameter's stencil has the same base.
                base = stencil.base.outcome
                verdict = self._verdict(scenario, base)
                totals |= _counts(base, verdict)
                totals |= status_totals(self.inputs, scenario, rows, np.asarray(base.status))
            by_parameter.append(_sums(stencil, verdict))
            if self.per_scenario:
                tables.append(self._scenario_rows(scenario, stencil, verdict))
        for key in by_parameter[0]:
            totals[key] = np.stack([sums[key] for sums in by_parameter], axis=-1)
        return Part(totals=totals, kept=tables)

    def _verdict(self, scenario: HostArray, outcome: Outcome) -> _Verdict:
        """Where the exact check of a network auction finds better bids, ours are no equilibrium."""
        plan = self.pipeline.plan
        searched = outcome.equilibrium
        is_trusted = np.asarray(trusted(outcome, plan.method))
        exact = searched
        is_refuted = np.zeros_like(is_trusted)
        if plan.method == "nash":
            # The check does not read the truthful prices, so these stand in for them.
            market = Market(
                forecast=outcome.forecast, equilibrium=searched, truthful=path_prices(searched)
            )
            chosen = is_trusted.any(axis=1) & plan.is_checked(scenario)
            exact = self.pipeline.certified(market, chosen).equilibrium
            has_moved = np.any(exact.bid != searched.bid, axis=(2, 3))
            has_failed = np.any(exact.checked & ~exact.certified, axis=2)
            is_refuted = is_trusted & (has_moved | has_failed)
        return _Verdict(
            is_used=is_trusted & ~is_refuted,
            is_refuted=is_refuted,
            is_checked=exact.checked.all(axis=2),
        )

    def _scenario_rows(self, scenario: HostArray, stencil: Stencil, verdict: _Verdict) -> pa.Table:
        """One parameter's rows of the table, wherever a player bids."""
        changes = _changes(stencil, "by_bid", verdict)
        columns = {
            "parameter": Coded(codes=np.zeros((), int), names=[stencil.parameter.name]),
            "derivative": changes.slope,
            "step": stencil.parameter.step,
            "step_change": changes.step_change,
            "jumped": changes.jumped,
        }
        is_bidding = stencil.base.outcome.equilibrium.active[..., None]
        axes = {"scenario": scenario} | bid_axes(self.names)
        return long_table(axes, columns, keep=changes.exists & is_bidding)


def bid_axes(names: Names) -> dict[str, Any]:
    """The labels of the axes of `Figures.by_bid`, behind that of the scenarios."""
    return {"state": STATES, "player": names.players, "path": names.paths, "quantity": QUANTITIES}


def sums_of(totals: Totals, field: str) -> Totals:
    """The sums of one field of `Figures`, without its name before their keys."""
    prefix = f"{field}_"
    return {key.removeprefix(prefix): totals[key] for key in totals if key.startswith(prefix)}


def _counts(outcome: Outcome, verdict: _Verdict) -> Totals:
    is_bidding = verdict.is_used[..., None, None] & outcome.equilibrium.active
    return {
        "used": verdict.is_used.sum(axis=0),
        "unchecked": (verdict.is_used & ~verdict.is_checked).sum(axis=0),
        "bidding": is_bidding.sum(axis=0),
    }


def _sums(stencil: Stencil, verdict: _Verdict) -> Totals:
    sums = {}
    for field in Figures._fields:
        for key, term in _terms(stencil, field, verdict).items():
            sums[f"{field}_{key}"] = term.sum(axis=0)
    return sums


def _terms(stencil: Stencil, field: str, verdict: _Verdict) -> Totals:
    """What each scenario adds to the sums of one field of `Figures`."""

    def sample(evaluation: Evaluation) -> Sample:
        exists = getattr(evaluation.exists, field)
        exists = exists & ~_for_each_figure(verdict.is_refuted, exists)
        value = np.where(exists, getattr(evaluation.value, field), 0.0)
        return Sample(value=value, exists=exists.astype(np.int8))

    changes = _changes(stencil, field, verdict)
    terms = {
        "count": changes.exists,
        "slope": changes.slope,
        "slope_square": changes.slope**2,
        "paired": changes.is_paired,
        "step_change": np.nan_to_num(changes.step_change),
        "jumped": changes.exists & changes.jumped,
    }
    base = sample(stencil.base)
    terms |= difference_terms(base, sample(stencil.above), sample(stencil.below))
    if stencil.just_above is not None and stencil.just_below is not None:
        terms |= tiny_step_terms(base, sample(stencil.just_above), sample(stencil.just_below))
    return terms


def _changes(stencil: Stencil, field: str, verdict: _Verdict) -> _Changes:
    base = stencil.base
    stepped = stencil.stepped
    exists = getattr(base.exists, field)
    exists = exists & _for_each_figure(verdict.is_used, exists)
    is_paired = exists & getattr(stepped.exists, field)
    step_change = getattr(stepped.value, field) - getattr(base.value, field)
    step_failed = stepped.outcome.status != Status.OK
    jumped = (stepped.outcome.piece != base.outcome.piece) | step_failed[:, None]
    return _Changes(
        exists=exists,
        slope=np.where(exists, getattr(base.slope, field), 0.0),
        is_paired=is_paired,
        step_change=np.where(is_paired, step_change, np.nan),
        jumped=_for_each_figure(jumped, exists),
    )


def _for_each_figure(by_state: HostArray, figures: HostArray) -> HostArray:
    """`by_state` [n, 3] with further axes, so that it broadcasts against `figures` [n, 3, ...]."""
    return np.expand_dims(by_state, tuple(range(by_state.ndim, figures.ndim)))
