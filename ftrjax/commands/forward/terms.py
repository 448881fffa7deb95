"""The forward market of a study: its moments, with the study's settings or their defaults."""

from typing import Any

import numpy as np

from ftrjax.commands.forward.moments import Moments, Sampled
from ftrjax.errors import InputError, warn
from ftrjax.grid.security import build_grid_test
from ftrjax.io.names import listing, quoted, suggestion
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.limits import GridLimits
from ftrjax.market.forward.types import ForwardMarket
from ftrjax.market.types import STATES

TRADER_TOLERANCE = 5.0  # by default, times the standard deviation of the congestion rent
MODEL_RISK = 0.1  # by default, times the root mean square of the paths' standard deviations


def build_market(inputs: StudyInput, sampled: Sampled) -> ForwardMarket:
    """In NumPy, and without limits as yet."""
    paths, settings, kinds = len(sampled.path_names), inputs.forward, 1 + inputs.forward.options
    variance = sampled.moments.variance[0]
    rent_std, typical = np.sqrt(variance[-1]), np.sqrt(variance[:paths].sum() / max(paths, 1))
    players = inputs.settings["players"]
    return ForwardMarket(
        **statistics(Moments(*(x[0] for x in sampled.moments))),
        is_option=np.arange(kinds * paths) >= paths,
        max_mw=np.tile(_max_mw(inputs, sampled), kinds),
        risk_tolerance=np.array([p.get("risk_tolerance") or rent_std for p in players], float),
        trader_tolerance=np.array(settings.trader_tolerance or TRADER_TOLERANCE * rent_std, float),
        model_risk=np.array(
            MODEL_RISK * typical if settings.model_risk is None else settings.model_risk, float
        ),
        use=np.zeros((0, kinds * paths)),
        limit_mw=np.zeros(0),
        capacity=np.array(inputs.capacity, float),
    )


def statistics(moments: Moments) -> dict[str, Any]:
    """The fields of a market that come from the scenarios."""
    rights = moments.covariance.shape[-1]
    return {
        "mean_payoff": moments.mean[..., :rights],
        "payoff_covariance": moments.covariance[..., :rights, :],
        "charge_covariance": moments.covariance[..., rights:-1, :],
        "charge_variance": moments.variance[..., rights:-1],
    }


def right_names(sampled: Sampled) -> dict[str, np.ndarray]:
    """The columns `path` and `type`, for each right."""
    paths, rights = len(sampled.path_names), sampled.moments.covariance.shape[-1]
    kind, path = np.divmod(np.arange(rights), max(paths, 1))
    return {
        "path": np.array(sampled.path_names, object)[path],
        "type": np.array(STATES, object)[kind],
    }


def grid_limits(inputs: StudyInput, sampled: Sampled) -> GridLimits:
    points = np.asarray(sampled.paths.source - sampled.paths.sink)
    test = build_grid_test(inputs.grid, inputs.security, points, inputs.case)
    return GridLimits(test, inputs.capacity, inputs.forward.options)


def has_risk(market: ForwardMarket) -> bool:
    return bool(
        len(market.mean_payoff) and (market.model_risk > 0 or market.payoff_covariance.any())
    )


def check_market(inputs: StudyInput, sampled: Sampled, market: ForwardMarket) -> None:
    """Refuse a market in which some demand has no end, and warn of twins."""
    if not (np.all(market.risk_tolerance) and market.trader_tolerance):
        raise InputError(
            f"{inputs.name}: the congestion rent never varies, so the default tolerances are 0. Set"
            " `trader_tolerance` under [forward] and each player's `risk_tolerance`, or give"
            " scenarios that differ more."
        )
    risk = market.payoff_covariance + market.model_risk**2 * np.eye(len(market.mean_payoff))
    sizes, mixes = np.linalg.eigh(risk)
    if sizes[0] < 1e-11 * sizes[-1]:
        names = [
            f"{path} {kind}" for path, kind in zip(*right_names(sampled).values(), strict=True)
        ]
        riskless = [names[k] for k in np.flatnonzero(np.abs(mixes[:, 0]) > 0.01)]
        raise InputError(
            f"{inputs.name}: with a model_risk of {market.model_risk:g}, there is no risk in "
            f"{'a mix of ' * (len(riskless) > 1)}{listing(riskless, 6)}, so holdings are not "
            "determined. Raise `model_risk` under [forward], or leave it to its default."
        )
    ends = np.hstack([sampled.paths.source, sampled.paths.sink])
    for k, first in enumerate(np.all(ends[:, None] == ends, axis=2).argmax(axis=1)):
        if first < k:
            twins = " and ".join(quoted(sampled.path_names[j]) for j in (first, k))
            warn(f"{inputs.name}: {twins} are the same path, so each player may hold it twice.")


def _max_mw(inputs: StudyInput, sampled: Sampled) -> np.ndarray:
    """[N, P] the Pmax of a player's units at the source, plus the peak of its loads at the sink."""
    units, paths, names = inputs.case.units, sampled.paths, sampled.path_names
    size = np.where(units.in_service, units.max_output.clip(0, 1e9), 0.0)
    most = inputs.ownership * size @ (paths.source[:, units.bus] > 0).T
    most += inputs.served * sampled.peak_load @ (paths.sink > 0).T
    for k, player in enumerate(inputs.settings["players"]):
        given = player.get("max_mw")
        for name, mw in (given if isinstance(given, dict) else dict.fromkeys(names, given)).items():
            if name not in names and names:
                where = f"{inputs.name}: players[{k + 1}].max_mw"
                raise InputError(
                    f"{where}: there is no path {quoted(name)}. {suggestion(name, names)}"
                )
            if mw is not None and names:
                most[k, names.index(name)] = mw
    return most
