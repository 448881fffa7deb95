"""The forward market of a study: its moments, with the study's settings or their defaults.

Shapes: N players, P paths, K rights.
"""

from collections.abc import Mapping

import numpy as np

from ftrjax.commands.forward.moments import Sampled
from ftrjax.errors import InputError, warn
from ftrjax.grid.limits import Limits
from ftrjax.io.names import listing, quoted, suggestion
from ftrjax.io.studies import StudyInput
from ftrjax.market.forward.types import ForwardMarket

TRADER_TOLERANCE = 5.0  # by default, times the standard deviation of the congestion rent
MODEL_RISK = 0.1  # by default, times the root mean square of the paths' standard deviations

_LARGEST_UNIT_MW = 1e9  # stands for a Pmax without limit
_RISKLESS = 1e-11  # a mix of rights with under this share of the largest variance has none
_PART_OF_A_MIX = 0.01  # a right with at least this weight in such a mix is named


def build_market(inputs: StudyInput, sampled: Sampled) -> ForwardMarket:
    """In NumPy, and without limits as yet."""
    rights = sampled.rights
    settings = inputs.forward
    rent_std = np.sqrt(sampled.moments.rent_variance)
    risk_tolerance = [player.risk_tolerance or rent_std for player in inputs.players]
    trader_tolerance = settings.trader_tolerance or TRADER_TOLERANCE * rent_std
    model_risk = settings.model_risk
    if model_risk is None:
        spread_variance = sampled.moments.payoff_covariance.diagonal()[~rights.is_option]
        model_risk = MODEL_RISK * np.sqrt(spread_variance.sum() / max(len(spread_variance), 1))

    max_mw = _default_max_mw(inputs, sampled)
    _apply_given_max_mw(max_mw, inputs, sampled)
    return ForwardMarket(
        **sampled.moments.market_fields(),
        is_option=rights.is_option,
        max_mw=max_mw,
        risk_tolerance=np.array(risk_tolerance, float),
        trader_tolerance=np.array(trader_tolerance, float),
        model_risk=np.array(model_risk, float),
        use=np.zeros((0, len(rights))),
        limit_mw=np.zeros(0),
        capacity=np.array(inputs.capacity, float),
    )


def grid_limits(inputs: StudyInput, sampled: Sampled) -> Limits:
    """The grid's limits on the rights. Each path's source less its sink serves as one point."""
    points = np.asarray(sampled.paths.source - sampled.paths.sink)
    on_paths = Limits.of_grid(inputs.grid, inputs.security, points, inputs.case)
    rights = sampled.rights
    products = on_paths.products.take(rights.source)._replace(is_option=rights.is_option)
    return on_paths.on(products, inputs.capacity)


def has_risk(sampled: Sampled, market: ForwardMarket) -> bool:
    """Whether there are scenarios and rights, and some right's payoff is unsure."""
    if sampled.is_empty or not len(sampled.rights):
        return False
    return bool(market.model_risk > 0 or market.payoff_covariance.any())


def check_market(inputs: StudyInput, sampled: Sampled, market: ForwardMarket) -> None:
    """Refuse a market in which some demand has no end, and warn of twins."""
    if not (np.all(market.risk_tolerance) and market.trader_tolerance):
        raise InputError(
            f"{inputs.name}: the congestion rent never varies, so the default tolerances are 0. Set"
            " `trader_tolerance` under [forward] and each player's `risk_tolerance`, or give"
            " scenarios that differ more."
        )
    _refuse_riskless_mix(inputs, sampled, market)
    _warn_of_twin_paths(inputs, sampled)


def _refuse_riskless_mix(inputs: StudyInput, sampled: Sampled, market: ForwardMarket) -> None:
    risk = market.payoff_covariance + market.model_risk**2 * np.eye(len(sampled.rights))
    variances, mixes = np.linalg.eigh(risk)
    if variances[0] >= _RISKLESS * variances[-1]:
        return
    in_mix = sampled.rights.frame[np.abs(mixes[:, 0]) > _PART_OF_A_MIX]
    names = listing(in_mix.path + " " + in_mix.type, 6)
    riskless = f"a mix of {names}" if len(in_mix) > 1 else names
    raise InputError(
        f"{inputs.name}: with a model_risk of {market.model_risk:g}, there is no risk in "
        f"{riskless}, so holdings are not determined. Raise `model_risk` under [forward], or leave "
        "it to its default."
    )


def _warn_of_twin_paths(inputs: StudyInput, sampled: Sampled) -> None:
    first_with_ends: dict[bytes, str] = {}
    ends = np.hstack([sampled.paths.source, sampled.paths.sink])
    for name, own_ends in zip(sampled.path_names, ends, strict=True):
        first = first_with_ends.setdefault(own_ends.tobytes(), name)
        if first != name:
            warn(
                f"{inputs.name}: {quoted(first)} and {quoted(name)} are the same path, so each "
                "player may hold it twice."
            )


def _default_max_mw(inputs: StudyInput, sampled: Sampled) -> np.ndarray:
    """[N, K] the Pmax of a player's units at the source, plus the peak of its loads at the sink."""
    rights = sampled.rights
    units = inputs.case.units
    has_bus = rights.points.on_buses > 0
    pmax = np.where(units.in_service, units.max_output.clip(0, _LARGEST_UNIT_MW), 0.0)
    at_source = (inputs.ownership * pmax) @ has_bus[rights.source][:, units.bus].T
    at_sink = (inputs.served * sampled.peak_load) @ has_bus[rights.sink].T
    return at_source + at_sink


def _apply_given_max_mw(max_mw: np.ndarray, inputs: StudyInput, sampled: Sampled) -> None:
    """Overwrite `max_mw` [N, K] wherever the study gives a player's own."""
    names = sampled.path_names
    path = sampled.rights.frame.path.to_numpy()
    for k, player in enumerate(inputs.players):
        if player.max_mw is None or not names:
            continue
        if not isinstance(player.max_mw, Mapping):
            max_mw[k] = player.max_mw
            continue
        for name, mw in player.max_mw.items():
            if name not in names:
                raise InputError(
                    f"{inputs.name}: players[{k + 1}].max_mw: there is no path {quoted(name)}. "
                    f"{suggestion(name, names)}"
                )
            max_mw[k, path == name] = mw
