"""An auction's outages, interfaces and ratings, from a study's keys or a command's options.

The readers of tables are imported on first use, so that a study without any starts without pandas.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.grid.case import Case
from ftrjax.grid.security import Ratings, Security
from ftrjax.io.names import counted, plain_number, printable, quoted
from ftrjax.io.study_file import is_frame

if TYPE_CHECKING:
    from ftrjax.io.tabular.headings import ColumnOptions

KEYWORDS = ("none", "n-1")
INSECURE_DISPATCH = (
    "The auction has contingencies and the dispatch has none, so rights are valued on less "
    "congestion than an operator's dispatch would have. Set contingencies under [dispatch] too."
)


class SecurityOptions(NamedTuple):
    """As the user gave them. None stands for one that was not given."""

    contingencies: Any = None  # a keyword, lines by their row, or a file or DataFrame
    interfaces: Any = None
    ratings: Any = None
    outage_rating: str | None = None  # "a", "b" or "c"

    def within(self, folder: Path) -> "SecurityOptions":
        """With the files of a study, which are named from its folder."""
        files = {
            name: folder / source
            for name, source in self._asdict().items()
            if _is_file(source) or (name in ("interfaces", "ratings") and isinstance(source, str))
        }
        return self._replace(**files)

    def over(self, others: "SecurityOptions") -> "SecurityOptions":
        """These, and the `others` where these are not given."""
        return others._replace(**{k: v for k, v in self._asdict().items() if v is not None})


def read_security(
    given: SecurityOptions,
    case: Case,
    where: str,
    columns: "ColumnOptions | None" = None,
    time_of_use: str | None = None,
) -> tuple[Security, dict[str, str]]:
    """The auction's test, and the hashes of its files.

    `where` names the contingencies in messages. `time_of_use` chooses among ratings by class.
    """
    security = Security()
    hashes = {}
    if _is_file(given.contingencies) or is_frame(given.contingencies):
        from ftrjax.io.security.contingencies import read_contingencies

        groups, hashes["contingencies"] = read_contingencies(given.contingencies, case, columns)
        security = replace(security, contingencies=groups)
    elif given.contingencies is not None:
        security = replace(security, single=_single(given.contingencies, case, where))

    if given.interfaces is not None:
        from ftrjax.io.security.interfaces import read_interfaces

        interfaces, hashes["interfaces"] = read_interfaces(given.interfaces, case, columns)
        security = replace(security, interfaces=interfaces)

    ratings = None
    if given.outage_rating is not None:
        ratings = Ratings(case.lines.rating, _outage_rating(case, given.outage_rating))
    if given.ratings is not None:
        from ftrjax.io.security.ratings import read_ratings

        ratings, hashes["ratings"] = read_ratings(
            given.ratings, case, ratings, columns, time_of_use
        )

    if security.has_outages and ratings is None:
        _warn_of_rate_b(case)
    if not security.has_outages and given.outage_rating is not None:
        warn("The outage rating has no effect without contingencies.")
    return replace(security, ratings=ratings), hashes


def line_in_service(row: int, case: Case, where: str) -> int:
    """The index of the line in this row, from 1."""
    count = len(case.lines.from_bus)
    if not 1 <= row <= count:
        raise InputError(
            f"{where}: there is no line {row}. Give a row of {case.tables.lines}, 1 to {count}."
        )
    if not case.lines.in_service[row - 1]:
        raise InputError(f"{where}: {case.describe_line(row - 1)} is out of service. Remove it.")
    return row - 1


def _is_file(given: Any) -> bool:
    """A text names a file if it has a suffix, or if there is one of that name."""
    if isinstance(given, str):
        return Path(given).suffix[1:].isalpha() or os.path.isfile(given)
    return isinstance(given, os.PathLike)


def _single(given: Any, case: Case, where: str) -> np.ndarray:
    if isinstance(given, str) and given.strip().lower() in KEYWORDS:
        return np.flatnonzero(case.lines.in_service & (given.strip().lower() == "n-1"))
    if isinstance(given, str) or not isinstance(given, Iterable):
        words: Sequence[str] = str(given).replace(",", " ").split() or [""]
    else:
        words = [str(line) for line in given]
    words = [plain_number(word) for word in words]
    if not all(word.isdecimal() for word in words):
        raise InputError(
            f"{where} {printable(repr(given))[:80]}: give none, n-1, lines by their row, such as "
            "3,7,12, or a table's file."
        )
    return np.unique(np.array([line_in_service(int(word), case, where) for word in words], int))


def _outage_rating(case: Case, letter: str) -> np.ndarray:
    lines = case.lines
    rate_b = lines.rating if lines.rating_b is None else lines.rating_b
    by_letter = {"a": lines.rating, "b": rate_b, "c": lines.outage_rating}
    if str(letter).lower() not in by_letter:
        raise InputError(f"--outage-rating {quoted(letter)}: choose a, b or c.")
    return by_letter[letter.lower()]


def _warn_of_rate_b(case: Case) -> None:
    """PSS/E leaves the ratings' meaning to the user. In the US, RATEB is often for emergencies."""
    lines = case.lines
    if not case.name.lower().endswith(".raw") or lines.rating_b is None:
        return
    differs = lines.in_service & (lines.rating_b != lines.outage_rating)
    if differs.any():
        warn(
            f"{case.name}: after an outage, lines are held to RATEC, or to RATEA where that is 0. "
            f"RATEB, which is often the emergency rating, would differ on "
            f"{counted(int(differs.sum()), 'line')}. Choose with --outage-rating b or c, "
            "or with outage_rating in a study file."
        )
