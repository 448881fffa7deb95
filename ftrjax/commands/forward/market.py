"""The forward market of a study: its moments, with the study's settings or their defaults.

Shapes: N players, P paths, K rights.
"""

import numpy as np

from ftrjax.commands.forward.moments import default_model_risk
from ftrjax.commands.forward.on_sale import OnSale
from ftrjax.commands.forward.reading import ForwardInput
from ftrjax.commands.forward.sampling import Sampled
from ftrjax.commands.forward.tolerances import priors_of
from ftrjax.errors import InputError, warn
from ftrjax.grid.limits import Limits, Products
from ftrjax.io.holding_limits import delivered_mw, with_given_max_mw
from ftrjax.io.limits import require_memory
from ftrjax.io.names import listing, quoted
from ftrjax.io.security.memory import require_memory_for_limits
from ftrjax.io.studies import StudyInput
from ftrjax.io.tolerances import Tolerances
from ftrjax.market.forward.market import total_covariance
from ftrjax.market.forward.profiles import forward_types
from ftrjax.market.forward.types import ForwardMarket, ForwardTypes
from ftrjax.rights.products import right_names

TRADER_TOLERANCE = 5.0  # by default, times the standard deviation of the congestion rent

_LARGEST_UNIT_MW = 1e9  # stands for a Pmax without limit
_RISKLESS = 1e-11  # a mix of rights with under this share of the largest variance has none
_PART_OF_A_MIX = 0.01  # a right with at least this weight in such a mix is named


def build_market(inputs: ForwardInput, sampled: Sampled) -> ForwardMarket:
    """In NumPy, without limits or types as yet. Of several tolerances it has the typical one."""
    study = inputs.study
    on_sale = sampled.on_sale
    rent_std = np.sqrt(sampled.moments.rent_variance)
    tolerances = [player.risk_tolerance(inputs.term_hours) or rent_std for player in study.players]
    traders = Tolerances.of(study.forward.trader_tolerance or TRADER_TOLERANCE * rent_std)
    model_risk = np.array(model_risk_of(study, sampled), float)

    max_mw = with_given_max_mw(_default_max_mw(study, sampled), on_sale.rights, study.players)
    return ForwardMarket(
        **sampled.moments.market_fields(),
        is_option=on_sale.rights.is_option,
        max_mw=max_mw,
        risk_tolerance=np.array(tolerances, float),
        trader_tolerance=np.array(traders.typical, float),
        # The error is in a right's own hours, like the rest of its payoff.
        model_risk=model_risk if inputs.term is None else model_risk * on_sale.share,
        use=np.zeros((0, len(on_sale.rights))),
        limit_mw=np.zeros(0),
        capacity=np.array(study.capacity, float),
        min_mw=None if inputs.holdings is None else on_sale.min_mw,
    )


def with_types(
    inputs: ForwardInput,
    market: ForwardMarket,
    *,
    spread: float | None = None,
    known: str | None = None,
) -> ForwardMarket:
    """A `market` that has passed `check_market`, with its types, even if that is one each.

    A `spread` takes the place of the study's `tolerance_spread`. Neither applies to the player
    whose name is `known`.
    """
    study = inputs.study
    priors = priors_of(inputs, market.risk_tolerance, market.trader_tolerance, spread, known)
    types = forward_types(
        [own.values for own in priors.players],
        priors.traders.values,
        chances=[own.chances for own in priors.players],
        trader_chances=priors.traders.chances,
        profiles=study.forward.profiles,
        seed=profiles_seed(study),
    )
    _require_memory_for_types(study, types, rights=len(market.mean_payoff))
    return market._replace(types=types)


def profiles_seed(study: StudyInput) -> int:
    """That of the scenarios, if they have one."""
    return study.settings["scenarios"].get("seed") or 0


def _require_memory_for_types(study: StudyInput, types: ForwardTypes, rights: int) -> None:
    """For the Newton system: its matrix, and each profile's terms by type and by constraint."""
    profiles = len(types.profiles)
    if profiles > 1:
        count = len(types.player)
        doubles = rights**2 * (4 * count**2 + 2 * profiles * (count + 3 * rights))
        require_memory(
            8 * doubles,
            f"{study.name}: {count:,} types with {rights:,} rights in {profiles:,} profiles",
            "List fewer types or paths, or lower `profiles` under [forward].",
        )


