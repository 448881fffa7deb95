"""The run of a fit: from the past periods to its tables and its summary."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.commands.calibrate.bounds import Bounds, Box
from ftrjax.commands.calibrate.tolerances.auctions import PastAuctions, PeriodAuction
from ftrjax.commands.calibrate.tolerances.matching import Places, match_prices, most_priced_paths
from ftrjax.commands.calibrate.tolerances.misfit import Misfit
from ftrjax.commands.calibrate.tolerances.ranges import LEVEL, Fit, fit_with_ranges
from ftrjax.commands.calibrate.tolerances.reading import PastPeriod
from ftrjax.commands.calibrate.tolerances.search import Search
from ftrjax.commands.calibrate.tolerances.study_lines import study_lines
from ftrjax.commands.calibrate.tolerances.unknowns import TRADERS, Unknowns, search_box
from ftrjax.commands.forward.market import build_market, check_market, grid_limits, has_risk
from ftrjax.commands.forward.sampling import sample_scenarios
from ftrjax.commands.forward.tolerances import has_types
from ftrjax.errors import InputError
from ftrjax.io.names import listing
from ftrjax.market.forward.driver import ForwardAuction
from ftrjax.market.forward.limits import GridLimits
from ftrjax.scenarios.plan import SECONDS_BY_DEFAULT
from ftrjax.scenarios.runner import Progress, Runner

# By whether a range has a lower end and an upper one, what the prices give
EVIDENCE = {
    (True, True): "range",
    (True, False): "lower bound",
    (False, True): "upper bound",
    (False, False): "nothing",
}


class BuiltPeriod(NamedTuple):
    auction: PeriodAuction | None  # None if it has no price to fit
    summary: dict[str, Any]


def build_period(period: PastPeriod, places: Places) -> BuiltPeriod:
    """The market that `forward` would solve for that period, with the prices of its rights."""
    inputs = period.inputs
    study = inputs.study
    more_paths = [] if study.paths else most_priced_paths(period.prices, places)
    sampled = sample_scenarios(inputs, 0, Runner(), more_paths)
    on_sale = sampled.on_sale
    market = build_market(inputs, sampled)
    summary = inputs.summary | sampled.summary
    summary |= {
        "is_dated": period.is_dated,
        "auctions": period.prices.rows.auction.unique().tolist(),
        "paths": on_sale.path_names,
        "held": int(np.count_nonzero(on_sale.held.mw)),
        "has_risk": has_risk(sampled, market),
        "given": period.prices.price_count,
        "used": 0,
    }
    if not summary["has_risk"]:
        return BuiltPeriod(auction=None, summary=summary)
    check_market(study, sampled, market)
    matched = match_prices(period.prices, on_sale, inputs.term, places)
    if matched.prices.empty:
        return BuiltPeriod(auction=None, summary=summary)
    limits = GridLimits(grid_limits(study, on_sale), len(on_sale.rights))
    auction = PeriodAuction(ForwardAuction(market, limits), matched)
    return BuiltPeriod(auction=auction, summary=summary | {"used": len(auction.rows)})


def run_fit(
    periods: Sequence[PastPeriod],
    unknowns: Unknowns,
    bounds: Bounds,
    starts: int,
    method: str,
    progress: Progress | None,
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables `fit` and `fitted_prices`, and the summary."""
    study = periods[0].inputs.study
    places = Places(study)
    built = [build_period(period, places) for period in periods]
    points = pd.concat(period.prices.rows[end] for period in periods for end in ("source", "sink"))
    unknown_points = [name for name in points.unique() if places.weights(name) is None]
    if not any(each.auction for each in built):
        raise InputError(_why_nothing_to_fit(periods[0], built, unknown_points))

    model = PastAuctions([each.auction for each in built if each.auction], unknowns, method)
    observed = model.rows.observed_price.to_numpy()
    box = search_box(unknowns, bounds, model.own_logs)
    search = Search(model, observed, Misfit(model.scales), box)
    fit = fit_with_ranges(search, model.own_logs, starts, progress)
    if fit and np.abs(search.error(fit.estimate.logs)).max() < search.misfit.resolution / 10:
        # Exact prices have no errors by which to choose a form, so the plainest one stands.
        plain = Misfit([each.without_risk() for each in model.scales])
        fit = fit_with_ranges(Search(model, observed, plain, box), model.own_logs, starts)
    if fit is None:
        raise InputError(
            f"{study.name}: the forward auction was not solved at any tolerances that were tried."
            " `ftrjax forward` says why, and what to try."
        )

    logs = fit.estimate.logs
    table = _fit_table(model, fit, box)
    prices = model.rows.assign(fitted_price=model.prices(logs))
    error = prices.fitted_price - observed
    holders = [*(f"risk_tolerance[{name}]" for name in study.player_names), TRADERS]
    summary = {
        "auction": "forward",
        "periods": [each.summary for each in built],
        "unknown_points": unknown_points,
        "has_types": has_types(study),
        "has_listed_paths": bool(study.paths),
        "used": len(observed),
        "left_out": sum(each.summary["given"] for each in built) - len(observed),
        "rms_error": _root_mean_square(error),
        "median_error": error.abs().median(),
        "rms_error_before": _root_mean_square(search.error(model.own_logs)),
        "rms_premium": _root_mean_square(prices.expected_payout - observed),
        "starts": starts,
        "level": LEVEL,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "ties": _ties(unknowns, fit),
        "not_fitted": np.array(holders)[~unknowns.holders.any(axis=0)].tolist(),
        "certified": model.is_certified(logs, SECONDS_BY_DEFAULT) if method == "nash" else None,
        "trials": {"solved": model.solved_count, "not_converged": model.failed_count},
        "study_lines": study_lines(table, unknowns, study.players),
    }
    return {"fit": table, "fitted_prices": prices}, summary


