"""The summary of `dispatch`, printed from the run's record."""

from ftrjax.io.names import counted
from ftrjax.io.run_record import Run
from ftrjax.reporting.text.status import binding_lines, heading, no_congestion, status_summary
from ftrjax.reporting.text.terminal import number, percent, print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 10


def print_dispatch(results: Results) -> None:
    run = results.run
    say(f"{heading(run)}, {counted(len(run['grid']['generator_bus']), 'generator')}")
    say("\n".join(status_summary(run)))
    if solved := run["summary"]["scenarios"]["ok"]:
        means, many = run["summary"]["dispatch"], solved > 1
        low, mean, high = (f"{means[key]:,.2f}" for key in ("cost_min", "cost", "cost_max"))
        say(f"Cost: {mean} $/h" + (f" on average, from {low} to {high}." if many else "."))
        _print_lines(run, many)
        _print_buses(run, many)


def _print_lines(run: Run, many: bool) -> None:
    means, grid, lines = run["summary"]["dispatch"], run["grid"], binding_lines(run)
    if not lines:
        say(f"\n{no_congestion(run)}")
        return
    header = ["line", "from", "to", "flow\nMW", "rating\nMW", "shadow price\n$/MWh", "binds\nin"]
    rows = [
        [
            line + 1,
            *(grid[key][line] for key in ("line_from", "line_to")),
            *(means["flow"][line], grid["rating"][line], means["shadow_price"][line]),
            percent(means["binding"][line]),
        ][: 6 + many]
        for line in lines
    ]
    title = "Congested lines" + (": means over the scenarios" if many else "")
    print_table(title, header[: 6 + many], rows, limit=MOST_ROWS)


def _print_buses(run: Run, many: bool) -> None:
    means, grid = run["summary"]["dispatch"], run["grid"]
    buses = [row for row, live in enumerate(grid["bus_in_service"]) if live]
    title, keys = "Bus prices in $/MWh", ("lmp", "lmp_min", "lmp_max")[: 3 if many else 1]
    if len(buses) > MOST_ROWS:
        buses.sort(key=lambda row: -means["lmp"][row])
        buses = buses[: MOST_ROWS // 2] + buses[-MOST_ROWS // 2 :]
        title += f": the {MOST_ROWS // 2} highest and the {MOST_ROWS // 2} lowest"
    rows = [[grid["buses"][row], *(number(means[key][row]) for key in keys)] for row in buses]
    if not binding_lines(run) and all(row[1:] == rows[0][1:] for row in rows):
        title, rows = "Bus prices in $/MWh", [["all", *rows[0][1:]]]
    print_table(title, ["bus", "mean", "lowest", "highest"] if many else ["bus", "LMP"], rows)
