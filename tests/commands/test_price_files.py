"""Awards and prices in many layouts, as `backtest` reads them.

The right is 10 MW from A to B on 5 January 2026. In the hour ending 12, B's congestion is 3 $/MWh
above A's, and its losses 1 above. In all other hours the points are alike. So it pays 30.
"""

import pandas as pd
import pytest

import ftrjax
from tests.commands.running import files, run, zipped

BACKTEST = "backtest awards.csv prices.csv --market pjm"
HEADER = "source,sink,type,mw,price,StartDate,EndDate"
ROW = "A,B,obligation,10,0.5,2026-01-05,2026-01-05"
AWARDS = f"{HEADER}\n{ROW}\n"


def prices(header, row, title=""):
    """`row` formats `ending`, `beginning`, `point`, `congestion`, `losses` and `price`."""
    lines = [*title.splitlines(), header]
    for ending in range(1, 25):
        for point in "AB":
            is_high = point == "B" and ending == 12
            parts = {"congestion": 3 * is_high, "losses": 1 * is_high, "price": 20 + 4 * is_high}
            hours = {"ending": ending, "beginning": f"{ending - 1:02}:00"}
            lines.append(row.format(point=point, lowering=-parts["congestion"], **parts, **hours))
    return "\n".join(lines) + "\n"


PLAIN = prices("date,hour_ending,point,congestion", "2026-01-05,{ending},{point},{congestion}")


@pytest.fixture(autouse=True)
def one_right(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files(awards_csv=AWARDS, prices_csv=PLAIN)


def test_the_run_says_how_each_table_was_read():
    files(awards_csv=f"{HEADER},Desk,Notes\n{ROW},North,sell in March if off-peak falls\n")
    ran = run(BACKTEST)
    assert ran.messages == "" and ran.summary["payout"] == 30
    awards, day_ahead = ran.results.run["read"]
    assert awards["unused"] == ["Desk", "Notes"]
    assert "PJM" in awards["notes"]["calendar"] and awards["notes"]["price"] == "$/MWh"
    assert day_ahead["columns"]["congestion"] == "congestion" and "clock" in day_ahead["notes"]
    assert "Desk, Notes" in ran.printed


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Trade Date", "2025-12-10"),
        ("Shape", "OffPeak"),
        ("Action", "SELL"),
        ("Flow", "To-From"),
        ("Filled MW", "4"),
        ("sied", "x"),
    ],
)
def test_a_doubtful_column_stops_the_run_until_it_is_ignored(heading, cell):
    files(awards_csv=f"{HEADER},{heading}\n{ROW},{cell}\n")
    stopped = run(BACKTEST)
    assert stopped.status == 2 and f"'{heading}'" in stopped.messages
    assert run(f"{BACKTEST} {stopped.remedies('--ignore-column')}").summary["payout"] == 30


def test_the_next_command_needs_no_options_for_the_columns():
    files(awards_csv=f"{HEADER},Action,Shape,Booked\n{ROW},SELL,OnPeak,2025-12-10\n")
    options = {"column": {"side": "Action", "class": "Shape"}, "ignore_column": ["Booked"]}
    first = ftrjax.backtest("awards.csv", "prices.csv", market="pjm", out="paid", **options)
    again = ftrjax.backtest("paid/rights.parquet", "prices.csv", market="pjm")
    for results in (first, again):
        assert results.rights[["hours", "cost", "payout"]].values.tolist() == [[16, -80, -30]]


def test_an_option_for_a_column_that_no_table_has_is_not_passed_over():
    for option in ("--column side=Action", "--column sied=type"):
        assert run(f"{BACKTEST} {option}").status == 2
    assert "has a column 'Shape'" in run(f"{BACKTEST} --ignore-column Shape").messages


def test_awards_in_an_archive_beside_the_auctions_other_files():
    header = "CRR_ID,AccountHolder,HedgeType,BidType,CRRType,Source,Sink,StartDate,EndDate"
    results = (
        f"{header},TimeOfUse,MW,ShadowPricePerMWH\n"
        "7,North,OBL,BUY,STANDARD,A,B,01/05/2026,01/05/2026,PeakWD,10,0.5\n"
    )
    bids = (
        "Source,Sink,BidType,StartDate,EndDate,HedgeType,TimeOfUse,MW,BidPricePerMWH,"
        "ShadowPricePerMWH\nA,B,BUY,01/05/2026,01/05/2026,OBL,PeakWD,99,2,0.5\n"
    )
    archive = zipped(Common_AuctionBidsAndOffers_csv=bids, Common_MarketResults_csv=results)
    files(awards_zip=archive, two_zip=zipped(first_csv=AWARDS, second_csv=AWARDS))
    summary = run("backtest awards.zip prices.csv").summary
    assert (summary["cost"], summary["payout"]) == (80, 30)
    assert "two.zip/first.csv" in run("backtest two.zip prices.csv --market pjm").messages
    assert run("backtest two.zip/first.csv prices.csv --market pjm").summary["payout"] == 30


