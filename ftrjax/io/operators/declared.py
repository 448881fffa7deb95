"""The operators. To add one, declare it here and list it in `OPERATORS`.

docs/reference/operators.md says where these facts come from, and which were checked on a real file.
"""

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.io.operators.record import AuctionName, Layout, Operator
from ftrjax.io.tabular.columns import key
from ftrjax.io.tabular.dates import MONTH
from ftrjax.rights.calendars import slots

_SEVEN_TO_22 = range(7, 23)  # hours ending
_EIGHT_TO_23 = range(8, 24)
_EASTERN_CLASSES = {"OnPeak": slots(_EIGHT_TO_23, ()), "OffPeak": ~slots(_EIGHT_TO_23, ())}

_YEAR = r"(?P<year>20\d\d)"
_MONTH = rf"(?P<month>{MONTH})"
_DELIVERY = rf"(?P<delivery>{MONTH})"
_YEARS = r"(?P<year>(?:20)?\d\d)[/ ](?P<last_year>(?:20)?\d\d)"
_LONG_TERM = r"(?:lt|long ?term) ?[12]?"

PJM = Operator(
    name="pjm",
    title="PJM",
    zone="America/New_York",
    classes={
        **_EASTERN_CLASSES,
        "WkndOnPeak": slots((), _EIGHT_TO_23),
        "DailyOffPeak": ~slots(_EIGHT_TO_23, _EIGHT_TO_23),
    },
    planning_month=6,
    seasons=("q1", "q2", "q3", "q4"),
    auction_names=(
        AuctionName(rf"{_MONTH} {_YEAR}"),  # JAN 2026 Auction
        AuctionName(rf"{_YEARS} annual", prices_whole_sale=True),  # 25/26 Annual Auction
        AuctionName(rf"{_YEARS} {_LONG_TERM}"),  # 26/29 Long Term Auction
    ),
    awards=Layout(
        marks=("Class Type", "Period Type", "Obligation MCP", "Option MCP", "Source PNODEID"),
        headings={
            "bidder": ("Participant",),
            "source": ("Source Node",),
            "sink": ("Sink Node",),
            "source_id": ("Source PNODEID",),
            "sink_id": ("Sink PNODEID",),
            "type": ("Hedge Type",),
            "side": ("Trade Type",),
            "award_mw": ("Cleared MW",),
            "obligation_price": ("Obligation MCP",),
            "option_price": ("Option MCP",),
            "class": ("Class Type",),
            "product": ("Period Type",),
        },
        extras=("FTRID", "Round"),
    ),
    bids=Layout(
        marks=("quoted_mw", "quoted_price", "source_pnode_name"),
        headings={
            "auction": ("market_name",),
            "source": ("source_pnode_name",),
            "sink": ("sink_pnode_name",),
            "mw": ("quoted_mw",),
            "period_bid": ("quoted_price",),
        },
    ),
    prices=Layout(
        marks=(
            "datetime_beginning_ept",
            "pnode_id",
            "pnode_name",
            "total_lmp_da",
            "congestion_price_da",
        ),
        headings={
            "point": ("pnode_name",),
            "point_id": ("pnode_id",),
            "price": ("total_lmp_da",),
            "congestion": ("congestion_price_da",),
            "losses": ("marginal_loss_price_da",),
            "is_current": ("row_is_current",),
        },
        extras=(
            "voltage",
            "equipment",
            "type",
            "zone",
            "system_energy_price_da",
            "version_nbr",
        ),
    ),
)

ISONE = Operator(
    name="isone",
    title="ISO-NE",
    zone="America/New_York",
    classes=_EASTERN_CLASSES,
    auction_names=(
        AuctionName(rf"{_MONTH} {_YEAR} {_DELIVERY}", prices_whole_sale=True),  # JAN 2026 FEB
        AuctionName(rf"{_YEAR} {_MONTH} {_DELIVERY}", prices_whole_sale=True),
        AuctionName(rf"{_LONG_TERM} ?{_YEAR}", prices_whole_sale=True),  # LT1 2026
        AuctionName(rf"{_YEAR} ?{_LONG_TERM}", prices_whole_sale=True),
    ),
    sells_options=False,
    awards=Layout(
        marks=("ClassType", "Award FTR MW", "Award FTR Price", "Source Location Name"),
        headings={
            "auction": ("Auction Name", "FTR Auction"),
            "bidder": ("Customer Name",),
            "source": ("Source Location Name",),
            "sink": ("Sink Location Name",),
            "source_id": ("Source Location ID",),
            "sink_id": ("Sink Location ID",),
            "side": ("Buy/Sell",),
            "class": ("ClassType",),
            "award_mw": ("Award FTR MW",),
            "period_price": ("Award FTR Price",),
        },
        extras=("Customer ID", "Source Location Type", "Sink Location Type"),
    ),
    prices=Layout(
        marks=("Location ID", "Location Name", "Congestion Component"),
        headings={
            "point": ("Location Name",),
            "point_id": ("Location ID",),
            "price": ("Locational Marginal Price",),
            "congestion": ("Congestion Component",),
            "losses": ("Marginal Loss Component",),
        },
        extras=("Location Type", "Energy Component"),
    ),
)