def _fit_table(model: PastAuctions, fit: Fit, box: Box) -> pd.DataFrame:
    names = model.unknowns.names
    lower, upper = np.array([[each.lower.log, each.upper.log] for each in fit.ranges]).T
    estimate = np.exp(fit.estimate.logs)
    is_closed = np.array([each.is_closed for each in fit.ranges])
    width = np.where(is_closed, upper - lower, np.nan)
    has_ends = zip(np.isfinite(lower).tolist(), np.isfinite(upper).tolist(), strict=True)
    return pd.DataFrame(
        {
            "parameter": names,
            "estimate": estimate,
            "identified": is_closed,
            "standard_error": estimate * width / (2 * fit.quantile),
            "lower": np.exp(lower),
            "upper": np.exp(upper),
            "evidence": [EVIDENCE[ends] for ends in has_ends],
            "tied_to": ["" if tie is None else names[tie.partner] for tie in fit.ties],
            "study_value": np.exp(model.own_logs),
            "searched_lower": np.exp(box.lower),
            "searched_upper": np.exp(box.upper),
        }
    )


def _ties(unknowns: Unknowns, fit: Fit) -> list[dict[str, Any]]:
    """For each tied unknown, its range with the others known, and the pair at each of its ends."""
    ties = []
    for index, tie in enumerate(fit.ties):
        if tie is not None:
            own = fit.ranges[index]
            # Each end is found to two digits or so, which must not show as a wider range.
            alone = np.clip([end.point[index] for end in tie.alone], own.lower.log, own.upper.log)
            record = {
                "parameter": unknowns.names[index],
                "partner": unknowns.names[tie.partner],
                "alone": np.exp(alone),
                "pairs": [np.exp(end.point[[index, tie.partner]]) for end in own],
            }
            ties.append(record)
    return ties


def _root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _why_nothing_to_fit(
    first: PastPeriod, built: Sequence[BuiltPeriod], unknown_points: list[str]
) -> str:
    if not any(each.summary["has_risk"] for each in built):
        return (
            f"{first.inputs.study.name}: no right's payoff varies, so no tolerance moves a price."
            " `ftrjax forward` says why, and what to try."
        )
    opening = f"{first.prices.name}: none of its prices is for a right that the study sells."
    if unknown_points:
        return (
            f"{opening} The study does not know the points {listing(unknown_points, 6)}. Define"
            " them under [hubs], and list their paths under `paths`."
        )
    summary = built[0].summary
    classes = f", in {listing(summary['term']['classes'])}" if "term" in summary else ""
    return (
        f"{opening} It sells {listing(summary['paths'], 6)}{classes}. List the table's paths under"
        " `paths`, and its classes under [term]."
    )
