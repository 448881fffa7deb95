"""The records in which a command declares itself. The command line is built from them."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ftrjax.io.run_record import Run

if TYPE_CHECKING:  # These import pandas and Matplotlib, which `--help` must not wait for.
    from ftrjax.reporting.html.page import Page
    from ftrjax.results.results import Results

Keywords = dict[str, Any]  # The arguments of a command's function, by name.


@dataclass(frozen=True, kw_only=True)
class Argument:
    """A positional argument, which the help shows as its keyword in capitals."""

    keyword: str
    type: Any
    help: str


@dataclass(frozen=True, kw_only=True)
class Option:
    """An option, such as `--time-limit`, which the function receives as `time_limit`.

    Attributes:
        flag: The option as it is typed.
        type: The type of its value. A `bool` takes no value, and a `list` may be repeated.
        help: What the help says of it.
        metavar: What stands for its value in the help.
        default: Its value when it is not given. That of a `bool` is always False.
        required: Whether it must be given.
        choices: The only words that it accepts, in any letter case.
        convert: Turns the value, or the default, into what the function takes.
    """

    flag: str
    type: Any
    help: str
    metavar: str | None = None
    default: Any = None
    required: bool = False
    choices: Sequence[str] = ()
    convert: Callable[[Any], Any] | None = None

    @property
    def keyword(self) -> str:
        return self.flag.removeprefix("--").replace("-", "_")


def _always(run: Run) -> bool:
    return True


@dataclass(frozen=True, kw_only=True)
class Command:
    """What the command line needs to know of a command, and the way to the rest of its folder.

    Attributes:
        name: The name of the command, of its folder and of its function.
        help: Its help. The first line also stands in the list of commands.
        parameters: Its arguments and options, in the order of the help.
        prepare: Checks or completes the keywords before the function receives them.
        returns_results: Whether the function takes `out` and returns `Results`. If it does not,
            the command only prints its summary, and the attributes below do not apply.
        progress_unit: What the function counts through its keyword `progress`, if it has that.
        succeeded: Whether a run ends with the exit status 0. Otherwise the status is 1.
        keeps_tables: Whether a run's tables are worth keeping, so that the function writes them.
        finish: Takes the results and `out`, and replaces the last lines on where the tables are.
        has_report: Whether the folder has a `page.py`.
    """

    name: str
    help: str
    parameters: Sequence[Argument | Option]
    prepare: Callable[[Keywords], Keywords] | None = None
    returns_results: bool = True
    progress_unit: str | None = None
    succeeded: Callable[[Run], bool] = _always
    keeps_tables: Callable[[Run], bool] = _always
    finish: Callable[["Results", Path | None], None] | None = None
    has_report: bool = False

    def call(self, keywords: Keywords) -> Any:
        """Run the command's function."""
        function = getattr(self._module("function"), self.name)
        return function(**keywords)

    def print_summary(self, returned: Any) -> None:
        """Show what the function returned."""
        self._module("summary").print_summary(returned)

    def page(self) -> "Page":
        """What the report shows of this command's results."""
        return self._module("page").PAGE

    def _module(self, name: str) -> ModuleType:
        return importlib.import_module(f"ftrjax.commands.{self.name}.{name}")
