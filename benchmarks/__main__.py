"""Rerun the benchmarks, and rewrite the tables and the plot of docs/performance.md.

    python -m benchmarks              all of them
    python -m benchmarks NAME ...     only these tables

JAX uses a GPU where it finds one, and each table says what it ran on.
"""

import importlib
import io
import math
import re
import sys
from pathlib import Path

import pandas as pd

from benchmarks.common import describe_machine, isolated
from ftrjax.reporting.plots import style

DOCS = Path(__file__).parents[1] / "docs"
PAGE = DOCS / "performance.md"
TABLES = {
    "throughput": "throughput.measure",
    "pglib": "pglib.measure",
    "sizes": "throughput.measure_sizes",
    "waiting": "command.measure_waiting",
    "scenarios": "command.measure_scenarios",
    "loops": "loops.measure",
    "dispatch": "dispatch.measure",
    "varied": "varied.measure",
    "secure": "secure.measure",
    "secure-solve": "secure.measure_solve",
    "secure-size": "secure.measure_size",
    "gradient": "gradient.measure",
    "slopes": "slopes.measure_accuracy",
    "slopes-growth": "slopes.measure_growth",
    "joint": "joint.measure",
    "clearing": "clearing.measure",
    "books": "books.measure",
    "size": "size.measure",
    "network": "network_equilibria.measure",
    "forward": "forward.measure_markets",
    "forward-speed": "forward.measure_speed",
    "forward-size": "forward.measure_large",
    "calibration": "calibration.measure",
    "types": "private_tolerances.measure_markets",
    "types-growth": "private_tolerances.measure_growth",
    "term-speed": "term.measure_speed",
    "bids": "bids.measure_earnings",
    "bids-rivals": "bids.measure_against_rivals",
    "bids-speed": "bids.measure_speed",
}


def main(names):
    if unknown := set(names) - set(TABLES):
        sys.exit(f"No table {', '.join(unknown)}. Choose from: {', '.join(TABLES)}.")
    machine = isolated(describe_machine)
    for name in names or TABLES:
        module, function = TABLES[name].split(".")
        table = markdown(
            isolated(getattr(importlib.import_module(f"benchmarks.{module}"), function))
        )
        print(f"\n{name}\n{table}", flush=True)
        page = PAGE.read_text(encoding="utf-8")
        start, end = _place(page, name).span(1)
        PAGE.write_text(f"{page[:start]}{table}\n\n{machine}\n{page[end:]}", encoding="utf-8")
    _plot(PAGE.read_text(encoding="utf-8"))


def _place(page, name):
    return re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", page, re.S)


def markdown(frame):
    def cell(value):
        if not isinstance(value, float):
            return f"{value:,}" if type(value) is int else str(value)
        return (
            "-" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        )

    rows = [frame.columns, ["---"] * frame.shape[1], *frame.astype(object).to_numpy()]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def _read(page, name):
    rows = [line for line in _place(page, name)[1].splitlines() if line.startswith("| ")]
    text = "\n".join(row[2:-2].replace(" | ", "|") for row in rows[:1] + rows[2:])
    return pd.read_csv(io.StringIO(text), sep="|", thousands=",") if rows else None


def _plot(page):
    """Time above and memory below, against scenarios, buses, players and paths."""
    runs, grids, sizes = (_read(page, name) for name in ("scenarios", "throughput", "sizes"))
    if any(table is None for table in (runs, grids, sizes)):
        return
    columns = {
        "scenarios": (runs, "seconds", "whole run (s)"),
        "buses": (grids[grids.loads == "3%"], "ftrjax, µs", "one more scenario (µs)"),
        "players": (sizes[sizes.paths == 5], "ftrjax, µs", "one more scenario (µs)"),
        "paths": (
            sizes[sizes.players == sizes.players.max()],
            "ftrjax, µs",
            "one more scenario (µs)",
        ),
    }
    figure, axes = style.panels(4.6, 2, 4)
    figure.set_figwidth(11)
    for (name, (table, time, label)), top, bottom in zip(
        columns.items(), axes, axes[4:], strict=False
    ):
        table = table.sort_values(name)
        top.plot(table[name], table[time], "o-", color=style.BLUE, label="ftrjax")
        bottom.plot(table[name], table["peak MB"], "o-", color=style.BLUE)
        top.set(ylabel=label, ylim=(0, 1.1 * table[time].max()))
        bottom.set(xlabel=name, ylabel="peak memory (MB)", ylim=(0, 1.1 * table["peak MB"].max()))
        if name in ("scenarios", "buses"):
            top.set_xscale("log")
            bottom.set_xscale("log")
        if name == "buses":
            top.plot(
                table[name],
                table["DAQP, µs"],
                "s-",
                color=style.ORANGE,
                label="DAQP",
            )
            top.set(ylim=(1, 30 * table["DAQP, µs"].max()), yscale="log")
            top.legend(frameon=False, fontsize=style.FONT)
    figure.savefig(DOCS / "performance.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