def model_risk_of(study: StudyInput, sampled: Sampled) -> float:
    """The study's own, or else the default, in $/MWh of each right's own hours."""
    if study.forward.model_risk is not None:
        return study.forward.model_risk
    on_sale = sampled.on_sale
    variance = sampled.moments.payoff_covariance.diagonal() / on_sale.share**2
    return default_model_risk(variance[~on_sale.rights.is_option])


def grid_limits(study: StudyInput, on_sale: OnSale) -> Limits:
    """The grid's limits on the rights on sale, and after those on the rights that are held."""
    tables = (on_sale.rights, on_sale.held)
    products = Products(
        source=np.concatenate([table.source for table in tables]),
        sink=np.concatenate([table.sink for table in tables]),
        is_option=np.concatenate([table.is_option for table in tables]),
        covers=np.vstack([on_sale.blocks.covered_by(table) for table in tables]),
    )
    held_mw = np.append(np.zeros(len(on_sale.rights)), on_sale.held.signed_mw)
    points = on_sale.rights.points.sparse_weights
    require_memory_for_limits(study.name, study, points.shape[0], int(products.is_option.sum()))
    limits = Limits.of_grid(study.grid, study.security, points, study.case)
    return limits.on(products, study.capacity, held_mw)


def has_risk(sampled: Sampled, market: ForwardMarket) -> bool:
    """Whether there are scenarios and rights, and some right's payoff is unsure."""
    if sampled.is_empty or not len(sampled.on_sale.rights):
        return False
    return bool(np.any(market.model_risk) or market.payoff_covariance.any())


def check_market(inputs: StudyInput, sampled: Sampled, market: ForwardMarket) -> None:
    """Refuse a market in which some demand has no end, and warn of twins."""
    if not (np.all(market.risk_tolerance) and market.trader_tolerance):
        raise InputError(
            f"{inputs.name}: the congestion rent never varies, so the default tolerances are 0. Set"
            " `trader_tolerance` under [forward] and each player's `risk_tolerance`, or give"
            " scenarios that differ more."
        )
    _refuse_riskless_mix(inputs, sampled, market)
    _warn_of_twin_paths(inputs, sampled.on_sale)


def _refuse_riskless_mix(inputs: StudyInput, sampled: Sampled, market: ForwardMarket) -> None:
    risk = total_covariance(market)
    variances, mixes = np.linalg.eigh(risk)
    if variances[0] >= _RISKLESS * variances[-1]:
        return
    in_mix = sampled.on_sale.rights.frame[np.abs(mixes[:, 0]) > _PART_OF_A_MIX]
    names = listing(right_names(in_mix), 6)
    riskless = f"a mix of {names}" if len(in_mix) > 1 else names
    raise InputError(
        f"{inputs.name}: with a model_risk of {model_risk_of(inputs, sampled):g}, there is no risk"
        f" in {riskless}, so holdings are not determined. Raise `model_risk` under [forward], or"
        " leave it to its default."
    )


def _warn_of_twin_paths(inputs: StudyInput, on_sale: OnSale) -> None:
    first_with_ends: dict[bytes, str] = {}
    ends = np.hstack([on_sale.paths.source, on_sale.paths.sink])
    for name, own_ends in zip(on_sale.path_names, ends, strict=True):
        first = first_with_ends.setdefault(own_ends.tobytes(), name)
        if first != name:
            warn(
                f"{inputs.name}: {quoted(first)} and {quoted(name)} are the same path, so each "
                "player may hold it twice."
            )


def _default_max_mw(inputs: StudyInput, sampled: Sampled) -> np.ndarray:
    """[N, K] the Pmax of a player's units at the source, plus the peak of its loads at the sink.

    The peak of each of its deliveries is added on that delivery's own path.
    """
    rights = sampled.on_sale.rights
    units = inputs.case.units
    has_bus = rights.points.sparse_weights > 0
    pmax = np.where(units.in_service, units.max_output.clip(0, _LARGEST_UNIT_MW), 0.0)
    at_source = (inputs.ownership * pmax) @ has_bus[rights.source].toarray()[:, units.bus].T
    at_sink = (inputs.served * sampled.peak_load) @ has_bus[rights.sink].toarray().T
    max_mw = at_source + at_sink
    if inputs.deliveries is not None:
        max_mw += delivered_mw(rights, inputs.deliveries.paths, len(inputs.players))
    return max_mw
