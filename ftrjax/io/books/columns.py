"""The columns of bids, holdings and awards, under our headings or an operator's."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from ftrjax.errors import InputError
from ftrjax.io.books.doubts import CHECKS
from ftrjax.io.books.words import IS_OPTION, IS_SELL, meaning_in
from ftrjax.io.limits import MAX_BIDS, require_count
from ftrjax.io.names import quoted
from ftrjax.io.operators.declared import OPERATORS
from ftrjax.io.operators.layouts import authors_of, extras_of, with_operators_headings
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.headings import ColumnOptions, Headings, NamedTable
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.unused import account_for

# Holdings are awards whose price does not matter, and past auctions those whose MW do not.
Role = Literal["bids", "awards", "holdings", "auctions"]

PERIOD_PRICES = ("period_bid", "period_price", "obligation_price", "option_price")

_STAND_INS = ("awards", "positions", "rights")  # the tables that serve, in a folder of results

_OURS = {
    "bidder": ("holder", "player", "participant_name", "asset_owner", "owner", "company"),
    "source": ("from_bus", "from"),
    "sink": ("to_bus", "to"),
    "source_id": (),
    "sink_id": (),
    "type": (),
    "side": ("buy_sell",),
    "award_mw": (),
    "mw": ("quantity",),
    "bid": ("bid_price",),
    "period_bid": (),
    "price": (),
    "period_price": (),
    "obligation_price": (),
    "option_price": (),
    "hours": (),
    "class": ("tou",),
    "StartDate": ("begin_date", "Interval Start"),
    "EndDate": ("stop_date", "Interval End"),
    "product": (),
    "period": (),
    "month": (),
    "year": (),
    "auction": (),
}
_AWARD_PRICES = ("period_price", "obligation_price", "option_price")
_NOT_READ: dict[Role, tuple[str, ...]] = {
    "bids": ("source_id", "sink_id", "award_mw", *_AWARD_PRICES),
    "awards": ("bid", "period_bid"),
    "auctions": ("bid", "period_bid", "mw", "award_mw"),
    "holdings": ("source_id", "sink_id", "bid", "period_bid", "price", *_AWARD_PRICES, "hours"),
}
# What our commands add to each right. Their tables serve as awards again.
_OUR_RESULTS = (
    *("missing_hours", "cost", "payout", "profit", "mwh", "mean_payout", "missing_cost"),
    *("expected_payout", "payout_p5", "payout_p95", "cost_usd", "payout_usd"),
    *("path", "min_mw", "max_mw", "truthful_award_mw"),
    *("risk_tolerance", "chance", "informed_award_mw"),
    *(f"{name}_standard_error" for name in ("expected_payout", "award_mw", "truthful_award_mw")),
)
# The table `rights` of `forward` has no awards, but serves as an auction's prices.
_OF_OUR_RIGHTS = (
    *("truthful_price", "risk_premium", "market_power", "players_mw", "traders_mw"),
    *("price_std", "price_p5", "price_p95", "price_standard_error"),
    *("players_mw_standard_error", "traders_mw_standard_error"),
)
_PER_MW = re.compile(r"(?:/|per) ?mw(?![a-z]|[ -/]*(?:h|day|mo|y))")
_OTHER_UNIT = re.compile(r"[kg]wh?\b|(?:/|per) ?mw[ -/]*(?:day|mo|y)|\bcents?\b")


def rights_headings(role: Role, authors: Iterable[Operator] = ()) -> Headings:
    """`authors` are the operators whose table it is."""
    names = with_operators_headings(_OURS, "rights", authors)
    # The headings of other roles are known, and mean nothing in this one.
    known: list[str] = []
    for name in _NOT_READ[role]:
        other_headings = names.pop(name)
        known += [name, *other_headings]
    if role == "auctions":
        known += _OF_OUR_RIGHTS
    extras = (*known, *_OUR_RESULTS, *extras_of(authors, "rights"))
    return Headings(table=role, names=names, extras=extras, with_zone=("StartDate", "EndDate"))


def open_rights(source: TableSource, role: Role, options: ColumnOptions) -> NamedTable:
    """The table with its columns named, and none left unread that could change an amount."""
    kind = "awards" if role == "holdings" else role
    layouts = [each.bids if role == "bids" else each.awards for each in OPERATORS]
    file_names = [
        role,
        "bids" if role == "bids" else "awards",
        *(name for layout in layouts for name in layout.file_names),
    ]
    plain = read_table(source, kind, rights_headings(role).listed, _STAND_INS, file_names)
    require_count(len(plain), MAX_BIDS, plain.name, "rows", "Split it by period or class.")

    authors = authors_of("rights", plain.headers)
    table = options.name_columns(plain, rights_headings(role, authors))
    _tell_type_from_side(table)
    if table.get("type") is not None or all(author.sells_options for author in authors):
        table.codes(table.need("type"))  # a row of totals has no type, and is named as such here
    else:
        table.notes["type"] = "all obligations, since the operator sells no options"
    for end in ("source", "sink"):
        table.need(end)

    passed_over = _keep_one(table, ["award_mw"], ["mw"])
    if role == "bids":
        passed_over += _keep_one(table, ["bid"], ["period_bid"], ["price"])
    else:
        by_type = ["obligation_price", "option_price"]
        passed_over += _keep_one(table, ["price"], ["period_price"], by_type)
    if not has_period_price(table) and "hours" in table.named:
        passed_over.append(table.named.pop("hours"))
    _refuse_other_units(table)
    account_for(table, CHECKS, skip=passed_over)
    return table


def has_period_price(table: NamedTable) -> bool:
    """Whether its bids or prices are in $/MW for the whole period, and not in $/MWh."""
    return any(name in table.named for name in PERIOD_PRICES)


def _tell_type_from_side(table: NamedTable) -> None:
    """In MISO's files `Type` says buy or sell, and `HedgeType` says obligation or option."""
    column = table.get("type")
    others = [k for k in table.unused() if table.headings.name_of(table.headers[k]) == "type"]
    if column is None or not others or "type" in table.chosen:
        return
    _, words = table.codes(column, required=False)
    if any(meaning_in(IS_OPTION, word) is not None for word in words):
        return
    table.named["type"] = others[0]
    if "side" not in table.named and all(meaning_in(IS_SELL, w) is not None for w in words):
        table.named["side"] = column


