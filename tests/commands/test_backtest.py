"""`backtest` against a loop over hours, with the same prices in each operator's layout."""

import zipfile
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ftrjax
from ftrjax.cli.main import app

POINTS = {"HUB": 11, "WEST": 12, "EAST": 13}
HOLIDAYS = {date(2025, 11, 27), date(2025, 12, 25)}
CLASSES = {
    "PeakWD": lambda working, ending: working and 7 <= ending <= 22,
    "PeakWE": lambda working, ending: not working and 7 <= ending <= 22,
    "Off-peak": lambda working, ending: not 7 <= ending <= 22,
    "OnPeak": lambda working, ending: working and 8 <= ending <= 23,
    "OffPeak": lambda working, ending: not (working and 8 <= ending <= 23),
    "24H": lambda working, ending: True,
}


def hourly(zone, first=(2025, 11, 1), stop=(2026, 1, 1)):
    """A row for each hour and point, with the hour's local beginning."""
    start, end = (datetime(*day, tzinfo=ZoneInfo(zone)).astimezone(UTC) for day in (first, stop))
    times = [start + timedelta(hours=k) for k in range((end - start) // timedelta(hours=1))]
    rows = [(time, time.astimezone(ZoneInfo(zone)), point) for time in times for point in POINTS]
    table = pd.DataFrame(rows, columns=["utc", "local", "point"], dtype=object)
    return table.assign(
        price=np.random.default_rng(0).normal(0, 9, len(table)).round(2),
        day=[f"{time:%m/%d/%Y}" for time in table.local],
        ending=[time.hour + 1 for time in table.local],
        fold=[time.fold for time in table.local],
    )


def by_loop(prices, source, sink, kind, name, first, last):
    """The hours, and the payout of one MW."""
    ends = (prices[prices.point == point] for point in (source, sink))
    spreads = [
        b.price - a.price
        for a, b in zip(*(end.itertuples() for end in ends), strict=True)
        if first <= a.local.date() <= last
        and CLASSES[name](a.local.weekday() < 5 and a.local.date() not in HOLIDAYS, a.ending)
    ]
    return len(spreads), sum(max(x, 0) if kind == "OPT" else x for x in spreads)


def ercot_awards():
    rows = [
        ("A", "OBL", "BUY", "HUB", "WEST", "11/01/2025", "11/30/2025", "Off-peak", 10, 1.5),
        ("A", "OPT", "BUY", "WEST", "EAST", "11/01/2025", "12/31/2025", "PeakWD", 4, 3.0),
        ("B", "OPT", "SELL", "WEST", "EAST", "12/01/2025", "12/31/2025", "PeakWE", 2, 2.0),
        ("B", "OBL", "BUY", "EAST", "HUB", "11/02/2025", "11/02/2025", "24H", 1, -1.0),
    ]
    names = "AccountHolder HedgeType BidType Source Sink StartDate EndDate TimeOfUse MW"
    return pd.DataFrame(rows, columns=[*names.split(), "ShadowPricePerMWH"])


def ercot_long(prices):
    columns = {"DeliveryDate": prices.day, "HourEnding": prices.ending.map("{:02}:00".format)}
    columns |= {"SettlementPoint": prices.point, "SettlementPointPrice": prices.price}
    return pd.DataFrame(columns | {"DSTFlag": np.where(prices.fold, "Y", "N")})


def wide(prices, **stamps):
    rows = prices[prices.point == "HUB"]
    columns = {name: list(map(stamp, rows.local)) for name, stamp in stamps.items()}
    return pd.DataFrame(columns | {p: prices.price[prices.point == p].to_numpy() for p in POINTS})


def zipped_days(prices, folder):
    for day, rows in ercot_long(prices).groupby("DeliveryDate"):
        with zipfile.ZipFile(folder / f"{day.replace('/', '')}.zip", "w") as archive:
            archive.writestr("prices.csv", rows.to_csv(index=False))
    return folder


def sheets_by_month(prices, folder):
    pytest.importorskip("openpyxl")
    table = ercot_long(prices).rename(columns={"DSTFlag": "Repeated Hour Flag"})
    with pd.ExcelWriter(folder / "year.xlsx") as book:
        for month, rows in table.groupby(table.DeliveryDate.str[:2]):
            rows.to_excel(book, sheet_name=month, index=False)
    return folder / "year.xlsx"


LAYOUTS = {
    "long, shuffled": lambda p, _: (
        ercot_long(p).sample(frac=1, random_state=0).reset_index(drop=True)
    ),
    "daily archives": zipped_days,
    "monthly sheets": sheets_by_month,
    "overlapping files": lambda p, _: [ercot_long(p)[:3000], ercot_long(p)[1500:]],
    "hour ending": lambda p, _: wide(p, date=datetime.date, hour_ending=lambda t: t.hour + 1),
    "hour beginning": lambda p, _: wide(p, date=datetime.date, hour_beginning=lambda t: t.hour),
    "hour from 0": lambda p, _: wide(p, date=datetime.date, hour=lambda t: t.hour),
    "with offsets": lambda p, _: wide(p, interval_start=datetime.isoformat),
    "a local index": lambda p, _: wide(p, time=lambda t: t.replace(tzinfo=None)).set_index("time"),
    "ends in UTC": lambda p, _: wide(
        p, interval_end_utc=lambda t: f"{t.astimezone(UTC) + timedelta(hours=1):%Y-%m-%d %H:%M}"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_pays_what_a_loop_over_the_hours_does(layout, tmp_path):
    prices, awards = hourly("America/Chicago"), ercot_awards()
    results = ftrjax.backtest(awards, LAYOUTS[layout](prices, tmp_path))
    days = awards[["StartDate", "EndDate"]].map(lambda text: pd.Timestamp(text).date())
    terms = awards[["Source", "Sink", "HedgeType", "TimeOfUse"]].join(days)
    hours, paid = np.transpose([by_loop(prices, *row) for row in terms.itertuples(index=False)])
    rights, mw = results.rights, np.array([10, 4, -2, 1])
    assert rights.hours.tolist() == hours.tolist() == [241, 656, 144, 25]
    assert not rights.missing_hours.any()
    np.testing.assert_allclose(rights.payout, mw * paid)
    np.testing.assert_allclose(rights.cost, mw * hours * awards.ShadowPricePerMWH)
    for name in ("holders", "paths", "classes", "months"):
        assert results[name].profit.sum() == pytest.approx(rights.profit.sum())
    assert results.months.month.tolist() == ["2025-11", "2025-12"]


def test_pjm_pays_congestion_by_node_id_and_prices_are_for_the_period():
    prices = hourly("America/New_York")
    stamp = "{:%m/%d/%Y %I:%M:%S %p}".format
    table = pd.DataFrame({"datetime_beginning_utc": prices.utc.map(stamp)}).assign(
        datetime_beginning_ept=prices.local.map(stamp),
        pnode_id=prices.point.map(POINTS),
        pnode_name="ALIKE",
        total_lmp_da=30 + 2 * prices.price,
        congestion_price_da=prices.price,
        row_is_current=True,
    )
    table = pd.concat([table, table[:50].assign(congestion_price_da=99, row_is_current=False)])
    awards = pd.DataFrame({"Class Type": ["OnPeak", "OffPeak"], "Period Type": "NOV"})
    awards[["Source Node", "Source PNODEID", "Sink Node", "Sink PNODEID"]] = "A 1", 11, "A 2", 13
    awards[["Hedge Type", "Cleared MW", "Obligation MCP", "Option MCP"]] = "Option", 2, 5.0, 900.0
    rights = ftrjax.backtest(awards, table).rights
    month = date(2025, 11, 1), date(2025, 11, 30)
    found = [by_loop(prices, "HUB", "EAST", "OPT", name, *month) for name in awards["Class Type"]]
    np.testing.assert_allclose(rights[["hours", "payout"]], np.multiply(found, [1, 2]))
    assert rights.hours.tolist() == [304, 417] and rights.cost.tolist() == pytest.approx([1800] * 2)


@pytest.mark.parametrize(("month", "name", "hours"), [(11, "2025 NOV", 417), (3, "Mar-2025", 407)])
def test_iso_new_englands_reports_are_read_across_clock_changes(tmp_path, month, name, hours):
    prices = hourly("America/New_York", (2025, month, 1), (2025, month + 1, 1))
    head = '"H","Date","Hour Ending","Location ID","Location Name","Locational Marginal Price"'
    lines = ['"C","Day-Ahead Report"', head + ',"Congestion Component"', '"H","Date","HE","String"']
    lines += [
        f'"D","{r.day}","{r.ending:02}{"X" * r.fold}","{POINTS[r.point]}",'
        f'".Z.{r.point}",30,{r.price}'
        for r in prices.itertuples()
    ]
    (tmp_path / "prices.csv").write_text("\n".join([*lines, '"T","many lines"']))
    (tmp_path / "awards.csv").write_text(
        "C,FTR results\nH,Auction Name,Customer Name,Source Location ID,Source Location Name,Sink "
        "Location ID,Sink Location Name,Buy/Sell,ClassType,Award FTR MW,Award FTR Price\n"
        f"D,{name},A,11,.Z.HUB,12,.Z.WEST,SELL,OFFPEAK,3,100\nT,1 lines\n"
    )
    right = ftrjax.backtest(tmp_path / "awards.csv", tmp_path / "prices.csv").rights.iloc[0]
    paid = by_loop(prices, "HUB", "WEST", "OBL", "OffPeak", date.min, date.max)[1]
    assert (right.hours, right.missing_hours) == (hours, 0)
    assert (right.cost, right.payout) == pytest.approx((-300, -3 * paid))


def test_missing_points_and_hours_are_listed_and_never_priced_at_zero(tmp_path):
    prices, awards = ercot_long(hourly("America/Chicago")), ercot_awards()
    awards.loc[1, "Sink"] = "NOWHERE"
    awards.to_csv(tmp_path / "awards.csv", index=False)
    prices[prices.DSTFlag == "N"].to_csv(tmp_path / "prices.csv", index=False)
    words = [
        "backtest",
        tmp_path / "awards.csv",
        tmp_path / "prices.csv",
        "--out",
        tmp_path / "out",
    ]
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == 0 and "1 point: NOWHERE" in done.stdout
    rights = ftrjax.open_results(tmp_path / "out").rights
    assert rights.missing_hours.tolist() == [1, 656, 0, 1]
    assert rights.missing.fillna("").tolist() == ["hours", "sink", "", "hours"]
    assert rights.loc[1, ["cost", "payout", "profit"]].isna().all()
    assert (rights.cost[0], rights.missing_cost[0]) == (240 * 15, 15)
    page = ftrjax.report(tmp_path / "out").read_text()
    assert "Price against payout" in page and "NOWHERE" in page


@pytest.mark.parametrize(
    ("awards", "prices", "words"),
    [
        (lambda a: a.assign(TimeOfUse="Evening"), None, "row 1, column 'TimeOfUse'.*no class"),
        (lambda a: a.drop(columns=["StartDate", "EndDate"]), None, "row 1: it has no dates"),
        (lambda a: a.assign(StartDate="11/02/2025", EndDate="11/02/2025"), None, "row 2.*no hours"),
        (None, lambda p: p.drop(columns="HourEnding"), "no columns give each row's date and hour"),
        (None, lambda p: p.replace("05:00", "05:15"), "'05:15' is not a whole hour"),
        (None, lambda p: p.assign(DeliveryInterval=1), "real-time"),
        (None, lambda p: [p, p[:3].assign(SettlementPointPrice=1)], "row 1 give 'HUB' two prices"),
        (None, lambda p: [p, p.assign(congestion=1)], "prices of one kind"),
        (None, lambda p: p.assign(SettlementPoint="X"), "no price for any source or sink"),
    ],
)
def test_what_cannot_be_settled_is_refused(awards, prices, words):
    tables = ercot_awards(), ercot_long(hourly("America/Chicago", stop=(2025, 11, 4)))
    changed = (f(table) if f else table for f, table in zip((awards, prices), tables, strict=True))
    with pytest.raises(ftrjax.InputError, match=words):
        ftrjax.backtest(*changed)
