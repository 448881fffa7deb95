"""`ftrjax init`."""

import sys
from typing import Annotated

import typer


def init(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="A MATPOWER case, eight-bus, or pglib:NAME.")
    ],
) -> None:
    """Print a commented study file for a case.

    To keep it: ftrjax init grid.m > study.toml
    """
    from ftrjax.io import template

    sys.stdout.write(template.init(case))