ERCOT = Operator(
    name="ercot",
    title="ERCOT",
    zone="America/Chicago",
    classes={
        "PeakWD": slots(_SEVEN_TO_22, ()),
        "PeakWE": slots((), _SEVEN_TO_22),
        "Off-peak": ~slots(_SEVEN_TO_22, _SEVEN_TO_22),
    },
    auction_names=(
        AuctionName(rf"{_YEAR} {_MONTH}"),  # 2026.JAN.Monthly.Auction
        # 2026.1st6.AnnualAuction.Seq1
        AuctionName(rf"{_YEAR} (?P<half>1st|2nd)6 annual(?: seq ?\d)?"),
    ),
    prices_losses=False,
    awards=Layout(
        marks=("AccountHolder", "TimeOfUse", "ShadowPricePerMWH"),
        headings={
            "bidder": ("AccountHolder",),
            "type": ("HedgeType",),
            "side": ("BidType",),
            "class": ("TimeOfUse",),
            "price": ("ShadowPricePerMWH",),
        },
        extras=("CRR_ID", "OriginalCRR_ID", "CRRType", "Bid24Hour", "ACI99"),
        file_names=("MarketResults",),
    ),
    bids=Layout(
        marks=("BidPricePerMWH",),
        headings={"bid": ("BidPricePerMWH", "Bid Price Per MWh")},
        file_names=("AuctionBidsAndOffers",),
    ),
    prices=Layout(
        marks=("SettlementPoint", "SettlementPointName", "SettlementPointPrice", "DSTFlag"),
        headings={
            "point": ("SettlementPoint", "SettlementPointName", "BusName"),
            "price": ("SettlementPointPrice",),
            "repeated_hour": ("DSTFlag", "Repeated Hour Flag"),
        },
        extras=("SettlementPointType",),
    ),
    network=Layout(
        headings={
            "line": ("DeviceName",),
            "device": ("DeviceType",),
            "direction": ("FlowDirection",),
            "rating": ("BaseCaseRating",),
            "outage_rating": ("EmergencyRating",),
            "class": ("TimeOfUse",),
        },
        extras=("PriceNode",),
    ),
)

MISO = Operator(
    name="miso",
    title="MISO",
    zone="Etc/GMT+5",  # Eastern Standard Time all year; these names have the sign reversed
    classes={"Peak": slots(_SEVEN_TO_22, ()), "Off-peak": ~slots(_SEVEN_TO_22, ())},
    planning_month=6,
    seasons=("summer", "fall", "winter", "spring"),
    awards=Layout(
        marks=("MarketParticipant",),
        headings={"bidder": ("MarketParticipant",), "type": ("HedgeType",)},
        own_headings={"period_price": ("ClearingPrice",)},
        extras=("FTRID", "Category", "Round"),
    ),
    prices=Layout(
        marks=("PNODENAME", "MARKET_DAY", "CON_LMP", "LOSS_LMP", "HE 1"),
        headings={
            "point": ("Node", "PNODENAME"),
            "congestion": ("MCC", "CON_LMP"),
            "losses": ("MLC", "LOSS_LMP"),
        },
        own_headings={"component": ("Value",)},
        extras=("Type",),
    ),
)

NYISO = Operator(
    name="nyiso",
    title="NYISO",
    zone="America/New_York",
    classes=_EASTERN_CLASSES,
    congestion_sign=-1,
    prices=Layout(
        marks=("PTID", "LBMP", "Marginal Cost Congestion", "Marginal Cost Losses"),
        headings={
            "point_id": ("PTID",),
            "price": ("LBMP",),
            # Its older files cut the last heading short.
            "congestion": ("Marginal Cost Congestion", "Marginal Cost Congestion ($/MWH"),
            "losses": ("Marginal Cost Losses",),
        },
        own_headings={"hour_beginning": ("Time Stamp",)},
    ),
)

SPP = Operator(
    name="spp",
    title="SPP",
    zone="America/Chicago",
    classes={"On-Peak": slots(_SEVEN_TO_22, ()), "Off-Peak": ~slots(_SEVEN_TO_22, ())},
    planning_month=6,
    prices=Layout(
        marks=("Settlement Location", "GMTIntervalEnd"),
        headings={"point": ("Settlement Location",), "congestion": ("MCC",), "losses": ("MLC",)},
        own_headings={"hour_ending": ("Interval",)},
        extras=("Pnode", "MEC", "BAA", "Settlement Location Type"),
    ),
)

CAISO = Operator(
    name="caiso",
    title="CAISO",
    zone="America/Los_Angeles",
    classes={"ON": slots(_SEVEN_TO_22, ()), "OFF": ~slots(_SEVEN_TO_22, ())},
    working_week=6,
    prices=Layout(
        marks=("OPR_DT", "OPR_HR", "MARKET_RUN_ID", "LMP_TYPE", "INTERVALSTARTTIME_GMT"),
        headings={"point": ("NODE",), "component": ("LMP_TYPE",)},
        own_headings={"price": ("MW", "VALUE", "PRC")},  # its column `MW` holds $/MWh
        extras=(
            "OPR_INTERVAL",
            "NODE_ID_XML",
            "NODE_ID",
            "XML_DATA_ITEM",
            "PNODE_RESMRID",
            "GRP_TYPE",
            "POS",
            "GROUP",
        ),
    ),
)

# Where the evidence leaves several with the same hours, the first stands.
OPERATORS = (PJM, ISONE, ERCOT, MISO, NYISO, SPP, CAISO)


def operator_named(market: str, where: str = "--market") -> Operator:
    """The operator that `--market` names."""
    by_name = {operator.name: operator for operator in OPERATORS}
    if key(market) not in by_name:
        raise InputError(f"{where} {quoted(market)} is unknown. {suggestion(market, by_name)}")
    return by_name[key(market)]


def is_class(name: str) -> bool:
    """Whether any operator has a time-of-use class of this name."""
    return any(operator.has_class(name) for operator in OPERATORS)
