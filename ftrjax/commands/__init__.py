"""The list of commands. Each has a folder here, of its own name, that holds all that is its own.

    __init__.py   `COMMAND`, its declaration: help, arguments, options and what counts as success
    function.py   the Python function of the command's name, which reads the input and runs
    summary.py    `print_summary`, which shows in the terminal what the function returned
    page.py       `PAGE`, its part of the HTML report, if it has one

Only the declarations are imported at the start, so they must stay light: `--help` waits for them.
A function imports JAX only once its input is checked, so that a refusal does not wait for it.
"""

import importlib

from ftrjax.commands.declaration import Command

# In the order in which `ftrjax --help` lists them.
NAMES = (
    "init",
    "bid",
    "dispatch",
    "solve",
    "forward",
    "report",
    "equilibrium",
    "sensitivity",
    "calibrate",
    "clear",
    "settle",
    "backtest",
    "paper",
)


def command_named(name: str) -> Command:
    """The declaration of the command that has this one of the `NAMES`."""
    return importlib.import_module(f"{__name__}.{name}").COMMAND


def names_with_a_report() -> list[str]:
    """The commands whose results `report` can draw."""
    return [name for name in NAMES if command_named(name).has_report]