def test_caisos_rows_for_each_part_of_the_price():
    hours = pd.date_range("2026-01-05 08:00", periods=24, freq="h")
    lines = [
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,MARKET_RUN_ID,LMP_TYPE,MW"
    ]
    for ending, hour in enumerate(hours, 1):
        start, stop = (f"{t:%Y-%m-%dT%H:%M:%S}-00:00" for t in (hour, hour + pd.Timedelta("1h")))
        for point in "AB":
            is_high = point == "B" and ending == 12
            parts = {"LMP": 20 + 4 * is_high, "MCC": 3 * is_high, "MCE": 20, "MCL": 1 * is_high}
            for part, value in parts.items():
                lines.append(f"{start},{stop},2026-01-05,{ending},{point},DAM,{part},{value}")
    files(prices_csv="\n".join(lines))
    ran = run("backtest awards.csv prices.csv")
    assert ran.messages == "" and ran.summary["payout"] == 30
    assert ran.results.rights.missing_hours[0] == 0
    files(prices_csv="\n".join(lines).replace(",DAM,", ",RTM,"))
    assert "real-time" in run("backtest awards.csv prices.csv").messages


@pytest.mark.parametrize(
    ("header", "row", "title"),
    [
        ("time,tz,point,congestion", "2026-01-05 {beginning},UTC,{point},{congestion}", ""),
        ("time (UTC),point,congestion", "2026-01-05 {beginning},{point},{congestion}", ""),
        ("time,point,congestion", "2026-01-05 {beginning},{point},{congestion}", "All times UTC"),
    ],
)
def test_a_zone_is_honoured_wherever_it_stands(header, row, title):
    """At 11:00 UTC it is 06:00 in PJM, which is off-peak."""
    files(awards_csv=f"{HEADER},class\n{ROW},OffPeak\n", prices_csv=prices(header, row, title))
    assert run(BACKTEST).summary["payout"] == 30


def test_real_time_prices_are_refused_by_a_title_a_heading_or_a_name():
    records = prices(
        '"H","Date","Hour Ending","Location Name","Congestion Component"',
        '"D","01/05/2026","{ending}","{point}",{congestion}',
        '"C","Real-Time Energy Market Hourly LMP Report"',
    )
    files(titled_csv=records, headed_csv=PLAIN.replace("congestion", "congestion_price_rt"))
    files(rt_lmp_csv=PLAIN, ahead_csv=records.replace("Real-Time", "Day-Ahead"))
    for name in ("titled.csv", "headed.csv", "rt_lmp.csv"):
        assert "real-time prices" in run(f"backtest awards.csv {name} --market isone").messages
    assert run("backtest awards.csv ahead.csv --market isone").summary["payout"] == 30


@pytest.mark.parametrize("market", ["pjm", "isone", "miso", "nyiso", "spp", "caiso", "ercot"])
def test_the_whole_price_draws_a_warning_where_losses_are_priced(market):
    files(prices_csv=prices("date,hour_ending,point,lmp", "2026-01-05,{ending},{point},{price}"))
    ran = run(f"backtest awards.csv prices.csv --market {market}")
    assert ran.summary["payout"] == 40
    assert ("includes losses" in ran.messages) == (market != "ercot")


def test_a_tables_own_prices_show_the_sign_of_its_congestion():
    row = "2026-01-05,{ending},{point},{price},{losses},{lowering}"
    files(prices_csv=prices("date,hour_ending,point,lmp,losses,congestion", row))
    ran = run(BACKTEST)
    assert ran.summary["payout"] == 30 and "lowers the price" in ran.messages


def test_the_time_at_which_a_report_was_made_says_nothing_of_its_clock():
    records = prices(
        '"H","Date","Hour Ending","Location ID","Location Name","Congestion Component"\n'
        '"H","Date","HE","String","String","Number"',
        '"D","01/05/2026","{ending:02}","","{point}",{congestion}',
        '"C","Day-Ahead Energy Market Hourly LMP Report"\n'
        '"C","Report generated: 04/16/2026 13:07:54 EDT"',
    )
    files(prices_csv=records + '"T","48 lines"\n')
    ran = run("backtest awards.csv prices.csv")
    assert ran.summary["payout"] == 30 and ran.results.rights.missing_hours[0] == 0
