"""The record that describes an operator. `declared.py` has one for each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ftrjax.rights.calendars import Calendar


@dataclass(frozen=True)
class Layout:
    """The headings of one kind of an operator's tables."""

    # Those that point to this operator
    marks: tuple[str, ...] = ()
    # For each of our names, those that stand for it in anybody's table. The name gives the unit:
    # `price` and `bid` are in $/MWh, `period_price` and `period_bid` in $/MW for the whole period.
    headings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The same for words too common to trust, which count only in a table with its marks
    own_headings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Its further columns, which change no amount
    extras: tuple[str, ...] = ()
    # Words in the names of its files, which tell this table from the others in an archive
    file_names: tuple[str, ...] = ()


class AuctionName(NamedTuple):
    """How an operator names one kind of auction.

    The pattern matches the name in lower case, with single spaces for its punctuation, and without
    the words `auction`, `monthly` and `round 1`. Its groups say what is on sale:

    - `year` alone: that planning year, and with `last_year` those up to it.
    - `year` and `month`: that month, and with `delivery` the next month of that name.
    - `year` and `half`: that half of the year.
    """

    pattern: str
    # Whether a price in $/MW is for all that is on sale, even on a row for one month of it
    prices_whole_sale: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator(Calendar):
    """Its calendar, how it names its auctions, and the layouts of its files."""

    name: str  # as `--market` takes it
    title: str
    auction_names: tuple[AuctionName, ...] = ()
    sells_options: bool = True
    prices_losses: bool = True  # if so, the whole price does not give the spread that rights pay
    congestion_sign: int = 1  # price = energy + losses + congestion_sign * congestion
    awards: Layout = Layout()
    bids: Layout = Layout()
    prices: Layout = Layout()
    network: Layout = Layout()  # contingencies, interfaces, ratings and hubs
