"""What the summary and the report of `forward` say where risk tolerances are private."""

import pandas as pd

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import number, percent
from ftrjax.reporting.rankings import grouped_by_path
from ftrjax.reporting.table import Table
from ftrjax.results.results import Results
from ftrjax.rights.products import right_names

# The equilibrium is found by smoothing, which leaves small amounts where the exact one has none.
DECIMALS = 3
NEGLIGIBLE = 5e-4  # Anything smaller rounds to 0 at those decimals.
LEAST_STAKE = 1e-3  # A regret is taken as a share of at least this many $/h.

_NAMING = ["path", "type", "class"]
_MANY_PROFILES = 1e9  # More are written as a power of ten.


def has_types(results: Results) -> bool:
    return "chance" in results.regret


def holder_names(regret: pd.DataFrame) -> list[str]:
    """Each row's player, with the type's tolerance if the player has several."""
    has_several = regret.player.duplicated(keep=False)
    return [
        f"{row.player} at {number(row.risk_tolerance)}" if is_type else row.player
        for row, is_type in zip(regret.itertuples(), has_several, strict=True)
    ]


def mean_positions(positions: pd.DataFrame) -> pd.DataFrame:
    """Each player's `award_mw` of each right, on average over its types."""
    if "chance" not in positions:
        return positions
    weighted = positions.assign(award_mw=positions.award_mw * positions.chance)
    naming = list(positions.filter(["player", *_NAMING]))
    return weighted.groupby(naming, sort=False, as_index=False)[["award_mw"]].sum()


def describe_profiles(run: Run) -> str:
    profiles = run["summary"]["profiles"]
    possible = profiles["possible"]
    if profiles["count"] == possible:
        over = f"all {profiles['count']:,} profiles"
    else:
        in_all = f"{possible:,.0f}" if possible < _MANY_PROFILES else f"{possible:.1e}"
        over = f"a sample of {profiles['count']:,} of the {in_all} profiles"
    return (
        "Each player knows only its own tolerance, which is its type. A profile is one type for "
        f"each, and prices and MW are means over {over}."
    )


def ranges_table(rights: pd.DataFrame) -> Table:
    """Each price's range over the profiles, and its mean under complete information."""
    rights = grouped_by_path(rights)
    figures = {
        "mean\nprice": rights.price,
        "its\nstd": rights.price_std,
        "5%": rights.price_p5,
        "95%": rights.price_p95,
        "if all\ninformed": rights.informed_price,
        "privacy\nadds": rights.price - rights.informed_price,
    }
    naming = dict(rights.filter(_NAMING).items())
    rounded = {heading: values.round(DECIMALS) for heading, values in figures.items()}
    return Table.from_columns(naming | rounded, text_columns=len(naming))


def explain_informed(rights: pd.DataFrame) -> str:
    if rights.informed_price.isna().any():
        return "The game in which all are informed of every tolerance was not solved."
    return (
        '"Informed" is the game of complete information, in which everyone knows every tolerance. '
        "Its outcomes are not certified."
    )


def types_table(results: Results) -> Table:
    """What each type holds, for the players who hold anything."""
    positions = results.positions
    count = len(results.rights)
    holders = set(positions.player[positions.award_mw.abs() > NEGLIGIBLE])
    rows = []
    for first in range(0, len(positions), count):
        own = positions.iloc[first : first + count]
        largest = own.loc[[own.award_mw.abs().idxmax()]]
        (row,) = largest.itertuples()
        if row.player in holders:
            (name,) = right_names(largest) if abs(row.award_mw) > NEGLIGIBLE else [""]
            cells = {
                "player": row.player,
                "holds most of": name,
                "risk\ntolerance": row.risk_tolerance,
                "chance": percent(row.chance),
                "MW\nof that": round(row.award_mw, DECIMALS),
                "MW\nin all": round(own.award_mw.sum(), DECIMALS),
                "if all\ninformed": round(own.informed_award_mw.sum(skipna=False), DECIMALS),
            }
            rows.append(cells)
    return Table.from_records(rows, text_columns=2)


def describe_fresh_regret(results: Results) -> str:
    """That the certificate is for a sample, and how the types fare outside it."""
    regret = results.regret
    profiles = results.run["summary"]["profiles"]
    text = "The certificate is for the sampled profiles."
    percent_per_dollar = 100 / regret.stake.clip(lower=LEAST_STAKE)
    share = regret.fresh_regret * percent_per_dollar
    if share.notna().any():
        worst = share.idxmax()
        error = (regret.fresh_regret_standard_error * percent_per_dollar)[worst]
        text += (
            f" On {profiles['count']:,} fresh ones, the largest regret found is {share[worst]:.2g}%"
            f" of stake, with a standard error of {error:.2g}%, for {holder_names(regret)[worst]}."
        )
    if profiles["fresh_left_out"]:
        left_out = counted(profiles["fresh_left_out"], "fresh profile")
        text += f" The types' MW could not be cleared in {left_out}, which that leaves out."
    if share.isna().any():
        text += f" There were too few to judge {counted(share.isna().sum(), 'type')}."
    if profiles["fresh_left_out"] or share.isna().any() or share.max() > 0.1:
        text += " Raise `profiles` under [forward] for a closer answer."
    return text
