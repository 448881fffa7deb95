"""The `ftrjax` command: it turns errors into messages and exit statuses."""

import contextlib
import functools
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

from ftrjax import __version__
from ftrjax.cli.commands import COMMANDS
from ftrjax.errors import InputError, InputWarning

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"ftrjax {__version__}")
        raise typer.Exit


@app.callback()
def _ftrjax(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Nash equilibria of Financial Transmission Right auctions.

    \b
    To study equilibria:  ftrjax solve eight-bus --scenarios 10000
    To value rights:      ftrjax forward eight-bus, or ftrjax backtest AWARDS PRICES
    To clear a bid book:  ftrjax clear CASE BIDS
    """


def _say(kind: str, message: object, notes: tuple[str, ...] = ()) -> None:
    from ftrjax.reporting.text.terminal import note

    note("\n".join([f"{kind}: {message}", *notes]))


def _stop(status: int, kind: str, message: object, error: BaseException) -> NoReturn:
    _say(kind, message, tuple(getattr(error, "__notes__", ())))
    raise typer.Exit(status) from error


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with the faults that are not ours reported without a traceback."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            try:
                command(**arguments)
            except InputError as error:
                _stop(BAD_INPUT, "error", error, error)
            except KeyboardInterrupt as error:
                _stop(INTERRUPTED, "stopped", "interrupted.", error)
            except MemoryError as error:
                _stop(FAILED, "error", "out of memory. Try a smaller study.", error)
            except BrokenPipeError:
                raise  # Typer ends quietly when the reader has gone
            except OSError as error:
                place = f"{error.filename}: " if error.filename else ""
                _stop(FAILED, "error", f"{place}{error.strerror or error}", error)

    return run


for _command in COMMANDS:
    # Left to itself, the list of commands would cut each line short.
    app.command(short_help=(_command.__doc__ or "").partition("\n")[0])(_guarded(_command))


def main() -> None:
    # Together these take a sixth off a first run, which is mostly imports and JAX's tracing.
    gc.set_threshold(200_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a name that the terminal's encoding lacks
    try:
        app(prog_name="ftrjax")
    except SystemExit as stop:
        if stop.code in (FAILED, INTERRUPTED):  # Python would wait for the chunks under way
            with contextlib.suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            if any(thread.name.startswith("ftrjax") for thread in threading.enumerate()):
                os._exit(stop.code)
        raise
