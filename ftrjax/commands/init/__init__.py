"""The command `init`: a commented study file to start from."""

from ftrjax.commands.declaration import Argument, Command

COMMAND = Command(
    name="init",
    help=(
        "Print a commented study file for a case.\n\nTo keep it: ftrjax init grid.m > study.toml"
    ),
    parameters=(
        Argument(keyword="case", type=str, help="A MATPOWER case, eight-bus, or pglib:NAME."),
    ),
    returns_results=False,
)
