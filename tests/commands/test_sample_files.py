"""Small files in the operators' layouts, and as people type them. Amounts follow by arithmetic."""

import pytest

from tests.commands.running import run
from tests.io.samples import DATA

BACKTEST = "backtest awards.csv prices.csv"
TYPED = "backtest awards.csv ../prices.csv --market pjm"
CLEAR = "clear grid.raw bids.csv"


@pytest.fixture
def in_folder(monkeypatch):
    return lambda folder: monkeypatch.chdir(DATA / folder)


@pytest.mark.parametrize(
    ("folder", "command", "cost", "payout"),
    [
        ("operators/isone_month_names", BACKTEST, 20, 130),
        ("operators/isone_month_names", f"{BACKTEST} --period 2026-01", 20, 130),
        ("operators/pjm_planning_year", f"{BACKTEST} --period 2025/26", 20, 70),
        ("operators/pjm_planning_year", f"{BACKTEST} --period 2025", 20, 70),
        ("operators/pjm_planning_year", f"{BACKTEST} --period 2026-02", 20, 70),
        ("operators/pjm_later_months", f"{BACKTEST} --period 2026-01", 1416, 4104),
        (
            "operators/pjm_later_months",
            "backtest long_term.csv prices.csv --period 2025/26",
            1416,
            4104,
        ),
        ("operators/year_price_month_row", BACKTEST, 10, 30),
        ("operators/miso_prices", BACKTEST, 160, 480),
        ("operators/miso_heading", "backtest awards.csv pnodename.csv", 16, 100),
        ("operators/miso_heading", "backtest awards.csv node.csv", 16, 100),
        ("operators/losses", BACKTEST, 16, 0),
        ("operators/nyiso_sign", BACKTEST, 240, 1200),
        ("operators/nyiso_sign", "backtest awards.csv renamed.csv", 240, 1200),
        ("operators/spp_prices", BACKTEST, 10, 40),
        ("operators/western_clock", f"{BACKTEST} --market caiso", 30, 620),
        ("operators/western_clock", BACKTEST, 30, 620),
        ("operators/zone_in_heading", "backtest awards.csv est.csv --market pjm", 0, 100),
        ("operators/zone_in_heading", "backtest awards.csv offset.csv --market pjm", 0, 100),
        ("operators/empty_month_sheets", "backtest awards.csv prices.xlsx", 10, 50),
        ("operators/blank_price", BACKTEST, 10, 60),
        ("typed/day_first_two_files", "backtest awards.csv prices --market pjm", 0, 24),
        ("typed/he_midnight", f"{BACKTEST} --market pjm", 0, 100),
        ("typed/end_utc", TYPED, 0, 2 * 672),
    ],
)
def test_awards_cost_and_pay(in_folder, folder, command, cost, payout):
    if "xlsx" in command:
        pytest.importorskip("openpyxl")
    in_folder(folder)
    summary = run(command).summary
    assert (summary["cost"], summary["payout"]) == pytest.approx((cost, payout))


@pytest.mark.parametrize(
    ("folder", "command", "awards"),
    [
        ("pjm_bids_hours", CLEAR, [80, 20]),
        ("unknown_date_headings", CLEAR, [80, 80]),
        ("ercot_package", f"{CLEAR} --contingencies outages.csv", [100]),
        ("ercot_package", f"{CLEAR} --contingencies outages_line.csv", [100]),
        ("ercot_package", f"{CLEAR} --interfaces limits.csv", [60]),
        ("ercot_package", "clear blanks.raw bids.csv", [150]),
        ("raw_rate_b", "clear high_c.raw bids.csv --contingencies n-1 --outage-rating b", [120]),
        ("raw_rate_b", "clear no_c.raw bids.csv --contingencies n-1 --outage-rating b", [120]),
        ("raw_rate_b", "clear high_c.raw bids.csv --contingencies n-1 --outage-rating a", [100]),
        ("raw_rate_b", "clear high_c.raw bids.csv --contingencies n-1 --outage-rating c", [180]),
        ("raw_dialects", "clear apostrophe.raw bids.csv", [90]),
        ("raw_dialects", "clear zero_ratio.raw bids.csv", [90]),
        ("tapped_load", f"{CLEAR} --contingencies outages.csv", [100]),
    ],
)
def test_books_clear_without_a_warning(in_folder, folder, command, awards):
    in_folder(f"operators/{folder}")
    ran = run(command)
    assert ran.messages == ""
    assert ran.results.awards.award_mw.tolist() == pytest.approx(awards)


