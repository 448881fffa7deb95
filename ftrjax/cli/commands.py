"""The declared commands, as the functions that Typer calls.

What a run needs is imported when it starts, so that `--help` waits for none of it.
"""

import inspect
import os
from collections.abc import Callable
from typing import Any

import typer

from ftrjax.cli.parameters import function_value, typer_parameter
from ftrjax.commands import NAMES, command_named
from ftrjax.commands.declaration import Command, Keywords
from ftrjax.commands.options import NO_CACHE


def _typer_function(command: Command) -> Callable[..., None]:
    """A function whose name, docstring and signature tell Typer all about the command."""

    def run(**parsed: Any) -> None:
        _run(command, parsed)

    parameters = [typer_parameter(declared) for declared in command.parameters]
    run.__name__ = command.name
    run.__doc__ = command.help
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _run(command: Command, parsed: Keywords) -> None:
    keywords = {
        declared.keyword: function_value(declared, parsed[declared.keyword])
        for declared in command.parameters
    }
    if keywords.pop(NO_CACHE.keyword, False):
        # Through the environment this also reaches the processes of a local cluster.
        os.environ["FTRJAX_CACHE"] = "off"
    if command.prepare:
        keywords = command.prepare(keywords)

    if command.returns_results:
        _run_for_results(command, keywords)
    else:
        command.print_summary(command.call(keywords))


def _run_for_results(command: Command, keywords: Keywords) -> None:
    """Run with a progress bar, print the results, and exit with the status 1 on a failure."""
    from ftrjax.cli.output import print_results
    from ftrjax.reporting.text.progress import progress_bar

    with progress_bar(command.progress_unit) as progress:
        if command.progress_unit:
            keywords = keywords | {"progress": progress}
        results = command.call(keywords)
    print_results(results, keywords["out"])
    if not command.succeeded(results.run):
        raise typer.Exit(1)


COMMANDS = [_typer_function(command_named(name)) for name in NAMES]