def _keep_one(table: NamedTable, *ways: Sequence[str]) -> list[int]:
    """Of several ways to give one figure, keep the user's or else the first that the table has.

    Returns the columns of the other ways.
    """
    present = [way for way in ways if any(name in table.named for name in way)]
    chosen = [way for way in present if table.chosen.intersection(way)]
    kept = (chosen or present)[:1]
    others = [name for way in present if way not in kept for name in way]
    passed_over = [table.named.pop(name) for name in others if name in table.named]
    if chosen:
        table.ignored.update(passed_over)
    if "award_mw" in table.named and table.keys[table.named["award_mw"]] == key("award_mw"):
        # `clear` wrote it, beside whatever the book said of earlier awards.
        is_award = [table.headings.name_of(heading) == "award_mw" for heading in table.headers]
        passed_over += [column for column in table.unused() if is_award[column]]
    return passed_over


def _refuse_other_units(table: NamedTable) -> None:
    """`--column` must not read a figure in another unit than its heading states."""
    for name in table.chosen.intersection(table.named):
        if name not in ("mw", "award_mw", "bid", "price", *PERIOD_PRICES):
            continue
        heading = table.heading(name)
        if _OTHER_UNIT.search(heading.lower()):
            raise InputError(
                f"{table.name}: the unit of {quoted(heading)} is not read. Convert it to MW, to "
                "$/MWh, or to $/MW for the whole period."
            )
        is_for_period = table.headings.name_of(heading) in PERIOD_PRICES
        is_for_period |= bool(_PER_MW.search(heading.lower()))
        hourly = "bid" if table.headings.table == "bids" else "price"
        if name in ("bid", "price") and is_for_period:
            unit = "$/MW for the whole period"
            right_name = f"period_{hourly}"
        elif name in PERIOD_PRICES and "mwh" in heading.lower():
            unit = "$/MWh"
            right_name = hourly
        else:
            continue
        raise InputError(
            f"{table.name}: {quoted(heading)} is in {unit}, and `{name}` is not. In its place, "
            f"{table.options.how_to_read(right_name, heading, table.headings)}."
        )
