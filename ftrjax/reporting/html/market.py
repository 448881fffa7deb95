"""The parts of a report that show the outcome of the paper's game."""

from collections.abc import Iterator

from ftrjax.reporting import plots
from ftrjax.reporting.formats import percent
from ftrjax.reporting.html.page import Section
from ftrjax.reporting.html.sections import scenarios_headline
from ftrjax.reporting.plots.market import MOST_PATHS, MOST_PLAYERS
from ftrjax.reporting.rankings import Record
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.market import certificates_table, held_an_auction, rounded_price
from ftrjax.results.results import Results

SAMPLED_BEYOND = 20_000  # With about this many scenarios, `Results.sample` stops reading them all.


def market_headline(results: Results) -> dict[str, str]:
    """The counts of the scenarios, and how many of the auctions were certified in each state."""
    headline = scenarios_headline(results)
    market = results.run["summary"]["market"]
    if held_an_auction(market):
        for state in market["states"]:
            headline[f"Certified, {state['state']}"] = _share_certified(state)
    return headline


def _share_certified(state: Record) -> str:
    certified = state["certified"]
    checked = certified + state["failed"]
    if state["not_checked"]:  # A percentage would seem to be one of all the scenarios.
        return f"{certified:,} of {checked:,} checked"
    return percent(certified / checked)


def market_sections(results: Results) -> Iterator[Section]:
    """Spreads, prices, players and certificates, or nothing if no auction was held."""
    market = results.run["summary"]["market"]
    if not held_an_auction(market):
        return
    yield Section(
        title="Spreads",
        caption=f"The sink's LMP less the source's.{_note_on_paths(market)}",
        figure=plots.plot_spreads(results),
    )
    if market["positions"]:
        yield from _sales_sections(results, market)
    yield Section(
        title="Solved and certified",
        caption=(
            "Certified: an exact check found that no player gains more than 0.1% of its stake."
        ),
        figure=plots.plot_outcomes(results),
        table=certificates_table(market),
    )
    yield Section(
        title="Prices in figures",
        caption="In $/MWh, over the scenarios with a sale.",
        table=_prices_table(market),
    )


def _sales_sections(results: Results, market: Record) -> Iterator[Section]:
    on_paths = _note_on_paths(market)
    on_players = _note_on_players(market)
    yield Section(
        title="Prices against truthful bidding",
        caption=f"Median, middle half and middle 90% of the scenarios.{on_paths}",
        figure=plots.plot_prices(results),
    )
    yield Section(
        title="Awards and profits",
        caption=f"Summed over paths.{on_players}",
        figure=plots.plot_players(results),
    )
    yield Section(
        title="Preferred type",
        caption=f"Whether a player earns more when all hold options, or obligations.{on_players}",
        figure=plots.plot_preferred_types(results),
    )
    yield Section(
        title="Who sets the price",
        caption=f"The bidder whose unfilled bid the price equals, unless the floor does.{on_paths}",
        figure=plots.plot_price_setters(results),
    )


def _note_on_paths(market: Record) -> str:
    """What a plot by path leaves out, as the end of its caption."""
    note = ""
    if len(market["paths"]) > MOST_PATHS:
        note += f" The {MOST_PATHS} paths of widest spread."
    if market["auctions"] > SAMPLED_BEYOND:
        note += " From a sample of the scenarios."
    return note


def _note_on_players(market: Record) -> str:
    """What a plot by player leaves out, as the end of its caption."""
    if len(market["players"]) > MOST_PLAYERS:
        return f" At most {MOST_PLAYERS} players, by profit."
    return ""


def _prices_table(market: Record) -> Table:
    rows = [
        {
            "path": price["path"],
            "state": price["state"],
            "spread": price.get("spread"),  # Early versions did not store it.
            "mean price": rounded_price(price["price"]),
            "lowest": rounded_price(price["price_min"]),
            "highest": rounded_price(price["price_max"]),
            "truthful": rounded_price(price["truthful_price"]),
            "below truthful": percent(price["below_truthful"]),
            "sells in": percent(price["sold"]),
        }
        for price in market["prices"]
    ]
    return Table.from_records(rows, text_columns=2)