@pytest.mark.parametrize(
    ("folder", "command", "award", "warning"),
    [
        ("raw_rate_b", "clear high_c.raw bids.csv --contingencies n-1", 180, "RATEB"),
        ("raw_rate_b", "clear no_c.raw bids.csv --contingencies n-1", 100, "RATEB"),
        ("isone_holdings", f"{CLEAR} --holdings held.csv", 40, "other hours: ONPEAK JAN 2026 FEB"),
        ("raw_open_breaker", CLEAR, 50, "split 1 bus: 2"),
        ("raw_dialects", "clear change_flag.raw bids.csv", 90, "IC is 1"),
    ],
)
def test_books_clear_with_a_warning(in_folder, folder, command, award, warning):
    in_folder(f"operators/{folder}")
    ran = run(command)
    assert warning in ran.messages
    assert ran.results.awards.award_mw.tolist() == pytest.approx([award])


@pytest.mark.parametrize(
    ("folder", "command", "words"),
    [
        ("operators/real_time_prices", BACKTEST, "real-time prices, as its column 'Market'"),
        ("operators/raw_twin_circuit_id", f"{CLEAR} --contingencies outages.csv", "L1, L2"),
        ("operators/raw_short_records", CLEAR, "line 10 (branch): the record is too short"),
        ("operators/pjm_planning_year", BACKTEST, "'All' has no year"),
        ("operators/zone_in_heading", "backtest awards.csv offset.csv --market nyse", "nyiso"),
        ("operators/pjm_later_months", "backtest long_term.csv prices.csv", "--period 2026/27"),
        ("typed/bad_end_with_month", TYPED, "'2025-02-30' is not a date"),
        ("typed/end_utc", "backtest awards.csv ../prices.csv", "Choose one with --market"),
    ],
)
def test_refusals(in_folder, folder, command, words):
    in_folder(folder)
    ran = run(command)
    assert ran.status == 2 and words in ran.messages


@pytest.mark.parametrize(
    ("folder", "heading", "payout"),
    [
        ("class_heading", "Peak Type", 640),
        ("mw_awarded", "Awarded MW", 1344),
        ("end_heading", "End", 6453),
        ("side_offer", "Bid/Offer", -1344),
    ],
)
def test_a_heading_that_is_not_known_stops_a_backtest_and_the_remedy_serves(
    in_folder, folder, heading, payout
):
    in_folder(f"typed/{folder}")
    stopped = run(TYPED)
    assert stopped.status == 2 and f"column '{heading}'" in stopped.messages
    assert run(f"{TYPED} {stopped.remedies()}").summary["payout"] == pytest.approx(payout)


def test_the_same_for_books(in_folder):
    command = "clear grid.m bids.csv"
    in_folder("typed/class_heading")
    awards = run(f"{command} {run(command).remedies()}").results.awards
    assert awards.award_mw.tolist() == pytest.approx([146.7, 146.7], abs=0.05)
    in_folder("typed/offer_heading")
    awards = run(f"{command} {run(command).remedies()}").results.awards
    assert awards.side.tolist() == ["buy", "sell"]


def test_an_interfaces_directions_count(in_folder):
    in_folder("typed/interface_direction")
    awards = run("clear grid.m bids.csv --interfaces direction.csv").results.awards
    assert awards.award_mw.tolist() == pytest.approx([38.6], abs=0.05)


def test_a_month_without_prices_and_a_blank_price_are_said_aloud(in_folder):
    in_folder("operators/pjm_later_months")
    assert run(f"{BACKTEST} --period 2026-01").results.rights.missing_hours.tolist() == [0, 0, 743]
    in_folder("operators/blank_price")
    ran = run(BACKTEST)
    assert "row 3: the price is blank" in ran.messages
    assert "With a blank auction price: 1 right" in ran.printed


def test_day_numbers_are_dates(in_folder, tmp_path):
    in_folder("typed/serial_dates")
    for name in ("awards.csv", "prices.csv"):
        text = (DATA / "typed/serial_dates" / name).read_text()
        for day in (1, 2, 3):
            text = text.replace(f"4605{3 + day}", f"2026-02-0{day}")
        (tmp_path / name).write_text(text)
    with_numbers = run(f"{BACKTEST} --market ercot").results.rights
    with_dates = run(f"backtest {tmp_path}/awards.csv {tmp_path}/prices.csv").results.rights
    assert with_numbers.hours.tolist() == [32, 24, 16]
    assert with_numbers.payout.equals(with_dates.payout)
