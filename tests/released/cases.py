"""A small run of each command, on the files in `inputs/`.

Most take the shapes that other tests compile, since a test run shares its compiled code. The books
and markets have one set of prices each, so that no table depends on how ties are broken.
"""

import contextlib
import shlex
from pathlib import Path
from typing import NamedTuple

from typer.testing import CliRunner

from ftrjax.cli.main import app

FOLDER = Path(__file__).parent
INPUTS = FOLDER / "inputs"
RESULTS = FOLDER / "results"


class Case(NamedTuple):
    command: str
    phrase: str  # what its summary must hold
    has_report: bool = True
    is_slow: bool = False  # the quick tests keep one case of every command


CASES = {
    "dispatch": Case("dispatch eight-bus --scenarios 4 --format csv", "4 solved"),
    "solve_path": Case("solve eight-bus --loads loads.csv", "1 infeasible"),
    "solve_pooled": Case("solve eight-bus --scenarios 20 --pooled", "20 scenarios", is_slow=True),
    "solve_network": Case(
        "solve network.toml --certify all --format csv", "network auction", is_slow=True
    ),
    "forward": Case("forward forward.toml --wrt capacity --bootstrap 32 --format csv", "81.70"),
    "equilibrium": Case("equilibrium forecast.csv --format csv", "2 solved"),
    "sensitivity": Case("sensitivity eight-bus --wrt deviation --scenarios 20", "deviation"),
    "sensitivity_per_scenario": Case(
        "sensitivity eight-bus --wrt load[4] --scenarios 2 --per-scenario", "load[4]", is_slow=True
    ),
    "calibrate": Case(
        "calibrate eight-bus observed.csv --fit reserve_price[L1] --scenarios 20 --starts 1"
        " --format csv",
        "reserve_price[L1]",
        has_report=False,
    ),
    "clear": Case(
        "clear eight-bus bids.csv --capacity 0.9 --contingencies n-1 --holdings held.csv"
        " --format csv",
        "110.38",
    ),
    "clear_blocks": Case(
        "clear eight-bus dated_bids.csv --market pjm --contingencies outages.csv"
        " --interfaces interfaces.csv --hubs hubs.csv --format csv",
        "92.47",
    ),
    "settle": Case("settle eight-bus awards.csv --scenarios 10 --format csv", "Harbour"),
    "backtest": Case("backtest published_awards.csv prices.csv --format csv", "North"),
    "paper": Case("paper --format csv", "Table 6", has_report=False),
}


def run_case(name, out):
    """Run the case as a user would, and write its results to the folder `out`."""
    words = [*shlex.split(CASES[name].command), "--out", str(out)]
    with contextlib.chdir(INPUTS):
        done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
