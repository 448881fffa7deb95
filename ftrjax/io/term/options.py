"""`[term]` and the options that override it, as they are typed."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, table_name
from ftrjax.io.study_parsing import OpenedStudy, with_options

if TYPE_CHECKING:
    from ftrjax.io.tabular.tables import TableSource

HistorySpan = str | tuple[Any, Any] | list[Any]  # "FIRST..LAST", those two days, or one period


class TermOptions(NamedTuple):
    """The options of a command that values a term. None stands for one that is not given."""

    period: str | None = None
    market: str | None = None
    holdings: "TableSource | None" = None
    history: HistorySpan | None = None
    seed: int | None = None


class TermInput(NamedTuple):
    """What the study and the options say of the term. Its dates are read once a market is known."""

    period: str | None
    market: str | None
    classes: tuple[str, ...]  # empty for the market's own
    history: tuple[str, str] | None
    holdings: "TableSource | None"
    seed: int
    is_in_study: bool  # whether the study has a [term]
    places: dict[str, str]  # where each key was given, for messages

    def recorded(self) -> dict[str, Any]:
        """Those keys that are set, as `run.json` has them."""
        keys = {
            "period": self.period,
            "market": self.market,
            "classes": list(self.classes),
            "history": self.history and list(self.history),
            "holdings": None if self.holdings is None else table_name(self.holdings),
        }
        return {key: value for key, value in keys.items() if value}


def read_term_input(study: OpenedStudy, options: TermOptions) -> TermInput:
    section = study.keys.term
    places = {key: f"{study.name}: term.{key}" for key in type(section).model_fields}
    places |= {key: f"--{key}" for key, value in options._asdict().items() if value is not None}

    holdings = options.holdings
    if holdings is None:
        holdings = _within(study.folder, section.holdings)
    history = section.history if options.history is None else options.history
    period = section.period if options.period is None else options.period
    return TermInput(
        period=None if period is None else str(period),
        market=options.market or section.market,
        classes=tuple(section.classes or ()),
        history=None if history is None else _two_days(history, places["history"]),
        holdings=holdings,
        seed=with_options(study.keys.scenarios, count=None, seed=options.seed).seed,
        is_in_study="term" in study.keys.model_fields_set,
        places=places,
    )


def _within(folder: Path, table: Any) -> Any:
    return folder / table if isinstance(table, str) else table


def _two_days(span: HistorySpan, where: str) -> tuple[str, str]:
    """A month or a year alone is both the first and the last."""
    parts = span.split("..") if isinstance(span, str) else span
    ends = [str(end).strip() for end in parts]
    if len(ends) > 2 or not (ends and all(ends)):
        raise InputError(
            f"{where}: {quoted(span)} is no span of days. Give its first and its last, like"
            " 2024-01-01..2026-03-31."
        )
    return ends[0], ends[-1]
