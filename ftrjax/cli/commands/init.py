"""`ftrjax init`."""

import sys
from typing import Annotated

import typer


def init(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="A MATPOWER case, eight-bus, or pglib:NAME.")
    ],
) -> None:
    """Print a commented study file for a case."""
    from ftrjax.io import template

    sys.stdout.write(template.init(case))
