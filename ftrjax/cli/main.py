"""The `ftrjax` command: it turns errors into messages and exit statuses."""

import contextlib
import functools
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import typer

from ftrjax import __version__
from ftrjax.cli.commands import COMMANDS
from ftrjax.errors import InputError, InputWarning
from ftrjax.io.limits import spare_the_address_space

# The exit statuses. The last is the shell's convention for Ctrl-C.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# How many new objects start a garbage collection. Imports and JAX's tracing make millions that
# stay alive, and at Python's default of 700 the collector would scan them again and again.
COLLECTION_THRESHOLD = 200_000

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


def _say(kind: str, message: object, notes: Sequence[str] = ()) -> None:
    from ftrjax.reporting.text.terminal import note  # `--help` need not wait for its imports

    note("\n".join([f"{kind}: {message}", *notes]))


def _show_warning(message: Warning | str, *place: Any, **details: Any) -> None:
    """In place of `warnings.showwarning`, whose file and line mean nothing to a command's user."""
    _say("warning", message)


def _stop(status: int, kind: str, message: object, error: BaseException) -> NoReturn:
    """Print the message and the error's notes, such as how to resume, and exit."""
    _say(kind, message, notes=getattr(error, "__notes__", ()))
    raise typer.Exit(status) from error


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with the faults that are not ours reported without a traceback."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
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


def _register(command: Callable[..., None]) -> None:
    # Left to itself, the list of commands would cut each line short.
    first_line = (command.__doc__ or "").partition("\n")[0]
    app.command(short_help=first_line)(_guarded(command))


for _command in COMMANDS:
    _register(_command)


def main() -> None:
    """Run the command line. Unlike the library, it may change the settings of its process."""
    _prepare_process()
    try:
        app(prog_name="ftrjax")
    except SystemExit as stop:
        if stop.code in (FAILED, INTERRUPTED):
            _abandon_threads(stop.code)
        raise


def _prepare_process() -> None:
    # Together these take a sixth off a first run, which is mostly imports and JAX's tracing.
    gc.set_threshold(COLLECTION_THRESHOLD)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    spare_the_address_space()
    # A player or a bus may have a name that the terminal's encoding lacks.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")


def _abandon_threads(status: int) -> None:
    """Exit at once if our threads still solve or compile, since Python would wait for them."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    if any(thread.name.startswith("ftrjax") for thread in threading.enumerate()):
        os._exit(status)
