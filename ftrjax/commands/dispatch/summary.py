"""The printed summary of `dispatch`: the cost, the congested lines and the bus prices."""

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import number, percent
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.congestion import binding_lines, explain_no_congestion, is_congested
from ftrjax.reporting.text.security import print_dispatch_limits, security_of
from ftrjax.reporting.text.status import describe_case, status_sentences
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 10
BUS_TITLE = "Bus prices in $/MWh"


def print_summary(results: Results) -> None:
    run = results.run
    generators = counted(len(run["grid"]["generator_bus"]), "generator")
    say(f"{describe_case(run)}, {generators}")
    say("\n".join(status_sentences(run)))
    solved = run["summary"]["scenarios"]["ok"]
    if not solved:
        return
    has_ranges = solved > 1
    _print_cost(run, has_ranges)
    if not is_congested(run):
        say(f"\n{explain_no_congestion(run)}")
    elif security_of(run["summary"]):
        print_dispatch_limits(run["summary"])
    else:
        _print_lines(run, has_ranges)
    _print_buses(run, has_ranges)


def _print_cost(run: Run, has_ranges: bool) -> None:
    means = run["summary"]["dispatch"]
    text = f"Cost: {means['cost']:,.2f} $/h"
    if has_ranges:
        text += f" on average, from {means['cost_min']:,.2f} to {means['cost_max']:,.2f}"
    say(f"{text}.")


def _print_lines(run: Run, has_ranges: bool) -> None:
    lines = binding_lines(run)
    means = run["summary"]["dispatch"]
    grid = run["grid"]
    title = "Congested lines"
    columns = {
        "line": [line + 1 for line in lines],
        "from": [grid["line_from"][line] for line in lines],
        "to": [grid["line_to"][line] for line in lines],
        "flow\nMW": [means["flow"][line] for line in lines],
        "rating\nMW": [grid["rating"][line] for line in lines],
        "shadow price\n$/MWh": [means["shadow_price"][line] for line in lines],
    }
    if has_ranges:
        title += ": means over the scenarios"
        columns["binds\nin"] = [percent(means["binding"][line]) for line in lines]
    print_table(title, Table.from_columns(columns).first(MOST_ROWS))


def _print_buses(run: Run, has_ranges: bool) -> None:
    means = run["summary"]["dispatch"]
    grid = run["grid"]
    buses = [bus for bus, in_service in enumerate(grid["bus_in_service"]) if in_service]
    title = BUS_TITLE
    if len(buses) > MOST_ROWS:
        half = MOST_ROWS // 2
        buses.sort(key=lambda bus: means["lmp"][bus], reverse=True)
        buses = buses[:half] + buses[-half:]
        title += f": the {half} highest and the {half} lowest"

    names = [grid["buses"][bus] for bus in buses]
    prices = [_price_cells(means, bus, has_ranges) for bus in buses]
    if not is_congested(run) and all(cells == prices[0] for cells in prices):
        print_table(BUS_TITLE, Table.from_records([{"bus": "all"} | prices[0]]))
        return
    rows = [{"bus": name} | cells for name, cells in zip(names, prices, strict=True)]
    print_table(title, Table.from_records(rows))


def _price_cells(means: dict[str, list[float]], bus: int, has_ranges: bool) -> dict[str, str]:
    if not has_ranges:
        return {"LMP": number(means["lmp"][bus])}
    return {
        "mean": number(means["lmp"][bus]),
        "lowest": number(means["lmp_min"][bus]),
        "highest": number(means["lmp_max"][bus]),
    }
